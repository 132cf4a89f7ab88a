"""Units of time, and lengths of time that are written with one."""

import datetime
import re
from typing import Any

import numpy as np

#: The seconds in each unit. A year has 365.25 days, and a month is a twelfth of that unless it has a date.
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
SECONDS |= {"wk": 604800.0, "month": 2629800.0, "yr": 31557600.0}
_SPELLINGS = {
    word: unit
    for unit, words in {
        "ns": "nanosecond nsec",
        "us": "microsecond usec µs μs",
        "ms": "millisecond msec",
        "s": "second sec",
        "min": "minute",
        "h": "hour hr",
        "d": "day",
        "wk": "week w",
        "month": "mon mo mth",
        "yr": "year y a",
    }.items()
    for word in (unit, *words.split())
}
_LENGTH = re.compile(r"\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)?\s*([^\W\d]+\.?)\s*")


def unit_named(word: str) -> str | None:
    """The key of `SECONDS` that a word such as "Hours" stands for."""
    word = word.strip().lower().removesuffix(".")
    return _SPELLINGS.get(word) or (_SPELLINGS.get(word.removesuffix("s")) if len(word) > 2 else None)


def length_of(given: Any) -> tuple[float, str] | None:
    """The count and the unit of a length of time, such as "3 d", "month" or a timedelta. Anything else gives None."""
    if isinstance(given, np.timedelta64) and (unit := np.datetime_data(given.dtype)[0]) in "MY":
        return float(given.astype(int)), "month" if unit == "M" else "yr"
    if isinstance(given, datetime.timedelta | np.timedelta64):
        return float(np.timedelta64(given) / np.timedelta64(1, "s")), "s"
    if isinstance(given, str) and (match := _LENGTH.fullmatch(given[:60])) and match[2] != "MS":
        return (float(match[1] or 1), named) if (named := unit_named(match[2])) else None
    return None
