"""The survey: find a point at which the simulator runs, the size of its response, and a first idea of its noise.

Two runs on one line through the current point, at h and 0.382 h, give a response and its deviation from a straight
line. The deviation is noise where h is too short and curvature where it is too long. For most problems the first line
settles it, because it is straight or its deviation is small enough to be noise. But a prior can be 10¹⁰ times too wide,
and a simulator can read its inputs to four digits. Then h is sought on a ladder, from a whole draw from the prior
down to 10⁻²⁰ of one.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory.frame import Frame
from deki_dist.methods.memory.queries import INNER_SHARE, Answers, Plan, Queries, Role, unchanged
from deki_dist.methods.memory.roughness import deviation as deviation_of
from deki_dist.methods.memory.run_tree import RunTree

#: Each rung's length, as a share of a draw from the prior.
_LENGTHS = 10.0 ** np.arange(0, -21, -2)
#: The rung that is tried first, and the lowest that surely changes a parameter.
_FIRST_RUNG, _LAST_MOVING = 2, 6
#: A rung is clean if the deviation is below this share of the response.
_CLEAN = 0.01
#: A deviation below the data's noise and below this share of the misfit is taken for the simulator's noise.
_TOLERABLE = 0.1
#: Two sizes that each hold some noise are clearly different from this ratio on.
_DISTINCT = 4.0
#: No rung is tried above one whose response is this many times the misfit.
_WILD = 1e3
#: After this many runs, a rung with one failed run counts as failed, so that the survey always ends.
_PATIENCE = 60
#: While no run has succeeded, the prior is sampled at these scales in turn. The first two lie next to the start, whose
#: failure may have been chance, and the other small ones serve priors that are far too wide.
_SEARCH_SCALES = (1e-13, 1e-12, 1, 1, 0.3, 1, 1, 2, 1e-3, 1, 0.1, 1, 1e-6, 1, 3, 1e-9, 0.5, 1.5)
_NEAR_START = 2
#: How many draws from the prior look for a way off a plateau.
SCOUTS = 12


@dataclass(frozen=True, kw_only=True)
class Survey:
    #: (rungs, 2): each rung's response and deviation. NaN if it is untried, and infinite if its runs failed.
    ladder: Array = field(default_factory=lambda: np.full((_LENGTHS.size, 2), np.nan))
    #: The points tried in search of a start, or None once there is one. Scouts count from below zero.
    searched: int | None = None
    runs: int = 0


@dataclass(frozen=True)
class Findings:
    gain: float  # the response to a whole draw from the prior, if the simulator were linear
    noise: float  # the norm of the error in one run's residual


def probe(frame: Frame, rng: np.random.Generator, length: float = _LENGTHS[_FIRST_RUNG]) -> Array:
    """A random move of this share of a draw from the prior, in the coordinates that the prior expects to matter."""
    signs = rng.choice([-1.0, 1.0], frame.unknowns) * rng.uniform(0.5, 1.5, frame.unknowns)
    return length * frame.scales * np.sqrt(frame.strengths) * signs


def plan_start(plan: Plan, frame: Frame, start: Array, rng: np.random.Generator) -> None:
    """The first batch: the start, a line, and probes for any workers that are left."""
    anchor = plan.add(Role.TRIAL, start)
    plan.add_line(probe(frame, rng), 1, anchor, _FIRST_RUNG)
    plan_spares(plan, frame, anchor, min(frame.width - len(plan), frame.unknowns), rng)


def plan_spares(plan: Plan, frame: Frame, anchor: int, count: int, rng: np.random.Generator) -> None:
    """Probes that are of use if the first line settles the survey."""
    for _ in range(count):
        plan.add(Role.PROBE, probe(frame, rng), anchor, _FIRST_RUNG)


def awaited(out: Queries) -> Mask:
    """The queries without which the survey cannot go on."""
    return ~out.having(Role.PROBE)


def is_searching(survey: Survey) -> bool:
    """Whether some scales of the prior are yet to be tried in search of a start."""
    return (survey.searched or 0) < len(_SEARCH_SCALES)


def plan_more(
    plan: Plan,
    survey: Survey,
    frame: Frame,
    runs: RunTree,
    start: Array,
    rounding: float,
    rng: np.random.Generator,
) -> None:
    if survey.searched is None:
        for rung in _open_rungs(survey.ladder, runs.misfit, rounding)[: max(1, frame.width // 2)]:
            plan.add_line(probe(frame, rng, _LENGTHS[rung]), 1, note=rung)
        return
    for turn in range(survey.searched, survey.searched + frame.width):
        scale = _SEARCH_SCALES[turn % len(_SEARCH_SCALES)] if turn >= 0 else 1
        base = start * (scale < 1)
        move = frame.box.turned(base, scale * frame.scales * rng.standard_normal(frame.unknowns))
        plan.add(Role.TRIAL, base + move - runs.centre)


def absorbed(survey: Survey, answers: Answers, rounding: float) -> tuple[Survey | Findings | None, Mask]:
    """The survey with these answers, or else its findings, or None if nothing responds; and the rows worth keeping."""
    survey, kept = replace(survey, runs=survey.runs + len(answers)), np.zeros(len(answers), dtype=bool)
    if len(answers.before) and survey.searched is None:
        base = answers.before.residuals[answers.before.root]
    elif survey.searched is None and answers.succeeded[0]:
        base, kept[0] = answers.residuals[0], True
    else:
        return _searched(survey, answers)

    asked, ladder, misfit = answers.asked, survey.ladder.copy(), float(np.linalg.norm(base))
    rungs = asked.notes.astype(int)
    for inner in np.flatnonzero(asked.having(Role.INNER)):
        outer = int(np.argmax(asked.ids == asked.notes[inner]))
        rungs[inner], successes = rungs[outer], answers.succeeded[[outer, inner]].sum()
        if successes == 2:
            line, places = np.vstack([base, answers.residuals[[outer, inner]]]), np.array([0, 1, INNER_SHARE])
            line[1:][[unchanged(base, each) for each in line[1:]]] = base
            ladder[rungs[outer]] = np.linalg.norm(line[1] - base), deviation_of(line, places)
        elif successes == 0 or survey.runs > _PATIENCE:
            ladder[rungs[outer]] = np.inf

    response, deviation = ladder[_FIRST_RUNG]
    noise, first_line = max(deviation, rounding), np.isfinite(ladder[:, 0]).sum() == 1
    drowned = _CLEAN * response < noise < min(_TOLERABLE * misfit, np.sqrt(base.size))
    if drowned and first_line:
        # The response only gives a limit. A truth drawn from the prior would leave a misfit of about the gain.
        rung, gain = _FIRST_RUNG, min((response + noise) / _LENGTHS[_FIRST_RUNG], misfit)
        if response > _DISTINCT * noise:
            gain = response / _LENGTHS[_FIRST_RUNG]
        elif len(spares := answers.residuals[answers.succeeded & asked.having(Role.PROBE)]) > 2:
            # They are drowned too, and say more than one line, which may be straight by chance.
            noise = max(noise, min(float(np.linalg.norm(spares.std(axis=0))), _DISTINCT * noise))
    elif _open_rungs(ladder, misfit, rounding):
        return replace(survey, ladder=ladder), kept
    else:
        least = ladder[ladder[:, 1] > 0, 1].min(initial=np.inf)
        faults = _faults(ladder, misfit, max(rounding, _fresh_noise(ladder), least if least < np.inf else 0))
        if not np.isfinite(faults).any():
            return None, kept
        rung = int(np.argmin(faults))
        shorter = ladder[rung:, 1]
        noise = _fresh_noise(ladder) or shorter[shorter > 0][:2].min(initial=ladder[rung, 1])
        gain = ladder[rung, 0] / _LENGTHS[rung]
    return Findings(float(gain), float(noise)), kept | (answers.succeeded & ~answers.trials & (rungs == rung))


def _searched(survey: Survey, answers: Answers) -> tuple[Survey, Mask]:
    kept = (np.arange(len(answers)) == np.argmin(answers.losses)) & (answers.losses < answers.before.loss)
    tried = 0 if survey.searched is None else survey.searched + len(answers)
    found = (tried > 0 and kept.any()) or (tried >= _NEAR_START and len(answers.before) > 0)
    return replace(survey, searched=None if found else tried), kept


def _faults(ladder: Array, misfit: float, floor: float) -> Array:
    """How unfit each rung is, given a `floor` of noise that no length escapes.

    A deviation counts against the response. What clearly exceeds the floor also counts against the misfit: far out, a
    model can be nearly straight again, with its interesting part shrunk to a small jump.
    """
    response, deviation = ladder.T
    usable = np.isfinite(response) & (response > 0)
    faults = np.full(len(ladder), np.inf)
    faults[usable] = deviation[usable] / response[usable]
    excess = np.maximum(deviation[usable] - _DISTINCT * floor, 0)
    faults[usable] += excess / (_TOLERABLE * (misfit + floor + 1e-100))
    # A response that has not shrunk with the length is noise, however straight it looks by chance.
    longer = np.fmin.accumulate(np.where(usable, response, np.nan))[:-1]
    faults[1:] += _DISTINCT * response[1:] > longer
    return faults


def _fresh_noise(ladder: Array) -> float:
    """The noise on the lowest rung, which is too short to change any input."""
    response, deviation = ladder[-1]
    return float(np.hypot(response / 2, deviation / np.sqrt(2))) if np.isfinite(response) else 0.0


def _open_rungs(ladder: Array, misfit: float, rounding: float) -> list[int]:
    """The rungs still worth trying, those farthest from any tried one first. There are none once one is clean."""
    response, deviation = ladder.T
    candidates = np.isnan(response)
    if candidates.all():
        return [_FIRST_RUNG]
    floor = max(rounding, _fresh_noise(ladder))
    if _faults(ladder, misfit, floor).min() < _CLEAN:
        return []
    tried = np.flatnonzero(~candidates)
    unanswered = np.isinf(response).any() and not np.isfinite(response[_LAST_MOVING:]).any()
    if unanswered and candidates[: _LAST_MOVING + 1].any():  # failures are no reason to repeat a run
        candidates[_LAST_MOVING + 1 :] = False
    if (drowned := np.flatnonzero((response == 0) | (deviation <= _DISTINCT * floor))).size:
        candidates[drowned[0] :] = False
    if (wild := np.flatnonzero(np.isfinite(response) & (response > _WILD * (misfit + floor)))).size:
        candidates[: wild[-1]] = False
    rungs = np.flatnonzero(candidates)
    return rungs[np.argsort(-np.abs(rungs[:, None] - tried).min(axis=1), kind="stable")].tolist()
