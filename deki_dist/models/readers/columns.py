"""One column of a table that a program printed, among titles, units and closing remarks."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from deki_dist.files.dates import is_date, time_key
from deki_dist.files.text import parse_number
from deki_dist.models.readers.headings import (
    PHRASE,
    WORD,
    headings_over,
    joined,
    names_time_of_day,
    place_of,
    stamp_in,
    unclear,
)
from deki_dist.models.readers.layouts import (
    VALUE_LIKE,
    Cell,
    Line,
    Unreadable,
    known_name,
    pointed,
    separator_of,
    split_cells,
)
from deki_dist.models.readers.name_index import NameIndex

Row = tuple[int, str, list[str]]

#: The lines below a heading in which its first row is looked for.
_LOOK_AHEAD = 8
_TWO_NUMBERS = re.compile(r"\d+\s+[+-]?\d+")


class NoTable(Unreadable):
    """No line is the heading, or the first row, of such a table."""


def uncommented(text: str) -> str:
    """`text` with the comment just above each row of numbers made a line, as NumPy and gnuplot write headings."""
    return re.sub(r"(?m)^[ \t]*#(?=.*\n[ \t]*[-+.\d])", "", text)


def column_cells(
    lines: Iterable[Line], column: int | str, label: int | str | None, names: NameIndex
) -> Iterator[Cell]:
    """The column given by its heading or counted from 1. `label` is the column of the rows' names."""
    wanted = [column] if label is None else [column, label]
    places, separator, width, stamp, rest = _find_table(iter(lines), wanted)
    rows = _rows(rest, separator, width, stamp, names)
    for number, line, cells in rows if label is not None else _in_order(rows, places[0], names):
        if width <= max(places):
            raise Unreadable(number, f"it has only {width} columns", line.strip())
        name = None if label is None else _row_name(_label(cells, places[1]), names)
        if name or label is None:
            yield Cell(name, pointed(cells[places[0]], separator), number)


def _label(cells: list[str], place: int) -> str:
    """A cell, or if it is a date with its time of day beside it, both."""
    stamp = stamp_in(cells[place:]) if place + 1 < len(cells) and ":" in cells[place + 1] else None
    return " ".join(cells[place:][stamp]) if stamp and stamp.start == 0 else cells[place]


def _find_table(
    lines: Iterator[Line], wanted: Sequence[int | str]
) -> tuple[list[int], str, int, slice | None, Iterator[Line]]:
    """The wanted columns' places, the table's separator and width, the words that are one date under one heading,
    and the lines from its first row on."""
    by_heading, above = any(isinstance(title, str) for title in wanted), ""
    for number, line in lines:
        separator = separator_of(line)
        cells = split_cells(line, separator)
        if by_heading:
            if separator == " " and '"' not in line:
                cells = WORD.findall(line)
            places = [
                title - 1 if isinstance(title, int) else place_of(title, cells, number) for title in wanted
            ]
            if min(places) >= 0:
                below = list(itertools.islice(lines, _LOOK_AHEAD))
                stamp = _shared_heading((number, line), cells, places, below) if separator in " \t" else None
                return places, separator, len(cells), stamp, itertools.chain(below, lines)
            above = above if VALUE_LIKE.match(line.strip()) else line.strip()
        else:
            places = [int(title) - 1 for title in wanted]
            if len(cells) > max(places) and VALUE_LIKE.match(cells[places[0]]):
                return places, separator, len(cells), None, itertools.chain([(number, line)], lines)
    detail = f"Its last line of words is {above!r}." if above else ""
    raise NoTable(0, f"it has no table with a column {' and '.join(map(repr, wanted))}", detail)


def _shared_heading(heading: Line, titles: list[str], places: list[int], below: list[Line]) -> slice | None:
    """The words of a row that are a date and its time under one heading. Refuses columns that cannot be told."""
    row = next((line for _, line in below if any(map(VALUE_LIKE.match, line.split()))), "")
    separator = separator_of(heading[1])
    cells = split_cells(row, separator)
    stamp = stamp_in(cells)
    if stamp and len(joined(cells, stamp)) == len(titles) == len(
        headings_over(heading[1], row, separator) or ()
    ):
        return stamp
    if len(cells) != len(titles) or separator != " ":
        return None
    # The counts agree, but may do so by chance. The last column is the last however the others are cut.
    for place in set(places) - {0, len(titles) - 1}:
        if stamp and place > stamp.start and not names_time_of_day(titles[stamp.start + 1]):
            raise unclear(*heading, row)
        phrases, wide_cells = PHRASE.findall(heading[1]), PHRASE.findall(row)
        if 1 < len(phrases) == len(wide_cells) < len(cells):
            pairs = zip(phrases, wide_cells, strict=True)
            if not any(titles[place] in phrase and cells[place] in cell.split() for phrase, cell in pairs):
                raise unclear(*heading, row)
    return None


