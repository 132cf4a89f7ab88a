"""One table of observations, plain, long or wide, as a row for each value."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.checks import real_array
from deki_dist.errors import InputError, suggestion
from deki_dist.files.dates import read_times
from deki_dist.files.table import Table
from deki_dist.loading.problem_file.named_files import NamedFiles
from deki_dist.loading.problem_file.schema import ObservationFileSection
from deki_dist.problem.names import Coded, Numbered, refuse_repeats
from deki_dist.problem.observations.schedule import UNNAMED
from deki_dist.problem.observations.uses import USES
from deki_dist.times import Times, unit_named

_PLAIN_COLUMNS = ("name", "value", "sd", "relative_sd")
_FURTHER_COLUMNS = ("site", "time", "date", "group", "use")
_USE_WORDS = {use: use for use in USES} | {"calibrate": "fit", "calibration": "fit", "validation": "validate"}


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Observations from one source. `place` puts a row into words, and `coded` marks the no-data codes."""

    values: Array
    coded: Mask
    sd: Array
    relative_sd: Array
    names: Sequence[str] | None
    sites: Coded
    times: Times | None
    groups: Coded
    uses: Coded
    place: Callable[[int], str]


def listed_rows(listed: list[Any] | dict[str, float], section: ObservationFileSection) -> Rows:
    """The observations that the problem file holds itself."""
    if not listed:
        raise InputError("values in [observations] is empty: no observation is left to fit.")
    values = real_array("values", list(listed.values()) if isinstance(listed, dict) else listed)
    if values.ndim > 1:
        raise InputError(f"values must be a flat list of numbers, but has shape {values.shape}.")
    size = values.size
    return Rows(
        values=values,
        coded=np.isin(values, _codes(section)[0]),
        sd=np.full(size, np.nan),
        relative_sd=np.full(size, np.nan),
        names=list(listed) if isinstance(listed, dict) else None,
        sites=Coded.same(UNNAMED, size),
        times=None,
        groups=Coded.same(section.group or "", size),
        uses=Coded.same(section.use or "fit", size),
        place=lambda row: "[observations]",
    )


