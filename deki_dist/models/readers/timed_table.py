"""A printed table with a column of times, found among titles, units, page breaks and closing remarks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from deki_dist.files.cells import MISSING
from deki_dist.files.dates import CLOCK, is_date
from deki_dist.headings import END_HEADINGS, START_HEADINGS, TIME_HEADINGS, UNIT
from deki_dist.models.readers.headings import headings_over, joined, place_of, stamp_in, unclear, words_of
from deki_dist.models.readers.layouts import VALUE_LIKE, Line, Unreadable, separator_of, split_cells
from deki_dist.models.readers.series_layout import NoSeries, SeriesLayout
from deki_dist.times.units import unit_named

#: A table's first row comes within this many lines of words below the heading of its times.
_HEADING_LINES = 3
_WITH_A_COMMA = re.compile(
    r"(?<![^\t\n])(?![+-]?[1-9]\d{0,2},\d{3}\b)[+-]?\d+,\d+(e[+-]?\d+)?(?![^\t\n])", re.I
)
_WITH_A_POINT = re.compile(r"(?<![^\t\n])[+-]?[\d,]*\.\d+(e[+-]?\d+)?(?![^\t\n])", re.I)


@dataclass(frozen=True)
class TimedTable:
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
    ) -> "TimedTable":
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

    @cached_property
    def has_decimal_commas(self) -> bool:
        """Between tabs, 1,234 may be a thousand. It takes a cell such as 1,5 to settle that, and none with a point."""
        if self.separator != "\t":
            return self.separator == ";"
        rows = "\n".join(map("\t".join, self.rows))
        return "," in rows and bool(_WITH_A_COMMA.search(rows)) and not _WITH_A_POINT.search(rows)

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


def find_table(lines: Sequence[Line], layout: SeriesLayout, *, ends_at_words: bool) -> TimedTable:
    start, table = _headed(lines, layout) or _of_intervals(lines, layout) or _unheaded(lines, layout)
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
                raise Unreadable(remark[0], "a line of words breaks the table", f"{remark[1][:150]}\n{hint}")
            rows.append(cells)
            numbers.append(number)
        elif not remark and len(cells) > time and _is_time(cells[time]) and is_value(cells[-1]):
            raise Unreadable(number, f"it has {len(cells)} columns where the table has {width}", line.strip())
        elif ends_at_words:
            break
        else:
            remark = remark or (number, line.strip())
    return table


def _headed(
    lines: Sequence[Line], layout: SeriesLayout, usual: Sequence[str] = TIME_HEADINGS
) -> tuple[int, TimedTable] | None:
    """The first table that has a heading for its times, and the place of its first row."""
    given = layout.time
    if isinstance(given, int):
        return None
    titles = [given] if given else usual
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
            if isinstance(layout.column, int):
                return None
            continue
        table = TimedTable.starting(lines, start, separator, at, own)
        places = {place for title in titles if (place := table.place(title)) >= 0}
        if len(places) > 1:
            raise Unreadable(number, "it has two columns of times", "Set time to the one that is meant.")
        if places and _is_time(table.rows[0][time := places.pop()]):
            return start, replace(table, time=time)
        if table.stamp and not isinstance(layout.column, int):
            doubt = doubt or unclear(number, heading, row)
    if doubt:
        raise doubt
    return None


def _of_intervals(lines: Sequence[Line], layout: SeriesLayout) -> tuple[int, TimedTable] | None:
    """The first table whose only times are each row's start and end."""
    try:
        found = None if layout.time else _headed(lines, layout, START_HEADINGS)
    except Unreadable:
        return None
    if found is None or all(found[1].place(title) < 0 for title in END_HEADINGS):
        return None
    table = found[1]
    has_others = any(map(is_date, table.rows[0][: table.time])) or _names_elapsed_time(table.headings[0][0])
    return None if table.time and has_others else found


def _unheaded(lines: Sequence[Line], layout: SeriesLayout) -> tuple[int, TimedTable]:
    """The first table whose times are given by number, or are dates, or lead a table of two columns."""
    for start, (number, line) in enumerate(() if isinstance(layout.time, str) else lines):
        separator = separator_of(line)
        if not _is_row(line, separator):
            continue
        own = headings_over(_bared(lines[start - 1][1]), line, separator) if start else None
        table = TimedTable.starting(lines, start, separator, start - 1, own)
        first = table.rows[0]
        if sum(not (is_value(cell) or _is_time(cell)) for cell in first) > 1 + bool(own):
            continue  # a sentence with two numbers in it
        dates = [place for place, cell in enumerate(first) if is_date(cell)]
        if layout.time:
            time = table.place(layout.time)
        elif own and not dates and _names_elapsed_time(own[0]):
            time = 0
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


def _names_elapsed_time(heading: str) -> bool:
    """Whether a first column's heading is t, start or a unit spelt out. Single letters, as h, are more often heads."""
    word = UNIT.sub("", heading)
    is_unit = len(word) > 2 and word.lower() not in ("min", "month", "mon") and unit_named(word) is not None
    return is_unit or word == "t" or word.lower() in START_HEADINGS


def _bared(line: str) -> str:
    """A heading without the # that makes it a comment."""
    return re.sub(r"^(\s*)#", r"\1 ", line)


def is_value(cell: str) -> bool:
    return bool(VALUE_LIKE.match(cell)) or cell.lower() in MISSING


def _is_time(cell: str) -> bool:
    return bool(
        re.fullmatch(r"[+-]?[\d.,]*\d[\d.]*([ed][+-]?\d+)?", cell, re.I) or CLOCK.fullmatch(cell)
    ) or is_date(cell)


def _is_row(line: str, separator: str) -> bool:
    cells = split_cells(line, separator)
    cells = joined(cells, stamp_in(cells))
    numeric = sum(is_value(cell) or is_date(cell) for cell in cells)
    return numeric > 1 and any(map(_is_time, cells)) and not line.lstrip().startswith("#")
