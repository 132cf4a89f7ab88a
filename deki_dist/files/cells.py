"""Numbers in a table's cells, whichever decimal mark and thousands mark the table was saved with."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.files.sheets import Number
from deki_dist.files.text import parse_number

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#nv", "#n/d", "<na>", "nan", "null", "none", "-", "--", "–", "—"}
)
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.I)
_PLAIN = str.maketrans({"−": "-", "–": "-", "’": " ", "'": " ", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}((,\d\d)*(,\d{3})+|( \d{3})+)(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}((\.\d{3})+|( \d{3})+)(,\d*)?"),
}


def numbers_in(
    columns: Sequence[Sequence[str]], place: Callable[[int, int], str], separator: str, decimal: str | None
) -> list[Array]:
    """Each column as numbers, with NaN for what is missing. `place` puts a column and a row into words.

    A cell such as 1,234 has two readings. Unless `decimal` is given, the table's other cells must settle it.
    """
    unsure = decimal == "," or separator == ";" or any("," in "".join(column) for column in columns)
    if not unsure or decimal == ".":
        return [_column(column, ".", place, index) for index, column in enumerate(columns)]
    mark = decimal or _decimal_mark(columns, place, separator)
    return [_column(column, mark, place, index) for index, column in enumerate(columns)]


def _column(cells: Sequence[str], mark: str, place: Callable[[int, int], str], index: int) -> Array:
    joined = "".join(cells)
    if joined.isascii() and "_" not in joined and (mark == "." or "." not in joined):
        try:
            plain = cells if mark == "." else (cell.replace(",", ".") for cell in cells)
            return np.fromiter(map(float, plain), float, len(cells))
        except ValueError:
            pass
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        value = _reading(cell, mark)
        if value is None and (value := _reading(cell, "," if mark == "." else ".")) is None:
            hint = "Open the file in a spreadsheet program and save it, so that its formulas have results."
            remedy = hint if cell.startswith("=") else "Give a plain number, or leave the cell empty."
            if cell.replace(".", "").lower() in ("nd", "bdl", "<dl", "<lod", "<loq"):
                remedy = "If it is below a detection limit, write that limit, as <0.05. Otherwise leave the cell empty."
            raise InputError(f"{place(index, row)}: {cell[:60]!r} is not a number. {remedy}")
        values[row] = value
    return values


def _reading(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it then has none."""
    if isinstance(cell, Number):
        return float(cell)
    text = cell.strip()
    if text.lower() in MISSING:
        return math.nan
    if not text.isascii() or "'" in text:
        text = text.translate(_PLAIN).strip()
    other = "," if mark == "." else "."
    if other in text or " " in text:
        if not _GROUPED[mark].fullmatch(text):
            return None
        text = text.replace(other, "").replace(" ", "")
    try:
        return parse_number(text.replace(",", "."))
    except ValueError:
        return (-math.inf if text[0] == "-" else math.inf) if _INFINITE.fullmatch(text) else None


def _decimal_mark(columns: Sequence[Sequence[str]], place: Callable[[int, int], str], separator: str) -> str:
    doubtful = [
        (index, row, cell)
        for index, column in enumerate(columns)
        for row, cell in enumerate(column)
        if cell.strip()[-4:-3] in (".", ",") and _has_two_readings(cell)
    ]
    typed = [cell for column in columns for cell in column if not isinstance(cell, Number)]
    shown = {
        mark
        for mark, other in (".,", ",.")
        if any(
            (mark in cell or cell.count(other) > 1)
            and _reading(cell, other) is None
            and _reading(cell, mark) is not None
            for cell in typed
        )
    }
    if not doubtful:
        return "," if "," in shown else "."
    if len(shown) == 1:
        mark = shown.pop()
        # Beside 0,5 a 1.234 may be a thousand, or a number typed by someone else. Only 1.234,5 settles that.
        other = "," if mark == "." else "."
        doubtful = [entry for entry in doubtful if other in entry[2]]
        if not doubtful or any(mark in cell and other in cell for cell in typed):
            return mark
    elif not shown and separator == ";" and not any("." in cell for *_, cell in doubtful):
        return ","
    index, row, cell = doubtful[0]
    raise InputError(
        f"{place(index, row)}: {cell!r} could be {_reading(cell, '.'):g} or {_reading(cell, ','):g}. Say which "
        'mark is the decimal one, with decimal = "." or decimal = "," beside file in the problem file.'
    )


def _has_two_readings(cell: str) -> bool:
    point, comma = _reading(cell, "."), _reading(cell, ",")
    return point is not None and comma is not None and point != comma and not math.isnan(point)