def table_rows(files: NamedFiles, section: ObservationFileSection, default_site: str) -> Rows:
    """A wide table is read row by row, with an observation for each of its cells."""
    table = _table(files, section)
    if not (table.sites or section.use == "forecast"):
        table.require("value")
    keys = list(table.sites.values()) or ["value"]
    width, (numbers, words) = len(keys), _codes(section)

    def place(row: int) -> str:
        return table.place(table.lines[row])

    when = "time" if "time" in table else "date" if "date" in table else None
    times = when and read_times(_time_cells(table, place), place, section.day_first)
    # Numbers are read together, as one column's decimal mark may settle another's.
    *columns, sd, relative, elapsed = table.numbers(
        *keys, "sd", "relative_sd", "" if times else when or "", blank=words
    )
    if when == "date" and not times and section.start_date is None:
        logging.getLogger("deki_dist").warning(
            "%s: the dates are plain numbers. If they are a spreadsheet's serial numbers, set "
            'start_date = 1899-12-30 and time_unit = "d".',
            place(0),
        )
    if when:
        times = times or Times(elapsed, "number", unit_named(table.unit(when)))
        if (timeless := ~np.isfinite(times.values)).any() and "name" not in table:
            raise InputError(
                f"{place(int(timeless.argmax()))}: the time is missing. Give one, or remove the row."
            )
        times = Times(np.repeat(times.values, width), times.kind, times.unit)
    values = np.column_stack(columns).ravel()
    coded = np.isin(values, numbers)
    if words:
        coded |= np.column_stack([[cell in words for cell in table.texts(key)] for key in keys]).ravel()

    def repeated(column: str, default: str) -> Coded:
        if column not in table:
            return Coded.same(default, values.size)
        cells = Coded.of([cell or default for cell in table.texts(column)])
        return Coded(cells.labels, np.repeat(cells.codes, width))

    if table.sites:
        labels = [section.site] if section.site and width == 1 else list(table.sites)
        sites = Coded(labels, np.tile(np.arange(width), len(table.lines)))
    else:
        sites = repeated("site", section.site or (default_site if when and "site" not in table else UNNAMED))
    names = None
    if "name" in table and when and "site" not in table:
        sites = repeated("name", UNNAMED)  # beside times, a name is the name of a series
    elif "name" in table:
        names = table.names()
    if when and UNNAMED in sites.labels and len(sites.labels) > 1:
        raise InputError(f"{place(sites.index(UNNAMED))}: the site is empty. Give each row its site.")
    uses = repeated("use", section.use or "fit")
    for word in uses.labels:
        if word.lower() not in _USE_WORDS:
            where = place(uses.index(word) // width)
            raise InputError(f"{where}: the use {word[:40]!r} is unknown. {suggestion(word.lower(), USES)}")
    return Rows(
        values=values,
        coded=coded,
        sd=np.repeat(np.where(np.isin(sd, numbers), np.nan, sd), width),
        relative_sd=np.repeat(np.where(np.isin(relative, numbers), np.nan, relative), width),
        names=names,
        sites=sites,
        times=times or None,
        groups=repeated("group", section.group or ""),
        uses=Coded([_USE_WORDS[word.lower()] for word in uses.labels], uses.codes),
        place=lambda row: place(row // width),
    )


def with_forecasts(rows: Rows, wanted: Sequence[str]) -> Rows:
    """Make forecasts of the rows that have these names or are at such sites, and add a row for each other name."""
    size = rows.values.size
    refuse_repeats("forecasts in [observations]", wanted)
    names = rows.names or (None if rows.times else Numbered("y", size))
    chosen = np.isin(rows.sites.labels, wanted)[rows.sites.codes] | np.isin(list(names or [""]), wanted)
    present = {*rows.sites.labels, *(names or ())}
    added = [name for name in wanted if name not in present]

    def longer(values: Any, filler: Any = np.nan) -> Any:
        return np.append(values, np.full(len(added), filler))

    uses = len(rows.uses.labels)
    return Rows(
        values=longer(rows.values),
        coded=longer(rows.coded, False),
        sd=longer(rows.sd),
        relative_sd=longer(rows.relative_sd),
        names=[*names, *added] if names else None,
        sites=Coded.of([*rows.sites, *(added if rows.times else [UNNAMED] * len(added))]),
        times=rows.times and replace(rows.times, values=longer(rows.times.values)),
        groups=Coded.of([*rows.groups, *added]),
        uses=Coded([*rows.uses.labels, "forecast"], longer(np.where(chosen, uses, rows.uses.codes), uses)),
        place=lambda row: rows.place(row) if row < size else "[observations]",
    )


def _table(files: NamedFiles, section: ObservationFileSection) -> Table:
    """A table with `columns` may have any others. If its rows have names, none of those makes it a series."""
    if section.columns and not section.columns.keys() & set(_FURTHER_COLUMNS):
        table = files.table(section, "observations", _PLAIN_COLUMNS)
        if "name" in table:
            return table
    return files.table(section, "observations", (*_PLAIN_COLUMNS, *_FURTHER_COLUMNS))


def _codes(section: ObservationFileSection) -> tuple[list[float], set[str]]:
    """The no-data codes that are numbers, and those that are words."""
    codes = section.missing if isinstance(section.missing, list) else [section.missing]
    words = {code for code in codes if isinstance(code, str) and not re.fullmatch(r"-?\d+(\.\d*)?", code)}
    return [float(code) for code in codes if code not in words], words


def _time_cells(table: Table, place: Callable[[int], str]) -> list[str]:
    """The column of times, joined to that of dates if there are both."""
    if "date" not in table:
        return table.texts("time")
    # Under the heading "date", eight digits are a day and not a count.
    days = [
        f"{day[:4]}-{day[4:6]}-{day[6:]}" if len(day) == 8 and day.isdigit() else day
        for day in table.texts("date")
    ]
    if "time" not in table:
        return days
    clocks = table.texts("time")
    for row, (day, clock) in enumerate(zip(days, clocks, strict=True)):
        if ":" not in clock or not re.search(r"\d.*[-/. ]\d", day):
            raise InputError(
                f"{place(row)}: with a column each for date and time, these must be as 2024-03-01 and 06:00, but "
                f"are {day[:40]!r} and {clock[:40]!r}. To ignore one column, start its heading with #."
            )
    return [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]
