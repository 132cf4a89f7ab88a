"""Runs of both models at the same points. The coarse run of a pair is its *twin*.

Each model counts its own queries. Outside the method, a real one's id is twice its number, and a coarse one's is odd.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.memory.queries import Queries
from deki_dist.methods.memory.run_tree import RunTree


def outer_ids(numbers: Indices, *, coarse: bool) -> Indices:
    return 2 * numbers + coarse


def places_of(wanted: Indices, among: Indices) -> Indices:
    """Where each of the `wanted` ids is, all of which are `among` the others."""
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]


@dataclass(frozen=True)
class CoarseRuns:
    """The coarse model's own residuals, with no correction."""

    ids: Indices
    residuals: Array

    def of(self, ids: Indices) -> Array:
        return self.residuals[places_of(ids, self.ids)]

    def extended(self, ids: Indices, residuals: Array) -> "CoarseRuns":
        return CoarseRuns(np.append(self.ids, ids), np.vstack([self.residuals, residuals]))

    def only(self, ids: Indices) -> "CoarseRuns":
        kept = np.isin(self.ids, ids)
        return self if kept.all() else CoarseRuns(self.ids[kept], self.residuals[kept])


@dataclass(frozen=True)
class Errands:
    """Queries for the real simulator, with the id of each one's twin, and the change that is foretold for a probe."""

    queries: Queries
    twins: Indices
    foretold: Array

    @classmethod
    def none(cls, like: RunTree) -> "Errands":
        return cls(Queries.none(like.points.shape[1]), np.empty(0, dtype=np.int64), like.residuals[:0].copy())

    def __len__(self) -> int:
        return self.twins.size

    def __getitem__(self, rows: Indices | Mask | slice) -> "Errands":
        return Errands(self.queries[rows], self.twins[rows], self.foretold[rows])

    def __add__(self, other: "Errands") -> "Errands":
        return Errands(
            self.queries + other.queries,
            np.append(self.twins, other.twins),
            np.vstack([self.foretold, other.foretold]),
        )


@dataclass(frozen=True)
class Pairs:
    """The real runs, rooted at the best, and the id of each one's twin."""

    runs: RunTree
    twins: Indices

    def __len__(self) -> int:
        return self.twins.size

    def differences(self, coarse: CoarseRuns) -> Array:
        """(pairs, d_y): the real residuals less the coarse ones."""
        return self.runs.residuals - coarse.of(self.twins)

    def extended(self, new: Errands, residuals: Array, capacity: int) -> "Pairs":
        if not len(new):
            return self
        asked, runs = new.queries, self.runs
        losses = (np.sum(residuals**2, axis=1) + np.sum(asked.points**2, axis=1)) / 2
        root = int(asked.ids[np.argmin(losses)]) if losses.min() < runs.loss else runs.centre_id
        after = runs.extended(asked.ids, asked.anchors, asked.points, residuals, root, capacity)
        twins = np.append(self.twins, new.twins)[places_of(after.ids, np.append(runs.ids, asked.ids))]
        return Pairs(after, twins)

    def with_residuals(self, residuals: Array) -> "Pairs":
        return replace(self, runs=replace(self.runs, residuals=residuals))
