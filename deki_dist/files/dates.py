"""Dates and durations as people and programs write them.

The order of day and month is settled by the whole column or by the user, never by a guess at one cell.
"""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from deki_dist.errors import InputError
from deki_dist.times.axis import Times, dated
from deki_dist.times.zones import ABBREVIATIONS, UNKNOWN_ZONE

_MONTHS = ["january", "february", "march", "april", "may", "june"]
_MONTHS += ["july", "august", "september", "october", "november", "december"]
_MONTH_NUMBERS = {name[:size]: number for number, name in enumerate(_MONTHS, 1) for size in (3, 4, 9)}
_MONTH = "|".join(_MONTH_NUMBERS)
# A year of two digits comes last, and not after hyphens: 24-03-01 could as well start with its year.
_DAY = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:"
    r"(?P<y>\d{4})(?P<mark>[-/.])(?P<m>\d\d?)(?P=mark)(?P<d>\d\d?)"
    r"|(?P<a>\d\d?)(?P<cut>[-/.]) ?(?P<b>\d\d?)(?P=cut) ?(?P<year>\d{4}|(?<!-)\d\d)"
    rf"|(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<month>{_MONTH})\.?,?[- /]?(?P<year2>\d{{4}}|\d\d)"
    rf"|(?P<month2>{_MONTH})\.?[- /](?P<day2>\d\d?)(?:st|nd|rd|th)?,?[- /](?P<year3>\d{{4}})"
    r"|(?P<y2>\d{4})-(?P<m2>\d\d)$"
    r"|(?P<y3>\d{4})(?P<m3>\d\d)(?P<d3>\d\d)(?=t\d)"
    r")(?!\d)",
    re.I | re.ASCII,
)
_TIME_OF_DAY = re.compile(
    r"(?:(?:,? |t|_)(\d\d?)(?::?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?)?)?"
    r" ?([a-z]{1,4}|(?:utc|gmt)?([+-])(\d\d?)(?::?(\d\d))?)?",
    re.I | re.ASCII,
)
#: A time of day, or a duration in hours and minutes.
CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.ASCII)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_EPOCH = datetime.date(1970, 1, 1).toordinal()
#: As in POSIX, a two-digit year from this one on lies in the 1900s.
_PIVOT_YEAR = 69


def is_date(cell: str) -> bool:
    return _DAY.match(" ".join(cell[:80].split())) is not None


def read_times(cells: Sequence[str], place: Callable[[int], str], day_first: bool | None) -> Times | None:
    """A column of dates or durations, or None if it holds neither. An empty cell gives NaN.

    `place` puts a row into words.
    """
    first = next((cell.strip() for cell in cells if cell.strip()), "")
    if not (is_date(first) or CLOCK.fullmatch(first)):
        return None
    distinct = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
    texts = [" ".join(cell.split()) for cell in distinct]

    def fault(number: int, cause: str) -> InputError:
        return InputError(f"{place(cells.index(list(distinct)[number]))}: {texts[number][:60]!r} {cause}")

    times = _dates(texts, fault, day_first) if is_date(first) else _durations(texts, fault)
    return times.at(np.fromiter(map(distinct.__getitem__, cells), int, len(cells)))


def unpacked_days(cells: list[str]) -> list[str]:
    """Under the heading "date", eight digits are a day and not a count."""
    return [f"{day[:4]}-{day[4:6]}-{day[6:]}" if len(day) == 8 and day.isdigit() else day for day in cells]


Fault = Callable[[int, str], InputError]


def _durations(texts: list[str], fault: Fault) -> Times:
    seconds = np.full(len(texts), np.nan)
    for number, text in enumerate(texts):
        if clock := CLOCK.fullmatch(text):
            seconds[number] = 3600 * float(clock[1]) + 60 * float(clock[2]) + float(clock[3] or 0)
        elif text:
            raise fault(number, "is not a time as 6:30 or 06:30:00, though the first one is.")
    return Times(seconds, "duration")


