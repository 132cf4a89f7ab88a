"""An ensemble as a table: a row for each member, under the parameters' names and perhaps after the member's own."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.files.cells import numbers_in
from deki_dist.files.headers import HEADER_LINES
from deki_dist.files.matrices import read_array
from deki_dist.files.sheets import Row, Sheet, sheets_of
from deki_dist.files.table import is_comment

#: Headings of a first column that names the members.
_LABELS = frozenset(
    {
        "",
        "unnamed:_0",
        "index",
        "id",
        "name",
        "member",
        "sample",
        "draw",
        "real",
        "real_name",
        "realisation",
        "realization",
    }
)
#: Cells are turned into numbers this many at a time, since 10⁷ of them would take gigabytes as text.
_CELLS_AT_ONCE = 500_000
#: So many cells of a row or column tell whether it holds numbers or names.
_LOOKED_AT = 10
_NUMBER_LIKE = re.compile(r"[-+−(]?[.,]?\d[\d.,'’\s]*([eEdD][-+]?\d+)?[-)]?")
_SUMMARIES = frozenset({"total", "totals", "sum", "average"})


@dataclass(frozen=True)
class Members:
    values: Array  # (members, ...)
    names: list[str] | None = None  # of the columns
    labels: list[str] | None = None  # of the rows


def read_members(path: Path, known: Collection[str] = ()) -> Members:
    """A table or an `.npy` file. If the `known` names of parameters stand down its first column, it is turned."""
    if path.suffix.lower() == ".npy":
        return Members(read_array(path))
    sheet, header_line, header = _top_row(path)
    if all(map(_is_number, header)):
        values = read_array(path, square=True)
        return Members(values.reshape(-1, len(header)))

    def body() -> Iterator[Row]:
        return (row for row in _rows(sheet) if row[0] > header_line)

    if (first := next(body(), None)) is None:
        raise InputError(f"{path} has a header but no members. Give each member a row.")
    wanted = {name.lower() for name in known}
    if len(first[1]) == len(header) + 1:  # R gives the column of labels no heading
        header = ["", *header]
    corner = header[0].lower()
    has_texts = not any(_is_number(cells[0]) for _, cells in itertools.islice(body(), _LOOKED_AT))
    labelled = corner not in wanted and (corner.replace(" ", "_") in _LABELS or bool(wanted) or has_texts)
    names, labels, parts, rows = header[labelled:], [], [], body()
    while chunk := list(itertools.islice(rows, _CELLS_AT_ONCE // len(header) + 1)):
        labels += [cells[0].strip() for _, cells in chunk]
        parts.append(_numbers(path, chunk, header, int(labelled), sheet.separator))
    values = np.concatenate(parts)
    if labels[-1].lower() in _SUMMARIES - wanted:
        raise InputError(f"{path}: the last row, {labels[-1]!r}, is no member. Remove it.")
    if (
        labelled
        and wanted.isdisjoint(map(str.lower, names))
        and not wanted.isdisjoint(map(str.lower, labels))
    ):
        values, names, labels = values.T, labels, names
    for twice, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(
                f"{path}: {twice[:60]!r} stands there {count} times. Give each parameter one column."
            )
    return Members(values, names, labels if labelled else None)


def _rows(sheet: Sheet) -> Iterator[Row]:
    for line, cells in sheet.rows():
        while cells and not cells[-1].strip():
            cells.pop()
        if cells and not is_comment(cells):
            yield line, cells


def _top_row(path: Path) -> tuple[Sheet, int, list[str]]:
    """The header, or else the first row of numbers. A title above it has fewer cells than the rows below."""
    found = []
    for sheet in sheets_of(path):
        top: list[Row] = []
        with contextlib.suppress(InputError):  # under another separator, the quotes may make sense
            for row in itertools.islice(_rows(sheet), HEADER_LINES):
                top.append(row)
                if _has_numbers(row[1]):
                    break
        if top:
            last = top[-1][1]
            line, cells = next(row for row in top if len(row[1]) >= max(len(last) - 1, min(len(last), 2)))
            # A comma may be a decimal one, and a blank may follow any separator.
            rank = _has_numbers(last), len(cells) > 1, {" ": 0, ",": 1}.get(sheet.separator, 2)
            found.append((rank, sheet, line, cells))
    if not found:
        raise InputError(
            f"{path} holds no members. Give a row of names, and a row of numbers for each member."
        )
    _, sheet, line, cells = max(found, key=lambda entry: entry[0])
    return sheet, line, [cell.strip() for cell in cells]


def _has_numbers(cells: list[str]) -> bool:
    return 2 * sum(map(_is_number, cells[:_LOOKED_AT])) >= len(cells[:_LOOKED_AT])


def _is_number(cell: str) -> bool:
    """Loosely, so that a number in an odd spelling is refused later and not taken for a name."""
    return bool(_NUMBER_LIKE.fullmatch(cell.strip()))


def _numbers(path: Path, rows: list[Row], header: list[str], first: int, separator: str) -> Array:
    for line, cells in rows:
        if len(cells) != len(header):
            raise InputError(
                f"{path}, line {line} has {len(cells):,} cells under {len(header):,} headings. Give each member a "
                "number for each parameter."
            )

    def place(row: int, column: int) -> str:
        return f"{path}, line {rows[row][0]}, {header[first + column][:60]}"

    try:
        values = np.array(numbers_in([cells[first:] for _, cells in rows], place, separator, None))
    except InputError as error:
        fault = str(error).partition(". ")[0]
        raise InputError(
            f"{fault}. Give plain numbers, with decimal points and no thousands marks."
        ) from None
    if not np.isfinite(values).all():
        raise InputError(f"{place(*np.argwhere(~np.isfinite(values))[0])} must be a finite number.")
    return values
