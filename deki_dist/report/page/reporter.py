"""The process that keeps a live report fresh. It only reads the run folder, so the coordinator never waits for it."""

import contextlib
import logging
import subprocess
import sys
import time

from deki_dist.problem.simulator import Resources
from deki_dist.processes.commands import python_command
from deki_dist.processes.environment import environment
from deki_dist.processes.system import ProcessGroup
from deki_dist.report.page import live
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.records import TABLE_JOBS, Status

#: A calibration that is over sooner than this is spared the process.
_FIRST_SECONDS = 10.0


class Reporter:
    def __init__(self, folder: CalibrationFolder) -> None:
        self._folder, self._due = folder, time.monotonic() + _FIRST_SECONDS
        self._process: ProcessGroup | None = None
        #: True once there may be a page that reloads itself, and so must be replaced at the end.
        self.started = False

    def start_if_due(self, status: Status) -> None:
        if self.started or status.method in TABLE_JOBS or time.monotonic() < self._due:
            return
        self.started = True
        try:
            command = python_command(live.__name__, str(self._folder.path), sys.path)
            self._process = ProcessGroup(command, environment(Resources(), {}))
        except (OSError, subprocess.SubprocessError) as error:
            logging.getLogger("deki_dist").warning("%s %s", live.NOT_FRESH, error)

    def stop(self) -> None:
        """Call this before anything else writes the page."""
        if process := self._process:
            self._process = None
            process.end()
            with contextlib.suppress(OSError):
                for scratch in self._folder.path.glob(f".{process.pid}.*"):
                    scratch.unlink()

    def close(self) -> None:
        self.stop()
        with contextlib.suppress(OSError):
            (self._folder.path / live.PICTURES).unlink()
