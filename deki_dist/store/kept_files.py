"""The files of single runs that a run folder keeps: the best run's, and those of the first failures."""

import contextlib
import logging
import secrets
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

from deki_dist.files.system.changing import InUse, beside, move, patiently, remove_tree
from deki_dist.files.system.names import allowed
from deki_dist.store.records import Run, step_and_query

_FORMER = ".former-best-"


class KeptFiles:
    """A call that the disk has made fail can be repeated."""

    def __init__(self, folder: Path, keep_failures: int) -> None:
        self._best, self._failures, self._staged = folder / "best", folder / "failures", folder / ".staged"
        self._waiting, self._is_held = beside(self._best), False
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
        for ticket in told if self._staged.exists() else ():
            if not (staged := self._staged / "{}-{}".format(*step_and_query(ticket))).exists():
                continue
            if ticket == best:
                remove_tree(self._waiting)
                move(staged, self._waiting)
            else:
                remove_tree(staged)
        if self._waiting.exists():
            self._renew_best()
        with contextlib.suppress(OSError):
            self._staged.rmdir()  # if it is empty

    def _renew_best(self) -> None:
        """Windows does not let a folder go while a program works in it. No run waits for that."""
        try:
            if self._best.exists():
                former = self._best.with_name(f"{_FORMER}{secrets.token_hex(4)}")
                patiently(lambda: self._best.rename(former), self._best, wait=not self._is_held)
        except InUse:
            if not self._is_held:
                note = "%s is in use by another program, and out of date. Until it is free, the best run is in %s."
                logging.getLogger("deki_dist").warning(note, self._best, self._waiting.name)
            self._is_held = True
            return
        self._is_held = False
        move(self._waiting, self._best)
        for former in self._best.parent.glob(f"{_FORMER}*"):
            remove_tree(former)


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
            *(allowed(part) for part in PurePosixPath(name).parts if part.strip("/") not in ("", ".."))
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        if content.startswith((b"#!", b"\x7fELF")):
            path.chmod(0o755)