def _dates(texts: list[str], fault: Fault, day_first: bool | None) -> Times:
    if all(map(_PLAIN_ISO.fullmatch, texts)):
        try:
            return dated(texts)
        except ValueError:
            pass  # the hour 24, or a fault that is found below
    days = {number: _DAY.match(text) for number, text in enumerate(texts) if text}
    if day_first is None:
        day_first = _order({number: day for number, day in days.items() if day and day["a"]}, fault)
    microseconds, offsets, zoned = np.full(len(texts), np.nan), np.zeros(len(texts)), None
    for number, day in days.items():
        clock = day and _TIME_OF_DAY.fullmatch(texts[number], day.end())
        try:
            if not (day and clock):
                raise ValueError("write it as 2024-03-01 or 2024-03-01 06:00")
            whole = _ordinal(day, day_first) - _EPOCH
            microseconds[number] = whole * 86_400_000_000 + round(1e6 * _seconds(clock))
            offsets[number] = _offset(clock)
        except ValueError as error:
            raise fault(number, f"is not a date: {error}.") from None
        if zoned is not None and zoned != bool(clock[5]):
            raise fault(number, "differs from the dates above: either all must have a time zone, or none.")
        zoned = bool(clock[5])
    if zoned:
        return Times((microseconds - 1e6 * offsets) / 1e6, "zoned", offsets=offsets)
    return Times(microseconds / 1e6, "date")


def _order(days: dict[int, re.Match[str]], fault: Fault) -> bool:
    """Whether the day comes first, in dates that end with their year."""
    for day in days.values():
        if max(int(day["a"]), int(day["b"])) > 12:
            return int(day["a"]) > 12
    for number, day in days.items():
        if int(day["a"]) != int(day["b"]):
            raise fault(
                number,
                "could have its day or its month first, and no other date settles it. Set day_first = true or "
                "day_first = false beside file.",
            )
    return True


def _ordinal(parts: re.Match[str], day_first: bool) -> int:
    year = next(filter(None, parts.group("y", "y2", "y3", "year", "year2", "year3")))
    if parts["a"]:
        day, month = parts.group("a", "b") if day_first else parts.group("b", "a")
    elif name := parts["month"] or parts["month2"]:
        day, month = parts["day"] or parts["day2"], str(_MONTH_NUMBERS[name.lower()])
    else:
        day, month = parts["d"] or parts["d3"] or "1", parts["m"] or parts["m2"] or parts["m3"]
    century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT_YEAR else 2000
    return datetime.date(century + int(year), int(month), int(day)).toordinal()


def _seconds(clock: re.Match[str]) -> float:
    """Since midnight."""
    hour, minute, second = (float((part or "0").replace(",", ".")) for part in clock.group(1, 2, 3))
    if minute >= 60 or second > 60 or (hour, minute, second) > ((12, 60, 0) if clock[4] else (24, 0, 0)):
        raise ValueError("there is no such time of day")
    if clock[6] and not clock[1]:
        raise ValueError("it has an offset but no time of day")
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4].lower() == "p")
    return 3600 * hour + 60 * minute + second


def _offset(clock: re.Match[str]) -> float:
    if clock[6] or (name := (clock[5] or "Z").upper()) in ("Z", "UTC", "GMT"):
        return (3600 * int(clock[7] or 0) + 60 * int(clock[8] or 0)) * (-1 if clock[6] == "-" else 1)
    if name not in ABBREVIATIONS:
        raise ValueError(f"its time zone {UNKNOWN_ZONE}")
    return 3600 * ABBREVIATIONS[name]


def time_key(text: str) -> tuple[bool, float] | None:
    """What a date with one reading has in common with its other spellings."""
    if not is_date(text):
        return None
    try:
        times = read_times([text], str, None)
    except InputError:
        return None
    return (times.kind == "zoned", float(times.values[0])) if times else None
