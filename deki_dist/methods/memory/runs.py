"""The remembered runs, as a tree whose edges are the differences that the Jacobian is estimated from.

Each run hangs on the run that it was displaced from. A probe of length 1e-8 next to a step of length 1 keeps
its digits that way, which it would not as an offset from the current point.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array

Indices = NDArray[np.int64]

#: Wide matrices are worked through in blocks of about this many entries, so that no copy of them is made.
BLOCK = 2**20


@dataclass(frozen=True)
class Runs:
    """points: (n, d_u). residuals: (n, d_y). parents: (n,), with −1 for the root, the current point."""

    points: Array
    residuals: Array
    parents: Indices

    @property
    def root(self) -> int:
        return int(np.argmin(self.parents))

    def loss(self, run: int) -> float:
        return 0.5 * float(self.residuals[run] @ self.residuals[run] + self.points[run] @ self.points[run])

    def extended(self, points: Array, residuals: Array, parents: Indices, root: int, capacity: int) -> "Runs":
        """These runs and the new ones, rooted at `root`, less the oldest leaves beyond `capacity`."""
        links = _rerooted(np.concatenate([self.parents, parents]), root)
        kept = _survivors(links, capacity)
        renumbered = np.cumsum(kept) - 1
        return Runs(
            _joined(self.points, points, kept),
            _joined(self.residuals, residuals, kept),
            np.where(links < 0, -1, renumbered[links])[kept],
        )

    def edges(self) -> tuple[Indices, Indices]:
        """The far and the near end of each edge, as seen from the root."""
        far = np.flatnonzero(self.parents >= 0)
        return far, self.parents[far]

    def directions(self) -> Array:
        """(edges, d_u): the change of the point along each edge."""
        far, near = self.edges()
        directions = np.empty((far.size, self.points.shape[1]))
        for block in blocks(self.points):
            directions[:, block] = self.points[far, block] - self.points[near, block]
        return directions

    def responses(self) -> tuple[Array, Array]:
        """The change of the residual along each edge, (edges, m), and the residual at the root, (m,).

        Many observations are rotated into the m ≤ n dimensions that these vectors span, which keeps every
        inner product.
        """
        far, near = self.edges()
        reduced = np.empty((far.size + 1, 0))
        for block in blocks(self.residuals):
            part = self.residuals[:, block]
            reduced = np.hstack([reduced, np.vstack([part[far] - part[near], part[self.root]])])
            if reduced.shape[1] > len(reduced):
                reduced = np.transpose(np.linalg.qr(reduced.T, mode="r"))
        return reduced[:-1], reduced[-1]

    def paths(self) -> Array:
        """(edges, edges): row i marks the edges between the root and the near end of edge i."""
        far, above = self.edges()
        edge_of = np.cumsum(self.parents >= 0) - 1
        paths = np.zeros((far.size, far.size))
        rows = np.arange(far.size)
        while (inner := self.parents[above] >= 0).any():
            rows, above = rows[inner], above[inner]
            paths[rows, edge_of[above]] = 1
            above = self.parents[above]
        return paths

    def sharing(self) -> Array:
        """(edges, edges): the covariance of the responses if every run had independent unit noise."""
        far, near = self.edges()
        same = np.equal.outer
        return np.eye(far.size) + same(near, near) - same(far, near) - same(near, far)


def blocks(matrix: Array) -> Iterator[slice]:
    """Slices that cut the matrix's columns into blocks of a modest size."""
    width = max(BLOCK // max(len(matrix), 1), 2 * len(matrix))
    return (slice(first, first + width) for first in range(0, matrix.shape[1], width))


def gram(rows: Array, weights: Array) -> Array:
    """rows · diag(weights) · rowsᵀ, for weights of zero or above."""
    product = np.zeros((len(rows), len(rows)))
    for block in blocks(rows):
        part = rows[:, block] * np.sqrt(weights[block])
        product += part @ part.T
    return product


def orthonormal(products: Array) -> Array:
    """From the inner products of some vectors, the combinations that are an orthonormal basis of their span."""
    norms = np.sqrt(np.diag(products))
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    values, vectors = np.linalg.eigh(products * scale * scale[:, None])
    kept = values > 1e-9
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


def _rerooted(parents: Indices, root: int) -> Indices:
    parents = parents.copy()
    below = -1
    while root >= 0:
        parents[root], below, root = below, root, int(parents[root])
    return parents


def _survivors(parents: Indices, capacity: int) -> NDArray[np.bool_]:
    kept = np.ones(parents.size, dtype=bool)
    children = np.bincount(parents[parents >= 0], minlength=parents.size)
    for _ in range(parents.size - capacity):
        oldest = np.argmax(kept & (children == 0) & (parents >= 0))
        kept[oldest] = False
        children[parents[oldest]] -= 1
    return kept


def _joined(old: Array, new: Array, kept: NDArray[np.bool_]) -> Array:
    rows = [*old, *new]
    return np.array([rows[index] for index in np.flatnonzero(kept)])
