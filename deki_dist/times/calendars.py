"""Months and dates, in the usual calendar and in those of climate models, which cftime knows.

A month is counted from January 1970, and None stands for the usual calendar.
"""

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.errors import InputError
from deki_dist.times.axis import DAY, as_dates, dated

_SINCE = "days since 1970-01-01"
_USUAL = ("", "standard", "gregorian", "proleptic_gregorian")
_OTHERS = {name: name for name in ("noleap", "all_leap", "360_day", "julian")}
_OTHERS |= {"365_day": "noleap", "no_leap": "noleap", "366_day": "all_leap"}


def calendar_named(name: str) -> str | None:
    if (name := name.strip().lower()) not in (*_USUAL, *_OTHERS):
        raise InputError(
            f"its calendar {name!r:.40} is none of standard, noleap, all_leap, 360_day and julian."
        )
    return _OTHERS.get(name)


def month_of(seconds: Array, calendar: str | None = None) -> Array:
    seconds = np.nan_to_num(seconds)
    if calendar is None:
        return as_dates(seconds).astype("datetime64[M]").astype(float)
    import cftime

    days, places = np.unique(seconds // DAY, return_inverse=True)
    dates = cftime.num2date(days, _SINCE, calendar, has_year_zero=True)
    return np.array([12.0 * (date.year - 1970) + date.month - 1 for date in dates])[places]


def start_of(months: Array, calendar: str | None = None) -> Array:
    if calendar is None:
        return dated(np.asarray(months).astype(np.int64).astype("datetime64[M]")).values
    import cftime

    distinct, places = np.unique(months, return_inverse=True)
    dates = [
        cftime.datetime(1970 + month // 12, month % 12 + 1, 1, calendar=calendar, has_year_zero=True)
        for month in distinct.astype(int).tolist()
    ]
    return DAY * np.asarray(cftime.date2num(dates, _SINCE, calendar, has_year_zero=True), float)[places]


def by_date(seconds: Array, source: str | None, target: str | None) -> tuple[Array, Mask]:
    """The same dates in another calendar, and which of them it lacks. Those go to their month's last day."""
    months = month_of(seconds, source)
    return _within(months, seconds - start_of(months, source), target)


def months_later(seconds: Array, count: Array | float, calendar: str | None = None) -> Array:
    """The same day and time so many months on. A part of a month is that share of its days."""
    months, whole = month_of(seconds, calendar), np.floor(np.nan_to_num(count))
    into = seconds - start_of(months, calendar)
    before, after = (_within(months + whole + more, into, calendar)[0] for more in (0, 1))
    return before + (count - whole) * (after - before)


def _within(months: Array, into: Array, calendar: str | None) -> tuple[Array, Mask]:
    first = start_of(months, calendar)
    length = start_of(months + 1, calendar) - first
    lacking = into >= length
    return first + np.where(lacking, length - DAY + into % DAY, into), lacking
