"""Time series in a text: a long table, a wide one, or a report with a block for each site."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.files.cells import MISSING
from deki_dist.files.dates import CLOCK, SITE_HEADINGS, TIME_HEADINGS, is_date, read_times
from deki_dist.files.text import UNIT, parse_number
from deki_dist.models.readers.headings import headings_over, joined, place_of, stamp_in, unclear, words_of
from deki_dist.models.readers.layouts import VALUE_LIKE, Cell, Line, Unreadable, separator_of, split_cells
from deki_dist.models.readers.series_layout import NoSeries, SeriesLayout
from deki_dist.problem.names import Coded
from deki_dist.problem.schedule import UNNAMED, Schedule
from deki_dist.times import Times, unit_named

Series = tuple[Times, Array]

#: A table's first row comes within this many lines of words below the heading of its times.
_HEADING_LINES = 3


class SeriesText:
    """Reads one text. Afterwards, `last_cells` holds the ends of its last rows, by which a cut can be seen."""

    def __init__(self, layout: SeriesLayout, schedule: Schedule) -> None:
        self._layout, self._schedule = layout, schedule
        self.last_cells: list[Cell] = []

    def read(self, lines: Sequence[Line]) -> dict[str, Series]:
        lines = [line for line in lines if line[1].strip("-=+|_*#: \t")]  # without rules
        if self._layout.block is None:
            return self._series(self._table(lines, ends_at_words=False))
        tables: dict[str, list[_Table]] = {}
        for site, block in _blocks(lines, self._layout.block):
            if self._is_wanted(site) or self._schedule.sites.labels == [UNNAMED]:
                tables.setdefault(site, []).append(self._table(block, ends_at_words=True))
        # All the dates of a report are read together, as any of them may settle the order of day and month.
        parts = [(site, table) for site, several in tables.items() for table in several]
        times = self._times([table for _, table in parts]) if parts else Times(np.empty(0))
        values = [self._values(table, self._value_place(table)) for _, table in parts]
        sites = Coded.of([site for site, table in parts for _ in table.numbers])
        return _by_site(sites, times, np.concatenate([[], *values])) if parts else {}

    def _is_wanted(self, site: str) -> bool:
        return self._schedule.site_named(self._layout.renamed(site)) is not None

    def _series(self, table: "_Table") -> dict[str, Series]:
        layout, times = self._layout, self._times([table])
        if (site := self._site_place(table)) is not None:
            values = self._values(table, self._value_place(table, site))
            return _by_site(Coded.of(table.column(site)), times, values)
        others = [place for place in range(table.width) if place != table.time]
        if layout.column is None and not layout.has_one_site:
            titles = [(title, place) for place in others if (title := self._site_over(table, place))]
            if len(dict(titles)) < len(titles):
                raise Unreadable(table.numbers[0], "it has two columns for one site")
            if titles:
                return {title: (times, self._values(table, place)) for title, place in titles}
        place = self._value_place(table)
        title = self._site_over(table, place)
        if not (title or layout.column or layout.has_one_site or self._schedule.sites.labels == [UNNAMED]):
            # A lone column under another heading may well be another site, or another quantity.
            title = next((row[place] for row in table.headings if row[place].casefold() != "value"), "")
        return {title: (times, self._values(table, place))}

    def _site_over(self, table: "_Table", place: int) -> str:
        parts = [row[place] for row in table.headings if row[place]]
        titles = [*parts, *(UNIT.sub("", part) for part in parts), " ".join(parts)]
        return next((title for title in titles if title and self._is_wanted(title)), "")

    def _site_place(self, table: "_Table") -> int | None:
        if self._layout.site is not None:
            return table.require(self._layout.site)
        first = table.rows[0]
        wordy = [place for place, cell in enumerate(first) if place != table.time and not _is_value(cell)]
        headed = [
            place
            for title in (*SITE_HEADINGS, "name")
            if (place := table.place(title)) >= 0 and (place in wordy or not self._is_wanted(title))
        ]
        named = [place for place in wordy if any(map(self._is_wanted, set(table.column(place))))]
        return next(iter(named + headed), None)

    def _value_place(self, table: "_Table", site: int | None = None) -> int:
        if self._layout.column is not None:
            return table.require(self._layout.column)
        if (place := table.place("value")) >= 0:
            return place
        others = [place for place in range(table.width) if place not in (table.time, site)]
        if len(others) != 1:
            seen = ", ".join(table.titles()[place] or str(place + 1) for place in others[:12])
            raise Unreadable(
                table.numbers[0],
                "it is not clear which column holds the values",
                f"None is headed with an observed site. Set column to one of: {seen}.",
            )
        return others[0]

    def _times(self, tables: Sequence["_Table"]) -> Times:
        cells = [cell for table in tables for cell in table.column(table.time)]
        numbers = [number for table in tables for number in table.numbers]
        first = tables[0]
        if first.place("date") == first.time:  # under this heading, eight digits are a day and not a count
            cells = (
                [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", c) for c in cells]
                if cells[0].isdigit()
                else cells
            )
        try:
            if times := read_times(cells, lambda row: f"{numbers[row]}", self._layout.day_first):
                return times
        except InputError as error:
            line, _, cause = str(error).partition(": ")
            raise Unreadable(int(line), cause) from None
        units = (unit_named(word) for word in re.findall(r"\w+", first.titles()[first.time])[::-1])
        values = np.concatenate([self._values(table, table.time) for table in tables])
        return Times(values, "number", next(filter(None, units), None))

    def _values(self, table: "_Table", place: int) -> Array:
        """A column's numbers. NaN or an overflowed field fails the run only if an observation needs it."""
        cells = table.column(place)
        if table.separator == ";":
            cells = [cell.replace(",", ".") for cell in cells]
        if place == table.width - 1:
            self.last_cells = list(map(Cell, [None] * 20, cells[-20:], table.numbers[-20:]))
        if (text := "".join(cells)).isascii() and "_" not in text:
            try:
                return np.fromiter(map(float, cells), float, len(cells))
            except ValueError:
                pass
        return np.fromiter(map(_number, cells, table.numbers), float, len(cells))

    def _table(self, lines: Sequence[Line], *, ends_at_words: bool) -> "_Table":
        start, table = self._headed(lines) or self._unheaded(lines)
        above = {line.strip() for _, line in lines[max(start - _HEADING_LINES - 1, 0) : start]}
        rows, numbers, time, width = table.rows, table.numbers, table.time, table.width
        remark: Line | None = None
        for number, line in lines[start + 1 :]:
            if table.separator in ",;" and '"' not in line and " " not in line:
                cells = joined(line.split(table.separator), table.stamp)
            else:
                cells = joined(split_cells(line, table.separator), table.stamp)
            if line.lstrip().startswith("#") or (above and line.strip() in above):
                continue  # a comment, or the headings again on a new page
            if len(cells) == width and (cells[time][:1].isdigit() or _is_time(cells[time])):
                if remark:
                    hint = "If each site has its own table, set block. Or choose one with after or before."
                    raise Unreadable(
                        remark[0], "a line of words breaks the table", f"{remark[1][:150]}\n{hint}"
                    )
                rows.append(cells)
                numbers.append(number)
            elif not remark and len(cells) > time and _is_time(cells[time]) and _is_value(cells[-1]):
                raise Unreadable(
                    number, f"it has {len(cells)} columns where the table has {width}", line.strip()
                )
            elif ends_at_words:
                break
            else:
                remark = remark or (number, line.strip())
        return table

    def _headed(self, lines: Sequence[Line]) -> tuple[int, "_Table"] | None:
        """The first table that has a heading for its times, and the place of its first row."""
        given = self._layout.time
        if isinstance(given, int):
            return None
        titles = [given] if given else TIME_HEADINGS
        mention = re.compile("|".join(map(re.escape, titles)), re.I)
        doubt: Unreadable | None = None
        for at, (number, line) in enumerate(lines):
            if not mention.search(line):
                continue
            heading, separator = _bared(line), separator_of(line)
            words = [UNIT.sub("", word).casefold() for word in words_of(heading, separator)]
            if (
                not any(title.casefold() in (*words, *heading.casefold().split("  ")) for title in titles)
                and not given
            ):
                continue
            below = range(at + 1, min(at + 1 + _HEADING_LINES, len(lines)))
            start = next((k for k in below if _is_row(lines[k][1], separator)), None)
            if start is None or any(mention.match(_bared(lines[k][1]).strip()) for k in range(at + 1, start)):
                continue
            row = lines[start][1]
            if (own := headings_over(heading, row, separator)) is None:
                doubt = doubt or unclear(number, heading, row)
                if isinstance(self._layout.column, int):
                    return None
                continue
            table = _Table.starting(lines, start, separator, at, own)
            places = {place for title in titles if (place := table.place(title)) >= 0}
            if len(places) > 1:
                raise Unreadable(number, "it has two columns of times", "Set time to the one that is meant.")
            if places and _is_time(table.rows[0][time := places.pop()]):
                return start, replace(table, time=time)
        if doubt:
            raise doubt
        return None

    def _unheaded(self, lines: Sequence[Line]) -> tuple[int, "_Table"]:
        """The first table whose times are given by number, or are dates, or lead a table of two columns."""
        layout = self._layout
        for start, (number, line) in enumerate(() if isinstance(layout.time, str) else lines):
            separator = separator_of(line)
            if not _is_row(line, separator):
                continue
            own = headings_over(_bared(lines[start - 1][1]), line, separator) if start else None
            table = _Table.starting(lines, start, separator, start - 1, own)
            first = table.rows[0]
            if sum(not (_is_value(cell) or _is_time(cell)) for cell in first) > 1 + bool(own):
                continue  # a sentence with two numbers in it
            dates = [place for place, cell in enumerate(first) if is_date(cell)]
            if layout.time:
                time = table.place(layout.time)
            elif dates or not (layout.column or layout.is_series):
                time = dates[0] if dates else -1
            elif table.width == 2 and layout.column != 1:
                time = 0
            else:
                hint = "Set time to their column, counted from 1, or time = false to match the rows by order."
                raise Unreadable(number, "it is not clear which column holds the times", hint)
            if 0 <= time < table.width and _is_time(first[time]):
                return start, replace(table, time=time)
            if not layout.time:
                break
        what = f"with the times {layout.time!r}" if layout.time else "with a column of times"
        raise NoSeries(
            lines[0][0] if lines else 0, f"it has no table {what}", "Set time to its heading or number."
        )


