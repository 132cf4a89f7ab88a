"""The survey: find a length at which a probe gives a clean derivative, and measure the simulator's noise.

Two runs on one line through the current point, at h and 0.382 h, give a response and its deviation from a
straight line. The deviation is noise where h is too short and curvature where it is too long. A prior can be
10¹⁰ times too wide, and a simulator can read its inputs to four digits, so h is sought on a ladder from 1 down to
10⁻²⁰. For most problems the first rung tried is clean, and the survey costs a single run more than the probe.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array
from deki_dist.methods.memory.outcome import Outcome
from deki_dist.methods.memory.state import MemoryState, Plan, Role

_LENGTHS = 10.0 ** np.arange(0, -21, -2)
_FIRST_RUNG = 2
#: Where the inner point lies. A simple fraction could fall in step with a grid of rounded values.
_SHARE = 0.382
#: A rung is clean if the deviation is below this share of the response.
_CLEAN = 0.01
#: After this many runs, a rung with one failed run counts as failed, so that the survey always ends.
_PATIENCE = 60
#: The prior is sampled at these scales in turn while no run has succeeded.
_SEARCH_SCALES = (1e-14, 1e-13, 1e-12, 1e-3, 0.1, 0.3, 1.0, 1e-9, 0.5, 1.0, 2.0, 1e-6, 0.03, 3.0)
_NEAR_START = 3
#: How many draws from the prior look for a way off a plateau.
_SCOUTS = 12
_FORGOTTEN = ("curvature", "noise", "reach", "fence", "rejected", "crashed", "caution", "idle", "marked_loss")


def blank_ladder() -> Array:
    """(rungs, 2): each rung's response and deviation. NaN if it is untried, and infinite if its runs failed."""
    return np.full((_LENGTHS.size, 2), np.nan)


def add_line(plan: Plan, move: Array, rung: int = 0) -> None:
    """Add the two runs that check a probe for straightness."""
    move = plan.add(Role.OUTER, move, note=rung)
    plan.add(Role.INNER, _SHARE * move, note=len(plan) - 1)


