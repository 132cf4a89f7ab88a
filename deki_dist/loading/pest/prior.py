"""PEST's prior: Gaussian around the starting values, in log10 for log parameters, and cut off at the bounds."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array, digest
from deki_dist.problem.prior import Prior

_LN10 = np.log(10)
#: In standard deviations: how far before a bound a correlated parameter begins to approach it smoothly.
_CUSHION = 0.05


class PestPrior(Prior):
    """Each adjustable parameter has one whitened coordinate, and fixed and tied ones have none.

    The arrays have one entry for each parameter. `parents` maps each tied parameter to its parent, and
    `factors` pairs groups of parameters with the Cholesky factor of their correlation.

    Everything is computed as a shift from the start, so that 0 gives exactly the starting values and bounds
    of ±1e10 cost no precision.

    Bounds are hard: the estimate is the bounded least-squares solution, and may lie exactly on one. No map
    can both start on a bound and be smooth there, so the method is told the bounds, through `box`, and
    `to_user` merely clips. Only correlated parameters, whose bounds are no box in whitened coordinates, are
    kept inside by the map itself. The first of each group is spared that, as it has a coordinate to itself.
    """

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
        #: From the parameters to the step to which each is rounded on its way to the model.
        self.rounding: Callable[[Array], Array] = np.zeros_like

    @property
    def names(self) -> Sequence[str]:
        return self._names

    def to_user(self, whitened: Array) -> Array:
        shifts = np.array(whitened, dtype=float)
        for rows, factor in self._factors:
            mixed = rows[1:]
            shifts[..., mixed] = _confine(
                shifts[..., rows] @ factor[1:].T, self._low[mixed], self._high[mixed]
            )
        start = self.start[self.adjustable]
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.where(self._log, start * np.exp(_LN10 * self._sd * shifts), start + self._sd * shifts)
        values = np.where(
            shifts <= self._low, self._lower, np.where(shifts >= self._high, self._upper, values)
        )
        return self._complete(np.clip(values, self._lower, self._upper))

    def to_whitened(self, parameters: Array) -> Array:
        shifts = self._shifts(np.clip(parameters[..., self.adjustable], self._lower, self._upper))
        for rows, factor in self._factors:
            mixed = rows[1:]
            shifts[..., mixed] = _release(shifts[..., mixed], self._low[mixed], self._high[mixed])
            free = shifts[..., rows]
            shifts[..., rows] = np.linalg.solve(factor, free.reshape(-1, rows.size).T).T.reshape(free.shape)
        return shifts

    def box(self) -> tuple[Array, Array]:
        low, high = self._low.copy(), self._high.copy()
        for rows, _ in self._factors:
            low[rows[1:]], high[rows[1:]] = -np.inf, np.inf
        return low, high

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
        arrays = (
            self.start,
            self.adjustable,
            self._sd,
            self._log,
            self._lower,
            self._upper,
            self.tied,
            self.parents,
        )
        # A Cholesky factor's last digits differ between machines.
        groups = (part for rows, factor in self._factors for part in (rows, factor.round(4) + 0.0))
        return digest(self._names, *(np.asarray(part, dtype=float) for part in (*arrays, *groups)))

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


def _confine(free: Array, low: Array, high: Array) -> Array:
    """The identity, except close to a bound, which is approached exponentially, and at a start on a bound,
    which is a mirror so that a move in either direction leaves it."""
    free = np.where(low == 0, np.abs(free), np.where(high == 0, -np.abs(free), free))
    knee, cushion = _knee(free, low, high)
    with np.errstate(over="ignore"):
        beyond = np.maximum(np.abs(free) - knee, 0) / cushion
    return np.sign(free) * (np.minimum(np.abs(free), knee) - cushion * np.expm1(-beyond))


def _release(shifts: Array, low: Array, high: Array) -> Array:
    """The inverse of `_confine`."""
    knee, cushion = _knee(shifts, low, high)
    share = np.clip((np.abs(shifts) - knee) / cushion, 0, 1 - 1e-15)
    return np.sign(shifts) * (np.minimum(np.abs(shifts), knee) - cushion * np.log1p(-share))


def _knee(shifts: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """On the side of each shift: the distance from the start to the cushion, and the cushion's depth."""
    room = np.where(shifts > 0, high, -low)
    cushion = np.clip(room / 2, 1e-300, _CUSHION)
    return np.maximum(room - cushion, 0), cushion