@dataclass(frozen=True)
class _Table:
    """`rows` hold a date and its time, at the words `stamp`, as one cell. `numbers` are their lines."""

    separator: str
    stamp: slice | None
    headings: list[list[str]]
    rows: list[list[str]]
    numbers: list[int]
    time: int = -1

    @classmethod
    def starting(
        cls, lines: Sequence[Line], start: int, separator: str, at: int, own: list[str] | None
    ) -> "_Table":
        """The table with its first row at `start`, and the headings `own` at `at`. They may go on above and below."""
        number, row = lines[start]
        stamp = stamp_in(cells := split_cells(row, separator))
        headings = []
        for k in range(max(at - 1, 0), start) if own else ():
            more = own if k == at else headings_over(_bared(lines[k][1]), row, separator, counted=k > at)
            headings += [more] if more else []
        return cls(separator, stamp, headings, [joined(cells, stamp)], [number])

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def column(self, place: int) -> list[str]:
        return [row[place] for row in self.rows]

    def titles(self) -> list[str]:
        return [" ".join(filter(None, (row[place] for row in self.headings))) for place in range(self.width)]

    def place(self, title: int | str) -> int:
        """Where a column is, or -1. A number counts a date and its time as the file has them."""
        if isinstance(title, int):
            place, stamp = title - 1, self.stamp
            if stamp and place > stamp.start:
                place = max(stamp.start, place - (stamp.stop - stamp.start - 1))
            return place if place < self.width else -1
        found = (place_of(title, row, self.numbers[0]) for row in (self.titles(), *self.headings))
        return next((place for place in found if place >= 0), -1)

    def require(self, title: int | str) -> int:
        if (place := self.place(title)) < 0 or place == self.time:
            seen = f"Its headings are: {', '.join(self.titles())}." if self.headings else ""
            raise Unreadable(self.numbers[0], f"it has no column {title!r} beside its times", seen)
        return place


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


