"""PEST's binary matrices, which hold Jacobians, covariances and ensembles. All begin with three 32-bit integers.

    classic    −columns, −rows, count; then (1-based position down the columns, value); names of 12 and 20 bytes
    extended   columns, rows, count; then (row, column, value), counted from 0; names of 200 bytes
    dense      0, −columns, −columns; the lengths of the columns' names, and those; then for each row the length of
               its name, the name and its values

The first two list only the entries that are not zero, and then the names of the columns and of the rows.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.files.text import decode, read_bytes

_CLASSIC = np.dtype([("position", "<i4"), ("value", "<f8")])
_EXTENDED = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")])
_HEADER_BYTES, _NAME_BYTES = 12, 200
#: Enough for 1,000 members of 10⁵ parameters.
_MOST_BYTES = 2**31
_SUFFIXES = (".jcb", ".jco", ".bin")


@dataclass(frozen=True)
class BinaryMatrix:
    rows: list[str]
    columns: list[str]
    values: Any  # an array, or SciPy's sparse one


def is_binary(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def read_binary(path: Path) -> BinaryMatrix:
    """The matrix in any of the three forms, with its names in lower case."""
    data = read_bytes(path, _MOST_BYTES)
    try:
        if len(data) < _HEADER_BYTES:
            raise ValueError(f"it has only {len(data)} bytes")
        first, second, third = np.frombuffer(data, "<i4", 3).tolist()
        return (
            _dense(data, -second) if first == 0 and second == third else _listed(data, first, second, third)
        )
    except ValueError as error:
        raise InputError(
            f"{path} is no binary PEST matrix, or it is cut short: {error}. Write it again, for example with "
            "pyemu's to_coo. A text file needs another ending, as .csv or .cov."
        ) from None


def _listed(data: bytes, columns: int, rows: int, count: int) -> BinaryMatrix:
    from scipy.sparse import coo_array

    record, widths = (_CLASSIC, (12, 20)) if columns < 0 else (_EXTENDED, (_NAME_BYTES, _NAME_BYTES))
    columns, rows = abs(columns), abs(rows)
    names_at = _HEADER_BYTES + count * record.itemsize
    rows_at = names_at + columns * widths[0]
    if min(rows, columns) < 1 or count < 0 or len(data) != rows_at + rows * widths[1]:
        raise ValueError(
            f"its header promises {rows:,} × {columns:,} with {count:,} entries, in {len(data):,} bytes"
        )
    entries = np.frombuffer(data, record, count, _HEADER_BYTES)
    if record is _CLASSIC:
        column, row = np.divmod(entries["position"] - 1, rows)
    else:
        row, column = entries["row"], entries["column"]
    return BinaryMatrix(
        _names(data, rows_at, [widths[1]] * rows),
        _names(data, names_at, [widths[0]] * columns),
        coo_array((entries["value"], (row, column)), shape=(rows, columns)).tocsr(),
    )


def _dense(data: bytes, columns: int) -> BinaryMatrix:
    def lengths(at: int, count: int) -> list[int]:
        found = np.frombuffer(data, "<i4", count, at)
        if not count > 0 or found.min() < 0 or found.sum() > len(data) - at:
            raise ValueError("its names do not fit into it")
        return found.tolist()

    widths = lengths(_HEADER_BYTES, columns)
    at = _HEADER_BYTES + 4 * columns
    titles, rows, values = _names(data, at, widths), [], []
    at += sum(widths)
    while at < len(data):
        (width,) = lengths(at, 1)
        rows += _names(data, at + 4, [width])
        values.append(np.frombuffer(data, "<f8", columns, at + 4 + width))
        at += 4 + width + 8 * columns
    return BinaryMatrix(rows, titles, np.reshape(values, (len(rows), columns)))


def _names(data: bytes, at: int, widths: Iterable[int]) -> list[str]:
    names = []
    for width in widths:
        name = data[at : (at := at + width)].strip(b" \0")
        names.append((name.decode() if name.isascii() else decode(name)).lower())
    return names


def write_binary(
    file: BinaryIO, rows: Sequence[str], columns: Sequence[str], values: Iterable[Array]
) -> None:
    """Write the extended form, with every entry. `values` gives one row after another."""
    file.write(np.array([len(columns), len(rows), len(columns) * len(rows)], "<i4").tobytes())
    entries = np.zeros(len(columns), _EXTENDED)
    entries["column"] = np.arange(len(columns))
    for entries["row"], entries["value"] in enumerate(values):
        file.write(entries.tobytes())
    for name in (*columns, *rows):
        file.write(name.encode()[:_NAME_BYTES].decode(errors="ignore").encode().ljust(_NAME_BYTES))
