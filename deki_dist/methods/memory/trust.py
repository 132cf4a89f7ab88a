"""How far the next trials and probes may go, judged by how the last ones fared.

The trust radius is kept as a move of that length, so that it means the same when the metric changes.
"""

from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.outcome import Outcome
from deki_dist.methods.memory.state import MemoryState, Role
from deki_dist.methods.memory.surrogate import Surrogate

_FAILURES = 16


def radius(state: MemoryState, model: Surrogate) -> float:
    """Before any trial, it allows one prior sd along each direction that has been probed."""
    if state.reach is None:
        return float(np.sqrt(min(model.directions.shape)))
    return max(model.length(state.reach), 1e-30)


def adjusted(state: MemoryState, outcome: Outcome, model: Surrogate, rng: np.random.Generator) -> MemoryState:
    probes, trials = outcome.rows(Role.PROBE), outcome.rows(Role.TRIAL)
    if probes.size:
        caution = state.caution * (4.0 if outcome.sane()[probes].any() else 0.25)
        state = replace(state, caution=float(np.clip(caution, 1e-12, 1)))
    if not outcome.succeeded.all():
        failures = np.vstack([state.failures, outcome.queries[~outcome.succeeded]])
        state = replace(state, failures=failures[-min(_FAILURES, state.capacity // 2) :].copy())
    if not trials.size:
        return state
    moves = outcome.queries[trials] - outcome.before.centre
    shortest = min(moves, key=model.length)
    was_free = state.fence is None
    if not outcome.succeeded[trials[0]]:
        state = replace(state, fence=_fence(state, rng))
    if not outcome.succeeded[trials].any():  # once may be chance
        shrink = 0.8 if state.crashed == 0 or not (was_free or state.crashed % 3 == 2) else 0.4
        return replace(state, reach=shrink * shortest, crashed=state.crashed + 1)
    best = int(np.argmin(outcome.losses[trials]))
    gain = outcome.before.loss - outcome.losses[trials[best]]
    expected = outcome.notes[trials[best]]
    blur = 2 * state.loss_error
    if gain < -blur or (gain <= 0 and expected > blur):
        shrink = 0.5 if outcome.sane()[trials].any() else 0.1
        return replace(state, reach=shrink * shortest, rejected=state.rejected + 1, crashed=0)
    ratio = (gain + blur) / (expected + blur)
    growth = _growth(ratio)
    reach = growth * moves[best]
    if growth > 1 and model.length(reach) < radius(state, model):
        return replace(state, rejected=0, crashed=0)
    return replace(state, reach=reach, rejected=0, crashed=0)


def _growth(ratio: float) -> float:
    """The next radius over the last move's length, from the gain that it made over the gain expected."""
    if abs(ratio - 1) < 0.02:
        return 10.0
    return 2.5 if ratio > 0.7 else 1.2 if ratio > 0.25 else 0.6


def _fence(state: MemoryState, rng: np.random.Generator) -> Array | None:
    """Sides to close, after failures that suggest a region where the simulator cannot run.

    Its wall mostly belongs to one parameter, in which every failed point then lies beyond every good one. The sides
    that explain the most failures are closed, a random half of them where they tie. That drops them out of the
    step and lets the other parameters slide along the wall. Should that fail too, it narrows the suspects.
    """
    beyond = np.stack(
        [state.failures < state.points.min(axis=0), state.failures > state.points.max(axis=0)], axis=1
    )
    closed = np.zeros(beyond.shape[1:], dtype=bool)
    while len(beyond) and (counts := beyond.sum(axis=0)).max() >= (1 if closed.any() else 2):
        suspects = rng.permutation(np.flatnonzero(counts == counts.max()))
        closed.flat[suspects[: (suspects.size + 1) // 2]] = True
        beyond = beyond[~(beyond & closed).any(axis=(1, 2))]
    return closed[1] - closed[0].astype(float) if closed.any() else None
