"""An estimate of the Jacobian that can be read for any output of the simulator, fitted or not.

The estimate is linear in the differences Y between pairs of runs: J = (`whitener` Y)ᵀ `basis`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.algebra import svd

#: So many of the latest pairs are each left out in turn, and must be foretold to within this share.
_LATEST, _CONFIRMED = 8, 0.1


@dataclass(frozen=True, kw_only=True)
class Linearisation:
    point: Array
    far: Indices  # the ids of each pair's runs
    near: Indices
    whitener: Array  # (pairs, pairs)
    basis: Array  # (pairs, d_u)
    unexplored: float  # what the directions that no run has probed add to basis · basisᵀ, as a multiple of I
    explored: float  # the share of the dimensions that runs have probed
    error: float  # the norm of the simulator's own error in one run's residual

    def change(self, values: Mapping[int, Array], move: Array) -> Array:
        """J · move. `values` gives each run's outputs or residuals, by its id."""
        return (self.basis @ move) @ self.whitener @ self._differences(values)

    def response(self, values: Mapping[int, Array]) -> tuple[Array, Array]:
        """R and p with RᵀR = J Jᵀ and Rᵀp = J · point, including what unexplored directions are expected to add."""
        turn, lengths = self._spectrum
        return (lengths[:, None] * turn @ self.whitener) @ self._differences(values), turn @ (
            self.basis @ self.point
        ) / lengths

    def jacobian(self, values: Mapping[int, Array]) -> tuple[Array, Array]:
        """Orthonormal directions (k, d_u), and the change of the values along each, (k, values)."""
        directions, mix = np.linalg.qr(self.basis.T)
        return directions.T, (mix @ self.whitener) @ self._differences(values)

    def confirmed(self, values: Mapping[int, Array]) -> Mask:
        """For each of the values, whether the other runs foretell its changes in the latest ones."""
        latest = np.argsort(np.maximum(self.far, self.near))[-_LATEST:]
        differences, columns = self._differences(values), self.whitener[:, latest]
        with np.errstate(invalid="ignore", over="ignore"):
            errors = (columns.T @ self.whitener) @ differences / np.sum(columns**2, axis=0)[:, None]
            sizes = np.abs(differences[latest]) + 1e-9 * np.abs(differences).max(axis=0)
            return np.asarray(np.sum(errors**2, axis=0) <= _CONFIRMED**2 * np.sum(sizes**2, axis=0))

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        turn, lengths, _ = svd(np.transpose(np.linalg.qr(self.basis.T, mode="r")))
        return turn.T, np.sqrt(lengths**2 + self.unexplored + 1e-200)

    def _differences(self, values: Mapping[int, Array]) -> Array:
        pairs = zip(self.far.tolist(), self.near.tolist(), strict=True)
        return np.array([values[far] - values[near] for far, near in pairs])
