"""What the method carries from step to step, and the batch that it has planned."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.box import Box
from deki_dist.methods.memory.runs import Indices, Runs

#: The anchor of a query that is displaced from the current point, and not from a row of its own batch.
CENTRE = -1


class Role(IntEnum):
    """What a query is for, and what its note holds."""

    TRIAL = 0  # a candidate for the current point; the gain that the model expects
    PROBE = 1  # a short move that measures the Jacobian; during the survey, its rung
    OUTER = 2  # a probe that is checked for straightness; during the survey, its rung
    INNER = 3  # the point part of the way to an outer probe; that probe's row


@dataclass(frozen=True, kw_only=True)
class MemoryState:
    """Field names are part of the run folder's format."""

    seed: int
    width: int  # runs made at once
    capacity: int  # the most runs remembered
    lower: Array
    upper: Array
    scales: Array  # the first guess at each coordinate's natural length
    step: int = 0

    # The remembered runs: see `Runs`.
    points: Array
    residuals: Array
    parents: Indices

    # The planned batch: see `Plan`.
    queries: Array
    roles: Indices
    anchors: Indices
    notes: Array

    # What has been learnt: see `survey` and `surrogate`.
    ladder: Array | None  # None once the survey is over
    searched: int | None = 0  # counts the points tried in search of a start; None once there is one
    relevance: Array
    curvature: float = 0.3
    noise: float = 0.0  # as measured
    rounding: float = 0.0  # as reported with the last batch
    expected_loss: float = 0.0  # what a repeat of the current point would give, by the model

    # The control of trials and probes: see `trust` and `planning`.
    reach: Array | None = None  # a move as long as the trust radius
    fence: Array | None = None  # sides closed after failed trials: see `Box.fenced`
    failures: Array  # the last few points at which the simulator failed
    rejected: int = 0  # batches of trials in a row that did not lower the loss
    crashed: int = 0  # batches of trials in a row whose runs all failed
    caution: float = 1.0  # shortens probes after they fail
    tried: bool = False  # whether any trial has been made on a model
    probed: int = 0  # probes since the last trial
    cycle_runs: int = 0  # runs since the last trial that was followed by probes
    cycle_loss: float = 0.0  # the loss after that trial

    # Progress: see `stopping`.
    idle: int = 0  # runs since the loss or the metric last changed much
    stagnant: int = 0  # runs since the loss alone did
    marked_loss: float | None = None
    marked_metric: Array | None = None
    reopened_loss: float | None = None  # the loss at which it last began again
    unchecked: int = 0  # runs since the noise was measured

    @property
    def runs(self) -> Runs:
        return Runs(self.points, self.residuals, self.parents)

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper)

    @property
    def centre(self) -> Array:
        """The current point, which is the prior's mean until a run has succeeded."""
        return self.points[self.runs.root] if len(self.points) else np.zeros(self.lower.size)

    @property
    def loss(self) -> float:
        return self.runs.loss(self.runs.root) if len(self.points) else np.inf

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.residuals[self.runs.root])) if len(self.points) else 0.0

    @property
    def error(self) -> float:
        """The typical norm of the error in one run's residual, from every source."""
        return max(self.noise, self.rounding, 1e-11 * self.misfit, 1e-60)

    @property
    def loss_error(self) -> float:
        """The standard deviation that this error gives the loss."""
        return self.error * (self.misfit + self.error) / np.sqrt(self.residuals.shape[1])


@dataclass
class Plan:
    """A batch in the making. Rows that matter most come first, as a budget may cut it short."""

    state: MemoryState
    rows: list[tuple[Array, Role, int, float]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, role: Role, move: Array, anchor: int = CENTRE, note: float = 0.0) -> Array:
        """Add the point at `move` from the anchor, kept inside the box. Returns the move as it is made."""
        box, base = self.state.box, self.state.centre if anchor == CENTRE else self.rows[anchor][0]
        if role is not Role.TRIAL:
            move = box.turned(base, move)
        self.rows.append((np.clip(base + move, box.lower, box.upper), role, anchor, note))
        return move

    def adopted(self) -> MemoryState:
        queries, roles, anchors, notes = (np.array(column) for column in zip(*self.rows, strict=True))
        return replace(self.state, queries=queries, roles=roles, anchors=anchors, notes=notes.astype(float))
