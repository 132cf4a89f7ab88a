"""The shortest way into a region with flat faces."""

import numpy as np

from deki_dist.arrays import Array

#: A limit is broken once it is exceeded by this much.
_TOLERANCE = 1e-10


def shortest_move(normals: Array, heights: Array) -> Array:
    """The shortest x with normals · x ≤ heights, by Lawson and Hanson's reduction to non-negative least squares.

    Only the limits that have been found to matter take part. Where there is no such x, this is the last attempt.
    """
    from scipy.optimize import nnls

    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-150)
    if heights.size == 1:
        return normals[0] * min(heights[0], 0) / lengths[0] ** 2
    move, taken = np.zeros(normals.shape[1]), np.zeros(heights.size, dtype=bool)
    while (broken := (normals @ move > heights + _TOLERANCE) & ~taken).any():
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
