"""PEST's prior: Gaussian around the starting values, in log10 for log parameters, and cut off at the bounds."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array, Indices, digest
from deki_dist.problem.covariance import decorrelate
from deki_dist.problem.priors.axes import Axes
from deki_dist.problem.priors.cushion import confine, release, slope
from deki_dist.problem.priors.prior import Prior
from deki_dist.problem.priors.sample_correlation import SampleCorrelation

_LN10 = np.log(10)
#: The method can follow many faces only once it has a run for each unknown, and each step costs their cube.
_MOST_WITH_FACES = 300


class Sampled(NamedTuple):
    """The parameters whose prior comes from an ensemble."""

    rows: Indices
    correlation: SampleCorrelation
    digest: str  # of the members


class PestPrior(Prior):
    """Each adjustable parameter has one whitened coordinate, and fixed and tied ones have none.

    The arrays have one entry for each parameter. `parents` maps each tied parameter to its parent, and
    `factors` pairs groups of parameters with the Cholesky factor of their correlation, and `sampled` does so for
    those whose correlation comes from an ensemble.

    Everything is computed as a shift from the start, so that 0 gives exactly the starting values and bounds
    of ±1e10 cost no precision.

    Bounds are hard: the estimate is the bounded least-squares solution, and may lie exactly on one. No map
    can both start on a bound and be smooth there, so the method is told the bounds, through `box`, and
    `to_user` merely clips. The bounds of correlated parameters are no box in whitened coordinates, and are
    told through `faces`. Only in a large problem does the map itself keep those inside, by a cushion.
    """

    _sampled: Sampled | None = None

    def __init__(
        self,
        names: Sequence[str],
        start: Array,
        lower: Array,
        upper: Array,
        sd: Array,
        adjustable: NDArray[np.bool_],
        log: NDArray[np.bool_],
        parents: Mapping[int, int],
        factors: Sequence[tuple[NDArray[np.intp], Array]] = (),
        sampled: Sampled | None = None,
    ) -> None:
        self._names, self.start = names, start
        self.adjustable = np.flatnonzero(adjustable)
        self.size = self.adjustable.size
        self._sd, self._log = sd[adjustable], log[adjustable]
        self._lower, self._upper = lower[adjustable], upper[adjustable]
        self._low, self._high = self._shifts(self._lower), self._shifts(self._upper)
        self.tied = np.array(list(parents), dtype=np.intp)
        self.parents = np.array(list(parents.values()), dtype=np.intp)
        self._factors = [(np.searchsorted(self.adjustable, rows), factor) for rows, factor in factors]
        self._sampled = (
            sampled._replace(rows=np.searchsorted(self.adjustable, sampled.rows)) if sampled else None
        )
        #: From the parameters to the step to which each is rounded on its way to the model.
        self.rounding: Callable[[Array], Array] = np.zeros_like

    @property
    def names(self) -> Sequence[str]:
        return self._names

    def to_user(self, whitened: Array) -> Array:
        shifts, mixed = self.correlate(whitened), self._cushioned
        shifts[..., mixed] = confine(shifts[..., mixed], self._low[mixed], self._high[mixed])
        start = self.start[self.adjustable]
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.where(self._log, start * np.exp(_LN10 * self._sd * shifts), start + self._sd * shifts)
        values = np.where(
            shifts <= self._low, self._lower, np.where(shifts >= self._high, self._upper, values)
        )
        return self._complete(np.clip(values, self._lower, self._upper))

    def to_whitened(self, parameters: Array) -> Array:
        shifts = self._shifts(np.clip(parameters[..., self.adjustable], self._lower, self._upper))
        mixed = self._cushioned
        shifts[..., mixed] = release(shifts[..., mixed], self._low[mixed], self._high[mixed])
        return self.decorrelate(shifts)

    def decorrelate(self, scores: Array) -> Array:
        shifts = scores.copy()
        for rows, factor in self._factors:
            shifts[..., rows] = decorrelate(factor, shifts[..., rows])
        if self._sampled:
            rows, correlation, _ = self._sampled
            shifts[..., rows] = correlation.decorrelate(shifts[..., rows])
        return shifts

    def correlate(self, whitened: Array) -> Array:
        """From whitened coordinates to shifts from the start in standard deviations, without regard to bounds."""
        shifts = np.array(whitened, dtype=float)
        for rows, factor in self._factors:
            shifts[..., rows[1:]] = shifts[..., rows] @ factor[1:].T
        if self._sampled:
            rows, correlation, _ = self._sampled
            shifts[..., rows] = correlation.correlate(shifts[..., rows])
        return shifts

    def free(self) -> Indices:
        return self.adjustable

    def ties(self) -> dict[str, tuple[str, float]]:
        return {
            self._names[child]: (self._names[parent], float(self.start[child] / self.start[parent]))
            for child, parent in zip(self.tied.tolist(), self.parents.tolist(), strict=True)
        }

    def per_coordinate(self, slopes: Array) -> Array:
        turned = slopes.copy()
        for rows, factor in self._factors:
            turned[:, rows] = turned[:, rows] @ factor
        if self._sampled:
            rows, correlation, _ = self._sampled
            turned[:, rows] = correlation.per_coordinate(turned[:, rows])
        return turned

    def stretch(self, whitened: Array) -> Array:
        """Where the bounds stand for none, the sd says nothing, and a plausible change takes its place."""
        stretch = self._sd / np.maximum(self.slopes(whitened), 1e-6 * self._sd)
        return stretch * np.where((self._sd > 1e8) & (self.scales() < 1e-4), self.scales(), 1)

    def slopes(self, whitened: Array) -> Array:
        """The derivative of each adjustable parameter, or of its log10, by its shift."""
        slopes, mixed = self._sd.copy(), self._cushioned
        slopes[mixed] *= slope(self.correlate(whitened)[mixed], self._low[mixed], self._high[mixed])
        return slopes

    def per_parameter(self, derivatives: Array, whitened: Array) -> Array:
        """Turn (rows, size) derivatives at a point into those by the adjustable parameters, or by their log10."""
        from scipy.linalg import solve_triangular

        turned = derivatives.copy()
        for rows, factor in self._factors:
            turned[:, rows] = solve_triangular(factor, turned[:, rows].T, lower=True, trans="T").T
        if self._sampled:
            rows, correlation, _ = self._sampled
            turned[:, rows] = correlation.per_variable(turned[:, rows])
        return turned / self.slopes(whitened)

    @cached_property
    def _mixed(self) -> Indices:
        """The adjustable parameters that depend on other coordinates than their own."""
        parts = [np.empty(0, dtype=np.int64), *(rows[1:] for rows, _ in self._factors)]
        return np.concatenate(
            parts + ([self._sampled.rows[self._sampled.correlation.mixed]] if self._sampled else [])
        )

    @property
    def _cushioned(self) -> Indices:
        return self._mixed[:0] if self._has_faces else self._mixed

    @property
    def _has_faces(self) -> bool:
        return bool(self._mixed.size) and self.size <= _MOST_WITH_FACES

    def faces(self) -> tuple[Array, Array, Array] | None:
        return (self.correlate(np.eye(self.size)).T, self._low, self._high) if self._has_faces else None

    def box(self) -> tuple[Array, Array]:
        low, high = self._low.copy(), self._high.copy()
        low[self._mixed], high[self._mixed] = -np.inf, np.inf
        return low, high

    def axes(self) -> Axes:
        amplitudes = np.ones(self.size)
        if self._sampled:
            amplitudes[self._sampled.rows] = self._sampled.correlation.amplitudes
        return Axes(amplitudes)

    def scales(self) -> Array:
        """Bounds of ±1e10 mean "no bounds": the starting value says more about a parameter's magnitude."""
        size = np.abs(self.start[self.adjustable])
        # Between real bounds, a tiny start may just stand for zero.
        size = np.where((self._sd > 1e5) & (size > 0), size, np.maximum(size, 1))
        plausible = np.where(self._log, 1.0, 10 * size)
        return np.minimum(plausible, self._sd) / self._sd

    def grain(self, whitened: Array) -> Array:
        """The rounding in whitened units. A parent takes the coarsest among itself and those tied to it."""
        parameters = self.to_user(whitened)
        steps, tied = self.rounding(parameters), self.start[self.tied] != 0
        children, parents = self.tied[tied], self.parents[tied]
        with np.errstate(all="ignore"):
            np.maximum.at(
                steps, parents, steps[children] * np.abs(self.start[parents] / self.start[children])
            )
            slopes = self._sd * np.where(self._log, _LN10 * parameters[self.adjustable], 1)
            return np.fmin(steps[self.adjustable] / slopes, 1)

    def bounds(self) -> tuple[Array, Array]:
        ends = self._complete(self._lower), self._complete(self._upper)
        return np.minimum(*ends), np.maximum(*ends)

    def fingerprint(self) -> str:
        # A log parameter's sd comes from logarithms of its bounds, whose last digits differ between systems.
        with np.errstate(over="ignore"):
            return self._digest(np.where(self._log, self._sd.astype(np.float32), self._sd))

    def has_fingerprint(self, recorded: str) -> bool:
        """Up to format 2, every digit counted."""
        return recorded in (self.fingerprint(), self._digest(self._sd.copy()))

    def _digest(self, sd: Array) -> str:
        if self._sampled:
            sd[self._sampled.rows] = (
                0  # its last digits differ between machines, and the members stand for it
            )
        arrays = (
            self.start,
            self.adjustable,
            sd,
            self._log,
            self._lower,
            self._upper,
            self.tied,
            self.parents,
        )
        # A Cholesky factor's last digits differ between machines.
        groups = (part for rows, factor in self._factors for part in (rows, factor.round(4) + 0.0))
        parts = [np.asarray(part, dtype=float) for part in (*arrays, *groups)]
        return digest(self._names, *parts, *([self._sampled.digest] if self._sampled else []))

    def _shifts(self, values: Array) -> Array:
        """How many standard deviations the adjustable parameters' `values` lie from their start."""
        start = self.start[self.adjustable]
        with np.errstate(all="ignore"):
            return np.where(self._log, np.log10(values) - np.log10(start), values - start) / self._sd

    def _complete(self, values: Array) -> Array:
        """All the parameters, from the adjustable ones."""
        parameters = np.empty((*values.shape[:-1], self.start.size))
        parameters[...] = self.start
        parameters[..., self.adjustable] = values
        with np.errstate(over="ignore"):
            ratios = parameters[..., self.parents] / self.start[self.parents]
            parameters[..., self.tied] *= ratios
        return parameters
