"""Time series in a text: a long table, a wide one, or a report with a block for each site."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.files.cells import MISSING
from deki_dist.files.dates import read_times, unpacked_days
from deki_dist.files.text import parse_number
from deki_dist.headings import (
    END_HEADINGS,
    SITE_HEADINGS,
    START_HEADINGS,
    UNIT,
    UNIT_HEADINGS,
    ZONE_HEADINGS,
    bare,
    unit_in,
)
from deki_dist.models.readers.layouts import Cell, Line, Unreadable
from deki_dist.models.readers.series_layout import SeriesLayout
from deki_dist.models.readers.timed_table import TimedTable, find_table, is_value
from deki_dist.notes import Notes
from deki_dist.problem.names import Coded
from deki_dist.problem.observations.quantity import PLAIN, Quantity
from deki_dist.problem.observations.schedule import UNNAMED, Curve, Schedule
from deki_dist.problem.observations.unit_column import in_one_unit, rescaled
from deki_dist.times.axis import Times
from deki_dist.times.objects import between
from deki_dist.times.stated import WRAPS, are_intervals, described, wraps
from deki_dist.times.units import unit_named
from deki_dist.times.zone_column import in_zones


class SeriesText:
    """Reads one text. Afterwards, `last_cells` holds the ends of its last rows, by which a cut can be seen."""

    def __init__(self, layout: SeriesLayout, schedule: Schedule) -> None:
        self._layout, self._schedule = layout, schedule
        self.last_cells: list[Cell] = []

    def read(self, lines: Sequence[Line]) -> dict[str, Curve]:
        curves = self._read(lines)
        for times in {id(curve.times): curve.times for curve in curves.values()}.values():
            if wraps(times):
                raise Unreadable(0, "its times are times of day", f"They {WRAPS}")
        return curves

    def _read(self, lines: Sequence[Line]) -> dict[str, Curve]:
        lines = [line for line in lines if line[1].strip("-=+|_*#: \t")]  # without rules
        if self._layout.block is None:
            return self._series(find_table(lines, self._layout, ends_at_words=False))
        tables: dict[str, list[TimedTable]] = {}
        for site, block in _blocks(lines, self._layout.block):
            if self._is_wanted(site) or self._schedule.sites.labels == [UNNAMED]:
                tables.setdefault(site, []).append(find_table(block, self._layout, ends_at_words=True))
        # All the dates of a report are read together, as any of them may settle the order of day and month.
        parts = [(site, table) for site, several in tables.items() for table in several]
        sites = Coded.of([site for site, table in parts for _ in table.numbers])
        times = self._times([table for _, table in parts], sites) if parts else Times(np.empty(0))
        values = [self._values(table, self._value_place(table)) for _, table in parts]
        quantities = {site: _quantity(table, self._value_place(table)) for site, table in parts}
        return _by_site(sites, times, np.concatenate([[], *values]), quantities) if parts else {}

    def _is_wanted(self, site: str) -> bool:
        return self._schedule.site_named(self._layout.renamed(site)) is not None

    def _series(self, table: TimedTable) -> dict[str, Curve]:
        if (site := self._site_place(table)) is not None:
            sites = Coded.of(table.column(site))
            return self._long(table, sites, self._times([table], sites), self._value_place(table, site))
        layout, times = self._layout, self._times([table])
        others = [place for place in range(table.width) if place != table.time]
        if layout.column is None and not layout.has_one_site:
            titles = [(title, place) for place in others if (title := self._site_over(table, place))]
            # Beside "A (m)", the columns "A (cfs)" and "A (ft)" are not the observed "A (m)".
            named = dict(titles)
            titles = [
                (title, place)
                for title, place in titles
                if (meant := self._schedule.site_named(layout.renamed(title))) == title or meant not in named
            ]
            if len(dict(titles)) < len(titles):
                raise Unreadable(table.numbers[0], "it has two columns for one site")
            if len(titles) > 1 or (titles and _place_of(table, UNIT_HEADINGS) < 0):
                return {
                    title: Curve(times, self._values(table, place), quantity=_quantity(table, place))
                    for title, place in titles
                }
        place = self._value_place(table)
        title = self._site_over(table, place)
        if not (title or layout.column or layout.has_one_site or self._schedule.sites.labels == [UNNAMED]):
            # A lone column under another heading may well be another site, or another quantity.
            title = next((row[place] for row in table.headings if bare(row[place]) != "value"), "")
        return self._long(table, Coded.same(title, len(table.rows)), times, place)

    def _long(self, table: TimedTable, sites: Coded, times: Times, place: int) -> dict[str, Curve]:
        values, quantities = self._values(table, place), dict.fromkeys(sites.labels, _quantity(table, place))
        if (units := _place_of(table, UNIT_HEADINGS)) not in (-1, place) and not is_value(
            table.rows[0][units]
        ):
            try:
                wanted = [self._is_wanted(site) or len(sites.labels) == 1 for site in sites.labels]
                cells = [
                    cell * wanted[code]
                    for cell, code in zip(table.column(units), sites.codes.tolist(), strict=True)
                ]
                scale, offset, found = in_one_unit(sites, Coded.of(cells), {}, Notes())
            except InputError as error:
                raise Unreadable(0, "one of its sites has several units", str(error)) from None
            values, quantities = rescaled(values, scale, offset, self._schedule.missing), quantities | found
        return _by_site(sites, times, values, quantities)

    def _site_over(self, table: TimedTable, place: int) -> str:
        parts = [row[place] for row in table.headings if row[place]]
        titles = [*parts, *(UNIT.sub("", part) for part in parts), " ".join(parts)]
        return next((title for title in titles if title and self._is_wanted(title)), "")

    def _site_place(self, table: TimedTable) -> int | None:
        if self._layout.site is not None:
            return table.require(self._layout.site)
        first = table.rows[0]
        wordy = [place for place, cell in enumerate(first) if place != table.time and not is_value(cell)]
        headed = [
            place
            for title in (*SITE_HEADINGS, "name")
            if (place := table.place(title)) >= 0 and (place in wordy or not self._is_wanted(title))
        ]
        named = [place for place in wordy if any(map(self._is_wanted, set(table.column(place))))]
        return next(iter(named + headed), None)

    def _value_place(self, table: TimedTable, site: int | None = None) -> int:
        if self._layout.column is not None:
            return table.require(self._layout.column)
        if (place := table.place("value")) >= 0:
            return place
        taken = (
            table.time,
            site,
            *_edges(table),
            *(_place_of(table, own) for own in (UNIT_HEADINGS, ZONE_HEADINGS)),
        )
        others = [place for place in range(table.width) if place not in taken]
        if len(others) != 1:
            seen = ", ".join(table.titles()[place] or str(place + 1) for place in others[:12])
            raise Unreadable(
                table.numbers[0],
                "it is not clear which column holds the values",
                f"None is headed with an observed site. Set column to one of: {seen}." + self._observed(),
            )
        return others[0]

    def _observed(self) -> str:
        sites = [repr(site) for site in self._schedule.sites.labels[:3] if site]
        return f" The observations have {', '.join(sites)}." if sites else ""

    def _times(self, tables: Sequence[TimedTable], sites: Coded | None = None) -> Times:
        first, numbers = tables[0], [number for table in tables for number in table.numbers]

        def line(row: int) -> str:
            return str(numbers[row])

        def read(place: int) -> Times:
            cells = [
                cell
                for table in tables
                for cell in table.column(table.time if place == first.time else place)
            ]
            cells = unpacked_days(cells) if first.place("date") == place else cells
            if (times := read_times(cells, line, self._layout.day_first)) is None:
                columns = [
                    self._values(table, table.time if place == first.time else place) for table in tables
                ]
                return Times(np.concatenate(columns))
            return times

        try:
            times = read(first.time)
            if edges := [read(place) for place in _edges(first)]:
                bounds = between(*edges).bounds
                times = replace(times, bounds=bounds) if are_intervals(times, bounds) else times
        except InputError as error:
            raise _at_its_line(error) from None
        title, *below = [row[first.time] for row in first.headings] or [""]
        title = " ".join([title, *(f"({word})" if unit_named(word) else word for word in below)])
        try:
            times = described(times, title)
        except InputError as error:
            raise Unreadable(first.numbers[0], str(error)) from None
        if (zones := _place_of(first, ZONE_HEADINGS)) < 0:
            return times
        cells = [cell for table in tables for cell in table.column(zones)]
        try:
            return in_zones(times, cells, first.titles()[zones], line, sites.rows().values if sites else None)
        except InputError as error:
            raise _at_its_line(error) from None

    def _values(self, table: TimedTable, place: int) -> Array:
        """A column's numbers. NaN or an overflowed field fails the run only if an observation needs it."""
        cells = table.column(place)
        if table.has_decimal_commas:
            cells = [cell.replace(",", ".") for cell in cells]
        if place == table.width - 1:
            self.last_cells = list(map(Cell, [None] * 20, cells[-20:], table.numbers[-20:]))
        if (text := "".join(cells)).isascii() and "_" not in text:
            try:
                return np.fromiter(map(float, cells), float, len(cells))
            except ValueError:
                pass
        return np.fromiter(map(_number, cells, table.numbers), float, len(cells))


