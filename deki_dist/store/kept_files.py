"""The files of single runs that a run folder keeps: the best run's, and those of the first failures."""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

from deki_dist.store.records import Run, step_and_query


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
        elif run.verdict == "ok" and files and run.query >= 0:
            # On disk, since the method names the best run only when the step ends, perhaps after a resume.
            write_files(self._staged / f"{run.step}-{run.query}", files)

    def end_step(self, told: Iterable[int], best: int | None) -> None:
        """`told` has the tickets of the runs that the method has now seen, and `best` that of the estimate."""
        if not self._staged.exists():
            return
        for ticket in told:
            if not (staged := self._staged / "{}-{}".format(*step_and_query(ticket))).exists():
                continue
            shutil.rmtree(self._best if ticket == best else staged, ignore_errors=True)
            if ticket == best:
                staged.rename(self._best)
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
