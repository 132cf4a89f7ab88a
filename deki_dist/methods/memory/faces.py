"""Limits on linear combinations of the coordinates, which is what the bounds of correlated parameters are."""

from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.problem.priors.polyhedra import shortest_move

#: A point this little beyond a face is on it, to within the rounding of the step that led there.
_ON_FACE = 1e-9


@dataclass(frozen=True)
class Faces:
    """Allows the points u with lower ≤ matrix · u ≤ upper. The matrix is square and has an inverse."""

    matrix: Array
    lower: Array
    upper: Array

    def allows(self, points: Array) -> Mask:
        heights = points @ self.matrix.T
        return np.asarray(
            ((self.lower - _ON_FACE <= heights) & (heights <= self.upper + _ON_FACE)).all(axis=-1)
        )

    def seen_from(self, point: Array) -> tuple[Array, Array]:
        """The normals and heights with normals · move ≤ heights."""
        here = self.matrix @ point
        return np.vstack([self.matrix, -self.matrix]), np.concatenate([self.upper - here, here - self.lower])

    def touched(self, point: Array) -> Array:
        """The normals of the faces that a point lies on."""
        here = self.matrix @ point
        return self.matrix[np.minimum(self.upper - here, here - self.lower) <= _ON_FACE]

    def nearest(self, point: Array) -> Array:
        return point if self.allows(point) else point + shortest_move(*self.seen_from(point))
