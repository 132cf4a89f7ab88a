"""Observed periods in a model's own calendar. A month is the same month there, and any other day the same date."""

from typing import NamedTuple

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.times.axis import DAY
from deki_dist.times.calendars import by_date, month_of, start_of

#: The clocks of two zones differ by at most the first of these, and one clock changes by at most the second.
_BETWEEN_ZONES, _CHANGE = 26 * 3600, 3600


class Parts(NamedTuple):
    """The intervals that stand for each period, which is counted in `owners`."""

    owners: Indices
    bounds: Array

    def summed(self, amounts: Array) -> Array:
        """For each period, from an amount for each interval."""
        return np.asarray(np.bincount(self.owners, amounts), float)


def parts_of(bounds: Array, calendar: str) -> tuple[Parts, Mask]:
    """`bounds` are on the model's clock. Also marks the periods with a day that its calendar lacks."""
    is_known, bounds = ~np.isnan(bounds).any(axis=1), np.nan_to_num(bounds)
    months = month_of((bounds + _BETWEEN_ZONES).ravel()).reshape(-1, 2)
    beyond = bounds - start_of(months.ravel()).reshape(-1, 2)
    is_months = (np.abs(beyond) <= _BETWEEN_ZONES).all(axis=1) & (np.ptp(beyond, axis=1) <= _CHANGE)
    is_months &= months[:, 1] > months[:, 0]
    first, after = bounds[:, 0] // DAY, np.ceil(bounds[:, 1] / DAY)
    counts = np.where(is_months | ~is_known, 1, np.maximum(after - first, 1)).astype(int)
    owners, firsts = np.repeat(np.arange(counts.size), counts), np.cumsum(counts) - counts
    days = DAY * (first[owners] + np.arange(owners.size) - firsts[owners])
    moved, lacking = by_date(days, None, calendar)
    parts = moved[:, None] + np.clip(bounds[owners] - days[:, None], 0, DAY)
    parts[firsts[is_months]] = (start_of(months.ravel(), calendar).reshape(-1, 2) + beyond)[is_months]
    parts[firsts[~is_known]] = np.nan
    return Parts(owners, parts), np.logical_or.reduceat(lacking, firsts) & ~is_months


def reach_of(parts: Parts) -> Array:
    """From the earliest to the latest time that each period needs."""
    firsts = np.flatnonzero(np.diff(parts.owners, prepend=-1))
    starts, ends = parts.bounds.T
    return np.column_stack([np.minimum.reduceat(starts, firsts), np.maximum.reduceat(ends, firsts)])
