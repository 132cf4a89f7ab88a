"""Noise whose correlation decays exponentially in time, whitened in time linear in the data.

Such noise is a Markov process (Ornstein-Uhlenbeck): given the error of the reading before, earlier ones add nothing.
With z = error / sd and ρ = exp(−gap / correlation time), the innovations (z − ρ z_before) / √(1 − ρ²) are independent
and N(0, 1). That holds for any gaps, so a reading is taken out of its series simply by linking its neighbours.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Series:
    """The fitted readings, sorted into series. Errors in different series are independent."""

    order: Indices  # the rows, by series and then by time
    codes: Indices  # each row's series
    times: Array  # each row's; they rise strictly within a series

    @classmethod
    def of(cls, sites: Indices, groups: Indices, times: Array) -> "Series":
        """A series is one site's readings in one group. Readings with no time are one unit apart, in their order.

        A repeat at the same time is put one usual gap after the reading before, or it would have to be equal to it.
        """
        codes = np.unique(sites * (groups.max() + 1) + groups, return_inverse=True)[1]
        order = np.lexsort((np.nan_to_num(times), codes))
        gaps = np.diff(times[order], prepend=np.nan)
        gaps[np.diff(codes[order], prepend=-1) != 0] = np.nan
        usual = medians(gaps[gaps > 0], groups[order][gaps > 0], groups.max() + 1, default=1.0)
        gaps = np.where(gaps > 0, gaps, usual[groups[order]])
        elapsed = np.empty(order.size)
        for rows in np.split(np.arange(order.size), np.flatnonzero(np.diff(codes[order])) + 1):
            elapsed[order[rows]] = np.cumsum(gaps[rows])
        return cls(order, codes, elapsed)

    def only(self, kept: Mask) -> "Series":
        return Series((np.cumsum(kept) - 1)[self.order[kept[self.order]]], self.codes[kept], self.times[kept])

    def neighbours(self, linked: Mask, *, later: bool = False) -> tuple[Indices, Array]:
        """Each row's nearest earlier (or later) `linked` row in its series, and the time to it: infinite if none."""
        order = self.order[::-1] if later else self.order
        latest = np.maximum.accumulate(np.where(linked[order], np.arange(order.size), -1))
        places = np.r_[-1, latest[:-1]]
        rows, gaps = np.empty_like(order), np.empty(order.size)
        rows[order] = other = order[places]
        found = (places >= 0) & (self.codes[other] == self.codes[order])
        gaps[order] = np.where(found, np.abs(self.times[order] - self.times[other]), np.inf)
        return rows, gaps


@dataclass(frozen=True)
class Whitening:
    """One covariance of the fitted readings' errors. Arrays have the readings on their last axis."""

    series: Series
    sd: Array
    time: Array  # each row's correlation time, or 0
    linked: Mask  # False for a reading that stands outside its series

    def only(self, kept: Mask) -> "Whitening":
        return Whitening(self.series.only(kept), self.sd[kept], self.time[kept], self.linked[kept])

    @cached_property
    def correlated(self) -> bool:
        return bool(self.time.any())

    @cached_property
    def _earlier(self) -> tuple[Indices, Array]:
        return self._decay(later=False)

    @property
    def before(self) -> Indices:
        return self._earlier[0]

    @cached_property
    def decay(self) -> Array:
        """The gap to the reading before in correlation times, which is −log ρ."""
        return np.where(self.linked, self._earlier[1], _UNCORRELATED)

    @cached_property
    def rho(self) -> Array:
        return np.exp(-self.decay)

    @cached_property
    def fresh(self) -> Array:
        """√(1 − ρ²): the share of each sd that the reading before does not foretell."""
        return np.sqrt(-np.expm1(-2 * self.decay))

    def whiten(self, errors: Array) -> Array:
        scaled = errors / self.sd
        return (scaled - self.rho * scaled[..., self.before]) / self.fresh if self.correlated else scaled

    def colour(self, whitened: Array) -> Array:
        """The inverse of `whiten`, for (k, readings)."""
        from scipy.linalg import solve_banded

        scaled = whitened * self.fresh
        if self.correlated and len(whitened):
            rows = self.series.order[self.linked[self.series.order]]
            bands = np.array([np.ones(rows.size), np.r_[-self.rho[rows][1:], 0]])
            scaled[:, rows] = solve_banded((1, 0), bands, scaled[:, rows].T, check_finite=False).T
        return scaled * self.sd

    def surprises(self, errors: Array) -> Array:
        """Each error less what its linked neighbours on both sides foretell, over the sd of that difference."""
        scaled = errors / self.sd
        if not self.correlated:
            return scaled
        (before, back), (after, forth) = self._earlier, self._decay(later=True)
        left, right, both = (-np.expm1(-2 * decay) for decay in (back, forth, back + forth))
        foretold = np.exp(-back) * right * scaled[..., before] + np.exp(-forth) * left * scaled[..., after]
        return (scaled - foretold / both) / np.sqrt(left * right / both)

    def _decay(self, *, later: bool) -> tuple[Indices, Array]:
        if not self.correlated:
            return np.arange(self.sd.size), np.full(self.sd.size, _UNCORRELATED)
        rows, gaps = self.series.neighbours(self.linked, later=later)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return rows, np.fmin(np.maximum(gaps / self.time, _CLOSEST), _UNCORRELATED)


#: Gaps are kept between these many correlation times. Beyond the first ρ is exactly 0, and below the second
#: two readings would have to agree to more digits than they have.
_UNCORRELATED, _CLOSEST = 800.0, 1e-12


def medians(values: Array, codes: Indices, count: int, *, default: float) -> Array:
    """The median of the values with each code, or `default` where there are none."""
    sizes = np.bincount(codes, minlength=count)
    ranked, starts = np.r_[values[np.lexsort((values, codes))], default], np.cumsum(sizes) - sizes
    return np.where(sizes > 0, (ranked[starts + (sizes - 1) // 2] + ranked[starts + sizes // 2]) / 2, default)
