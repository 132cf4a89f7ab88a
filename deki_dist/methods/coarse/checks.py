"""Probes of the real simulator. They teach the correction, and they alone can say that the fit has converged.

Their directions s are drawn from N(0, H⁻¹), as in `memory/convergence.py`. Half of the mean square of the real loss's
slope along them is the gain that is left, whatever the coarse model says. The error with which the Jacobian foretold
them is in posterior standard deviations, so it tells whether that Jacobian gives true error bars.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.algebra import svd
from deki_dist.methods.coarse.pairs import places_of
from deki_dist.methods.memory.convergence import CHECKS
from deki_dist.methods.memory.run_tree import NO_RUN, RunTree

#: The most squared error of the slopes along any one direction of the posterior. Its sd is then right to about 30%.
TRUE_ENOUGH = 0.1


@dataclass(frozen=True, kw_only=True)
class Checks:
    """The probes around one run. Each has its length as a share of a draw, and two errors over that length."""

    anchor: int = NO_RUN
    ids: tuple[int, ...] = ()
    lengths: tuple[float, ...] = ()
    errors: tuple[Array, ...] = ()  # of the correction
    misses: tuple[Array, ...] = ()  # of the whole corrected Jacobian
    is_weighed: bool = False  # whether their `parts` have been noted

    def including(self, anchor: int, run_id: int, length: float, error: Array, miss: Array) -> "Checks":
        known = self if anchor == self.anchor else Checks(anchor=anchor)
        kept = slice(1 - 4 * CHECKS, None)
        return replace(
            known,
            is_weighed=False,
            ids=(*known.ids[kept], run_id),
            lengths=(*known.lengths[kept], length),
            errors=(*known.errors[kept], error / length),
            misses=(*known.misses[kept], miss / length),
        )

    def gain(self, runs: RunTree) -> float:
        """The fall of the loss that is left from the anchor. It is infinite while there are too few probes."""
        ids = np.array([self.anchor, *self.ids])
        if len(self.ids) < min(CHECKS, runs.points.shape[1]) * 3 / 4 or not np.isin(ids, runs.ids).all():
            return np.inf
        return float(np.mean(self._slopes(runs)[0] ** 2)) / 2

    def parts(self, runs: RunTree) -> tuple[float, float]:
        """Of a finite `gain`: what the coarse search has left undone, and what the correction's errors hide.

        Slopes that are far off also stiffen the loss, so that less is gained than their gradient suggests.
        """
        whole, hidden = self._slopes(runs)
        return float(np.mean((whole - hidden) ** 2)) / 2, float(np.mean(hidden**2)) / 2 / (1 + self.mismatch)

    def _slopes(self, runs: RunTree) -> tuple[Array, Array]:
        """The loss's along each probe, and the part of it that the correction did not foretell."""
        rows = places_of(np.array([self.anchor, *self.ids]), runs.ids)
        both = np.hstack([runs.residuals[rows], runs.points[rows]])
        return (both[1:] - both[0]) @ both[0] / self.lengths, np.array(self.errors) @ runs.residuals[rows[0]]

    def hold_for(self, runs: RunTree, tolerance: float) -> bool:
        """Whether they were made near enough to the best run."""
        return (place := runs.find(self.anchor)) is not None and runs.loss_of(place) <= runs.loss + tolerance

    @property
    def mismatch(self) -> float:
        """Of the corrected Jacobian, to be set against `TRUE_ENOUGH`."""
        return _largest_square(np.array(self.misses))

    @property
    def coarse_mismatch(self) -> float:
        """The part that comes from a coarse Jacobian that is out of date."""
        return _largest_square(np.subtract(self.misses, self.errors))


def _largest_square(errors: Array) -> float:
    """Their mean square along the direction where it is largest. Few probes overstate it."""
    return float(svd(errors)[1][0]) ** 2 / len(errors) if len(errors) else np.inf
