"""Where among correlated parameters an output is sensitive.

A head in a well responds most to the cells around that well, and that is also where a coarse grid gets its slopes
wrong. On a field's axes, which are waves across the whole grid, this cannot be seen. So the slopes are turned back into
the parameters' own coordinates, and their squares are averaged over each parameter's nearest neighbours. The prior's
correlation says which those are, so no grid needs to be known.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.products import blocks

#: On a square grid, these reach two cells in each direction.
_NEIGHBOURS = 21


@dataclass(frozen=True)
class Locality:
    """`loadings` is (d_u, parameters): how far each axis moves each parameter, in units of its prior sd."""

    loadings: Array

    def spread(self, jacobian: Array) -> Array:
        """From (outputs, d_u) slopes to the mean square slope around each parameter, (outputs, parameters)."""
        # The axes are close to the principal ones, so the transpose serves as the inverse.
        own = (jacobian / self._squares) @ self.loadings
        return np.asarray(self._averaging @ (own**2).T).T

    @cached_property
    def _squares(self) -> Array:
        squares = np.einsum("ij,ij->i", self.loadings, self.loadings)
        return squares + 1e-6 * squares.max()

    @cached_property
    def _averaging(self) -> Any:
        """Weights that fall smoothly to 0 at the last neighbour, so that ties between correlations do not matter."""
        from scipy.sparse import csr_array, vstack

        parts, last = [], min(_NEIGHBOURS, self.loadings.shape[1] - 1)
        for block in blocks(self.loadings):
            correlations = np.abs(self.loadings[:, block].T @ self.loadings)
            edge = -np.partition(-correlations, last, axis=1)[:, [last]]
            weights = np.maximum(correlations - edge - 1e-9, 0)
            parts.append(csr_array(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)))
        return vstack(parts, format="csr")
