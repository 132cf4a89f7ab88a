"""Going on with the real simulator alone, and telling the user why."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from deki_dist.findings import Finding, Gravity, Kind, counted
from deki_dist.methods.coarse.pairs import Errands, Pairs
from deki_dist.methods.coarse.state import Cause, Parting, Turn, TwoStates
from deki_dist.methods.memory import adoption
from deki_dist.methods.memory.convergence import NEAR, is_poor
from deki_dist.methods.memory.deciding import AFFORDABLE
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.methods.memory.queries import Role
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.state import MemoryState
from deki_dist.methods.memory.surrogate import Surrogate

#: Near this cost, getting within 1 of the least loss takes as much as it does alone.
COSTLIEST = 0.4
#: It is judged by its failures once it has made this many runs.
_FEWEST_RUNS, _MOST_FAILURES = 12, 0.5
#: It misleads if a change that it foretells is off by this share of the real change, and the trial does not pay.
MISLEADING = 0.7
#: It has also misled if the real one alone then lowers the loss by this much, and by this share.
_LEFT_BEHIND = (10.0, 0.2)


def blank_like(search: MemoryState) -> MemoryState:
    return MemoryState.within(search.frame, search.start, search.runs.residuals.shape[1])


def adopting(method: DekiMemory, search: MemoryState, runs: RunTree, slots: int | None) -> MemoryState:
    """The search, begun again with these runs under their own ids. It keeps the noise that it has measured."""
    state = adoption.adopted(blank_like(search), runs.points, runs.residuals, search.beliefs.rounding)
    state = replace(
        state,
        issued=search.issued,
        runs=replace(state.runs, ids=runs.ids[state.runs.ids]),
        beliefs=replace(state.beliefs, deviations=search.beliefs.deviations, metric=None, products=None),
    )
    return method.rescored(state, state.runs.residuals, state.queries.ids, slots)[0]


def fault(state: TwoStates) -> tuple[Cause, float] | None:
    """Why the coarse model is of no use, if that has shown."""
    record = state.record
    if record.cost > COSTLIEST:
        return Cause.COSTLY, record.cost
    if record.runs >= _FEWEST_RUNS and record.failures > _MOST_FAILURES * record.runs:
        return Cause.FAILS, record.failures / record.runs
    return (Cause.MISLEADS, record.error) if record.error > MISLEADING else None


def roughness(state: TwoStates, model: Surrogate, tolerance: float) -> float:
    """The coarse model's own noise over the data's, if that is what would keep real probes from teaching anything."""
    misfit = state.pairs.runs.misfit
    limit = tolerance * (1 if model.point.size <= AFFORDABLE else NEAR)
    blur = model.error * min(misfit / np.sqrt(model.observations), 1)
    is_rough = blur > limit and model.error > 2 * state.real.beliefs.error(misfit)
    return float(model.error / np.sqrt(model.observations)) if is_rough else 0.0


def left(method: DekiMemory, state: TwoStates, cause: Cause, figure: float, slots: int | None) -> TwoStates:
    """The real search goes on from the best pair, unless the coarse model has not shown that this is a good place.

    It then takes the very steps that it would have taken alone, and the best pair is kept aside until it is beaten.
    """
    real, runs = state.real, state.pairs.runs
    parting = Parting(cause=cause, figure=figure, runs=state.record.real_runs, loss=state.best.loss)
    is_far = (
        is_poor(runs.misfit, runs.residuals.shape[1])
        and state.checks.gain(runs) > _LEFT_BEHIND[1] * runs.loss
    )
    if runs.loss < real.best.loss and state.record.trials and not (is_far or cause == Cause.MISLEADS):
        real = adopting(method, real, runs, slots)
    elif runs.loss < real.best.loss:
        real = replace(real, aside=runs.only(runs.root))
    # Errands that are running become its own probes.
    running = state.out.queries
    running = replace(running, roles=np.full(len(running), Role.PROBE), notes=np.zeros(len(running)))
    nothing = Errands.none(runs)
    return replace(
        state,
        turn=Turn.ALONE,
        real=replace(real, queries=running + real.queries) if len(running) and real.survey is None else real,
        shown=np.inf,
        coarse=blank_like(state.coarse),
        pairs=Pairs(runs.none(), nothing.twins),
        correction=None,
        waiting=nothing,
        out=nothing,
        parting=parting,
    )


def findings(state: TwoStates, *, is_rough: bool) -> Iterator[Finding]:
    """`is_rough`: the real simulator has noise or a wall, which no coarse model is to be blamed for missing."""
    if (parting := state.parting) is None:
        return
    fall, remedy = parting.loss - state.best.loss, "Mend it, or leave it out."
    if parting.cause == Cause.MISLEADS:
        why = f"misleads: the change of the outputs that it foretold was off by {parting.figure:.0%} of the real change"
    elif parting.cause == Cause.FAILS:
        why = f"fails too often: {parting.figure:.0%} of its runs did"
    elif parting.cause == Cause.ROUGH:
        why = f"is too rough to finish the fit: its own noise is about {parting.figure:.2g} of the data's noise sd"
        remedy = "More digits or tighter tolerances would spare more real runs."
    elif parting.cause == Cause.COSTLY and parting.figure == np.inf:
        why = "was allowed no more runs"
        remedy = "Only a new calibration, with {reuse}, would take it up again."
    elif parting.cause == Cause.COSTLY:
        why = f"is hardly cheaper: one of its runs costs {parting.figure:.2g} of a real one"
        remedy = "Make it cheaper, or state its cost with {coarse_cost} if the times misrepresent it."
    elif not (is_rough or state.record.failed) and fall > max(
        _LEFT_BEHIND[0], _LEFT_BEHIND[1] * parting.loss
    ):
        why = f"misleads: it foretold no gain at a loss of {parting.loss:.4g}, which then fell to {state.best.loss:.4g}"
    else:
        return
    sentence = (
        f"The coarse model {why}. So the fit went on with the real simulator alone, after "
        f"{counted(parting.runs, 'real run')}."
    )
    yield Finding(Kind.COARSE_MODEL, Gravity.NOTE, sentence, remedy)
