"""DEKI with memory.

DEKI moves its mean by a Gauss-Newton step in the span of one batch's deviations, and then forgets the batch. This
method remembers its runs. Each step

1. fits a Gaussian-process model of the residual to them, which gives a Jacobian and its uncertainty
   (`surrogate`), and learns which parameters matter (`relevance`);
2. finds the move of least expected loss within a trust region (`steps`, `box`, `trust`);
3. asks for trials of such moves, and for probes where the Jacobian is least known (`planning`, `probes`).

A short `survey` comes first, to find the simulator's scale and noise, and `stopping` gives the verdict.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from deki_dist.arrays import Array
from deki_dist.checks import positive_number, whole_number
from deki_dist.errors import InputError
from deki_dist.methods.memory import convergence, laplace, planning, probes, survey, trust
from deki_dist.methods.memory.box import BoxedSteps
from deki_dist.methods.memory.outcome import Outcome
from deki_dist.methods.memory.state import MemoryState, Plan, Role
from deki_dist.methods.memory.steps import Steps
from deki_dist.methods.memory.surrogate import Surrogate, fit
from deki_dist.methods.method import Batch, Info, Method, Setup, stream
from deki_dist.methods.posterior import Posterior

_FEWEST_RUNS = 8
#: A step's arithmetic grows with the cube of the runs remembered.
_MOST_RUNS = 2500
#: It gives up after this many runs in a row that leave it without a single derivative.
_MOST_BLIND_RUNS = 200

Verdict = Literal["converged", "stalled"] | None


@dataclass(frozen=True, kw_only=True)
class DekiMemory(Method[MemoryState]):
    """The default method. It needs no tuning.

    ensemble_size: the runs in a batch. By default that follows the number of workers; if it is given, the result
        is the same for any number of them.
    memory: the most bytes that the remembered runs take, at 8 (d_u + d_y) each. A step needs about three times
        as much.
    """

    name: ClassVar[str] = "deki-memory"
    state_type: ClassVar[type] = MemoryState
    divisible: ClassVar[bool] = True

    memory: float = 2**29

    def __post_init__(self) -> None:
        whole_number("ensemble_size", self.ensemble_size, 1)
        positive_number("memory", "none" if self.memory is None else self.memory)

    def start(self, setup: Setup) -> MemoryState:
        size, run_bytes = setup.unknowns, 8 * (setup.unknowns + setup.observations)
        room = min(int(self.memory // run_bytes), _MOST_RUNS)
        if room < _FEWEST_RUNS:
            raise InputError(
                f"memory is {self.memory:,.0f} bytes, too little to remember {_FEWEST_RUNS} runs of this problem. "
                f"Raise it to at least {_FEWEST_RUNS * run_bytes:,}."
            )
        width = min(self.ensemble_size or setup.workers, room // 2)
        scales = np.ones(size) if setup.scales is None else setup.scales
        no_rows = np.empty(0, dtype=np.int64)
        state = MemoryState(
            seed=setup.seed,
            width=width,
            capacity=min(room, size + max(min(2 * size + 10, size + 300), 2 * min(width, 16 * size))),
            lower=np.full(size, -np.inf) if setup.lower is None else setup.lower,
            upper=np.full(size, np.inf) if setup.upper is None else setup.upper,
            scales=scales,
            points=np.empty((0, size)),
            residuals=np.empty((0, setup.observations)),
            parents=no_rows,
            queries=np.empty((0, size)),
            roles=no_rows,
            anchors=no_rows,
            notes=np.empty(0),
            failures=np.empty((0, size)),
            ladder=survey.blank_ladder(),
            relevance=1e-6 / scales**2,
        )
        return survey.planned(state, stream(setup.seed, 0))

    def ask(self, state: MemoryState) -> Array:
        return state.queries

    def tell(self, state: MemoryState, batch: Batch) -> tuple[MemoryState, Info]:
        outcome = Outcome(state, batch)
        spread = float(np.sqrt(np.mean([np.mean((query - state.centre) ** 2) for query in batch.queries])))
        state = _counted(state, outcome, batch.rounding)
        if batch.grain is not None and state.ladder is None:
            of_inputs = float(np.sqrt(state.relevance @ batch.grain**2 / 12))
            state = replace(state, rounding=max(batch.rounding, of_inputs))
        if state.ladder is not None:
            state, kept = survey.absorbed(state, outcome)
        else:
            state, kept = survey.without_silence(survey.rechecked(state, outcome), outcome)
        winner = outcome.winner(kept)
        state = outcome.remembered(state, kept, winner)
        rng = stream(state.seed, state.step)
        verdict: Verdict
        if len(state.points) > 1 and state.ladder is None:
            state, verdict = self._advanced(state, outcome, rng)
        else:
            state = _first_probes(state, rng) if state.ladder is None else survey.planned(state, rng)
            verdict = "stalled" if state.idle >= _MOST_BLIND_RUNS + 2 * state.width else None
        return state, Info(estimate=winner, loss=state.loss, spread=spread, verdict=verdict)

    def _advanced(
        self, state: MemoryState, outcome: Outcome, rng: np.random.Generator
    ) -> tuple[MemoryState, Verdict]:
        model = _model(state, learn=True)
        state = replace(
            state,
            relevance=model.relevance,
            curvature=model.curvature,
            expected_loss=model.loss + state.error**2 / 2,
        )
        if outcome.before.ladder is None:
            state = trust.adjusted(state, outcome, model, rng)
        state = convergence.marked(state, model)
        radius = trust.radius(state, model)
        unboxed = Steps(model, radius)
        steps = BoxedSteps(unboxed, state.box)
        step = steps.within(radius)
        verdict = convergence.verdict(state, steps)
        if verdict and convergence.deserves_second_opinion(state, verdict):
            return survey.planned(survey.reopened(state, scout=convergence.on_plateau(state)), rng), None
        if state.fence is not None:
            fenced = BoxedSteps(unboxed, state.box.fenced(model.point, state.fence))
            if (sliding := fenced.within(radius)).gain > max(1e-2 * step.gain, convergence.tolerance(state)):
                steps, step = fenced, sliding
            else:
                state = replace(state, fence=None)
        state = planning.planned(state, model, steps, step, rng, fixed=self.ensemble_size is not None)
        return state, verdict

    def posterior(self, state: MemoryState) -> Posterior | None:
        if not len(state.points):
            return None
        if len(state.points) == 1 or state.ladder is not None:
            return Posterior(state.centre, np.empty((0, state.centre.size)), np.empty(0), explored=0.0)
        return laplace.posterior(_model(state, learn=False))


def _counted(state: MemoryState, outcome: Outcome, rounding: float) -> MemoryState:
    runs = len(outcome.roles)
    probed = int(np.sum(outcome.succeeded & np.isin(outcome.roles, (Role.PROBE, Role.OUTER))))
    tried = outcome.rows(Role.TRIAL).size > 0 and state.ladder is None
    # Far-off runs print larger numbers, whose rounding says nothing about the current point.
    telling = outcome.succeeded.any() and outcome.losses[outcome.succeeded].max() <= 4 * state.loss
    return replace(
        state,
        step=state.step + 1,
        idle=state.idle + runs,
        stagnant=state.stagnant + runs,
        unchecked=state.unchecked + runs,
        cycle_runs=state.cycle_runs + runs,
        probed=probed + (0 if tried else state.probed),
        tried=state.tried or tried,
        rounding=rounding if telling else state.rounding,
    )


def _model(state: MemoryState, *, learn: bool) -> Surrogate:
    return fit(state.runs, state.relevance, state.curvature, state.error, learn=learn)


def _first_probes(state: MemoryState, rng: np.random.Generator) -> MemoryState:
    """The survey ended without a run worth keeping, so there is no model yet to choose probes by."""
    plan = Plan(state)
    for probe in probes.blind(state, rng):
        plan.add(Role.PROBE, probe)
    return plan.adopted()