def _by_site(sites: Coded, times: Times, values: Array) -> dict[str, Series]:
    return {
        site: (replace(times, values=times.values[rows]), values[rows]) for site, rows in sites.rows().items()
    }


def _bared(line: str) -> str:
    """A heading without the # that makes it a comment."""
    return re.sub(r"^(\s*)#", r"\1 ", line)


def _is_value(cell: str) -> bool:
    return bool(VALUE_LIKE.match(cell)) or cell.lower() in MISSING


def _is_time(cell: str) -> bool:
    return bool(
        re.fullmatch(r"[+-]?[\d.,]*\d[\d.]*([ed][+-]?\d+)?", cell, re.I) or CLOCK.fullmatch(cell)
    ) or is_date(cell)


def _is_row(line: str, separator: str) -> bool:
    cells = split_cells(line, separator)
    cells = joined(cells, stamp_in(cells))
    numeric = sum(_is_value(cell) or is_date(cell) for cell in cells)
    return numeric > 1 and any(map(_is_time, cells)) and not line.lstrip().startswith("#")


def _number(cell: str, line: int) -> float:
    try:
        return parse_number(cell)
    except ValueError:
        if cell.lower() in MISSING or re.fullmatch(r"[+-]?(\*+|\?+|nan\S*|inf\w*)", cell, re.I):
            return math.nan
        raise Unreadable(line, "a value is not a finite number", f"It reads {cell[:80]!r}.") from None
