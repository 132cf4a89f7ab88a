"""A Gaussian random field on the unit square, in its truncated Karhunen-Loève basis.

The squared-exponential kernel is separable, so two small eigenproblems give every mode. They are solved at
the centres of 32 × 32 cells, which gives the dimensions in the paper's table, and extended to other grids by
Nyström's formula, so that a coefficient means the same on every mesh.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

GRID = 32


@dataclass(frozen=True)
class KarhunenLoeve:
    """The leading modes that leave out at most `tolerance` of the variance; 0 keeps all 1,024."""

    length_x: float
    length_y: float
    sd: float = 0.1
    mean: float = 0.0
    tolerance: float = 1e-3

    @cached_property
    def _kept(self) -> NDArray[np.intp]:
        """Flat indices into the (y, x) table of modes, by falling variance."""
        variances = np.outer(_eigenpairs(self.length_y)[0], _eigenpairs(self.length_x)[0]).ravel()
        order = np.argsort(-variances, kind="stable")
        tails = np.cumsum(variances[order][::-1])[::-1]
        return order[tails > self.tolerance * tails[0]] if self.tolerance else order

    @property
    def size(self) -> int:
        return self._kept.size

    def __call__(self, coefficients: Array, cells: int = GRID) -> Array:
        """The field at the centres of cells × cells squares, indexed [y, x], for N(0, I) coefficients."""
        table = np.zeros((GRID, GRID))
        table.flat[self._kept] = coefficients
        return self.mean + self.sd * _modes(self.length_y, cells) @ table @ _modes(self.length_x, cells).T


def _kernel(length: float, cells: int) -> Array:
    here, there = ((np.arange(n) + 0.5) / n for n in (cells, GRID))
    return np.exp(-0.5 * ((here[:, None] - there) / length) ** 2)


@lru_cache
def _eigenpairs(length: float) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(_kernel(length, GRID))
    # LAPACK leaves each vector's sign open; fix it so that every machine builds the same field.
    return np.maximum(values[::-1], 0), (vectors * np.copysign(1, vectors[0]))[:, ::-1]


@lru_cache
def _modes(length: float, cells: int) -> Array:
    """(cells, GRID): the one-dimensional modes, each scaled by the root of its eigenvalue."""
    values, vectors = _eigenpairs(length)
    if cells == GRID:
        return vectors * np.sqrt(values)
    resolved = values > 1e-13 * values[0]
    return _kernel(length, cells) @ vectors * resolved / np.sqrt(np.where(resolved, values, 1))
