"""Going on with the real simulator alone, and telling the user why."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from deki_dist.findings import Finding, Gravity, Kind, counted
from deki_dist.methods.coarse.pairs import Errands, Pairs
from deki_dist.methods.coarse.state import Cause, Parting, Turn, TwoStates
from deki_dist.methods.memory import adoption
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.methods.memory.queries import Role
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.state import MemoryState

#: A coarse model has misled if the real one alone then lowers the loss by this much, and by this share.
_LEFT_BEHIND = (10.0, 0.2)


def blank_like(search: MemoryState) -> MemoryState:
    return MemoryState.within(search.frame, search.start, search.runs.residuals.shape[1])


def adopting(method: DekiMemory, search: MemoryState, runs: RunTree, slots: int | None) -> MemoryState:
    """The search, begun again with these runs under their own ids."""
    state = adoption.adopted(blank_like(search), runs.points, runs.residuals, search.beliefs.rounding)
    state = replace(
        state,
        issued=search.issued,
        runs=replace(state.runs, ids=runs.ids[state.runs.ids]),
        beliefs=replace(state.beliefs, metric=None, products=None),
    )
    return method.rescored(state, state.runs.residuals, state.queries.ids, slots)[0]


def left(method: DekiMemory, state: TwoStates, cause: Cause, figure: float, slots: int | None) -> TwoStates:
    """The real search goes on from the best pair, unless the coarse model has not shown that this is a good place.

    It then takes the very steps that it would have taken alone, and the best pair is kept aside until it is beaten.
    """
    real, runs = state.real, state.pairs.runs
    parting = Parting(cause=cause, figure=figure, runs=state.record.real_runs, loss=state.best.loss)
    if runs.loss < real.best.loss and cause != Cause.MISLEADS and state.record.trials:
        real = adopting(method, real, runs, slots)
    elif runs.loss < real.best.loss:
        real = replace(real, aside=runs.only(runs.root))
    # Errands that are running become its own probes.
    running = state.out.queries
    running = replace(running, roles=np.full(len(running), Role.PROBE), notes=np.zeros(len(running)))
    nothing = Errands.none(real.frame.unknowns)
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


def findings(state: TwoStates) -> Iterator[Finding]:
    if (parting := state.parting) is None:
        return
    fall, remedy = parting.loss - state.best.loss, "Mend it, or leave it out."
    if parting.cause == Cause.MISLEADS:
        why = f"misleads: the change of the outputs that it foretold was off by {parting.figure:.0%} of the real change"
    elif parting.cause == Cause.FAILS:
        why = f"fails too often: {parting.figure:.0%} of its runs did"
    elif parting.cause == Cause.COSTLY and parting.figure == np.inf:
        why, remedy = "had no runs left", ""
    elif parting.cause == Cause.COSTLY:
        why = f"is hardly cheaper: one of its runs costs {parting.figure:.2g} of a real one"
        remedy = "Make it cheaper, or state its cost with {coarse_cost} if the times misrepresent it."
    elif fall > max(_LEFT_BEHIND[0], _LEFT_BEHIND[1] * parting.loss):
        why = f"misleads: it foretold no gain at a loss of {parting.loss:.4g}, which then fell to {state.best.loss:.4g}"
    else:
        return
    sentence = (
        f"The coarse model {why}. So the fit went on with the real simulator alone, after "
        f"{counted(parting.runs, 'real run')}."
    )
    yield Finding(Kind.COARSE_MODEL, Gravity.NOTE, sentence, remedy)
