"""Where the constraints hold, in whitened coordinates.

Each parameter is a rising function of one linear form of the coordinates. So a constraint that is flat in the user's
units is curved here if a parameter is bounded or on a log scale, and the region need not be convex.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.problem.priors.axes import Axes
from deki_dist.problem.priors.constraints.inequalities import Inequalities
from deki_dist.problem.priors.polyhedra import shortest_move
from deki_dist.problem.priors.prior import Prior

#: Points stay inside by this share of a constraint's terms, or of their prior spread if that is less; and by the
#: second share of the terms in any case, which is above round-off.
_MARGIN, _LEAST_MARGIN = 1e-9, 1e-14
#: A start that has to be moved ends up to this many prior sd inside.
_ROOM = 0.25
#: A point lies on a constraint if it is within this many prior sd of it.
_TOUCHING = 1e-4
#: Newton's method has so many steps, over each of which no parameter's slope changes by more than this factor.
_MOST_STEPS, _MOST_CHANGE = 100, 4.0
_DIFFERENCE, _BISECTIONS = 1e-4, 40


@dataclass(frozen=True)
class Region:
    """The constrained parameters are `marginal.to_user(forms · point)`, each a function of its own form."""

    inequalities: Inequalities
    forms: Array  # (parameters, d_u)
    marginal: Prior

    def on(self, axes: Axes) -> "Region":
        return replace(self, forms=axes.project(self.forms))

    def values(self, points: Array) -> Array:
        return self.marginal.to_user(points @ self.forms.T)

    def slopes(self, points: Array) -> Array:
        """The derivative of each of the `values` by its form."""
        here, to_user = points @ self.forms.T, self.marginal.to_user
        return (to_user(here + _DIFFERENCE) - to_user(here - _DIFFERENCE)) / (2 * _DIFFERENCE)

    def margins(self, values: Array) -> Array:
        sizes = self.inequalities.sizes(values)
        return _MARGIN * np.minimum(sizes, self._spreads) + _LEAST_MARGIN * sizes

    def slack(self, points: Array) -> Array:
        """(..., constraints), in the user's units and less the margins."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.values(points)
            return np.nan_to_num(self.inequalities.slack(values) - self.margins(values), nan=-1e300)

    def allows(self, points: Array) -> Mask:
        return np.asarray((self.slack(points) > 0).all(axis=-1))

    def tangents(self, point: Array) -> tuple[Array, Array]:
        """Unit normals, and the lengths of the gradients: near a point, normals · move ≤ slack / lengths."""
        gradients = (self.inequalities.matrix * self.slopes(point)) @ self.forms
        largest = np.maximum(np.abs(gradients).max(axis=1), 1e-150)
        lengths = largest * np.maximum(np.linalg.norm(gradients / largest[:, None], axis=1), 1)
        return gradients / lengths[:, None], lengths

    def seen_from(self, point: Array) -> tuple[Array, Array]:
        """Unit normals and heights, such that normals · move ≤ heights for a short move."""
        normals, lengths = self.tangents(point)
        return normals, np.clip(self.slack(point), -1e100 * np.minimum(lengths, 1e200), 1e150) / lengths

    def touched(self, point: Array) -> int:
        """The number of constraints that a point lies on."""
        return int(np.sum(self.seen_from(point)[1] < _TOUCHING))

    @cached_property
    def mode(self) -> Array | None:
        """About the most probable point under the prior, or None if the region is empty."""
        return self._restored(np.zeros(self.forms.shape[1]))

    @cached_property
    def inner(self) -> Array:
        """A point near the `mode` that is well inside."""
        if self.mode is None:
            raise ValueError("The region is empty.")
        return self.eased(self.mode)

    @property
    def start(self) -> Array:
        origin = np.zeros(self.forms.shape[1])
        return origin if self.allows(origin) else self.inner

    def nearest(self, point: Array) -> Array:
        """A point inside, which for one that is just outside is the nearest."""
        if (found := self._restored(point)) is not None:
            return found
        return self.inner + self.reach(self.inner, point - self.inner) * (point - self.inner)

    def entered(self, point: Array) -> Array:
        """The point itself if it is inside, and else one near it that a search can well begin at."""
        return point if self.allows(point) else self.eased(self.nearest(point))

    def reach(self, point: Array, move: Array) -> float:
        """A share of `move` that ends inside: all of it, or as far as an edge."""
        if self.allows(point + move):
            return 1.0
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.allows(point + middle * move) else (low, middle)
        return low

    def eased(self, point: Array, room: Array | float = _ROOM) -> Array:
        """From a point inside, the nearest with this much room before each constraint, or with what there is."""
        normals, heights = self.seen_from(point)
        for halvings in range(_BISECTIONS):
            wanted = heights - room / 2**halvings
            if (wanted >= 0).all():
                break
            move = shortest_move(normals / -wanted.min(), wanted / -wanted.min())
            there = point + move
            is_met = (normals @ move <= wanted - 1e-3 * wanted.min()).all()
            # In a sharp corner, room lies far away.
            if is_met and np.abs(self.forms @ move).max() < 4 * np.max(room) and self.allows(there):
                return there
        return point

    def _restored(self, point: Array) -> Array | None:
        """By Newton's method, with the shortest steps."""
        for step in range(_MOST_STEPS):
            if self.allows(point):
                return point
            values, (normals, heights) = self.values(point), self.seen_from(point)
            round_off = 1e-15 * min(step + 1, 10) * np.abs(self.forms @ point).max()
            heights = heights - self.margins(values) / self.tangents(point)[1] - round_off
            unit = max(-heights.min(), 1e-100)
            with np.errstate(over="ignore"):
                move = unit * shortest_move(normals, np.clip(heights / unit, -1, 1e100))
            if not move.any():
                move = -1e-12 * normals[heights.argmin()]
            shares = np.append(0, 0.5 ** np.arange(_BISECTIONS))[:, None]
            slopes = np.abs(self.slopes(point + shares * move))
            steady = ((slopes / _MOST_CHANGE <= slopes[0]) & (slopes[0] / _MOST_CHANGE <= slopes)) | (
                slopes[0] == 0
            )
            if not (move.any() and (fitting := np.flatnonzero(steady[1:].all(axis=1))).size):
                return None
            point = point + shares[1 + fitting[0]] * move
        return None

    @cached_property
    def _spreads(self) -> Array:
        low, high = (self.marginal.to_user(np.full(self.marginal.size, side)) for side in (-1.0, 1.0))
        return np.abs(self.inequalities.matrix) @ (high - low)