def _blocks(lines: Sequence[Line], block: str) -> Iterator[tuple[str, Sequence[Line]]]:
    before, after = (r"\s+".join(map(re.escape, part.split())) for part in block.split("{site}"))
    site = r"(\S.{0,200}?)" if after else r"(\S.{0,200}?)\s*$"
    gap = r"\s+" if re.search(r"\w\s+\{site\}", block) else r"\s*"
    pattern = re.compile(rf"(?<!\w){before}{gap}{site}\s*{after}" if before else rf"^\s*{site}\s*{after}")
    starts = [(at, found[1]) for at, (_, line) in enumerate(lines) if (found := pattern.search(line[:1000]))]
    if not starts:
        raise Unreadable(0, f"it has no line like {block!r}")
    for (at, name), (end, _) in zip(starts, [*starts[1:], (len(lines), "")], strict=True):
        yield name, lines[at + 1 : end]


def _at_its_line(error: InputError) -> Unreadable:
    number, _, cause = str(error).partition(": ")
    return Unreadable(int(number), cause)


def _by_site(
    sites: Coded, times: Times, values: Array, quantities: Mapping[str, Quantity]
) -> dict[str, Curve]:
    return {
        site: Curve(times.at(rows), values[rows], quantity=quantities[site])
        for site, rows in sites.rows().items()
    }


