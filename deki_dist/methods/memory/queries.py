"""The queries that are out, what each is for, and their answers."""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.memory.box import Box
from deki_dist.methods.memory.run_tree import NO_RUN, RunTree
from deki_dist.methods.memory.surrogate import ROUND_OFF
from deki_dist.methods.method import Batch

#: A larger residual counts as a failed run, which keeps every product of the model finite.
_LARGEST_RESIDUAL = 1e60
#: A run whose loss is this many times the current one has blown up, and says nothing about the current point.
BLOW_UP = 1e6
#: Where the inner point of a line lies. A simple fraction could fall in step with a grid of rounded values.
INNER_SHARE = 0.382


class Role(IntEnum):
    """What a query is for, and what its note holds."""

    TRIAL = 0  # a candidate for the current point; the gain that the model expects
    PROBE = 1  # a short move that measures the Jacobian; during the survey, its rung
    OUTER = 2  # a probe that is checked for straightness; its rung
    INNER = 3  # a point part of the way to an outer probe; that probe's id
    CHECK = 4  # a probe that tests for convergence; its length, as a share of a draw from the posterior
    CUT = 5  # a point of a bisection; its share of the way through the bracket
    TILT = 6  # a point on a wall that tests how the wall is tilted
    PUSH = 7  # a point just beyond a wall that tests whether it is there
    SIDESTEP = 8  # a point just behind a wall and off to one side, which tests the estimated tilt


_PROBES = (Role.PROBE, Role.OUTER, Role.INNER, Role.CHECK)


@dataclass(frozen=True)
class Queries:
    """One row for each query. `anchors` holds the id of the run or query that it is displaced from."""

    ids: Indices
    points: Array
    roles: Indices
    anchors: Indices
    notes: Array

    @classmethod
    def none(cls, unknowns: int) -> "Queries":
        nothing = np.empty(0, dtype=np.int64)
        return cls(nothing, np.empty((0, unknowns)), nothing, nothing, np.empty(0))

    def __len__(self) -> int:
        return self.ids.size

    def __getitem__(self, rows: Indices | Mask | slice) -> "Queries":
        return Queries(*(getattr(self, column.name)[rows] for column in fields(self)))

    def __add__(self, other: "Queries") -> "Queries":
        if not len(self):
            return other
        return Queries(
            *(np.concatenate([getattr(each, c.name) for each in (self, other)]) for c in fields(self))
        )

    def having(self, *roles: Role) -> Mask:
        return (self.roles[:, None] == np.array(roles)).any(axis=1)


class Plan:
    """A batch in the making. Rows that matter most come first, as a budget may cut it short."""

    def __init__(self, runs: RunTree, box: Box, first_id: int, out: Queries) -> None:
        self._box, self._first_id, self._centre_id = box, first_id, runs.centre_id
        self._points = {NO_RUN: runs.centre} | {
            int(run_id): point
            for known in (runs, out)
            for run_id, point in zip(known.ids, known.points, strict=True)
        }
        self._rows: list[tuple[int, Array, Role, int, float]] = []

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, role: Role, move: Array, anchor: int | None = None, note: float = 0.0) -> int:
        """Add the point at `move` from the anchor, or from the current point, kept inside the box. Gives its id."""
        anchor, run_id = self._centre_id if anchor is None else anchor, self._first_id + len(self)
        base = self._points[anchor]
        if role in _PROBES:
            move = self._box.turned(base, move)
        self._points[run_id] = point = self._box.nearest(base + move)
        self._rows.append((run_id, point, role, anchor, float(note)))
        return run_id

    def add_line(self, move: Array, inner: int, anchor: int | None = None, note: float = 0.0) -> None:
        """Add a probe, and this many points on the way to it."""
        move = self._box.turned(self._points[self._centre_id if anchor is None else anchor], move)
        outer = self.add(Role.OUTER, move, anchor, note)
        for power in range(1, inner + 1):
            self.add(Role.INNER, INNER_SHARE**power * move, anchor, note=outer)

    def queries(self) -> Queries:
        return Queries(*(np.array(column) for column in zip(*self._rows, strict=True)))


def unchanged(residual: Array, other: Array) -> bool:
    """Whether they differ by round-off at most, as a threaded solver's do for the same inputs."""
    return bool(np.abs(other - residual).max() <= ROUND_OFF * np.abs(residual).max())


class Answers:
    """Answered queries, beside the memory as it was before they came. A failed run has an infinite loss."""

    def __init__(self, before: RunTree, asked: Queries, batch: Batch) -> None:
        self.before, self.asked, self.residuals = before, asked, batch.residuals
        self.succeeded = np.array(
            [np.abs(row).max() < _LARGEST_RESIDUAL for row in batch.residuals], dtype=bool
        )
        self.losses = np.array([batch.loss(row) if ok else np.inf for row, ok in enumerate(self.succeeded)])
        self.trials, self.probes = asked.having(Role.TRIAL), asked.having(*_PROBES)

    def __len__(self) -> int:
        return len(self.asked)

    def sane(self, error: float) -> Mask:
        """The runs that neither failed nor blew up. `error` is the simulator's own, as a norm."""
        return self.losses < BLOW_UP * (self.before.loss + error**2) + 1

    def anchor_of(self, row: int) -> tuple[Array, Array] | None:
        """The point and the residual of the run that this one was displaced from, if that is known."""
        anchor = self.asked.anchors[row]
        if (place := self.before.find(anchor)) is not None:
            return self.before.points[place], self.before.residuals[place]
        rows = np.flatnonzero((self.asked.ids == anchor) & self.succeeded)
        return (self.asked.points[rows[0]], self.residuals[rows[0]]) if rows.size else None

    def origin(self, row: int) -> tuple[Array, Array, float]:
        """The point, the residual and the loss that a trial set out to improve. Other runs may have moved on since."""
        place = self.before.find(self.asked.anchors[row])
        place = self.before.root if place is None else place
        return self.before.points[place], self.before.residuals[place], self.before.loss_of(place)

    def silent(self) -> Mask:
        """The probes that changed no output at all."""
        anchors = map(self.anchor_of, range(len(self)))
        same = [known and unchanged(known[1], y) for known, y in zip(anchors, self.residuals, strict=True)]
        return np.array(same, dtype=bool) & self.probes
