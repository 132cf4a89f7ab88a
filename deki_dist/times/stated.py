"""What a heading or a NetCDF attribute says of its times: a unit, a zone, or the date that they count from."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.errors import InputError
from deki_dist.times.axis import DAY, Times
from deki_dist.times.calendars import calendar_named, months_later, start_of
from deki_dist.times.units import SECONDS, unit_named
from deki_dist.times.zones import is_known, zone_in

_SINCE = re.compile(r"([^\W\d]+) +(?:since|after|from|ref) +(?=\d{1,4}-\d)", re.I)
_ORIGIN = re.compile(
    r"(\d{1,4})-(\d\d?)(?:-(\d\d?))?(?:[T _]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)? *(.*)"
)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
#: What stands in brackets, and states no unit.
_NO_UNIT = re.compile(r"|[-–1]|none|unitless|dimensionless|.*(yy|%Y|hh:?mm).*", re.I)
#: Numbers are packed dates only if they lie in these years.
_YEARS = 1800, 2200
#: Numbers with fewer significant digits are taken as exact, and so are those with more.
_FEWEST_DIGITS, _MOST_DIGITS = 6, 12


def described(times: Times, heading: str, *, may_be_packed: bool = True) -> Times:
    """Times with what their heading says of them."""
    if times.kind == "number":
        heading = " ".join(heading[:200].split())
        inner = next(iter(_BRACKETS.findall(heading)[::-1]), None)
        if _SINCE.search(text := inner or heading):
            return in_units(times, text)
        words = re.findall(r"[^\W\d_]+", _BRACKETS.sub("", heading))[::-1]
        unit = next(filter(None, (unit_named(word) for word in words if word.lower() not in "away")), None)
        if inner is not None and not _NO_UNIT.fullmatch(inner.strip()) and not zone_in(heading):
            unit = unit_named(inner) or next(filter(None, map(unit_named, inner.split()[1:])), unit or inner)
        times = (may_be_packed and not unit and unpacked(times, surely="date" in heading.lower())) or replace(
            times, unit=unit
        )
    return replace(times, zone=zone_in(heading)) if times.kind == "date" else times


def in_units(times: Times, units: str, calendar: str = "") -> Times:
    """Numbers in the units of the CF conventions, as "hours" or "hours since 2024-03-01 00:00 +01:00"."""
    if not (since := _SINCE.search(units := units[:200])):
        return described(times, f"({units})")
    unit, origin = unit_named(since[1]), _ORIGIN.fullmatch(units[since.end() :].strip())
    zone = origin and re.sub(r"^(?=\d)", "+", origin[7])
    if not (unit and origin and (not zone or is_known(zone)) and 1 <= int(origin[2]) <= 12):
        raise InputError(
            f'its times are in {units!r}, which is not as "hours since 2024-03-01 00:00 +01:00".'
        )
    own = calendar_named(calendar)
    year, month, day, hour, minute, second = (float(part or 0) for part in origin.groups()[:6])
    if own is None and year < 1583 and calendar != "proleptic_gregorian":  # which is Julian until then
        first = start_of(np.array([12 * (year - 1970) + month - 1]), "julian") + 13 * DAY
    else:
        first = start_of(np.array([12 * (year - 1970) + month - 1]), own)
    start = first + DAY * max(day - 1, 0) + 3600 * hour + 60 * minute + second

    def dates(counts: Array) -> Array:
        if unit in ("month", "yr"):
            return months_later(start, counts.ravel() * (12 if unit == "yr" else 1), own).reshape(
                counts.shape
            )
        return np.round(start + counts * SECONDS[unit], 6)

    if (np.abs(times.values) * SECONDS[unit] > 1e13).any():
        raise InputError(f"one of its times, in {units!r}, is missing or out of range.")
    return Times(
        dates(times.values),
        "date",
        zone=zone_in(f"({zone})") or zone or None,
        bounds=None if times.bounds is None else dates(times.bounds),
        calendar=own,
        rounding=rounding_of(times) * SECONDS[unit],
        origins=None if zone or unit in ("month", "yr") else np.repeat(start, times.values.size),
    )


def are_intervals(times: Times, bounds: Any) -> bool:
    """Whether columns start and end, beside one of times, bound each reading. They may be those of a whole campaign."""
    if times.kind == "number" and (dates := unpacked(replace(times, bounds=bounds))):
        times, bounds = dates, dates.bounds
    known = ~np.isnan(bounds[:, 0])
    values, (starts, ends) = times.values[known], bounds[known].T

    def inside(slack: float) -> Mask:
        return (starts - slack <= values) & (values <= ends + slack) & (starts - slack < ends)

    # Where the clocks go back, an interval may seem to end before it starts.
    fit = inside(3600 * (times.kind == "date")).all() and 2 * inside(0).sum() >= values.size
    return bool(fit) and np.unique(times.values).size <= np.unique(bounds).size


def wraps(times: Times) -> bool:
    """Whether one series' times are times of day that run past midnight, as 23:00, 00:00 and 01:00."""
    if times.kind != "duration" or times.values.size < 2 or not times.values.max() <= DAY:
        return False
    steps = np.diff(times.values)
    return bool((steps < -DAY / 2).any() and (steps % DAY < DAY / 2).all())


#: The end of a sentence about such times.
WRAPS = "run past midnight. Give them their dates, or count on, as 24:00 and 25:00. If they are of one day, sort them."


def rounding_of(times: Times) -> float:
    """How far plain numbers may be off, judged by the digits of a few."""
    if times.rounding or times.kind != "number" or not times.values.size:
        return times.rounding
    some = [abs(value) for value in times.values[:: -(times.values.size // 7 + 1)].tolist() if value % 1 > 0]
    digits = max(
        (len(repr(value).partition("e")[0].replace(".", "").lstrip("0")) for value in some), default=0
    )
    if not _FEWEST_DIGITS <= digits <= _MOST_DIGITS:
        return 0.0
    return 0.51 * 10.0 ** (np.floor(np.log10(max(some))) + 1 - digits)


def unpacked(times: Times, *, surely: bool = False) -> Times | None:
    """Numbers such as 20240301 and 202403010630 as dates, if every one of them is such.

    Unless they are `surely` dates, it takes two to show that 202403 is a month.
    """
    values = times.values if times.bounds is None else np.column_stack([times.values, times.bounds])
    known = values[~np.isnan(values)]
    if not known.size or not 1e5 <= known[0] < 1e14 or (digits := len(str(int(known[0])))) % 2:
        return None
    if (known % 1 != 0).any() or (digits == 6 and not surely and np.ptp(known) == 0):
        return None
    packed = np.nan_to_num(values, nan=known[0]) * 10.0 ** (14 - digits) + 1e6 * (digits == 6)
    year, month, day, hour, minute, second = (
        packed // 10**power % (1e9 if power == 10 else 100) for power in range(10, -1, -2)
    )
    if not ((year >= _YEARS[0]) & (year < _YEARS[1]) & (month >= 1) & (month <= 12) & (day >= 1)).all():
        return None
    months, clock = 12 * (year - 1970) + month - 1, 3600 * hour + 60 * minute + second
    days = start_of(months) + DAY * (day - 1)
    if not ((days < start_of(months + 1)) & (clock <= DAY) & (minute < 60) & (second <= 60)).all():
        return None
    dates = np.where(np.isnan(values), np.nan, days + clock)
    return Times(dates, "date") if times.bounds is None else Times(dates[:, 0], "date", bounds=dates[:, 1:])
