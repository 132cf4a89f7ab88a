"""An ensemble as a table: a row for each member, under the parameters' names beside any labels and remarks."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.files.cells import numbers_in
from deki_dist.files.headers import HEADER_LINES, is_remark
from deki_dist.files.matrices import read_array
from deki_dist.files.member_columns import (
    is_number,
    is_set_aside,
    may_be_set_aside,
    tell_of_doubtful,
    tell_of_set_aside,
)
from deki_dist.files.sheets import Row, Sheet, sheets_of
from deki_dist.files.table import is_comment

#: Cells are turned into numbers this many at a time, since 10⁷ of them would take gigabytes as text.
_CELLS_AT_ONCE = 500_000
#: So many cells of a row or column tell whether it holds numbers or names.
_LOOKED_AT = 10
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
    if all(map(is_number, header)):
        values = read_array(path, square=True).reshape(-1, len(header))
        tell_of_doubtful(path, None, values)
        return Members(values)

    def body() -> Iterator[Row]:
        return (row for row in _rows(sheet) if row[0] > header_line)

    if not (top := [cells for _, cells in itertools.islice(body(), _LOOKED_AT)]):
        raise InputError(f"{path} has a header but no members. Give each member a row.")
    wanted = {name.lower() for name in known}
    if len(top[0]) == len(header) + 1:  # R gives the column of labels no heading
        header = ["", *header]
    aside: dict[int, list[str]] = {
        at: []
        for at, heading in enumerate(header)
        if (at == 0 or may_be_set_aside(heading)) and heading.lower() not in wanted
        if (at == 0 and wanted) or is_set_aside(heading, _column(top, at), first=at == 0)
    }
    if not (kept := [at for at in range(len(header)) if at not in aside]):
        raise InputError(
            f"{path} has no column of parameters, only {', '.join(header)[:80]!r}. Add their values."
        )
    names, parts, rows = [header[at] for at in kept], [], body()
    while chunk := list(itertools.islice(rows, _CELLS_AT_ONCE // len(header) + 1)):
        for at, column in aside.items():
            column += _column([cells for _, cells in chunk], at)
        parts.append(_numbers(path, chunk, header, kept, sheet.separator))
    values = np.concatenate(parts)
    labelling = [cells for at, cells in aside.items() if at == 0 or not is_remark(header[at])]
    for last in (cells[-1] for cells in labelling):
        if last.lower() in _SUMMARIES - wanted:
            raise InputError(f"{path}: the last row, {last!r}, is no member. Remove it.")
    labels = labelling[0] if labelling else None
    if not wanted:
        tell_of_set_aside(path, header, aside)
        tell_of_doubtful(path, names, values)
    if labels and wanted.isdisjoint(map(str.lower, names)) and not wanted.isdisjoint(map(str.lower, labels)):
        values, names, labels = values.T, labels, names
    for twice, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(
                f"{path}: {twice[:60]!r} stands there {count} times. Give each parameter one column."
            )
    return Members(values, names, labels)


def _column(rows: list[list[str]], at: int) -> list[str]:
    return [cells[at].strip() if at < len(cells) else "" for cells in rows]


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
        has_numbers = False
        with contextlib.suppress(InputError):  # under another separator, the quotes may make sense
            for row in itertools.islice(_rows(sheet), HEADER_LINES):
                has_numbers = _has_numbers(row[1], top[-1][1] if top else [])
                top.append(row)
                if has_numbers:
                    break
        if top:
            last = top[-1][1]
            line, cells = next(row for row in top if len(row[1]) >= max(len(last) - 1, min(len(last), 2)))
            # A comma may be a decimal one, and a blank may follow any separator.
            rank = has_numbers, len(cells) > 1, {" ": 0, ",": 1}.get(sheet.separator, 2)
            found.append((rank, sheet, line, cells))
    if not found:
        raise InputError(
            f"{path} holds no members. Give a row of names, and a row of numbers for each member."
        )
    _, sheet, line, cells = max(found, key=lambda entry: entry[0])
    return sheet, line, [cell.strip() for cell in cells]


def _has_numbers(cells: list[str], above: list[str]) -> bool:
    """Whether half of a row's first cells are numbers. Texts under a heading for labels or remarks do not count."""
    free = {at for at, heading in enumerate(above[:_LOOKED_AT]) if heading and may_be_set_aside(heading)}
    kinds = [
        is_number(cell) for at, cell in enumerate(cells[:_LOOKED_AT]) if is_number(cell) or at not in free
    ]
    return 2 * sum(kinds) >= max(len(kinds), 1)


def _numbers(path: Path, rows: list[Row], header: list[str], kept: list[int], separator: str) -> Array:
    for line, cells in rows:
        if not kept[-1] < len(cells) <= len(header):
            raise InputError(
                f"{path}, line {line} has {len(cells):,} cells under {len(header):,} headings. Give each member a "
                "number for each parameter."
            )

    def place(row: int, column: int) -> str:
        return f"{path}, line {rows[row][0]}, {header[kept[column]][:60]}"

    try:
        values = np.array(
            numbers_in([[cells[at] for at in kept] for _, cells in rows], place, separator, None)
        )
    except InputError as error:
        fault = str(error).rpartition(". ")[0]
        raise InputError(
            f"{fault}. Give plain numbers, with decimal points and no thousands marks. To pass over a "
            "column, start its heading with #."
        ) from None
    if not np.isfinite(values).all():
        raise InputError(f"{place(*np.argwhere(~np.isfinite(values))[0])} must be a finite number.")
    return values
