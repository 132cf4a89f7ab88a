"""Disk space that is held back, so that the results of runs in flight can still be committed once the disk is full."""

import contextlib
import os
import sqlite3
import threading
from collections.abc import Callable
from pathlib import Path

from deki_dist.files.system.changing import patiently, remove
from deki_dist.store.outage import is_disk_fault

RESERVE = ".reserve"
_BYTES = 2 << 20


class Reserve:
    def __init__(self, folder: Path) -> None:
        self._file, self._lock, self._wanted = folder / RESERVE, threading.RLock(), True
        #: Why it is not whole, if it is not.
        self.fault: OSError | None = None

    def fill(self) -> None:
        """Take as much as is missing and can be had."""
        with self._lock:
            try:
                if self._wanted:
                    self._write()
                self.fault = None
            except OSError as error:
                if not is_disk_fault(error):
                    raise
                self.fault = error

    def _write(self) -> None:
        with patiently(lambda: self._file.open("ab"), self._file) as file:
            file.write(os.urandom(max(_BYTES - file.tell(), 0)))  # which no file system can compress

    def back(self, write: Callable[[], None]) -> None:
        """Write, with this space if need be. What is left is taken back before another program can have it."""
        try:
            write()
        except (OSError, sqlite3.Error) as error:
            if not is_disk_fault(error):
                raise
            with self._lock:
                self._remove()
                try:
                    write()
                finally:
                    self.fill()

    def give_up(self) -> None:
        with self._lock:
            self._wanted, self.fault = False, None
            self._remove()

    def _remove(self) -> None:
        with contextlib.suppress(OSError):
            remove(self._file)
