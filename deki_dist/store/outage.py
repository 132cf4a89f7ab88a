"""Waiting for a disk that is full or out of order, since that often passes."""

import errno
import logging
import sqlite3
import time
from collections.abc import Callable
from typing import TypeVar

from deki_dist.files.system.changing import InUse
from deki_dist.processes.heartbeat import seconds_in

Value = TypeVar("Value")

RETRY_SECONDS = 0.25
PATIENCE_VARIABLE = "DEKI_DISK_SECONDS"
_PATIENCE = 300.0
#: Even a job that must stop waits this long, since its last results may be at stake.
_HURRIED_PATIENCE = 2.0
_SYSTEM_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.ESTALE, errno.EROFS, errno.ETIMEDOUT)
_SQLITE_FAULTS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)


def is_disk_fault(error: BaseException) -> bool:
    if isinstance(error, sqlite3.Error):  # the low byte of an extended code is its kind
        return getattr(error, "sqlite_errorcode", 0) & 0xFF in _SQLITE_FAULTS
    return isinstance(error, InUse) or (isinstance(error, OSError) and error.errno in _SYSTEM_FAULTS)


def disk_patience() -> float:
    """For how many seconds a calibration waits for its disk."""
    return seconds_in(PATIENCE_VARIABLE, _PATIENCE)


def pause() -> None:
    time.sleep(RETRY_SECONDS)


class Patience:
    """It counts tries and not seconds, so that time in which the job was suspended does not use it up."""

    def __init__(self, seconds: float = 0.0) -> None:
        self.seconds, self.tries = seconds, 0
        #: Whether the user will wait no longer.
        self.cut_short: Callable[[], bool] = lambda: False

    @property
    def spent(self) -> bool:
        waited = self.tries * RETRY_SECONDS
        return waited >= self.seconds or (waited >= _HURRIED_PATIENCE and self.cut_short())

    def notice(self, fault: Exception) -> str:
        return (
            f"The run folder cannot be written: {getattr(fault, 'strerror', None) or fault}. Runs in flight go on, "
            f"and new ones wait. The job fails if this lasts for {self.seconds:g} s."
        )

    def count(self, began: float) -> None:
        """Count a try that began at this `time.monotonic`. A slow one, as at drawing a report, stands for several."""
        self.tries += 1 + int((time.monotonic() - began) / RETRY_SECONDS)

    def wait(self, error: Exception, began: float) -> None:
        """After a try that failed, pause before the next, or raise the error if none is due."""
        if self.spent or not is_disk_fault(error):
            raise error
        if not self.tries:
            logging.getLogger("deki_dist").warning("%s", self.notice(error))
        self.count(began)
        pause()

    def outlast(self, attempt: Callable[[], Value]) -> Value:
        """Repeat something that nothing else can go on without, until the disk lets it succeed."""
        while True:
            began = time.monotonic()
            try:
                return attempt()
            except (OSError, sqlite3.Error) as error:
                self.wait(error, began)
