"""The first half of a step: which answers join the memory, and what they show of noise, jumps and walls.

The run of least loss becomes the current point. The one exception is a run of the survey at a length that it
rejected, which may lie far out on a plateau. That is kept aside, and is the estimate until the search has beaten it.
"""

from dataclasses import replace

import numpy as np

from deki_dist.arrays import Mask
from deki_dist.methods.memory import roughness, survey, trust, walls
from deki_dist.methods.memory.queries import Answers, Role
from deki_dist.methods.memory.roughness import Suspicion
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.state import MemoryState, first_beliefs
from deki_dist.methods.memory.surrogate import FIRST_CURVATURE, Beliefs
from deki_dist.methods.memory.survey import Survey
from deki_dist.methods.memory.walls import Walls
from deki_dist.methods.method import Batch

#: A probe that changes no output was lost to rounding if it should have risen this many times above the noise.
_AUDIBLE = 3.0
#: Runs with up to this many times the current loss print numbers of the same size, and so have the same rounding.
_NEARBY = 4.0
#: Noise is news if it is this many times the error that was known.
_LOUDER = 2.0


def absorbed(state: MemoryState, answers: Answers, batch: Batch) -> tuple[MemoryState, Mask]:
    """The state with these answers, and the rows that failed or lie beyond a wall."""
    state = replace(
        state,
        beliefs=_with_rounding(state, answers, batch),
        cycle=state.cycle.counted(answers, surveying=state.survey is not None),
    )
    best, bad = int(np.argmin(answers.losses)), ~answers.succeeded
    if state.survey:
        state, kept = _surveyed(state, state.survey, answers)
    else:
        state, bad = _sided(state, answers, best)
        state, kept = _sifted(state, answers, bad)
        kept[best] |= answers.losses[best] < state.runs.loss

    runs, aside, asked = state.runs, state.aside, answers.asked
    if kept.any():
        winner, new = int(np.argmin(np.where(kept, answers.losses, np.inf))), asked[kept]
        root = int(asked.ids[winner]) if answers.losses[winner] < runs.loss else runs.centre_id
        runs = runs.extended(
            new.ids, new.anchors, new.points, answers.residuals[kept], root, state.frame.capacity
        )
    if not kept[best] and answers.losses[best] < aside.loss:
        aside = RunTree.spanning(asked.ids[[best]], asked.points[[best]], answers.residuals[[best]])
    return replace(state, runs=runs, aside=aside if aside.loss < runs.loss else aside.none()), bad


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
    beliefs, progress = replace(beliefs, unlearnt=len(answers)), replace(state.progress, stagnant=0)
    return replace(state, survey=None, beliefs=beliefs, progress=progress), kept


def _sided(state: MemoryState, answers: Answers, best: int) -> tuple[MemoryState, Mask]:
    """Note which side of any wall each run is on. A wall is none if the best run lies beyond it."""
    runs, known, bad = state.runs, state.walls, ~answers.succeeded
    if known.jump is not None:
        bad |= walls.across(known.jump, answers.residuals, runs)
        if bad[best] and answers.losses[best] < runs.loss:
            return replace(state, walls=Walls.none(state.frame.unknowns)), bad & (answers.losses >= runs.loss)
    return replace(state, walls=walls.updated(known, answers, bad, state.frame.capacity)), bad


def _sifted(state: MemoryState, answers: Answers, bad: Mask) -> tuple[MemoryState, Mask]:
    """The rows worth keeping: no blow-ups, no cuts, and no probes that fell between two rounded inputs."""
    runs, error = state.runs, state.beliefs.error(state.runs.misfit)
    lost = answers.silent() & (len(runs) > 1 and runs.misfit > 0)
    for row in np.flatnonzero(lost):
        move = answers.asked.points[row] - (answers.anchor_of(row) or [runs.centre])[0]
        lost[row] = np.sqrt(move**2 @ state.beliefs.relevance) > _AUDIBLE * error
    state = replace(
        state,
        trust=trust.after_probes(state.trust, answers, error, bool(lost.any())),
        beliefs=roughness.after_lines(state.beliefs, answers),
        suspicion=roughness.after_cuts(state.suspicion, answers, error),
    )
    noise, jump = state.beliefs.noise, state.walls.jump
    if noise > _LOUDER * error or lost.any():  # noise passed for curvature, and longer lines may show more
        beliefs = replace(state.beliefs, curvature=min(state.beliefs.curvature, FIRST_CURVATURE))
        sought = max(noise, _AUDIBLE * error * lost.any())
        state = replace(state, beliefs=beliefs, suspicion=Suspicion(noise=sought))
    if jump is not None and np.linalg.norm(jump) < roughness.STANDS_OUT * noise:
        state = replace(state, walls=Walls.none(state.frame.unknowns))
    return state, answers.sane(error) & ~(lost | bad | answers.asked.having(Role.CUT))
