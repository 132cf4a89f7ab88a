"""One column of a table that a program printed, among titles, units and closing remarks."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from deki_dist.files.text import UNIT, parse_number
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

Row = tuple[int, str, list[str]]

# Between blanks, a unit in brackets belongs to the heading before it.
_HEADING = re.compile(r"\S+(?: [(\[][^()\[\]]*[)\]](?!\S))?")
_TWO_NUMBERS = re.compile(r"\d+\s+[+-]?\d+")


class NoTable(Unreadable):
    """No line is the heading, or the first row, of such a table."""


def uncommented(text: str) -> str:
    """`text` with the comment just above each row of numbers made a line, as NumPy and gnuplot write headings."""
    return re.sub(r"(?m)^[ \t]*#(?=.*\n[ \t]*[-+.\d])", "", text)


def column_cells(
    lines: Iterable[Line], column: int | str, label: int | str | None, names: Mapping[str, int]
) -> Iterator[Cell]:
    """The column given by its heading or counted from 1. `label` is the column of the rows' names."""
    wanted = [column] if label is None else [column, label]
    places, separator, width, rest = _find_table(iter(lines), wanted)
    rows = _rows(rest, separator, width, names)
    for number, line, cells in rows if label is not None else _in_order(rows, places[0], names):
        if width <= max(places):
            raise Unreadable(number, f"it has only {width} columns", line.strip())
        name = None if label is None else _row_name(cells[places[1]], names)
        if name or label is None:
            yield Cell(name, pointed(cells[places[0]], separator), number)


def _find_table(
    lines: Iterator[Line], wanted: Sequence[int | str]
) -> tuple[list[int], str, int, Iterator[Line]]:
    """The wanted columns' places, the table's separator and width, and the lines from its first row on."""
    by_heading, above = any(isinstance(title, str) for title in wanted), ""
    for number, line in lines:
        separator = separator_of(line)
        cells = split_cells(line, separator)
        if by_heading:
            if separator == " " and '"' not in line:
                cells = _HEADING.findall(line)
            places = [
                title - 1 if isinstance(title, int) else _place(title, cells, number) for title in wanted
            ]
            if min(places) >= 0:
                return places, separator, len(cells), lines
            above = above if VALUE_LIKE.match(line.strip()) else line.strip()
        else:
            places = [int(title) - 1 for title in wanted]
            if len(cells) > max(places) and VALUE_LIKE.match(cells[places[0]]):
                return places, separator, len(cells), itertools.chain([(number, line)], lines)
    detail = f"Its last line of words is {above!r}." if above else ""
    raise NoTable(0, f"it has no table with a column {' and '.join(map(repr, wanted))}", detail)


def _place(title: str, headings: Sequence[str], line: int) -> int:
    """Where a heading is, or -1. Letter case and units count only where they tell two columns apart."""
    bare = [UNIT.sub("", heading) for heading in headings]
    for fold in (str, str.casefold):
        for forms in ([*map(fold, headings)], [*map(fold, bare)]):
            if forms.count(fold(title)) > 1:
                raise Unreadable(line, f"it has the column {title!r} twice")
            if fold(title) in forms:
                return forms.index(fold(title))
    return -1


def _rows(lines: Iterable[Line], separator: str, width: int, names: Mapping[str, int]) -> Iterator[Row]:
    """The table's rows. Words may come above the first and below the last, but not between two."""
    first: list[str] = []
    remark: Line | None = None
    for number, line in lines:
        cells = split_cells(line, separator)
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


def _in_order(rows: Iterable[Row], values: int, names: Mapping[str, int]) -> Iterator[Row]:
    """Rows that are to be matched by order, refused if another column names them in a different one."""
    found = list(itertools.islice(rows, len(names) + 1))
    for place in range(len(found[0][2]) if found else 0):
        if place == values or not any(_row_name(row[2][place], names) for row in (found[0], found[-1])):
            continue
        order = [names[name] for row in found if (name := _row_name(row[2][place], names))]
        if len(set(order)) == len(order) > len(found) / 2 and order != sorted(order):
            raise Unreadable(
                found[0][0],
                f"its column {place + 1} holds the observations' names, but in another order",
                f"To match the rows by name, set names = {place + 1}.",
            )
    return iter(found)


def _row_name(cell: str, names: Mapping[str, int]) -> str | None:
    """The observation that a cell names. A time printed as 60.0 is the one called 60."""
    if (name := known_name(cell, names)) or "." not in cell:
        return name
    with contextlib.suppress(ValueError):
        value = parse_number(cell)
        return next((form for form in (f"{value:.15g}", repr(value)) if form in names), None)
    return None
