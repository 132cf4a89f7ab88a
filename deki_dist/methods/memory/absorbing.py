"""The first half of a step: which answers join the memory, and which of them becomes the current point."""

from dataclasses import replace

import numpy as np

from deki_dist.arrays import Mask
from deki_dist.methods.memory import survey, trust
from deki_dist.methods.memory.queries import Answers, Role
from deki_dist.methods.memory.state import MemoryState, first_beliefs
from deki_dist.methods.memory.surrogate import Beliefs
from deki_dist.methods.memory.survey import ROUGH, Survey
from deki_dist.methods.method import Batch

#: A probe that changes no output was lost to rounding if it should have risen this many times above the noise.
_AUDIBLE = 3.0
#: Runs with up to this many times the current loss print numbers of the same size, and so have the same rounding.
_NEARBY = 4.0
#: Where noise blurs the loss, a probe must win by this many standard deviations.
_CLEAR_WIN = 4.0
#: The noise is judged by this many of the latest lines.
_LINES = 3


def absorbed(state: MemoryState, answers: Answers, batch: Batch) -> tuple[MemoryState, int | None]:
    """The state with these answers, and the row that is now the current point, if any is."""
    state = replace(
        state,
        beliefs=_with_rounding(state, answers, batch),
        cycle=state.cycle.counted(answers, surveying=state.survey is not None),
    )
    state, kept = _surveyed(state, state.survey, answers) if state.survey else _sifted(state, answers)
    winner = _winner(state, answers, kept)
    if not kept.any():
        return state, winner
    asked = answers.asked[kept]
    root = state.runs.centre_id if winner is None else int(answers.asked.ids[winner])
    runs = state.runs.extended(
        asked.ids, asked.anchors, asked.points, answers.residuals[kept], root, state.frame.capacity
    )
    return replace(state, runs=runs), winner


def _with_rounding(state: MemoryState, answers: Answers, batch: Batch) -> Beliefs:
    beliefs = replace(state.beliefs, unlearnt=state.beliefs.unlearnt + len(answers))
    if batch.grain is not None and state.survey is None:
        return replace(
            beliefs, rounding=max(batch.rounding, float(np.sqrt(beliefs.relevance @ batch.grain**2 / 12)))
        )
    nearby = answers.succeeded.any() and answers.losses[answers.succeeded].max() <= _NEARBY * state.runs.loss
    return replace(beliefs, rounding=batch.rounding) if nearby else beliefs


def _surveyed(state: MemoryState, so_far: Survey, answers: Answers) -> tuple[MemoryState, Mask]:
    outcome, kept = survey.absorbed(so_far, answers, state.beliefs.rounding)
    if isinstance(outcome, Survey):
        return replace(state, survey=outcome), kept
    beliefs = first_beliefs(state.frame, outcome, state.beliefs.rounding) if outcome else state.beliefs
    rough = beliefs.noise > ROUGH * np.sqrt(answers.residuals.shape[1])
    progress = replace(state.progress, stagnant=0, coarse=state.progress.coarse or bool(rough))
    return replace(
        state, survey=None, beliefs=replace(beliefs, unlearnt=len(answers)), progress=progress
    ), kept


def _sifted(state: MemoryState, answers: Answers) -> tuple[MemoryState, Mask]:
    """The rows worth keeping: no blow-ups, and no probes that fell between two rounded inputs."""
    runs, error = state.runs, state.beliefs.error(state.runs.misfit)
    lost = answers.silent() & (len(runs) > 1 and runs.misfit > 0)
    for row in np.flatnonzero(lost):
        move = answers.asked.points[row] - (answers.anchor_of(row) or [runs.centre])[0]
        lost[row] = np.sqrt(move**2 @ state.beliefs.relevance) > _AUDIBLE * error
    trusted = trust.after_probes(state.trust, answers, error, bool(lost.any()))
    return replace(state, trust=trusted, beliefs=_after_lines(state.beliefs, answers)), answers.sane(
        error
    ) & ~lost


def _after_lines(beliefs: Beliefs, answers: Answers) -> Beliefs:
    """A line of three runs measures the noise, where the model can only infer it."""
    asked = answers.asked
    for inner in np.flatnonzero(asked.having(Role.INNER) & answers.succeeded):
        outer = np.flatnonzero((asked.ids == asked.notes[inner]) & answers.succeeded)
        if outer.size and (anchor := answers.anchor_of(inner)):
            deviation = survey.measure(
                answers.residuals[outer[0]] - anchor[1], answers.residuals[inner] - anchor[1]
            )[1]
            beliefs = replace(beliefs, deviations=(*beliefs.deviations, deviation)[-_LINES:])
    return beliefs


def _winner(state: MemoryState, answers: Answers, kept: Mask) -> int | None:
    """The kept row that becomes the current point, if any does.

    That is the one of least loss, unless the simulator's noise blurs losses. Then the least is mostly the
    luckiest. So a probe must win clearly, and a trial, which has the model behind it, need only beat what a
    repeat of the current point would be expected to give.
    """
    runs = state.runs
    scores, bar = np.where(kept, answers.losses, np.inf), runs.loss
    if state.blurred_loss is not None:
        loss_error = state.beliefs.noise * runs.misfit / np.sqrt(runs.residuals.shape[1])
        scores, bar = (
            scores + np.where(answers.trials, 0, _CLEAR_WIN * loss_error),
            max(bar, state.blurred_loss),
        )
    best = int(np.argmin(scores))
    return best if scores[best] < bar else None
