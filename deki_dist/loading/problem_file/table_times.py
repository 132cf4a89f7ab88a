"""The times in a table of observations: in one column or two, with their zones, and with intervals of their own."""

import logging
import re
from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.files.dates import read_times, unpacked_days
from deki_dist.files.table import Table
from deki_dist.loading.problem_file.schema import ClockSection
from deki_dist.problem.names import Coded
from deki_dist.times.axis import Times
from deki_dist.times.objects import between
from deki_dist.times.stated import are_intervals, described
from deki_dist.times.units import SECONDS, unit_named
from deki_dist.times.zone_column import in_zones

log = logging.getLogger("deki_dist")
_LONGEST_COUNT = 1000 * SECONDS["yr"]


class TableTimes:
    """The columns in `numeric` hold numbers. The caller reads those with the values, which may settle their marks."""

    def __init__(self, table: Table, section: ClockSection) -> None:
        self._table, self._section = table, section
        self.when = next((key for key in ("time", "date", "start") if key in table), None)
        self._keys = [key for key in dict.fromkeys([self.when, "start", "end"]) if key and key in table]
        if ("start" in table) != ("end" in table):
            table.require("end" if "start" in table else "start")
        # The columns are read as one, since any of their dates may settle the order of day and month.
        columns = [self._cells() if key in ("time", "date") else table.texts(key) for key in self._keys]
        count = len(table.lines)
        cells = columns[0] if len(columns) == 1 else [cell for column in columns for cell in column]
        self._dates = read_times(cells, lambda row: self._place(row % count), section.day_first)
        self.numeric = [] if self._dates else self._keys

    def read(self, numbers: list[Array]) -> Times | None:
        table, count = self._table, len(self._table.lines)
        if self.when is None:
            return None
        whole = self._dates or Times(np.concatenate(numbers))
        times, *edges = (whole.at(slice(k * count, (k + 1) * count)) for k in range(len(self._keys)))
        if edges:
            bounds = between(*[times, *edges][-2:]).bounds
            if self.when == "start" or are_intervals(times, bounds):
                times = replace(times, bounds=bounds)
            elif table.sites and not self._dates:
                table.sites |= {table.heading(key): key for key in ("start", "end")}
            else:
                log.warning(
                    "%s: start and end are not each reading's own interval, and are not used.", self._place(0)
                )
        title = " ".join(table.heading(key) for key in ("date", "time") if key in table) or table.heading(
            "start"
        )
        # The keys may be meant for the model. Nobody counts thousands of years from a date.
        unit = SECONDS.get(unit_named(self._section.time_unit or "") or "", np.inf)
        counts = self._section.start_date is not None and np.fmin.reduce(times.values) < _LONGEST_COUNT / unit
        try:
            times = described(times, title, may_be_packed=not counts)
        except InputError as error:
            raise InputError(f"{self._place(0)}: {error}") from None
        if "zone" in table:
            sites = Coded.of(table.texts("site" if "site" in table else "name"))
            times = in_zones(
                times, table.texts("zone"), table.heading("zone"), self._place, sites.rows().values
            )
        if self.when == "date" and times.kind == "number" and self._section.start_date is None:
            log.warning(
                "%s: the dates are plain numbers. If they are a spreadsheet's serial numbers, set "
                'start_date = 1899-12-30 and time_unit = "d".',
                self._place(0),
            )
        if (timeless := ~np.isfinite(times.values)).any() and "name" not in table:
            raise InputError(
                f"{self._place(int(timeless.argmax()))}: the time is missing. Give one, or remove the row."
            )
        return times

    def _place(self, row: int) -> str:
        return self._table.place(self._table.lines[row])

    def _cells(self) -> list[str]:
        """The column of times, joined to that of dates if there are both."""
        table = self._table
        if "date" not in table:
            return table.texts("time")
        days = unpacked_days(table.texts("date"))
        if "time" not in table:
            return days
        clocks = table.texts("time")
        for row, (day, clock) in enumerate(zip(days, clocks, strict=True)):
            if ":" not in clock or not re.search(r"\d.*[-/. ]\d", day):
                raise InputError(
                    f"{self._place(row)}: with a column each for date and time, these must be as 2024-03-01 and 06:00, "
                    f"but are {day[:40]!r} and {clock[:40]!r}. To ignore one column, start its heading with #."
                )
        return [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]
