"""Samples of a standard normal distribution that is cut by flat faces, however little of it is left."""

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.algebra import pseudo_inverse
from deki_dist.problem.priors.polyhedra import shortest_move

SWEEPS = 24


def cut_normals(normals: Array, heights: Array, count: int, rng: np.random.Generator) -> Array:
    """(count, dimensions) with normals · x ≤ heights, each from its own Gibbs sampler. The normals have length 1.

    A sweep goes along orthogonal axes that begin with the faces which cut most, and then along the edges between
    those faces, which lead out of a sharp corner.
    """
    order = np.argsort(heights, kind="stable")
    axes = np.linalg.qr(normals[order].T)[0]
    normals = normals @ axes
    edges = pseudo_inverse(normals[order[: axes.shape[1]]], 1e-8).T
    ways = np.vstack([np.eye(axes.shape[1]), edges / np.linalg.norm(edges, axis=1, keepdims=True)])
    points = np.tile(shortest_move(normals, heights), (count, 1))
    for _ in range(SWEEPS):
        room = heights - points @ normals.T
        for way, rates in zip(ways, ways @ normals.T, strict=True):
            ahead, back = (
                np.min(np.maximum(room[:, rows], 0) / np.abs(rates[rows]), axis=1, initial=np.inf)
                for rows in (rates > 1e-12, rates < -1e-12)
            )
            here = points @ way
            moves = (_between(here - back, here + ahead, rng) - here)[:, None]
            points, room = points + moves * way, room - moves * rates
    free = rng.standard_normal((count, len(axes)))
    return free + (points - free @ axes) @ axes.T


def _between(low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Standard normals within limits. Logarithms in the lower tail keep the digits of those that are far out."""
    from scipy.special import log_ndtr, ndtri_exp

    sides = np.where(low > -high, -1, 1)
    least, most = np.sort([log_ndtr(sides * low), log_ndtr(sides * high)], axis=0)
    shares = rng.uniform(1e-12, 1, low.size)
    return np.clip(sides * ndtri_exp(most + np.log(shares + (1 - shares) * np.exp(least - most))), low, high)
