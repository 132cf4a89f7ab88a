"""The memory: a set of runs that can grow in any order and be scored again.

The runs form a tree, whose edges are the differences that the Jacobian is estimated from. A run hangs on the run that
it was displaced from, its *anchor*, which it knows by its id. A probe of length 1e-8 next to a step of length 1 keeps
its digits that way, which it would not as an offset from the current point.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.memory.products import blocks, gram

#: The anchor of a run that was not displaced from another, and the parent of the root.
NO_RUN = -1


@dataclass(frozen=True)
class Paths:
    """An (edges, edges) matrix, whose row i marks the edges between the root and the near end of edge i.

    Most edges are probes that lead to no other run. So only the columns of the `inner` ones are held, as `marks`.
    """

    inner: Indices
    marks: Array

    def __matmul__(self, rows: Array) -> Array:
        return self.marks @ rows[self.inner]


@dataclass(frozen=True)
class RunTree:
    """points: (n, d_u). residuals: (n, d_y). `parents` holds places in these arrays; the root is the current point."""

    ids: Indices
    anchors: Indices
    points: Array
    residuals: Array
    parents: Indices

    @classmethod
    def empty(cls, unknowns: int, observations: int) -> "RunTree":
        none = np.empty(0, dtype=np.int64)
        return cls(none, none, np.empty((0, unknowns)), np.empty((0, observations)), none)

    @classmethod
    def spanning(cls, ids: Indices, points: Array, residuals: Array) -> "RunTree":
        """Runs whose anchors are unknown, joined by the shortest edges (Prim's algorithm) and rooted at the best."""
        root = int(np.argmin(np.sum(residuals**2, axis=1) + np.sum(points**2, axis=1)))
        products = gram(points - points[root], np.ones(points.shape[1]))
        distances = np.diag(products)[:, None] + np.diag(products) - 2 * products
        parents, nearest, joined = np.full(ids.size, root), distances[root], np.arange(ids.size) == root
        for _ in range(ids.size - 1):
            joined[run := int(np.argmin(np.where(joined, np.inf, nearest)))] = True
            closer = ~joined & (distances[run] < nearest)
            parents[closer], nearest = run, np.where(closer, distances[run], nearest)
        parents[root] = NO_RUN
        return cls(ids, np.full(ids.size, NO_RUN), points, residuals, parents)

    def __len__(self) -> int:
        return self.ids.size

    @property
    def root(self) -> int:
        return int(np.argmin(self.parents))

    @property
    def centre(self) -> Array:
        """The current point, which is the prior's mean until a run has succeeded."""
        return self.points[self.root] if len(self) else np.zeros(self.points.shape[1])

    @property
    def centre_id(self) -> int:
        return int(self.ids[self.root]) if len(self) else NO_RUN

    @property
    def loss(self) -> float:
        return self.loss_of(self.root) if len(self) else np.inf

    @property
    def misfit(self) -> float:
        """The norm of the residual at the current point."""
        return float(np.linalg.norm(self.residuals[self.root])) if len(self) else 0.0

    def loss_of(self, place: int) -> float:
        return 0.5 * float(
            self.residuals[place] @ self.residuals[place] + self.points[place] @ self.points[place]
        )

    def find(self, run_id: int) -> int | None:
        places = np.flatnonzero(self.ids == run_id)
        return int(places[0]) if places.size else None

    def rooted_at(self, place: int) -> "RunTree":
        return replace(self, parents=_rerooted(self.parents, place))

    def only(self, place: int) -> "RunTree":
        return self.spanning(self.ids[[place]], self.points[[place]], self.residuals[[place]])

    def none(self) -> "RunTree":
        return self.empty(self.points.shape[1], self.residuals.shape[1])

    def without(self, unwanted: Mask) -> "RunTree":
        """Their children hang on their nearest ancestor that stays. The root always does."""
        kept, parents = ~unwanted | (self.parents < 0), self.parents
        while (orphans := (parents >= 0) & ~kept[parents]).any():
            parents = np.where(orphans, self.parents[parents], parents)
        parents = np.where(parents < 0, NO_RUN, (np.cumsum(kept) - 1)[parents])
        return RunTree(
            self.ids[kept], self.anchors[kept], self.points[kept], self.residuals[kept], parents[kept]
        )

    def extended(
        self, ids: Indices, anchors: Indices, points: Array, residuals: Array, root_id: int, capacity: int
    ) -> "RunTree":
        """These runs and the new ones, rooted at `root_id`, less the oldest leaves beyond `capacity`.

        A run whose anchor has failed or is still out hangs on a sibling, which lies just as near. An anchor that
        arrives late hangs on its first child.
        """
        every_id, every_anchor = np.append(self.ids, ids), np.append(self.anchors, anchors)
        links = np.append(self.parents, np.full(ids.size, self.root if len(self) else 0))
        for place in range(len(self), links.size):
            earlier_ids, earlier_anchors, anchor = every_id[:place], every_anchor[:place], every_anchor[place]
            siblings = (earlier_anchors == anchor) & (anchor != NO_RUN)
            for family in (earlier_anchors == every_id[place], earlier_ids == anchor, siblings):
                if family.any():
                    links[place] = np.argmax(family)
                    break
        if not len(self):
            links[0] = NO_RUN
        links = _rerooted(links, int(np.argmax(every_id == root_id)))
        kept = _survivors(links, capacity)
        return RunTree(
            every_id[kept],
            every_anchor[kept],
            _joined(self.points, points, kept),
            _joined(self.residuals, residuals, kept),
            np.where(links < 0, NO_RUN, (np.cumsum(kept) - 1)[links])[kept],
        )

    def edges(self) -> tuple[Indices, Indices]:
        """The far and the near end of each edge, as seen from the root."""
        far = np.flatnonzero(self.parents >= 0)
        return far, self.parents[far]

    def edge_names(self) -> Indices:
        """A number for each edge that lasts as the tree changes. Its sign tells which way the edge points."""
        far, near = (self.ids[end] for end in self.edges())
        return np.sign(far - near) * ((np.maximum(far, near) << 31) + np.minimum(far, near))

    def directions(self) -> Array:
        """(edges, d_u): the change of the point along each edge."""
        far, near = self.edges()
        directions = np.empty((far.size, self.points.shape[1]))
        for row, tip, base in zip(directions, far, near, strict=True):
            np.subtract(self.points[tip], self.points[base], out=row)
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

    def paths(self) -> Paths:
        far, above = self.edges()
        inner = np.flatnonzero(np.bincount(above, minlength=len(self))[far])
        marks, rows = np.zeros((far.size, inner.size)), np.arange(far.size)
        while (below_root := self.parents[above] >= 0).any():
            rows, above = rows[below_root], above[below_root]
            marks[rows, np.searchsorted(far[inner], above)] = 1
            above = self.parents[above]
        return Paths(inner, marks)

    def sharing(self) -> Array:
        """(edges, edges): the covariance of the responses if every run had independent unit noise."""
        far, near = self.edges()
        same = np.equal.outer
        return np.eye(far.size) + same(near, near) - same(far, near) - same(near, far)


def _rerooted(parents: Indices, root: int) -> Indices:
    parents = parents.copy()
    below = -1
    while root >= 0:
        parents[root], below, root = below, root, int(parents[root])
    return parents


def _survivors(parents: Indices, capacity: int) -> Mask:
    kept = np.ones(parents.size, dtype=bool)
    children = np.bincount(parents[parents >= 0], minlength=parents.size)
    for _ in range(parents.size - capacity):
        oldest = np.argmax(kept & (children == 0) & (parents >= 0))
        kept[oldest] = False
        children[parents[oldest]] -= 1
    return kept


def _joined(old: Array, new: Array, kept: Mask) -> Array:
    rows = [*old, *new]
    return np.array([rows[index] for index in np.flatnonzero(kept)])
