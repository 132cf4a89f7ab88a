"""Everything that the coordinator writes.

Without a run folder, `Recorder` keeps in memory what the result needs. With one, `FolderRecorder` puts it on disk.

A fault of the disk ends nothing at once. The status and checkpoints are skipped, since later ones replace them.
All else waits in memory and is tried again, and no run starts meanwhile.
"""

import contextlib
import functools
import logging
import math
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from deki_dist.errors import RunError
from deki_dist.files.system.changing import remove
from deki_dist.report.page.live import write_last_page
from deki_dist.report.page.reporter import Reporter
from deki_dist.report.publish import publish
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.conclusions import estimate_of, for_export
from deki_dist.runtime.coordination.inversion import Inversion
from deki_dist.store.backlog import Backlog
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.journal import Journal
from deki_dist.store.kept_files import KeptFiles
from deki_dist.store.outage import RETRY_SECONDS, Patience, is_disk_fault
from deki_dist.store.records import Caller, Run, Status, StopReason
from deki_dist.store.reserve import Reserve
from deki_dist.store.snapshot import Snapshot

#: A restarted actor may have to wait this long for its predecessor's lock to be dropped.
_LOCK_PATIENCE = 10.0
_CHECKPOINT_SECONDS = 2.0
#: The status is saved this often while runs come and go, and this often while only the time passes.
_PROGRESS_SECONDS, _QUIET_SECONDS = 1.0, 5.0

logger = logging.getLogger("deki_dist")


@contextlib.contextmanager
def held(folder: CalibrationFolder, patience: Patience, reserve: Reserve | None = None) -> Iterator[Journal]:
    """Hold the folder as its coordinator, and give its journal."""
    with contextlib.ExitStack() as stack:
        patience.outlast(lambda: stack.enter_context(folder.locked(_LOCK_PATIENCE)))
        yield patience.outlast(lambda: stack.enter_context(folder.journal(patience, reserve)))


class Recorder:
    def __init__(self, journal: Journal, caller: Caller, patience: Patience) -> None:
        self.journal, self.caller, self.patience = journal, caller, patience

    @staticmethod
    @contextlib.contextmanager
    def open(calibration: Calibration) -> Iterator["Recorder"]:
        patience = Patience(calibration.disk_patience)
        if (folder := calibration.folder) is None:
            with contextlib.closing(Journal(None, with_coarse=calibration.coarse is not None)) as journal:
                yield Recorder(journal, calibration.caller, patience)
            return
        reserve = Reserve(folder.path)
        with folder.writing(), held(folder, patience, reserve) as journal:
            recorder = patience.outlast(
                lambda: FolderRecorder(journal, folder, calibration, patience, reserve)
            )
            with contextlib.closing(recorder):
                yield recorder

    def is_writable(self, now: float, runs_in_flight: Callable[[], bool]) -> bool:
        """Whether a new run's result could be kept. Raises the disk's error once that is no longer waited out."""
        return True

    def obstacle(self) -> str | None:
        return self.journal.obstacle()

    def add_run(self, run: Run, signature: float, files: Mapping[str, bytes]) -> None:
        self.journal.add_run(run, signature)

    def finish(
        self, inversion: Inversion, snapshot: Snapshot | None, status: Status, *, settled: bool
    ) -> None:
        self.journal.commit()

    def inversion(self, calibration: Calibration) -> Inversion:
        """As it was at the last checkpoint, or else at its origin."""
        return Inversion(
            calibration.problem, calibration.whole_method, calibration.setup, origin=calibration.origin
        )

    def stop_request(self) -> str | None:
        return None

    def in_flight(self) -> dict[str, Any] | None:
        return None

    def save_in_flight(self, note: dict[str, Any]) -> None: ...

    def save_if_due(self, inversion: Inversion, *, settled: bool) -> None: ...

    def end_step(self, told: Sequence[int], best: int | None) -> None: ...

    def save_status(self, status: Status) -> None: ...

    def fail(self, inversion: Inversion, status: Status, error: Exception) -> None: ...


