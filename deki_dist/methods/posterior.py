"""A Gaussian posterior in whitened coordinates that differs from the prior in a few directions."""

from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.algebra import svd


@dataclass(frozen=True)
class Posterior:
    """N(mean, I − Vᵀ diag(1 − variances) V), where the rows of V = `directions` (k, d_u) are orthonormal.

    `explored` is the share of the d_u dimensions that runs have probed.
    """

    mean: Array
    directions: Array
    variances: Array
    explored: float

    @classmethod
    def of_slopes(cls, mean: Array, directions: Array, slopes: Array, *, explored: float) -> "Posterior":
        """`slopes` is the residual's change along each of the orthonormal `directions`."""
        turn, values, _ = svd(slopes)
        return cls(mean, turn.T @ directions, 1 / (1 + values**2), explored)

    def sd(self) -> Array:
        """Each coordinate's standard deviation, (d_u,)."""
        outside = 1 - np.einsum("kj,kj->j", self.directions, self.directions)
        left = np.einsum("k,kj,kj->j", self.variances, self.directions, self.directions)
        return np.sqrt(np.where(outside > 1e-13, outside, 0) + left)  # round-off would swamp a tiny variance

    def transform(self, normals: Array) -> Array:
        """Turn (n, d_u) draws from N(0, I) into draws from the posterior."""
        shrink = (normals @ self.directions.T) * (1 - np.sqrt(self.variances))
        return self.mean + normals - shrink @ self.directions
