"""The files of single runs that a run folder keeps: the best run's, and those of the first failures."""

import contextlib
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

from deki_dist.store.records import Run, step_and_query


class KeptFiles:
    """A call that the disk has made fail can be repeated."""

    def __init__(self, folder: Path, keep_failures: int) -> None:
        self._best, self._failures, self._staged = folder / "best", folder / "failures", folder / ".staged"
        self._most, self._kept = keep_failures, len(list(self._failures.glob("*")))

    def add(self, run: Run, files: Mapping[str, bytes]) -> None:
        if run.verdict == "failed" and self._kept < self._most:
            error = {"deki-error.txt": f"{run.error}\n\nWorker: {run.worker}\n".encode(errors="replace")}
            _write_all_or_none(self._failures / f"{self._kept + 1:03}-step-{run.step}", {**files, **error})
            self._kept += 1
        elif run.verdict == "ok" and files and run.query >= 0:
            # On disk, since the method names the best run only when the step ends, perhaps after a resume.
            _write_all_or_none(self._staged / f"{run.step}-{run.query}", files)

    def end_step(self, told: Iterable[int], best: int | None) -> None:
        """`told` has the tickets of the runs that the method has now seen, and `best` that of the estimate."""
        if not self._staged.exists():
            return
        for ticket in told:
            if not (staged := self._staged / "{}-{}".format(*step_and_query(ticket))).exists():
                continue
            shutil.rmtree(self._best if ticket == best else staged, ignore_errors=True)
            if ticket == best:
                if self._best.exists():  # this time to hear why it cannot be removed
                    shutil.rmtree(self._best)
                staged.rename(self._best)
        if not any(self._staged.iterdir()):
            self._staged.rmdir()


def _write_all_or_none(folder: Path, files: Mapping[str, bytes]) -> None:
    """The empty folder stays, so that neither part of this run's files nor an earlier run's can pass for the best."""
    try:
        write_files(folder, files)
    except OSError:
        shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True)
        raise


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        path = folder.joinpath(
            *(part for part in PurePosixPath(name).parts if part.strip("/") not in ("", ".."))
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        if content.startswith((b"#!", b"\x7fELF")):
            path.chmod(0o755)
