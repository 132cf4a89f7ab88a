"""The interval that each value of a series is a mean or a total over."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.notes import Notes
from deki_dist.times.axis import DAY, Times, spelt_one
from deki_dist.times.calendars import month_of, months_later, start_of
from deki_dist.times.stated import rounding_of
from deki_dist.times.units import SECONDS, length_of
from deki_dist.times.zones import first_instants, offsets_at

#: A count and its unit, which is None for that of the times. Days and months follow the calendar and the clock.
Period = tuple[float, str | None]
#: The share of its period that lies before a value's time.
STAMPS = {"start": 0.0, "middle": 0.5, "end": 1.0}
_WORDS = {"hourly": "h", "daily": "d", "weekly": "wk", "monthly": "month", "yearly": "yr", "annual": "yr"}
_LONGEST = 1e4 * SECONDS["yr"]


def period_of(given: Any) -> Period:
    is_number = isinstance(given, Real) and not isinstance(given, bool | np.timedelta64)
    text = _WORDS.get(given.lower(), given) if isinstance(given, str) else given
    count, unit = (float(given), None) if is_number else length_of(text) or (0.0, None)
    if not 0 < count * SECONDS.get(unit or "", 1e-9) < _LONGEST:
        raise InputError(
            f'period must be a length of time, as "15 min", "1 d" or "1 month", or a number in the unit of the '
            f"times, but is {given!r:.60}."
        )
    return count, unit


def counts_months(period: Period | None) -> bool:
    return period is not None and period[1] in ("month", "yr")


def spans(
    times: Times, period: Period | None, stamp: str | None, unit: str | None, zone: str | None, notes: Notes
) -> Array:
    """The start and the end of the intervals of one series, as two columns.

    `times` are on the common axis, and `unit` is that of their source. Days and months are those of `zone`, unless
    the times name their own. An interval that nothing gives is NaN.
    """
    if times.bounds is not None and not np.isnan(times.bounds).all():
        if (empty := ~(times.bounds[:, 1] > times.bounds[:, 0])).any():
            start = spelt_one(times.values[empty.argmax()], times.kind)
            remedy = " If the clocks go back there, give time_zone." * (times.kind == "date")
            raise InputError(f"the interval at {start} does not end after it starts.{remedy}")
        return times.bounds
    times = _from_midnight(times)
    zone = (times.zone or zone) if times.kind == "zoned" else None
    clock = times.values + offsets_at(times.values, zone) if zone and not times.zone else times.on_the_clock
    if (clock % DAY).any() and not (times.on_the_clock % DAY).any():
        clock, zone = times.on_the_clock, None  # midnights in UTC, say, beside a zone for other dates
    if stamp is None and period is None and (period := _spacing(times, clock)) is not None:
        if period[1] not in ("d", "month"):
            notes.doubt(_AT_START)
    elif period is None:
        period = _spacing(times, clock)
    if period is None:
        return _between(times, stamp)
    count, own = period[0], period[1] or unit
    if times.dated and own is None:
        raise InputError(f'beside dates, period needs a unit: write it as "{count:g} d" or "{count:g} h".')
    if not times.dated or own not in ("d", "wk", "month", "yr") or count % 1:
        length = count * _scale(own, "s" if times.dated else times.unit)
        return times.values[:, None] + length * (np.arange(2) - STAMPS[stamp or "start"])
    if times.rounding:
        clock = np.where(
            np.abs(clock - (whole := np.round(clock / DAY) * DAY)) <= times.rounding, whole, clock
        )
    if own in ("month", "yr"):
        bounds = _months(clock, count * (12 if own == "yr" else 1), stamp, times.calendar)
    else:
        if stamp is None and count * SECONDS[own] > DAY:
            notes.doubt(f"{_AT_START} {_LAST_DAY}")
        elif stamp is None and (clock % DAY).any():
            notes.doubt(_AT_START)
        bounds = clock[:, None] + count * SECONDS[own] * (np.arange(2) - STAMPS[stamp or "start"])
    if times.kind != "zoned":
        return bounds
    return np.column_stack(
        [first_instants(side, zone) if zone else _by_offsets(side, times) for side in bounds.T]
    )


_AT_START = (
    'Each period was taken to start at its time. If it ends there, or lies round it, set stamp = "end" or "middle". '
    'To confirm it, set stamp = "start".'
)
_LAST_DAY = (
    'If each date is the last day of its period, as from resample("W") in pandas, use to_period, or give the columns '
    "start and end."
)


def _from_midnight(times: Times) -> Times:
    """Where the clocks skip midnight, a day starts at 01:00. Among midnights, that is one on the clock until then."""
    if times.offsets is None or (late := times.on_the_clock % DAY > 0).all() or not late.any():
        return times
    if times.zone:
        before = offsets_at(times.values - 1, times.zone)
    else:
        distinct, first = np.unique(times.values, return_index=True)
        before = times.offsets[first[np.maximum(np.searchsorted(distinct, times.values) - 1, 0)]]
    if ((times.values + before)[late] % DAY).any():
        return times
    return replace(times, offsets=np.where(late, before, times.offsets))


def _scale(unit: str | None, target: str | None) -> float:
    if unit == target:
        return 1.0
    if unit not in SECONDS or target not in SECONDS:
        raise InputError(f"period is in {unit}, but the times have no known unit. Set time_unit.")
    if unit == "month" and target != "yr":
        raise InputError("period is in months, but the times have no dates. Set start_date.")
    return SECONDS[unit] / SECONDS[target]


def _spacing(times: Times, clock: Array) -> Period | None:
    """The period of a series whose times are evenly spaced, by the calendar or in fact."""
    gaps = np.diff(distinct := np.unique(clock))
    if not gaps.size:
        return None
    if times.dated and gaps.min() >= 28 * DAY:
        months = np.diff(month_of(distinct, times.calendar))
        # Equal gaps, as of 30 days, are months only in a model's calendar or between the first or last days of months.
        edges = (days - start_of(month_of(days)) for days in (distinct, distinct + DAY))
        is_meant = np.ptp(gaps) or times.calendar or not all(map(np.any, edges))
        if is_meant and not np.ptp(months) and np.ptp(gaps) <= 3 * DAY and gaps.max() <= 31 * DAY * months[0]:
            return float(months[0]), "month"
    if times.dated and not np.ptp(gaps) and gaps[0] % DAY == 0:
        return float(gaps[0] / DAY), "d"
    gaps = np.diff(np.unique(times.values))
    even = np.ptp(gaps) <= 1e-6 * gaps[0] + 4 * rounding_of(times)
    return (float(gaps.mean()), "s" if times.dated else times.unit) if even else None


def why_uneven(times: Times) -> str:
    """A sentence on what may hide the period of times that are in truth regular, if anything may."""
    if not times.dated:
        return " If the periods are months, give start_date and time_unit."
    return " If the times are uneven because the clocks change, give time_zone." * (times.kind == "date")


def _between(times: Times, stamp: str | None) -> Array:
    if stamp not in ("start", "end"):
        raise InputError(
            'its values are means or totals, but their period is not known. Give period, or stamp = "end" if each '
            "reaches back to the one before." + why_uneven(times)
        )
    distinct, places = np.unique(times.values, return_inverse=True)
    edges, first = np.r_[np.nan, distinct, np.nan], places + (stamp == "start")
    return np.column_stack([edges[first], edges[first + 1]])


def _months(clock: Array, count: float, stamp: str | None, calendar: str | None) -> Array:
    """A month's last day, as pandas and many reports stamp it, stands for its end."""
    months = month_of(clock, calendar)
    first, after = start_of(months, calendar), start_of(months + 1, calendar)
    if (clock >= after - DAY).all() and stamp != "start":
        months = months + 1 - count
    elif stamp == "middle":
        months = month_of(clock - (count - 1) / 2 * SECONDS["month"] + DAY, calendar) if count > 1 else months
    elif stamp is None and count > 1 and (clock >= first + DAY).any():
        raise InputError(
            f"{spelt_one(clock[np.argmax(clock >= first + DAY)], 'date')} is neither the first nor the last day of a "
            'month, so it is not clear where its period lies. Set stamp to "start", "middle" or "end".'
        )
    elif stamp is not None:
        steps = (0, count) if stamp == "start" else (-count, 0)
        return np.column_stack([months_later(clock, step, calendar) for step in steps])
    return np.column_stack([start_of(months, calendar), start_of(months + count, calendar)])


def _by_offsets(clock: Array, times: Times) -> Array:
    """The instants of these readings of a clock that is known only by its offsets at `times`."""
    shown, first = np.unique(times.on_the_clock, return_index=True)
    offsets = shown - times.values[first]
    before = offsets[np.maximum(np.searchsorted(shown, clock, side="right") - 1, 0)]
    after = offsets[np.minimum(np.searchsorted(shown, clock), shown.size - 1)]
    if (unclear := np.abs(before - after) > 1).any():
        raise InputError(
            f"the clocks change near {spelt_one(clock[unclear.argmax()], 'date')}, where a period starts or ends, and "
            'no row tells when. Name the zone, as with time_zone = "Europe/Paris".'
        )
    return clock - before