def _rows(
    lines: Iterable[Line], separator: str, width: int, stamp: slice | None, names: Mapping[str, int]
) -> Iterator[Row]:
    """The table's rows. Words may come above the first and below the last, but not between two."""
    first: list[str] = []
    remark: Line | None = None
    for number, line in lines:
        cells = split_cells(line, separator)
        cells = joined(cells, stamp) if stamp and stamp == stamp_in(cells) else cells
        is_wordy = not (VALUE_LIKE.match(cells[0]) or known_name(cells[0], names))
        is_units = not (first or any(VALUE_LIKE.match(cell) or cell in names for cell in cells))
        is_units = is_units and all(cells[1:])  # an empty cell may be a missing value
        if is_units or not line.strip("-=+|_ \t"):
            continue
        if first and is_wordy and cells[0] and (len(cells) != width or VALUE_LIKE.match(first[0])):
            remark = remark or (number, line)
            continue
        if remark:
            hint = "If another table follows, choose one with after or before."
            raise Unreadable(
                remark[0], "a line of words breaks the table", f"{remark[1].strip()[:150]}\n{hint}"
            )
        if len(cells) != width:
            raise Unreadable(number, f"it has {len(cells)} columns where the table has {width}", line.strip())
        if separator == "," and any(map(_TWO_NUMBERS.fullmatch, cells)):
            hint = "Let the model print decimal points, or put semicolons between its columns."
            raise Unreadable(number, "its commas may be decimal marks or separators", hint)
        first = first or cells
        yield number, line, cells


def _in_order(rows: Iterable[Row], values: int, names: NameIndex) -> Iterator[Row]:
    """Rows that are to be matched by order, refused if another column labels them differently."""
    found = list(itertools.islice(rows, len(names) + 1))
    if len(found) != len(names) and not names.keys() & {cell for row in found[:1] for cell in row[2]}:
        return iter(found)  # the wrong count is reported instead
    expected, before = list(names), names.by_value
    names.by_value = True
    try:
        for place in range(len(found[0][2]) if found else 0):
            if place != values:
                _compare_labels([_label(row[2], place) for row in found], place, found, expected, names)
    finally:
        names.by_value = before
    return iter(found)


def _compare_labels(
    labels: list[str], place: int, rows: list[Row], expected: list[str], names: NameIndex
) -> None:
    sample = labels[:: len(labels) // 50 + 1]
    dates = is_date(labels[0]) and is_date(expected[0]) and time_key(labels[0]) and time_key(expected[0])
    if not (dates or any(_row_name(label, names) for label in sample)):
        return
    printed = [_row_name(label, names) for label in labels]
    known = [name for name in printed if name]
    # A column that holds few of the names, or one of them twice, has them by chance.
    numeric = all(map(_is_number, sample))
    if len(set(known)) < len(known) or (numeric and len(known) <= len(labels) / 2):
        return
    wrong = [row for row, (name, own) in enumerate(zip(printed, expected, strict=False)) if name != own]
    if misplaced := [row for row in wrong if printed[row] or (dates and not known)]:
        row = misplaced[0]
        raise Unreadable(
            rows[0][0],
            f"its column {place + 1} labels the rows otherwise than the observations",
            f"It runs from {labels[0]!r} to {labels[-1]!r}, and they from {expected[0]!r} to {expected[-1]!r}. Row "
            f"{row + 1} is {labels[row]!r}, not {expected[row]!r}. To match the rows by name, set names = {place + 1}.",
        )


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[+-]?[\d.]+([ed][+-]?\d+)?", cell, re.I) is not None


def _row_name(cell: str, names: Mapping[str, int]) -> str | None:
    """The observation that a cell names. A time printed as 60.0 is the one called 60."""
    if (name := known_name(cell, names)) or "." not in cell:
        return name
    with contextlib.suppress(ValueError):
        value = parse_number(cell)
        return next((form for form in (f"{value:.15g}", repr(value)) if form in names), None)
    return None