class FolderRecorder(Recorder):
    def __init__(
        self,
        journal: Journal,
        folder: CalibrationFolder,
        calibration: Calibration,
        patience: Patience,
        reserve: Reserve,
    ) -> None:
        super().__init__(journal, calibration.caller, patience)
        self._folder, self._reserve, self._backlog = folder, reserve, Backlog()
        self._kept_files = KeptFiles(folder.path, calibration.options.keep_failures)
        self._next_save, self._saved, self._next_try = 0.0, (0, True), -math.inf
        self._shown: Status | None = None
        self._reporter = Reporter(folder)
        for scratch in folder.path.glob(".[0-9]*.npz"):  # left by a coordinator that was killed
            remove(scratch)
        reserve.fill()

    def close(self) -> None:
        self._reporter.close()
        self._reserve.give_up()

    @property
    def _fault(self) -> Exception | None:
        return self.journal.fault or self._backlog.fault or self._reserve.fault

    def is_writable(self, now: float, runs_in_flight: Callable[[], bool]) -> bool:
        if self._fault and now >= self._next_try:
            self._next_try, began = now + RETRY_SECONDS, time.monotonic()
            self.journal.try_commit()
            self._reserve.fill()
            self._backlog.try_clear()
            self.patience.count(began)
        if (fault := self._fault) is None:
            self.patience.tries = 0
        elif self.patience.spent and not runs_in_flight():
            raise fault
        return fault is None

    def obstacle(self) -> str | None:
        return self.patience.notice(fault) if (fault := self._fault) else super().obstacle()

    def add_run(self, run: Run, signature: float, files: Mapping[str, bytes]) -> None:
        try:
            if not run.coarse:
                self._backlog.add(lambda: self._kept_files.add(run, files))
        finally:
            super().add_run(run, signature, files)

    def inversion(self, calibration: Calibration) -> Inversion:
        given = (calibration.problem, calibration.whole_method, calibration.setup)
        origin, fetch = self.patience.outlast(self._folder.origin), self.journal.outputs_of
        self._origin_is_open = origin is not None and origin.given is not None
        try:
            return Inversion(*given, self.patience.outlast(self._folder.checkpoint), origin, fetch)
        except KeyError:  # the checkpoint is ahead of the journal, as after one was restored from a copy
            return Inversion(*given, None, origin, fetch)

    def stop_request(self) -> str | None:
        return self._folder.stop_request()

    def in_flight(self) -> dict[str, Any] | None:
        return self.patience.outlast(self._folder.in_flight)

    def save_in_flight(self, note: dict[str, Any]) -> None:
        self._backlog.add(lambda: self._folder.save_in_flight(note))

    def save_if_due(self, inversion: Inversion, *, settled: bool) -> None:
        """Save after every slow step, and otherwise so seldom that saving takes under a twentieth of the time."""
        started, progress = time.monotonic(), (inversion.step, settled)
        is_due = progress > self._saved and started >= self._next_save
        if is_due and not self._fault and self.journal.try_commit():
            with _skippable("A checkpoint"):
                self._save(inversion, estimate_of(inversion, self.caller), settled)
                self._saved = progress
            now = time.monotonic()
            self._next_save = now + max(_CHECKPOINT_SECONDS, 20 * (now - started))

    def _save(self, inversion: Inversion, snapshot: Snapshot | None, settled: bool) -> None:
        """Call this after a commit, and with no backlog: a checkpoint must never be ahead of either."""
        self._folder.check_held()
        if settled and not inversion.given:
            if self._origin_is_open:  # the checkpoint refers to its runs
                self._folder.save_origin(inversion.origin)
                self._origin_is_open = False
            self._folder.save_checkpoint(inversion.checkpoint())
        if snapshot is not None:
            self._folder.save_snapshot(snapshot)

    def end_step(self, told: Sequence[int], best: int | None) -> None:
        self._backlog.add(lambda: self._kept_files.end_step(told, best))

    def save_status(self, status: Status) -> None:
        if _is_news(status, self._shown):
            write = functools.partial(self._folder.save_status, status)
            with _skippable("The status"):
                self._reserve.back(write) if self._fault else write()  # which is then worth the space
                self._shown = status
        self._reporter.start_if_due(status)

    def finish(
        self, inversion: Inversion, snapshot: Snapshot | None, status: Status, *, settled: bool
    ) -> None:
        self._reporter.stop()
        self._reserve.give_up()
        outlast = self.patience.outlast
        try:
            self.journal.commit()
            outlast(self._backlog.clear)
            outlast(lambda: self._save(inversion, snapshot, settled))
            self._publish(inversion, snapshot, status)
            outlast(self._folder.clear_stop)
            outlast(lambda: self._folder.save_in_flight(None))
            outlast(lambda: self._folder.save_status(status))
        except (OSError, sqlite3.Error) as error:
            with contextlib.suppress(OSError, RunError):
                self._folder.save_status(_failed(status, error))
            raise

    def _publish(self, inversion: Inversion, snapshot: Snapshot | None, status: Status) -> None:
        folder, problem, finished = self._folder, inversion.problem, status.state == "finished"
        outdated = self.patience.outlast((folder.path / "report.html").exists)
        if outdated and (self._reporter.started or snapshot is None):
            self._make("the report", lambda: write_last_page(folder, status))
            outdated = False
        if snapshot is None:
            return

        def export_finally() -> None:
            conclusions = for_export(inversion, snapshot, status.runs)
            for final_export in problem.final_exports:
                final_export(folder.path, conclusions)

        for export in problem.exports:
            self._make(
                "an export", functools.partial(export, folder.path, snapshot.parameters, snapshot.outputs)
            )
        if problem.final_exports and finished:
            self._make("an export", export_finally)
        self._make("the report", lambda: publish(folder, status, pictures=finished or outdated))

    def _make(self, what: str, write: Callable[[], object]) -> None:
        """A file that cannot be made must not cost the user the result, unless the disk is the cause."""
        try:
            self.patience.outlast(write)
        except Exception as error:
            if isinstance(error, sqlite3.Error) or is_disk_fault(error):
                raise
            logger.exception("The estimate is saved, but %s could not be made.", what)

    def fail(self, inversion: Inversion, status: Status, error: Exception) -> None:
        """Save what can be saved: the disk may be the cause."""
        self._reporter.stop()
        self._reserve.give_up()
        status, outlast = _failed(status, error), self.patience.outlast
        with contextlib.suppress(OSError, sqlite3.Error, RunError):
            self.journal.commit()
            outlast(lambda: self._folder.save_status(status))
            outlast(self._backlog.clear)
            if snapshot := estimate_of(inversion, self.caller):
                outlast(lambda: self._folder.save_snapshot(snapshot))
            if self._reporter.started:
                self._make("the report", lambda: write_last_page(self._folder, status))


def _failed(status: Status, error: Exception) -> Status:
    return replace(status, state="failed", stop_reason=StopReason.FAILED, time_left=None, message=str(error))


def _is_news(status: Status, shown: Status | None) -> bool:
    if shown is None or (status.workers, status.message) != (shown.workers, shown.message):
        return True
    is_same = replace(status, wall_time=shown.wall_time, time_left=shown.time_left) == shown
    return status.wall_time - shown.wall_time >= (_QUIET_SECONDS if is_same else _PROGRESS_SECONDS)


@contextlib.contextmanager
def _skippable(what: str) -> Iterator[None]:
    """For a file that a later one replaces. The journal's own writes find out whether the disk's fault lasts."""
    try:
        yield
    except OSError as error:
        logger.debug("%s could not be saved: %s", what, error)
