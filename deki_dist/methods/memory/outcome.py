"""A batch's answers, read in the light of what each query was for."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array
from deki_dist.methods.memory.runs import Indices
from deki_dist.methods.memory.state import CENTRE, MemoryState, Role
from deki_dist.methods.method import Batch

#: A larger residual counts as a failed run, which keeps every product of the model finite.
_LARGEST_RESIDUAL = 1e60


class Outcome:
    """`before` is the state that asked for the batch. A failed run has an infinite loss."""

    def __init__(self, before: MemoryState, batch: Batch) -> None:
        count = len(batch.queries)
        self.before, self.queries, self.residuals = before, batch.queries, batch.residuals
        self.roles, self.anchors, self.notes = (
            before.roles[:count],
            before.anchors[:count],
            before.notes[:count],
        )
        self.succeeded = np.array([np.abs(row).max() < _LARGEST_RESIDUAL for row in batch.residuals])
        self.losses = np.array([batch.loss(row) if ok else np.inf for row, ok in enumerate(self.succeeded)])

    def rows(self, role: Role) -> Indices:
        return np.flatnonzero(self.roles == role)

    def sane(self) -> NDArray[np.bool_]:
        """The runs that did not blow up. The others say nothing about the neighbourhood of the current point."""
        before = self.before
        return self.losses < 1e6 * (before.loss + before.error**2) + 1

    def silent(self) -> NDArray[np.bool_]:
        """The probes that changed no output at all."""
        before = self.before
        centre = before.residuals[before.runs.root]
        same = [
            np.array_equal(residual, centre if anchor == CENTRE else self.residuals[anchor])
            for residual, anchor in zip(self.residuals, self.anchors, strict=True)
        ]
        return np.array(same) & (self.roles != Role.TRIAL)

    def moves(self, rows: NDArray[np.bool_]) -> Array:
        """How these queries are displaced from their anchors."""
        anchors = self.anchors[rows]
        return self.queries[rows] - np.where(
            (anchors == CENTRE)[:, None], self.before.centre, self.queries[anchors]
        )

    def winner(self, kept: NDArray[np.bool_]) -> int | None:
        """The kept row that becomes the current point, if any does.

        That is the one of least loss, unless the simulator's noise blurs losses. Then the least is mostly the
        luckiest. So a probe must win clearly, and a trial, which has the model behind it, need only beat what a
        repeat of the current point would be expected to give.
        """
        before = self.before
        scores, bar = np.where(kept, self.losses, np.inf), before.loss
        # A misfit of exactly 0 has no noise in it. What was measured is the kink of a one-sided observation.
        if before.misfit > 0 and before.noise > max(0.01 * before.misfit, 3 * before.rounding):
            scores += np.where(self.roles == Role.TRIAL, 0, 4 * before.loss_error)
            bar = max(bar, before.expected_loss)
        best = int(np.argmin(scores))
        return best if scores[best] < bar else None

    def remembered(self, state: MemoryState, kept: NDArray[np.bool_], winner: int | None) -> MemoryState:
        """`state` with the kept rows in its memory, and the winner as its current point."""
        if not kept.any():
            return state
        runs = state.runs
        places = len(runs.points) + np.cumsum(kept) - 1
        root = runs.root if winner is None else int(places[winner])
        centre = runs.root if len(runs.points) else 0
        parents = np.where((self.anchors != CENTRE) & kept[self.anchors], places[self.anchors], centre)[kept]
        if not len(runs.points):
            parents[0] = -1
        runs = runs.extended(self.queries[kept], self.residuals[kept], parents, root, state.capacity)
        return replace(state, points=runs.points, residuals=runs.residuals, parents=runs.parents)