def planned(state: MemoryState, rng: np.random.Generator) -> MemoryState:
    """`state` with the next batch of the survey, or of the search for a point where the simulator runs and responds."""
    plan, size = Plan(state), state.scales.size

    def probe(rung: int) -> Array:
        signs = rng.choice([-1.0, 1.0], size) * rng.uniform(0.5, 1.5, size)
        return _LENGTHS[rung] * state.scales * signs / np.linalg.norm(signs)

    if state.step == 0:
        plan.add(Role.TRIAL, np.zeros(size))
        add_line(plan, probe(_FIRST_RUNG), _FIRST_RUNG)
        for _ in range(min(state.width - len(plan), size)):
            plan.add(Role.PROBE, probe(_FIRST_RUNG), note=_FIRST_RUNG)
    elif state.searched is not None:
        for turn in range(state.searched, state.searched + state.width):
            move = (_SEARCH_SCALES[turn % len(_SEARCH_SCALES)] if turn >= 0 else 1) * rng.standard_normal(
                size
            )
            plan.add(Role.TRIAL, state.box.turned(np.zeros(size), move * state.scales) - state.centre)
    else:
        for rung in _open_rungs(state, state.misfit)[: max(1, state.width // 2)]:
            add_line(plan, probe(rung), rung)
    return plan.adopted()


def absorbed(state: MemoryState, outcome: Outcome) -> tuple[MemoryState, NDArray[np.bool_]]:
    """`state` with this batch on its ladder, or with the survey's findings; and the rows worth keeping."""
    ladder = np.array(state.ladder)
    kept = np.zeros_like(outcome.succeeded)
    if state.searched is None:
        base = state.residuals[state.runs.root]
    elif state.step == 1 and outcome.succeeded[0]:
        state, kept[0], base = replace(state, searched=None), True, outcome.residuals[0]
    else:
        return _searched(state, outcome)
    for outer, inner in _lines(outcome):
        successes = outcome.succeeded[[outer, inner]].sum()
        if successes == 2:
            ladder[int(outcome.notes[outer])] = _measure(outcome, outer, inner, base)
        elif successes == 0 or state.idle > _PATIENCE:
            ladder[int(outcome.notes[outer])] = np.inf
    state, misfit = replace(state, ladder=ladder), float(np.linalg.norm(base))
    if _open_rungs(state, misfit):
        return state, kept
    least = ladder[ladder[:, 1] > 0, 1].min(initial=np.inf)
    errors = _faults(
        ladder, misfit, max(state.rounding, _fresh_noise(ladder), least if least < np.inf else 0.0)
    )
    if not np.isfinite(
        errors
    ).any():  # nothing responds: carry on with long probes, which may yet find something
        return replace(state, ladder=None, idle=0), kept
    rung = int(np.argmin(errors))
    response, deviation = ladder[rung]
    kept |= outcome.succeeded & (outcome.notes == rung) & np.isin(outcome.roles, (Role.OUTER, Role.PROBE))
    relevance = (response / _LENGTHS[rung] / state.scales) ** 2
    shorter = ladder[rung:, 1]
    deviation = _fresh_noise(ladder) or shorter[shorter > 0][:2].min(initial=deviation)
    return replace(state, ladder=None, relevance=relevance, noise=float(deviation), idle=0, unchecked=0), kept


def _searched(state: MemoryState, outcome: Outcome) -> tuple[MemoryState, NDArray[np.bool_]]:
    """The start has failed. That may be chance, so a few points next to it are tried even if others have run."""
    kept = np.arange(outcome.losses.size) == np.argmin(outcome.losses)
    kept &= outcome.losses < state.loss
    tried = (state.searched or 0) + outcome.losses.size * (state.step > 1)
    found = (tried > 0 and kept.any()) or (tried >= _NEAR_START and len(state.points) > 0)
    return replace(state, searched=None if found else tried), kept


def reopened(state: MemoryState, *, scout: bool) -> MemoryState:
    """`state` with only its current point left, to be surveyed again. With `scout`, prior draws may replace it."""
    root = [state.runs.root]
    return replace(
        state,
        points=state.points[root],
        residuals=state.residuals[root],
        parents=np.array([-1]),
        ladder=blank_ladder(),
        searched=-_SCOUTS if scout else None,
        reopened_loss=state.loss,
        **{name: getattr(MemoryState, name) for name in _FORGOTTEN},
    )


def rechecked(state: MemoryState, outcome: Outcome) -> MemoryState:
    """`state` with the noise that a later line has shown. A surprise reopens the question of convergence."""
    before = outcome.before
    for outer, inner in _lines(outcome):
        if outcome.sane()[[outer, inner]].all():
            response, deviation = _measure(outcome, outer, inner, before.residuals[before.runs.root])
            if response == 0:  # the probe fell between two rounded values
                return replace(state, unchecked=0, noise=max(state.noise, before.error))
            revised = replace(state, noise=deviation, unchecked=0)
            if 0.1 < revised.error / state.error < 10:
                return replace(revised, noise=(deviation + state.noise) / 2)
            # Too faint to have misled probes of this length.
            if max(revised.error, state.error) < max(1e-7 * state.misfit, _CLEAN / 10 * response):
                return revised
            return replace(revised, idle=0, reach=None, rejected=0)
    return state


def without_silence(state: MemoryState, outcome: Outcome) -> tuple[MemoryState, NDArray[np.bool_]]:
    """The rows worth keeping, less probes that should have changed the outputs and did not.

    Those fell between two rounded inputs. They are no derivatives, but show how large the noise is at least.
    """
    kept, silent = outcome.sane(), outcome.silent()
    if len(outcome.before.points) < 2 or not state.misfit or not silent.any():
        return state, kept
    expected = float(np.sqrt((outcome.moves(silent) ** 2 @ state.relevance).max()))
    if expected <= 3 * state.error:
        return state, kept
    return replace(state, noise=expected, idle=0), kept & ~silent


def _lines(outcome: Outcome) -> Iterator[tuple[int, int]]:
    return ((int(outcome.notes[inner]), int(inner)) for inner in outcome.rows(Role.INNER))


def _measure(outcome: Outcome, outer: int, inner: int, base: Array) -> tuple[float, float]:
    """The response's size, and the noise in one run that would explain its deviation from a straight line."""
    far, near = outcome.residuals[outer] - base, outcome.residuals[inner] - base
    spread = np.linalg.norm([1, _SHARE, 1 - _SHARE])
    return float(np.linalg.norm(far)), float(np.linalg.norm(near - _SHARE * far) / spread)


def _faults(ladder: Array, misfit: float, floor: float) -> Array:
    """How unfit each rung is, given a `floor` of noise that no length escapes.

    A deviation counts against the response. What exceeds the floor also counts against the misfit: far out, a
    model can be nearly straight again, with its interesting part shrunk to a small jump.
    """
    response, deviation = ladder.T
    usable = np.isfinite(response) & (response > 0)
    faults = np.full(len(ladder), np.inf)
    faults[usable] = deviation[usable] / response[usable]
    faults[usable] += 10 * np.maximum(deviation[usable] - 5 * floor, 0) / (misfit + floor + 1e-100)
    # A response that has not shrunk with the length is noise, however straight it looks by chance.
    longer = np.fmin.accumulate(np.where(usable, response, np.nan))[:-1]
    faults[1:] += response[1:] > 0.3 * longer
    return faults


def _fresh_noise(ladder: Array) -> float:
    """The noise on the lowest rung, which is too short to change any input."""
    response, deviation = ladder[-1]
    return float(np.hypot(response / 2, deviation / np.sqrt(2))) if np.isfinite(response) else 0.0


def _open_rungs(state: MemoryState, misfit: float) -> list[int]:
    """The rungs still worth trying, those farthest from any tried one first. There are none once one is clean."""
    ladder = np.array(state.ladder)
    response, deviation = ladder.T
    candidates = np.isnan(response)
    if candidates.all():
        return [_FIRST_RUNG]
    floor = max(state.rounding, _fresh_noise(ladder))
    if _faults(ladder, misfit, floor).min() < _CLEAN:
        return []
    tried = np.flatnonzero(~candidates)
    if (drowned := np.flatnonzero((response == 0) | (deviation <= 4 * floor))).size:
        candidates[drowned[0] :] = False
    if (huge := np.flatnonzero(np.isfinite(response) & (response > 1e3 * (misfit + floor)))).size:
        candidates[: huge[-1]] = False
    rungs = np.flatnonzero(candidates)
    return rungs[np.argsort(-np.abs(rungs[:, None] - tried).min(axis=1), kind="stable")].tolist()
