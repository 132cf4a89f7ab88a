"""Keeping the report fresh while a calibration runs, with under 2% of a core. `reporter.py` starts this program.

The words and tables are cheap and the pictures are not, so each has its own share of the time.
"""

import contextlib
import json
import logging
import sqlite3
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from deki_dist.errors import InputError
from deki_dist.files.system.changing import replacing
from deki_dist.processes.system import host
from deki_dist.report.contents import Contents
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.records import Status

#: The latest pictures, for the page that the coordinator leaves when it is stopped.
PICTURES = ".pictures.json"
NOT_FRESH = "The calibration goes on, but its report is no longer kept fresh."
#: The shares of the time. Together they leave some room for a page that takes longer than the last.
_PAGE_SHARE, _PICTURE_SHARE = 0.005, 0.013
#: About what the first pictures cost in seconds, imports included, which a short calibration is spared.
_FIRST_PICTURES = 1.5
_LEAST_PAUSE = 5.0


class LiveReport:
    """`work` gives the processor time that has been used."""

    def __init__(
        self,
        folder: CalibrationFolder,
        clock: Callable[[], float] = time.monotonic,
        work: Callable[[], float] = time.process_time,
    ) -> None:
        self._folder, self._clock, self._work = folder, clock, work
        self.next_page, self._next_pictures = clock(), clock() + _FIRST_PICTURES / _PICTURE_SHARE
        self._pictures: dict[str, Any] = {}
        self._drawn_for: int | None = None
        # Reading keeps the journal's writer out, so only the rest gets a low priority.
        self._modest = ThreadPoolExecutor(1, initializer=host.lower_priority)

    def refresh(self, status: Status) -> None:
        """Write the page, with new pictures if there are new runs and the time for them has been earned."""
        from deki_dist.report.page.html import write_page

        started, worked, drawing = self._clock(), self._work(), 0.0
        try:
            contents = Contents.read(self._folder, status)
            is_new = len(contents.last_runs) + status.runs != self._drawn_for
            if is_new and contents.last_runs and started >= self._next_pictures:
                drawing = self._modest.submit(self._draw, contents).result()
            self._modest.submit(write_page, contents, self._folder.path, self._pictures).result()
        finally:
            seconds = self._work() - worked - drawing
            self.next_page = started + max(seconds / _PAGE_SHARE, _LEAST_PAUSE)

    def _draw(self, contents: Contents) -> float:
        started, worked = self._clock(), self._work()
        from deki_dist.report.page.pictures import draw_pictures

        self._pictures = draw_pictures(contents, self._folder.path)
        self._drawn_for = len(contents.last_runs) + contents.status.runs
        with replacing(self._folder.path / PICTURES) as scratch:
            scratch.write_text(json.dumps(self._pictures))
        seconds = self._work() - worked
        self._next_pictures = started + seconds / _PICTURE_SHARE
        return seconds


def write_last_page(folder: CalibrationFolder, status: Status) -> None:
    """Replace a live page with the pictures that it has, so that a stop stays prompt."""
    from deki_dist.report.page.html import write_page

    pictures = {}
    with contextlib.suppress(FileNotFoundError, ValueError):
        pictures = json.loads((folder.path / PICTURES).read_text())
    write_page(Contents.read(folder, status), folder.path, pictures)


def main() -> None:
    """It runs until the coordinator ends it, or ends."""
    folder = CalibrationFolder(sys.argv[1])
    report = LiveReport(folder)
    try:
        while True:
            with contextlib.suppress(OSError, sqlite3.Error, InputError):  # the coordinator tells of these
                if (status := folder.status()).state == "running":
                    report.refresh(status)
            time.sleep(max(report.next_page - time.monotonic(), _LEAST_PAUSE))
    except Exception:
        logging.getLogger("deki_dist").exception(NOT_FRESH)
