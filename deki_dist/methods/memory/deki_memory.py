"""DEKI with memory.

DEKI moves its mean by a Gauss-Newton step in the span of one batch's deviations, and then forgets the batch. This
method remembers its runs (`run_tree`). Each step

1. fits a Gaussian-process model of the residual to them, which gives a Jacobian and its uncertainty
   (`surrogate`), and learns which parameters matter (`relevance`);
2. finds the move of least expected loss within a trust region (`steps`, `box`, `trust`, `walls`);
3. asks for trials of such moves, and for probes where the Jacobian is least known (`planning`, `probes`).

A `survey` comes first, to find the simulator's scale. `roughness` measures noise and jumps, and `convergence` gives the
verdict. `absorbing` and `deciding` are the two halves of a step, and `adoption` takes in runs from another scoring.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.checks import positive_number, whole_number
from deki_dist.findings import Finding
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.memory import adoption, convergence, laplace, survey
from deki_dist.methods.memory.absorbing import absorbed
from deki_dist.methods.memory.deciding import decided
from deki_dist.methods.memory.queries import Answers, Role
from deki_dist.methods.memory.state import MemoryState
from deki_dist.methods.memory.surrogate import Surrogate, fit
from deki_dist.methods.method import Batch, Info, Setup, stream
from deki_dist.methods.posterior import Posterior
from deki_dist.methods.remembering import Fitting, Prospect


@dataclass(frozen=True, kw_only=True)
class DekiMemory(Fitting[MemoryState]):
    """The default method. It needs no tuning.

    ensemble_size: the runs in a batch. By default that follows the number of workers; if it is given, the result
        is the same for any number of them.
    memory: the most bytes that the remembered runs take, at 8 (d_u + d_y) each. A step needs about four times
        as much.
    tolerance: how much loss matters. A loss 0.5 above the least lies one posterior standard deviation from it.
    """

    name: ClassVar[str] = "deki-memory"
    state_type: ClassVar[type] = MemoryState

    memory: float = 2**29
    tolerance: float = 0.1

    def __post_init__(self) -> None:
        whole_number("ensemble_size", self.ensemble_size, 1)
        for name in ("memory", "tolerance"):
            positive_number(name, "none" if getattr(self, name) is None else getattr(self, name))

    def start(self, setup: Setup) -> MemoryState:
        state = MemoryState.blank(setup, self.memory, self.ensemble_size)
        survey.plan_start(plan := state.plan(), state.frame, state.start, stream(setup.seed, 0))
        return state.asking(plan)

    def adopted(
        self, setup: Setup, points: Array, residuals: Array, rounding: float
    ) -> tuple[MemoryState, Indices]:
        state = adoption.adopted(
            MemoryState.blank(setup, self.memory, self.ensemble_size), points, residuals, rounding
        )
        return self._replanned(state, None)[0], np.arange(len(points))

    def rescored(
        self, state: MemoryState, residuals: Array, out: Indices, slots: int | None
    ) -> tuple[MemoryState, Info]:
        state = replace(state, queries=state.queries[np.isin(state.queries.ids, out)])
        return self._replanned(adoption.rescored(state.runs, self.with_residuals(state, residuals)), slots)

    def _replanned(self, state: MemoryState, slots: int | None) -> tuple[MemoryState, Info]:
        nothing = Answers(
            state.runs, state.queries[:0], Batch(state.queries.points[:0], state.runs.residuals[:0])
        )
        return self._decided(state, nothing, nothing.succeeded, slots)

    def ask(self, state: MemoryState) -> Array:
        return state.queries.points

    def tell(self, state: MemoryState, batch: Batch) -> tuple[MemoryState, Info]:
        told = np.arange(len(batch.queries)) if batch.rows is None else batch.rows
        answers = Answers(state.runs, state.queries[told], batch)
        centre, surveying, frame = state.runs.centre, state.survey is not None, state.frame
        left = state.queries[:0]
        if batch.slots is not None:
            left = state.queries[np.delete(np.arange(len(state.queries)), told)]
            frame = replace(frame, width=min(batch.slots, frame.capacity // 2), spares=batch.spares)
        state = replace(state, step=state.step + 1, queries=left, frame=frame)
        bad, spread = ~answers.succeeded, 0.0
        if len(answers):
            spread = float(np.sqrt(np.mean([np.mean((query - centre) ** 2) for query in batch.queries])))
            state, bad = absorbed(state, answers, batch)
        answers.trials &= not surveying  # the start and the draws promised nothing
        state, info = self._decided(state, answers, bad, batch.slots)
        rows = np.flatnonzero(answers.asked.ids == state.best.centre_id)
        return state, replace(info, estimate=int(rows[0]) if rows.size else None, spread=spread)

    def _decided(
        self, state: MemoryState, answers: Answers, bad: Mask, slots: int | None
    ) -> tuple[MemoryState, Info]:
        fixed = self.ensemble_size is not None
        state, verdict = decided(state, answers, bad, setting=self.tolerance, fixed=fixed, slots=slots)
        return state, Info(estimate=None, loss=state.runs.loss, spread=0.0, verdict=verdict)

    def ids(self, state: MemoryState) -> Indices:
        return state.queries.ids

    def urgent(self, state: MemoryState) -> Mask:
        return state.queries.having(Role.TRIAL, Role.CUT, Role.TILT, Role.PUSH, Role.SIDESTEP)

    def tellable(self, state: MemoryState, answered: Mask) -> Mask:
        """The survey's lines are judged together, and so are the checks, and the cuts."""
        if state.survey is not None:
            return answered & answered[survey.awaited(state.queries)].all()
        for roles in ((Role.CHECK, Role.OUTER, Role.INNER), (Role.CUT,)):
            together = state.queries.having(*roles)
            answered = answered & (~together | answered[together].all())
        return answered

    def remembered(self, state: MemoryState) -> Indices:
        return np.append(state.runs.ids, state.aside.ids)

    def with_residuals(self, state: MemoryState, residuals: Array) -> MemoryState:
        own, other = np.split(residuals, [len(state.runs)])
        return replace(
            state, runs=replace(state.runs, residuals=own), aside=replace(state.aside, residuals=other)
        )

    def best(self, state: MemoryState) -> tuple[int, Array] | None:
        return (state.best.centre_id, state.best.centre) if len(state.runs) else None

    def seeks_start(self, state: MemoryState) -> bool:
        return not len(state.runs) and state.survey is not None and survey.is_searching(state.survey)

    def hindrance(self, state: MemoryState, *, stalled: bool) -> Finding | None:
        if not (model := _model(state)):
            return None
        return convergence.hindrance(
            state.beliefs, model, self.tolerance, stalled=stalled, at_wall=state.walls.to_blame
        )

    def prospect(self, state: MemoryState) -> Prospect:
        return state.prospect

    def linearisation(self, state: MemoryState) -> Linearisation | None:
        model = _model(state)
        return laplace.linearisation(model, state.runs) if model else None

    def posterior(self, state: MemoryState) -> Posterior | None:
        if not len(state.runs):
            return None
        if model := _model(state):
            return laplace.posterior(model)
        return Posterior(state.best.centre, np.empty((0, state.frame.unknowns)), np.empty(0), explored=0.0)


def _model(state: MemoryState) -> Surrogate | None:
    """The model at the estimate, if there is one."""
    if len(state.runs) < 2 or state.survey is not None or len(state.aside):
        return None
    return fit(state.runs, state.beliefs)[0]
