"""Runs that were made for another scoring: those of an earlier calibration, or from before the noise was learnt."""

from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.convergence import Progress
from deki_dist.methods.memory.planning import Cycle
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.state import MemoryState, first_beliefs
from deki_dist.methods.memory.surrogate import fit
from deki_dist.methods.memory.survey import Findings
from deki_dist.methods.memory.trust import Trust

#: With fewer runs than this there is no telling noise from slope, so the survey is made from the best of them.
_FEWEST_RUNS = 4
#: The beliefs are fitted this often, since the relevance and the roughness each depend on the other.
_FITS = 3
#: A run with this many times the least loss has blown up.
_BLOW_UP = 1e6


def adopted(blank: MemoryState, points: Array, residuals: Array, rounding: float) -> MemoryState:
    """The best run and the latest ones, with their rows as ids."""
    frame, state = blank.frame, replace(blank, issued=len(points))
    losses = np.einsum("ij,ij->i", residuals, residuals) + np.einsum("ij,ij->i", points, points)
    best, sane = int(np.argmin(losses)), np.flatnonzero(losses <= _BLOW_UP * losses.min() + 1)
    rows = np.union1d(sane[1 - frame.capacity :], best) if sane.size >= _FEWEST_RUNS else np.array([best])
    runs = RunTree.spanning(rows, points[rows], residuals[rows])
    if len(runs) == 1:
        return replace(state, runs=runs)
    lengths = runs.directions() ** 2 @ first_beliefs(frame, Findings(gain=1.0, noise=0.0)).relevance
    if not (gain := float(np.sqrt(np.median(np.sum(runs.responses()[0] ** 2, axis=1) / lengths)))):
        return replace(state, runs=RunTree.spanning(np.array([best]), points[[best]], residuals[[best]]))
    beliefs = first_beliefs(frame, Findings(gain=gain, noise=0.0), rounding)
    beliefs = replace(beliefs, deviations=())
    for _ in range(_FITS):
        beliefs = fit(runs, replace(beliefs, unlearnt=len(runs)), frame.strengths, anew=True)[1]
    beliefs = replace(beliefs, deviations=(beliefs.noise,))
    return replace(
        state,
        runs=runs,
        survey=None,
        beliefs=beliefs,
        cycle=Cycle(tried=True, probed=len(runs), unused=len(runs)),
    )


def rescored(state: MemoryState, residuals: Array) -> MemoryState:
    """What was learnt of the simulator stays, in the new units. What was learnt of the loss is forgotten."""
    before, beliefs = state.runs, state.beliefs
    runs = replace(before, residuals=residuals)
    old, new = (np.linalg.norm(each.responses()[0], axis=1) for each in (before, runs))
    ratio = float(np.median(new[old > 0] / old[old > 0])) if old.any() else 1.0
    # The last check still holds if the minimum has not moved.
    progress = Progress(
        runs=state.progress.runs,
        coarse=state.progress.coarse,
        unchecked=max(state.progress.unchecked, 1),
        overlooked=state.progress.overlooked * max(ratio, 1) ** 2,
        checked_loss=runs.loss,
        promise=state.progress.promise,
    )
    return replace(
        state,
        runs=runs.rooted_at(min(range(len(runs)), key=runs.loss_of)),
        beliefs=replace(
            beliefs,
            relevance=ratio**2 * beliefs.relevance,
            noise=ratio * beliefs.noise,
            deviations=tuple(ratio * each for each in beliefs.deviations),
            rounding=ratio * beliefs.rounding,
            metric=None,
            products=None,
        ),
        trust=Trust(
            reach=None if state.progress.stagnant else state.trust.reach, stretch=state.trust.stretch
        ),
        cycle=replace(state.cycle, runs=0, loss=runs.loss),
        progress=progress,
        blurred_loss=None,
    )
