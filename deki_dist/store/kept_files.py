"""The files of single runs that a run folder keeps: the best run's, and those of the first failures."""

import shutil
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from deki_dist.store.records import Run


class KeptFiles:
    def __init__(self, folder: Path, keep_failures: int) -> None:
        self._best, self._failures, self._staged = folder / "best", folder / "failures", folder / ".staged"
        self._room = keep_failures - len(list(self._failures.glob("*")))

    def add(self, run: Run, files: Mapping[str, bytes]) -> None:
        if run.verdict == "failed" and self._room > 0:
            self._room -= 1
            number = len(list(self._failures.glob("*"))) + 1
            error = {"deki-error.txt": f"{run.error}\n\nWorker: {run.worker}\n".encode(errors="replace")}
            write_files(self._failures / f"{number:03}-step-{run.step}", {**files, **error})
        elif run.verdict == "ok" and files:
            # On disk, since the method names the best run only when the step ends, perhaps after a resume.
            write_files(self._staged / f"{run.step}-{run.query}", files)

    def end_step(self, step: int, best_query: int | None) -> None:
        if not self._staged.exists():
            return
        if (chosen := self._staged / f"{step}-{best_query}").exists():
            shutil.rmtree(self._best, ignore_errors=True)
            chosen.rename(self._best)
        for folder in self._staged.glob(f"{step}-*"):
            shutil.rmtree(folder)
        if not any(self._staged.iterdir()):
            self._staged.rmdir()


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        path = folder.joinpath(
            *(part for part in PurePosixPath(name).parts if part.strip("/") not in ("", ".."))
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        if content.startswith((b"#!", b"\x7fELF")):
            path.chmod(0o755)
