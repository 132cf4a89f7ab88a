"""When more runs would not help.

A model that expects no gain may only be out of date. So the method stops once the loss has stood still for as
many runs as it takes to measure the Jacobian afresh. Those runs also serve the posterior.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from deki_dist.methods.memory.box import BoxedSteps
from deki_dist.methods.memory.state import MemoryState
from deki_dist.methods.memory.surrogate import Surrogate

#: Up to this many unknowns, every direction is probed before a verdict. Beyond it, those that seem to matter.
_THOROUGH = 300


def tolerance(state: MemoryState) -> float:
    """A change of the loss that does not matter: a millionth of it, less for many data, or the noise in it.

    A loss may be huge for an outlier that no parameter can fit. The other data still count, hence the cap.
    """
    if not _in_view(state):
        return 1e-5 * state.loss + state.loss_error
    return min(1e-6 * min(1.0, 100 / state.residuals.shape[1]) * state.loss, 1e-4) + state.loss_error


def sweep(state: MemoryState) -> int:
    """How many runs renew the Jacobian."""
    return min(state.relevance.size, state.capacity, max(_THOROUGH, 2 * _relevant(state))) + 2


def marked(state: MemoryState, model: Surrogate) -> MemoryState:
    """`state`, no longer idle if the loss has fallen or a parameter has turned out to have another scale."""
    if state.marked_loss is None or state.loss < state.marked_loss - _progress(state):
        return replace(state, idle=0, stagnant=0, marked_loss=state.loss, marked_metric=model.metric)
    if state.marked_metric is None or np.abs(np.log10(model.metric / state.marked_metric)).max() > 1.5:
        return replace(state, idle=0, marked_metric=model.metric)
    return state


def verdict(state: MemoryState, steps: BoxedSteps) -> Literal["converged", "stalled"] | None:
    """It is "converged" if the model expects no gain even without a trust radius, and can see all that matters."""
    runs = sweep(state)
    if state.stagnant < runs:
        return None
    promise = steps.within(np.inf).gain
    if (
        state.loss_error > 1e-3 * state.loss
    ):  # small gains hide in the noise, and further runs average it away
        runs += runs // 2 + 10
    if state.idle >= runs and promise < 10 * tolerance(state) and state.unchecked <= state.idle + runs:
        return "converged" if _in_view(state) else "stalled"
    if max(state.idle, state.stagnant // 5) >= 3 * runs + 30 + 4 * state.width:
        return "converged" if promise < min(0.01, 1e-3 * state.loss) and _in_view(state) else "stalled"
    return None


def deserves_second_opinion(state: MemoryState, verdict: str) -> bool:
    """Whether to forget everything and begin again from the current point, before giving this verdict.

    It does if it is stuck or on a plateau, or if it blames noise while the fit is poor: a wrong idea of scale can
    look like any of these.
    """
    blames_noise = state.loss_error > 1e-4 * state.loss and _fits_poorly(state)
    untried = state.reopened_loss is None or state.loss < 0.99 * state.reopened_loss - tolerance(state)
    in_doubt = verdict == "stalled" or blames_noise or on_plateau(state)
    return in_doubt and untried and state.relevance.size <= _THOROUGH


def on_plateau(state: MemoryState) -> bool:
    """Whether the fit is poor, and no parameter seems to move the outputs by as much as their noise."""
    return _fits_poorly(state) and bool(state.relevance.max() < 1)


def _fits_poorly(state: MemoryState) -> bool:
    return state.loss > 2 * state.residuals.shape[1] + 10


def _progress(state: MemoryState) -> float:
    """The least fall of the loss that puts off the verdict. Smaller gains are still taken while it waits."""
    return 250 * (tolerance(state) - state.loss_error) + 2 * state.loss_error


def _relevant(state: MemoryState) -> int:
    return int(np.sum(state.relevance > 0.01))


def _in_view(state: MemoryState) -> bool:
    """Whether the memory can hold a derivative for every parameter that matters."""
    return _relevant(state) < state.capacity
