"""How much the coarse search does between two turns of the real simulator.

It is no use to polish what the next correction will move. So a gain is worth coarse runs only if it is a fair share of
what real runs are about to reveal, and the share is the larger the more a coarse run costs. After a correction the
search makes trials on the Jacobian that it has. Laps with probes follow if that is stale, and for as long as they pay.
"""

import math
from dataclasses import replace

import numpy as np

from deki_dist.methods.coarse.checks import TRUE_ENOUGH
from deki_dist.methods.coarse.correction import Correction
from deki_dist.methods.coarse.state import TwoStates
from deki_dist.methods.memory.convergence import CHECKS, NEAR, negligible
from deki_dist.methods.memory.queries import Role
from deki_dist.methods.memory.state import MemoryState
from deki_dist.methods.memory.trust import Trust

#: That share, over the root of the cost.
_ROUGHLY = 0.3
#: A single trial is worth its run for this share of such a gain, unless so many in a row have brought nothing.
_ONE_TRIAL, _MOST_REJECTIONS = 0.03, 2
#: Probes are expected to find this share of what trials have gained since the last, and this many times what a rejected
#: trial promised.
_STALENESS, _DENIED = 0.1, 4.0
#: A lap is long enough for a whole Jacobian of up to this many unknowns and some trials, or renews this share of the
#: memory.
_LAP = (50, 12, 0.25)


def enough(state: TwoStates, tolerance: float) -> float:
    """A gain for which coarse runs are worth their cost."""
    record = state.record
    rough = (
        _ROUGHLY * math.sqrt(record.cost) * min(max(record.surprise, record.hidden), state.coarse.best.loss)
    )
    return max(negligible(tolerance) / 2, rough if rough < np.inf else 0)


def ready_for_trials(search: MemoryState) -> MemoryState:
    """The search as if it had just made all the probes that it makes between two trials."""
    return replace(search, cycle=replace(search.cycle, tried=True, probed=search.frame.capacity))


def before_correction(search: MemoryState, correction: Correction) -> MemoryState:
    """Its last steps were short only because it was near a minimum, which is about to move. And a parameter that the
    coarse model ignores matters from now on, if the real one has responded to it.
    """
    relevance = np.maximum(search.beliefs.relevance, correction.slopes.column_squares())
    return replace(
        ready_for_trials(search), trust=Trust(), beliefs=replace(search.beliefs, relevance=relevance)
    )


def is_out_of_date(state: TwoStates, tolerance: float) -> bool:
    """Whether the coarse Jacobian should be measured afresh before the real simulator is probed.

    That is so if it would keep the checks from passing, or if it costs less than half of one such check in vain.
    """
    record, checks = state.record, state.checks
    if record.is_fresh:
        return False
    if not checks.ids:
        return record.cost * state.coarse.frame.unknowns < CHECKS / 2
    return checks.coarse_mismatch > TRUE_ENOUGH / 2 and checks.gain(state.pairs.runs) <= tolerance


def paced(state: TwoStates, tolerance: float) -> tuple[TwoStates, bool]:
    """The state with only the coarse queries that are worth their cost, and whether it is the real simulator's turn."""
    record, search, least = state.record, state.coarse, enough(state, tolerance)
    (began, before), loss = record.lap, search.best.loss
    if record.refreshing:
        return state, not np.any(search.queries.ids < record.refreshing)
    if not record.probing:
        trials = search.queries[search.queries.having(Role.TRIAL)]
        promise = float(trials.notes.max(initial=0))
        if promise > _ONE_TRIAL * least and search.trust.rejected + search.trust.crashed < _MOST_REJECTIONS:
            return replace(state, coarse=replace(ready_for_trials(search), queries=trials)), False
        stale = record.stale + _STALENESS * (before - loss) + _DENIED * promise
        return state.noting(stale=stale, lap=(record.runs, loss), probing=True), stale <= least
    if search.queries.having(Role.CHECK).any() and state.best.loss - loss > NEAR * tolerance:
        return state.noting(stale=0.0), True  # it is worth a real trial, whatever a check would add
    length = max(
        min(search.frame.unknowns, _LAP[0]) + _LAP[1], _LAP[2] * len(search.runs), 2 * search.frame.width
    )
    if record.runs - began < length or search.survey:
        return state, False
    return state.noting(stale=before - loss, lap=(record.runs, loss)), before - loss <= least
