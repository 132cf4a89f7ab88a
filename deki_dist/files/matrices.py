"""Arrays and matrices of plain numbers, from files as people save them."""

import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array
from deki_dist.checks import real_array
from deki_dist.errors import InputError
from deki_dist.files.cells import numbers_in
from deki_dist.files.sheets import Row, sheets_of
from deki_dist.files.table import is_comment
from deki_dist.files.text import read_bytes


def read_array(path: Path, names: Sequence[str] = (), *, square: bool = False) -> Array:
    """An `.npy` file or a table of numbers. A matrix with labels is put in the order of `names`."""
    if path.suffix.lower() == ".npy":
        try:
            return real_array(str(path), np.load(io.BytesIO(read_bytes(path)), allow_pickle=False))
        except InputError:
            raise
        except (ValueError, EOFError, SyntaxError, MemoryError) as error:
            raise InputError(f"{path} is not an .npy file of numbers: {error}") from None
    sheets = sheets_of(path)
    by_separator = {sheet.separator: sheet for sheet in sheets}
    if len(by_separator) > 1:
        sample = "".join(cells[0] for _, cells in itertools.islice(by_separator["|"].rows(), 100) if cells)
        sheets = [by_separator[next((mark for mark in ";\t," if mark in sample), " ")]]
    rows = [(line, _trimmed(cells)) for line, cells in sheets[0].rows()]
    rows = [(line, cells) for line, cells in rows if cells and not is_comment(cells)]
    if rows and len(rows[-1][1]) > 1:
        rows = list(itertools.dropwhile(_is_title, rows))
    rows = _in_order(path, rows, names)
    if not rows:
        raise InputError(f"{path} holds no numbers.")
    if (
        sheets[0].separator == ","
        and not square
        and all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(c)) for _, c in rows)
    ):
        line, cells = max(rows, key=lambda row: len(row[1]))
        raise InputError(
            f"{path}, line {line}: {','.join(cells)} could be one number or two. Write decimal points, or put "
            "blanks between the columns."
        )
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, but the first row has {len(rows[0][1])}."
                + " Give the whole matrix, not one triangle." * square
            )

    def place(row: int, column: int) -> str:
        return f"{path}, line {rows[row][0]}, column {column + 1}"

    array = np.array(numbers_in([cells for _, cells in rows], place, sheets[0].separator, None))
    if not np.isfinite(array).all():
        raise InputError(f"{place(*np.argwhere(~np.isfinite(array))[0])} must be a finite number.")
    return array.ravel() if 1 in array.shape else array


def _in_order(path: Path, rows: list[Row], names: Sequence[str]) -> list[Row]:
    """A labelled matrix without its labels. Any other rows are returned as they are."""
    count = len(names)
    if not count or len(rows) != count + 1:
        return rows
    labels = [cell.strip() for cell in rows[0][1][-count:]]
    if absent := sorted(set(names) - set(labels)):
        raise InputError(f"{path}, line {rows[0][0]}: the labels lack {absent[0]!r}.")
    column = {label: place for place, label in enumerate(labels)}
    body = dict(zip(labels, rows[1:], strict=True))
    if all(len(cells) == count + 1 for _, cells in rows[1:]):
        body = {cells[0].strip(): (line, cells[1:]) for line, cells in rows[1:]}
    for name in names:
        if name not in body or len(body[name][1]) != count:
            raise InputError(f"{path} needs a row of {count} numbers for {name!r}.")
    return [(body[name][0], [body[name][1][column[other]] for other in names]) for name in names]


def _is_title(row: Row) -> bool:
    return len(row[1]) == 1 and row[1][0][:1].isalpha()


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells = cells[:-1]
    return cells
