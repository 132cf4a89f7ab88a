"""Keeping the report fresh while a calibration runs, at under 2% of its time.

The words and tables are cheap and the pictures are not, so each has its own share of the time.
"""

import math
import time
from collections.abc import Callable
from typing import Any

from deki_dist.report.contents import Contents
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.records import PREDICTION, Status

#: The shares of the time. Together they leave some room for a page that takes longer than the last.
_PAGE_SHARE, _PICTURE_SHARE = 0.005, 0.013
#: About what the first of each costs in seconds, imports included, which a short calibration is spared.
_FIRST_PAGE, _FIRST_PICTURES = 0.025, 1.5
#: A large problem's first page costs about this much more for each name.
_SECONDS_A_NAME = 2e-6
_LEAST_PAUSE = 5.0


class LiveReport:
    def __init__(
        self, folder: CalibrationFolder, names: int, clock: Callable[[], float] = time.monotonic
    ) -> None:
        """`names` counts the parameters and the observations."""
        self._folder, self._clock = folder, clock
        self._next_page = clock() + (_FIRST_PAGE + names * _SECONDS_A_NAME) / _PAGE_SHARE
        self._next_pictures = clock() + _FIRST_PICTURES / _PICTURE_SHARE
        self._pictures: dict[str, Any] = {}
        self._drawn_for: int | None = None
        #: True once there is a page that reloads itself, and so must be replaced at the end.
        self.written = False

    @property
    def due(self) -> bool:
        return self._clock() >= self._next_page

    def refresh(self, status: Status) -> None:
        """Write the page, with new pictures if there are new runs and the time for them has been earned."""
        if status.method == PREDICTION:
            self._next_page = math.inf
            return
        from deki_dist.report.page.html import write_page

        started, drawing = self._clock(), 0.0
        try:
            contents = Contents.read(self._folder, status)
            is_new = status.state == "running" and len(contents.last_runs) + status.runs != self._drawn_for
            if is_new and contents.last_runs and started >= self._next_pictures:
                drawing = self._draw(contents)
            write_page(contents, self._folder.path, self._pictures)
            self.written = True
        finally:
            self._next_page = started + max((self._clock() - started - drawing) / _PAGE_SHARE, _LEAST_PAUSE)

    def _draw(self, contents: Contents) -> float:
        started = self._clock()
        from deki_dist.report.page.pictures import draw_pictures

        self._pictures = draw_pictures(contents, self._folder.path)
        self._drawn_for = len(contents.last_runs) + contents.status.runs
        seconds = self._clock() - started
        self._next_pictures = started + seconds / _PICTURE_SHARE
        return seconds
