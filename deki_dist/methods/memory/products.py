"""Inner products of the memory's directions, which are most of a step's work when there are many unknowns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices

#: Wide matrices are worked through in blocks of about this many entries, so that no copy of them is made.
BLOCK = 2**20
#: A vector counts as dependent on others if less than this share of its squared length is its own.
_INDEPENDENT = 1e-9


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
    kept = values > _INDEPENDENT
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


@dataclass(frozen=True)
class Products:
    """S diag(w) Sᵀ for several weights w, kept so that the next step need only multiply its new directions.

    `edges` names the rows of S, as `RunTree.edge_names` does. `matrices` is (weights, edges, edges).
    """

    edges: Indices
    matrices: Array

    @classmethod
    def of(cls, edges: Indices, directions: Array, weights: list[Array]) -> "Products":
        return cls(edges, np.array([gram(directions, each) for each in weights]))

    def updated(self, edges: Indices, directions: Array, weights: list[Array]) -> "Products":
        """The products of other directions under the same weights. An edge that was turned round changes sign."""
        places = {abs(name): place for place, name in enumerate(self.edges.tolist())}
        was = np.array([places.get(abs(name), -1) for name in edges.tolist()])
        old, new = np.flatnonzero(was >= 0), np.flatnonzero(was < 0)
        signs = np.sign(edges[old]) * np.sign(self.edges[was[old]])
        matrices = np.empty((len(weights), edges.size, edges.size))
        matrices[:, old[:, None], old] = self.matrices[:, was[old, None], was[old]] * signs * signs[:, None]
        fresh = np.zeros((len(weights) * new.size, edges.size))
        for block in blocks(directions):
            part = directions[:, block]
            fresh += np.vstack([part[new] * each[block] for each in weights]) @ part.T
        matrices[:, new] = fresh.reshape(len(weights), new.size, edges.size)
        matrices[:, :, new] = matrices[:, new].transpose(0, 2, 1)
        return Products(edges, matrices)
