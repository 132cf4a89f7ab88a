"""Which columns of an ensemble's table are no parameters: those that count or name the members, and remarks.

A heading alone never decides, since a parameter can be called source or index. The cells must agree with it.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array
from deki_dist.files.cells import MISSING
from deki_dist.files.headers import folded, is_remark

#: Words of a heading that only a label has, and words that a parameter may have too.
_LABELS = frozenset({"member", "realisation", "realization", "chain", "walker", "id", "name", "label"})
_COUNTERS = frozenset(
    {
        *("run", "draw", "sample", "real", "index", "idx", "iteration", "iter", "trial", "replicate"),
        *("sim", "simulation", "ensemble", "case", "row", "number", "num", "no", "nr"),
    }
)
_NUMBER_LIKE = re.compile(r"[-+−(]?[.,]?\d[\d.,'’\s]*([eEdD][-+]?\d+)?[-)]?")
_WHOLE = re.compile(r"(\d{1,18})(?:[.,]0+)?")
#: A number with a unit or a sign beside it, as 1.5 m or 20%.
_QUANTITY = re.compile(
    r"[<>~≈$€£]?\s*[-+−]?(\d*[.,]\d+([eE][-+]?\d+)?(\s*[^\d\s.,-].*)?|\d+\s*%|\d+ [^\d\s]+)"
)
_TO_KEEP = "If it is a parameter, list all parameters under names."

logger = logging.getLogger("deki_dist")


def is_number(cell: str) -> bool:
    """Loosely, so that a number in an odd spelling is refused later and not taken for a name."""
    return bool(_NUMBER_LIKE.fullmatch(cell.strip()))


def may_be_set_aside(heading: str) -> bool:
    return _counts(heading) or is_remark(heading)


def holds_names(cells: Sequence[str]) -> bool:
    """Whether no cell is a number, nor an attempt at one."""
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    return bool(filled) and not any(is_number(cell) or _QUANTITY.fullmatch(cell) for cell in filled)


def is_set_aside(heading: str, cells: Sequence[str], *, first: bool) -> bool:
    """Whether a column that begins with these cells is no parameter."""
    has_fractions = any(is_number(cell) and _whole(cell) is None for cell in cells)
    if first and (_is_unnamed(heading) or holds_names(cells)):
        return True
    if heading.startswith("#"):
        return not (first and has_fractions)  # NumPy can put # before the whole header
    if _counts(heading) or _is_unnamed(heading):
        return not has_fractions
    return is_remark(heading) and not _mostly_numbers(cells)


def tell_of_set_aside(path: Path, header: Sequence[str], columns: Mapping[int, Sequence[str]]) -> None:
    """Name the columns that are passed over, with a warning for any that could be a parameter."""
    counters = [cells for at, cells in columns.items() if _counts(header[at])]
    identify = bool(counters) and len(set(zip(*counters, strict=True))) == len(counters[0])
    for at, cells in columns.items():
        if _is_unnamed(heading := header[at]) or heading.startswith("#"):
            continue
        is_label = not _LABELS.isdisjoint(_words(heading))
        is_plain = not _mostly_numbers(cells) or is_label or (identify and _is_count(cells))
        logger.log(
            logging.INFO if is_plain else logging.WARNING,
            f"{path}: the column {heading[:60]!r} is passed over, as "
            + ("it numbers or names the members." if _counts(heading) or at == 0 else "it holds remarks.")
            + f" {_TO_KEEP} If not, start its heading with #." * (not is_plain),
        )


def tell_of_doubtful(path: Path, names: Sequence[str] | None, values: Array) -> None:
    """Warn of a parameter that may be a counter under a heading that is not known."""
    if len(values) < 5:
        return
    doubtful = np.flatnonzero((values[0] == 0) | (values[0] == 1))
    counting = doubtful[(np.diff(values[:, doubtful], axis=0) == 1).all(axis=0)]
    for at in counting[:1]:
        which, remedy = (repr(names[at][:60]), "start its heading with #") if names else (at + 1, "remove it")
        logger.warning(
            f"{path}: the column {which} is read as a parameter, but it counts the rows. If it is none, {remedy}."
        )


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:200])))


def _counts(heading: str) -> bool:
    return bool(words := _words(heading)) and all(word in _LABELS or word in _COUNTERS for word in words)


def _is_unnamed(heading: str) -> bool:
    return not heading or folded(heading[:200]).startswith("unnamed: ")


def _mostly_numbers(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_number, cells)) > len(cells)


def _whole(cell: str) -> int | None:
    if found := _WHOLE.fullmatch(cell):
        return int(found[1])
    try:  # as numpy.savetxt writes a count
        return int(value) if (value := float(cell)).is_integer() and 0 <= value < 1e9 else None
    except ValueError:
        return None


def _is_count(cells: Sequence[str]) -> bool:
    """Whether whole numbers only rise, or else fill a range in even steps, as the draws of several chains do."""
    numbers = [number for number in map(_whole, cells) if number is not None]
    if len(numbers) < len(cells):
        return False
    return bool((np.diff(numbers) > 0).all()) or np.unique(np.diff(np.unique(numbers))).size == 1
