"""Everything that the coordinator writes.

Without a run folder, `Recorder` keeps in memory what the result needs. With one, `FolderRecorder` puts it on disk.
"""

import contextlib
import errno
import logging
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from deki_dist.errors import RunError
from deki_dist.report.page.live import LiveReport
from deki_dist.report.publish import publish
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.conclusions import estimate_of, for_export
from deki_dist.runtime.coordination.inversion import Inversion
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.journal import Journal
from deki_dist.store.kept_files import KeptFiles
from deki_dist.store.records import Caller, Run, Status, StopReason
from deki_dist.store.snapshot import Snapshot

#: A restarted actor may have to wait this long for its predecessor's lock to be dropped.
LOCK_PATIENCE = 10.0
_CHECKPOINT_SECONDS = 2.0
#: Disk space held back, and given up when the disk fills, so that the last results can still be committed.
_RESERVE_BYTES = 2 << 20

logger = logging.getLogger("deki_dist")


class Recorder:
    def __init__(self, journal: Journal, caller: Caller) -> None:
        self.journal, self.caller = journal, caller

    @staticmethod
    @contextlib.contextmanager
    def open(calibration: Calibration) -> Iterator["Recorder"]:
        if (folder := calibration.folder) is None:
            with contextlib.closing(Journal(None)) as journal:
                yield Recorder(journal, calibration.caller)
            return
        with folder.writing(), folder.locked(LOCK_PATIENCE), folder.journal() as journal:
            recorder = FolderRecorder(journal, folder, calibration)
            try:
                recorder.reserve.write_bytes(os.urandom(_RESERVE_BYTES))
                yield recorder
            finally:
                recorder.reserve.unlink(missing_ok=True)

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
    def __init__(self, journal: Journal, folder: CalibrationFolder, calibration: Calibration) -> None:
        super().__init__(journal, calibration.caller)
        self.reserve = folder.path / ".reserve"
        self._folder = folder
        self._kept_files = KeptFiles(folder.path, calibration.options.keep_failures)
        self._next_save, self._saved = 0.0, (0, True)
        problem = calibration.problem
        self._live: LiveReport | None = LiveReport(folder, len(problem.prior.names) + problem.fitted.size)
        for scratch in folder.path.glob(".[0-9]*.npz"):  # left by a coordinator that was killed
            scratch.unlink()

    def add_run(self, run: Run, signature: float, files: Mapping[str, bytes]) -> None:
        try:
            self._kept_files.add(run, files)
        finally:
            super().add_run(run, signature, files)

    def inversion(self, calibration: Calibration) -> Inversion:
        given = (calibration.problem, calibration.whole_method, calibration.setup)
        origin, fetch = self._folder.origin(), self.journal.outputs_of
        self._origin_is_open = origin is not None and origin.given is not None
        try:
            return Inversion(*given, self._folder.checkpoint(), origin, fetch)
        except KeyError:  # the checkpoint is ahead of the journal, as after one was restored from a copy
            return Inversion(*given, None, origin, fetch)

    def stop_request(self) -> str | None:
        return self._folder.stop_request()

    def in_flight(self) -> dict[str, Any] | None:
        return self._folder.in_flight()

    def save_in_flight(self, note: dict[str, Any]) -> None:
        self._folder.save_in_flight(note)

    def save_if_due(self, inversion: Inversion, *, settled: bool) -> None:
        """Save after every slow step, and otherwise so seldom that saving takes under a twentieth of the time."""
        started, progress = time.monotonic(), (inversion.step, settled)
        if progress > self._saved and started >= self._next_save and self.journal.try_commit():
            self._saved = progress
            self._save(inversion, estimate_of(inversion, self.caller), settled)
            now = time.monotonic()
            self._next_save = now + max(_CHECKPOINT_SECONDS, 20 * (now - started))

    def _save(self, inversion: Inversion, snapshot: Snapshot | None, settled: bool) -> None:
        """Call this after a commit: a checkpoint must never be ahead of the journal."""
        self._folder.check_held()
        if settled and not inversion.given:
            if self._origin_is_open:  # the checkpoint refers to its runs
                self._folder.save_origin(inversion.origin)
                self._origin_is_open = False
            self._folder.save_checkpoint(inversion.checkpoint())
        if snapshot is not None:
            self._folder.save_snapshot(snapshot)

    def end_step(self, told: Sequence[int], best: int | None) -> None:
        self._kept_files.end_step(told, best)

    def save_status(self, status: Status) -> None:
        self._folder.save_status(status)
        # The report reads the journal, so it must hold every run so far.
        if status.state == "running" and self._live and self._live.due and self.journal.try_commit():
            self._refresh_report(status)

    def _refresh_report(self, status: Status) -> None:
        try:
            if self._live:
                self._live.refresh(status)
        except (OSError, sqlite3.Error) as error:  # the journal's own writes find out if the disk is full
            logger.debug("The report could not be refreshed: %s", error)
        except Exception:
            self._live = None
            logger.exception("The calibration goes on, but its report is no longer kept fresh.")

    def finish(
        self, inversion: Inversion, snapshot: Snapshot | None, status: Status, *, settled: bool
    ) -> None:
        self.journal.commit()
        self._save(inversion, snapshot, settled)
        outdated = (self._folder.path / "report.html").exists()
        # A live page is replaced with the pictures that it has, so that a stop stays prompt.
        if outdated and self._live and (self._live.written or snapshot is None):
            self._refresh_report(status)
            outdated = False
        if snapshot is not None:
            for export in inversion.problem.exports:
                with _dispensable("an export"):
                    export(self._folder.path, snapshot.parameters, snapshot.outputs)
            if inversion.problem.final_exports and status.state == "finished":
                with _dispensable("an export"):
                    conclusions = for_export(inversion, snapshot, status.runs)
                    for final_export in inversion.problem.final_exports:
                        final_export(self._folder.path, conclusions)
            with _dispensable("the report"):
                publish(self._folder, status, pictures=status.state == "finished" or outdated)
        self._folder.clear_stop()
        self._folder.save_in_flight(None)
        self.save_status(status)

    def fail(self, inversion: Inversion, status: Status, error: Exception) -> None:
        """Save what can be saved: the disk may be the cause."""
        self.reserve.unlink(missing_ok=True)
        status = replace(
            status, state="failed", stop_reason=StopReason.FAILED, time_left=None, message=str(error)
        )
        with contextlib.suppress(OSError, sqlite3.Error, RunError):
            self.journal.commit()
            self.save_status(status)
            if snapshot := estimate_of(inversion, self.caller):
                self._folder.save_snapshot(snapshot)
            if self._live and self._live.written:
                self._refresh_report(status)


@contextlib.contextmanager
def _dispensable(what: str) -> Iterator[None]:
    """A file that cannot be made must not cost the user the result, unless the disk is the cause."""
    try:
        yield
    except Exception as error:
        if isinstance(error, sqlite3.Error) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise
        logger.exception("The estimate is saved, but %s could not be made.", what)
