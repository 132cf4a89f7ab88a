"""A stand-in for the simulator, cheap enough for Markov chains: a spline of the residual's principal components."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.algebra import svd
from deki_dist.methods.draws.sampler import Tangent
from deki_dist.methods.draws.spline import Shape, Spline, fitted
from deki_dist.methods.draws.swarm import Landscape

#: The spline goes through at most this many runs, and follows this many components.
_MOST_KNOTS, _MOST_COMPONENTS = 800, 24
#: A run counts in full while its χ² exceeds the least by no more than this for each unknown.
_RELEVANT = 4.0
#: One that counts this many times less has blown up, and would bend the spline everywhere.
_BLOWN_UP = 1e6


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """χ² is `outside` + |`inside` + the spline's leading values|². Its other values follow the forecasts."""

    spline: Spline | None  # None stands for the tangent
    inside: Array
    outside: float

    def potential(self, tangent: Tangent, points: Array) -> tuple[Array, Array]:
        """χ² / 2 and its gradient."""
        if self.spline:
            value, gradient = self.spline.pulled(points, self.inside)
            return value + self.outside / 2, gradient
        along = self.inside + (points - tangent.point) @ tangent.directions.T * tangent.values
        return (np.sum(along**2, axis=1) + self.outside) / 2, (along * tangent.values) @ tangent.directions

    def landscape(self, tangent: Tangent) -> Landscape:
        spline, count, potential = self.spline, self.inside.size, partial(self.potential, tangent)
        if spline is None:
            return Landscape(potential)
        return Landscape(
            potential, (lambda at: self.inside + spline(at)[:, :count], partial(spline.jacobian, count=count))
        )

    def forecasts(self, points: Array) -> Array:
        """Rising functions of them."""
        return self.spline(points)[:, self.inside.size :] if self.spline else points[:, :0]


def surrogate_of(
    tangent: Tangent, points: Array, residuals: Array, forecasts: Array, before: Surrogate | None
) -> Surrogate:
    """The runs are the oldest first. Too few of them leave the tangent."""
    size, components, spline = tangent.point.size, tangent.patterns, None
    if len(points) >= 2 * (size + 1):
        misfits = np.sum(residuals**2, axis=1)
        excess = misfits - min(tangent.least_misfit, misfits.min())
        doubts = 1 + (excess / max(_RELEVANT * (size + 4), float(np.quantile(excess, 0.25)))) ** 2
        rows = np.flatnonzero(doubts < _BLOWN_UP)
        if rows.size > _MOST_KNOTS:  # the early runs were the worst placed
            rows = rows[np.argsort(doubts[rows] / (1 + rows), kind="stable")[:_MOST_KNOTS]]
        changes, doubts = residuals[rows] - tangent.residual, doubts[rows]
        _, sizes, components = svd(changes / np.sqrt(doubts)[:, None])
        components = components[: np.clip(np.sum(sizes > 1e-3 * np.sqrt(rows.size)), 1, _MOST_COMPONENTS)]
        values = np.column_stack([changes @ components.T, _tamed(forecasts[rows])])
        shape = before.spline.shape if before and before.spline else Shape(stretch=np.eye(size))
        spline = fitted(points[rows], values, len(components), doubts, shape)
    inside = components @ tangent.residual
    return Surrogate(
        spline=spline, inside=inside, outside=float(tangent.residual @ tangent.residual - inside @ inside)
    )


def _tamed(forecasts: Array) -> Array:
    """Smooth functions of those that are finite in every run and vary, in which no run stands far out."""
    forecasts = forecasts[:, np.isfinite(forecasts).all(axis=0)]
    low, middle, high = np.quantile(forecasts, [0.1, 0.5, 0.9], axis=0).reshape(3, -1)
    return np.arcsinh((forecasts - middle)[:, high > low] / (high - low)[high > low])
