"""Runs that were made for another scoring: those of an earlier calibration, or from before the noise was learnt."""

from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.convergence import Cycle, Progress
from deki_dist.methods.memory.queries import BLOW_UP
from deki_dist.methods.memory.roughness import Suspicion
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.state import MemoryState, first_beliefs
from deki_dist.methods.memory.surrogate import Beliefs, fit
from deki_dist.methods.memory.survey import Findings
from deki_dist.methods.memory.trust import Trust

#: With fewer runs than this there is no telling noise from slope, so the survey is made from the best of them.
_FEWEST_RUNS = 4
#: The beliefs are fitted this often, since the relevance and the curvature each depend on the other.
_FITS = 3
#: The noise may be one of these shares of a short edge's response, if that lowers −2 log likelihood by the price.
_NOISE_SHARES, _NOISE_PRICE = (0, 1e-3, 1e-2, 0.1, 0.5), 10.0


def adopted(blank: MemoryState, points: Array, residuals: Array, rounding: float) -> MemoryState:
    """The best run and the latest ones, with their rows as ids."""
    frame, state = blank.frame, replace(blank, issued=len(points))
    losses = np.einsum("ij,ij->i", residuals, residuals) + np.einsum("ij,ij->i", points, points)
    best, sane = int(np.argmin(losses)), np.flatnonzero(losses <= BLOW_UP * losses.min() + 1)
    rows = np.union1d(sane[1 - frame.capacity :], best) if sane.size >= _FEWEST_RUNS else np.array([best])
    runs = RunTree.spanning(rows, points[rows], residuals[rows])
    if len(runs) == 1:
        return replace(state, runs=runs)
    lengths = runs.directions() ** 2 @ first_beliefs(frame, Findings(gain=1.0, noise=0.0)).relevance
    if not (gain := float(np.sqrt(np.median(np.sum(runs.responses()[0] ** 2, axis=1) / lengths)))):
        return replace(state, runs=runs.only(runs.root))
    beliefs = first_beliefs(frame, Findings(gain=gain, noise=0.0), rounding)
    beliefs = replace(beliefs, span=float(np.sqrt(losses[rows].max())))
    for _ in range(_FITS):
        beliefs = replace(_with_likeliest_noise(runs, beliefs), unlearnt=len(runs))
        beliefs = fit(runs, beliefs, frame.strengths)[1]
    return replace(state, runs=runs, survey=None, beliefs=beliefs, cycle=Cycle(tried=True, probed=len(runs)))


def _with_likeliest_noise(runs: RunTree, beliefs: Beliefs) -> Beliefs:
    """A guess at the noise, which like the survey's first line counts as measured only once another line agrees."""
    short = float(np.quantile(np.linalg.norm(runs.responses()[0], axis=1), 0.25))
    fits = [fit(runs, replace(beliefs, deviations=(share * short,))) for share in _NOISE_SHARES]
    surprises = [model.surprise + _NOISE_PRICE * bool(guess.noise) for model, guess in fits]
    return fits[int(np.argmin(surprises))][1]


def rescored(before: RunTree, state: MemoryState) -> MemoryState:
    """What was learnt of the simulator stays, in the new units. What was learnt of the loss is forgotten."""
    runs, beliefs = state.runs.rooted_at(min(range(len(before)), key=state.runs.loss_of)), state.beliefs
    old, new = (np.linalg.norm(each.responses()[0], axis=1) for each in (before, state.runs))
    ratio = float(np.median(new[old > 0] / old[old > 0])) if old.any() else 1.0
    # The last check still holds if the minimum has not moved.
    progress = Progress(
        runs=state.progress.runs,
        unchecked=max(state.progress.unchecked, 1),
        overlooked=state.progress.overlooked * max(ratio, 1) ** 2,
        checked_loss=state.runs.loss,
        promise=state.progress.promise,
    )
    return replace(
        state,
        runs=runs,
        aside=state.aside if state.aside.loss < runs.loss else runs.none(),
        beliefs=replace(
            beliefs,
            relevance=ratio**2 * beliefs.relevance,
            span=beliefs.span and ratio * beliefs.span,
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
        suspicion=Suspicion(),
        walls=replace(state.walls, jump=None if state.walls.jump is None else ratio * state.walls.jump),
    )
