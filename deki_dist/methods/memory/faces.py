"""Limits on linear combinations of the coordinates, which is what the bounds of correlated parameters are."""

from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Mask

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


def shortest_move(normals: Array, heights: Array) -> Array:
    """The shortest x with normals · x ≤ heights, by Lawson and Hanson's reduction to non-negative least squares.

    Only the limits that have been found to matter take part. Where there is no such x, this is the last attempt.
    """
    from scipy.optimize import nnls

    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-150)
    if heights.size == 1:
        return normals[0] * min(heights[0], 0) / lengths[0] ** 2
    move, taken = np.zeros(normals.shape[1]), np.zeros(heights.size, dtype=bool)
    while (broken := (normals @ move > heights + _ON_FACE / 10) & ~taken).any():
        taken |= broken
        distances = heights[taken] / lengths[taken]
        unit = -distances.min()
        system = -np.vstack([normals[taken].T / lengths[taken], distances / unit])
        target = np.append(np.zeros(move.size), 1)
        try:
            rest = system @ nnls(system, target, maxiter=30 * system.shape[1])[0] - target
        except RuntimeError:
            break
        if not rest[-1] < 0:
            break
        move = -unit * rest[:-1] / rest[-1]
    return move