def _place_of(table: TimedTable, headings: Sequence[str]) -> int:
    titles = table.headings[0] if table.headings else []
    return next(
        (place for place, title in enumerate(titles) if title.casefold().partition(" (")[0] in headings), -1
    )


def _edges(table: TimedTable) -> list[int]:
    """The columns of each row's start and end, if it has both."""
    start = _place_of(table, START_HEADINGS)
    return [start, end] if start >= 0 and (end := _place_of(table, END_HEADINGS)) >= 0 else []


def _quantity(table: TimedTable, place: int) -> Quantity:
    """A unit stands in brackets. Without them, the last of several rows of headings may be one."""
    parts = [row[place] for row in table.headings if row[place]]
    for part in parts[::-1]:
        if part.endswith((")", "]")) and (unit := unit_in(part)):
            return Quantity(unit=unit)
    return Quantity(unit=parts[-1], unit_is_guess=bare(parts[0]) != "value") if len(parts) > 1 else PLAIN


def _number(cell: str, line: int) -> float:
    try:
        return parse_number(cell)
    except ValueError:
        if cell.lower() in MISSING or re.fullmatch(r"[+-]?(\*+|\?+|nan\S*|inf\w*)", cell, re.I):
            return math.nan
        raise Unreadable(line, "a value is not a finite number", f"It reads {cell[:80]!r}.") from None
