"""Counts such as "hours since 2024-03-01" in a zone whose clocks change.

They are elapsed time, which runs on through a change. But a program that knows no zones writes the readings of a
clock in the same way, and then the counts show it: they are whole days apart, or jump just as the clock does.
"""

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.errors import InputError
from deki_dist.times.axis import DAY, Times
from deki_dist.times.units import SECONDS
from deki_dist.times.zones import Series, first_instants, instants_of, offsets_at

_YEAR = SECONDS["yr"]


def elapsed_offsets(times: Times, zone: str, series: Series | None) -> Array:
    """For each time that is elapsed, how far ahead of UTC the clock was at its origin. The others get NaN."""
    offsets = np.full(times.values.size, np.nan)
    if times.origins is None:
        return offsets
    parts = list(series()) if series else [np.arange(offsets.size)]
    for origin in np.unique(times.origins[~np.isnan(times.origins)]).tolist():
        own = times.origins == origin
        longest = max((rows[own[rows]] for rows in parts), key=len)
        if not (
            _are_days(times, longest) or _jump_with_the_clock(times.values[longest], zone, times.rounding)
        ):
            offsets[own] = _offset_at(origin, times.values[own][:1], zone)
    return offsets


def _offset_at(origin: float, first: Array, zone: str) -> float:
    """An epoch such as 1900-01-01 stands for the zone's standard time, whatever its clocks showed then."""
    if origin < min(_YEAR, first[0] - _YEAR):
        return float(offsets_at(np.r_[first, first + _YEAR / 2], zone).min())
    return origin - float(first_instants(np.array([origin]), zone)[0])


def _are_days(times: Times, rows: Indices) -> bool:
    days = (times.values[rows] if times.bounds is None else times.bounds[rows].ravel()) / DAY
    days = days - days[0] * (np.ptp(days) > 0)  # a single time must be a midnight
    return bool((np.abs(days - np.round(days)) * DAY <= 2 * times.rounding + 1e-3).all())


def _jump_with_the_clock(clock: Array, zone: str, rounding: float) -> bool:
    try:
        readings = instants_of(clock, zone)
    except InputError:
        return False
    if not np.ptp(clock - readings) > 1:
        return False
    steps, counted = np.diff(np.sort(readings)), np.diff(np.sort(clock))
    odd, odd_counts = (
        np.sum(np.abs(own - np.median(steps)) > 2 * rounding + 1e-3) for own in (steps, counted)
    )
    if 0 < odd < min(odd_counts, steps.size / 2):
        raise InputError(
            f"its counts jump where the clocks change in {zone}, but have other gaps too, so they may be elapsed "
            'time or follow the clock. If they are elapsed, give time_zone as the offset at their start, as "+01:00". '
            "If not, write them in UTC."
        )
    return bool(odd == 0 < odd_counts)
