"""Whether slopes that hold at the estimate also describe the posterior: by whole draws, and by the limits.

Short probes cannot see a threshold, a bend or a coarse step in an output that lies beyond them.
"""

from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.explaining import STANDARD_ERRORS
from deki_dist.methods.explaining.slopes import Slopes
from deki_dist.methods.memory.box import Box
from deki_dist.methods.method import stream
from deki_dist.methods.ranging.design import root_of

#: So many samples, which are not run, show what the limits cut off. They take at most so many numbers.
_FEWEST, _MOST, _MOST_NUMBERS = 48, 2000, 2**22


@dataclass(frozen=True)
class Departure:
    """How far each value lay from its line in whole draws, and how far it may. NaN if a draw lacked it."""

    found: Array
    allowed: Array


class Spread:
    """The linearised prior and posterior, within the span of the measured directions."""

    def __init__(self, measured: Slopes, fitted: int) -> None:
        self._measured, self._fitted = measured, fitted
        self._scaled = measured.weights[:, None] * measured.slopes
        self._root = root_of(self._scaled[:, :fitted])

    def _along(self, root: Array, pairs: int) -> Array:
        """Samples along the directions, in opposite pairs."""
        half = stream(0, 0, purpose=0xE6).standard_normal((pairs, len(root))) @ root * self._measured.weights
        return np.stack([half, -half], axis=1).reshape(2 * pairs, -1)

    def draws(self, count: int) -> Array:
        """Moves from the estimate to posterior draws."""
        return self._along(self._root, count // 2) @ self._measured.directions

    def departure(self, moves: Array, changes: Array) -> Departure:
        """What a refit of the residuals' own departure would undo does not count, as on a curved ridge."""
        measured, fitted = self._measured, self._fitted
        along, half = moves @ measured.directions.T, self._root @ self._scaled
        missed = changes - along @ measured.slopes
        missed -= (missed[:, :fitted] @ half[:, :fitted].T) @ half
        unsure = STANDARD_ERRORS**2 * np.mean(along**2, axis=0) @ measured.errors**2
        return Departure(np.sqrt(np.mean(missed**2, axis=0)), np.sqrt(np.sum(half**2, axis=0) + unsure))

    def cut(self, box: Box, point: Array, values: Indices) -> Array:
        """The greater factor by which the limits narrow each of these values: in the prior, or the posterior."""
        factors, measured = np.ones(values.size), self._measured
        if not (box.bounded or box.faces or box.region):
            return factors
        slopes = measured.slopes[:, values]
        pairs = int(np.clip(_MOST_NUMBERS // point.size, _FEWEST, _MOST)) // 2
        for centre, root in ((0 * point, np.eye(len(self._root))), (point, self._root)):
            along = self._along(root, pairs)
            points = centre + along @ measured.directions
            if len(kept := along[box.allows(points)]) < _FEWEST:
                along = along[:_FEWEST]
                kept = along + self._ways_in(box, points[:_FEWEST], root)
            before, after = (np.std(each @ slopes, axis=0) for each in (along, kept))
            factors = np.fmax(factors, before / np.maximum(after, 1e-9 * before + 1e-300))
        return factors

    def _ways_in(self, box: Box, points: Array, root: Array) -> Array:
        """Along the directions, the likeliest move that takes each point as far in as the shortest one does."""
        shortest, root = (
            np.array([box.nearest(each) for each in points]) - points,
            root * self._measured.weights,
        )
        pulls = shortest @ self._measured.directions.T @ root.T
        sizes = np.sum(shortest**2, axis=1) / np.maximum(np.sum(pulls**2, axis=1), 1e-300)
        return sizes[:, None] * pulls @ root
