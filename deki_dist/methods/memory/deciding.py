"""The second half of a step: fit the model, judge the trials, give a verdict or plan the next runs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from deki_dist.methods.memory import convergence, probes, survey, trust, walls
from deki_dist.methods.memory.box import BoxedSteps
from deki_dist.methods.memory.convergence import Progress
from deki_dist.methods.memory.planning import Cycle, Planner
from deki_dist.methods.memory.queries import Answers, Role
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.state import MemoryState, first_beliefs
from deki_dist.methods.memory.steps import Step, Steps
from deki_dist.methods.memory.surrogate import PLUNGE, Surrogate, fit, fits
from deki_dist.methods.memory.survey import Findings, Survey
from deki_dist.methods.memory.trust import Trust
from deki_dist.methods.memory.walls import Walls
from deki_dist.methods.method import Verdict, stream

#: It gives up after this many runs in a row that leave it without a single derivative.
_MOST_BLIND_RUNS = 200
#: With more unknowns than this, beginning again costs too many runs.
_MOST_TO_REOPEN = 300
#: It begins again only below this share of the loss at which it last did.
_REOPENING_GAIN = 0.99
#: A fence stands while sliding along it keeps this share of the gain.
_SLIDING_GAIN = 0.01
#: Noise blurs the loss if it is this share of the misfit, and this many times what rounding explains.
_BLURRING, _BEYOND_ROUNDING = 0.01, 3.0
#: The first line that tests for noise is this share of the length that the noise would call for, so that curvature
#: cannot pass for noise. Later ones have all of it, since some roughness shows only at a distance. After n lines, the
#: next waits for n² times this many runs.
_FIRST_LINE, _LINE_WAIT = 0.3, 3
#: Roughness is in the way once trials have met this many walls. A jump above this share of the misfit is a wall, and
#: no roughness.
_WALLS_MET, _SMALL_JUMP = 3, 0.5
#: At a wall, each further trial of a batch has this share of the radius of the one before.
_FALLBACK = 0.85
#: With each failure after the first, up to this many, trials keep a further share of their length away from the wall.
_MOST_RETREATS, _RETREAT = 3, 0.02


def decided(
    state: MemoryState,
    answers: Answers,
    *,
    judge_trials: bool,
    tolerance: float,
    fixed: bool,
    slots: int | None,
) -> tuple[MemoryState, Verdict]:
    """`state` already holds the answers. If `fixed`, no batch exceeds the width. `slots` is as in `Batch`."""
    frame, runs, rng = state.frame, state.runs, stream(state.frame.seed, state.step)
    if state.survey is not None or len(runs) < 2:
        return _without_model(state, len(answers), rng)
    doubting = state.trust.rejected > 0 and (slots is None or bool(answers.trials.any()))
    model, beliefs = fit(runs, state.beliefs, frame.strengths, doubting=doubting)
    plunged = (beliefs.relevance < PLUNGE * state.beliefs.relevance).any() and len(runs) > frame.unknowns + 1
    blurred = 0 < _BLURRING * runs.misfit < beliefs.noise > _BEYOND_ROUNDING * beliefs.rounding
    state = replace(
        state,
        beliefs=beliefs,
        blurred_loss=model.loss + model.error**2 / 2 if blurred else None,
        progress=convergence.counted(
            state.progress, answers, runs, model, tolerance, at_wall=state.walls.met > 1
        ),
    )
    if plunged:  # that parameter was probed on the wrong scale, so no check of it counts
        state = replace(state, progress=replace(state.progress, overlooked=np.inf))
    if judge_trials:
        state = _judged(state, answers, model, rng)
    if coarser := _coarse_view(state, model):
        return decided(
            coarser, answers.none(), judge_trials=False, tolerance=tolerance, fixed=fixed, slots=slots
        )
    radius, progress = trust.radius(state.trust, model), state.progress
    unboxed = Steps(model, radius)

    verdict: Verdict = "stalled" if convergence.has_stalled(progress, frame) else None
    if verdict or progress.overlooked < np.inf:
        leap = BoxedSteps(unboxed, frame.box).within(np.inf)
        if convergence.is_within_reach(model, leap.gain, tolerance) and not convergence.has_stalled(
            progress, frame, 2
        ):
            verdict = None
        if convergence.has_converged(progress, model, leap.gain, tolerance):
            if convergence.is_worth_polishing(progress, model, leap.gain, tolerance):
                (plan := state.plan()).add(Role.TRIAL, leap.move, note=leap.gain)
                return replace(state, progress=replace(progress, promise=leap.gain)).asking(plan), None
            verdict = "converged"
    if verdict and (reopened := _second_opinion(state, model, verdict)):
        return _without_model(reopened, 0, rng)

    if (
        beliefs.suspected > probes.LEAST_ERROR * runs.misfit
        and progress.runs >= progress.next_line
        and not verdict
    ):
        state = _asking_line(state, model, rng)
        if slots is None and frame.width == 1:
            return state, None
    negligible = convergence.negligible(tolerance, model)
    state, steps, step = _along_walls(state, unboxed, radius, negligible)
    planner = Planner(
        frame=frame,
        runs=runs,
        beliefs=beliefs,
        trust=state.trust,
        progress=progress,
        steps=steps,
        fallbacks=_fallbacks(state, unboxed, step, radius),
        step=step,
        model=model,
        negligible=negligible,
        fixed=fixed,
        rng=rng,
    )
    plan = state.plan()
    cycle = (
        planner.fill(plan, state.cycle)
        if slots is None
        else planner.top_up(plan, state.cycle, state.queries, slots)
    )
    runs = runs.without(walls.leaps(runs, model))
    return replace(state, runs=runs, cycle=cycle, trust=replace(state.trust, stray=None)).asking(
        plan
    ), verdict


def _coarse_view(state: MemoryState, model: Surrogate) -> MemoryState | None:
    """A state that begins again from the current point, if roughness that the survey missed is now in the way.

    Between many switches the slopes say little about the trend. Only probes that cross them show it, and so their jumps
    are taken for noise.
    """
    runs, beliefs, frame = state.runs, state.beliefs, state.frame
    hemmed_in = state.walls.met >= _WALLS_MET and fits(runs.misfit, model.observations)
    # A Jacobian that seems to change wholly within a unit of length has taken jumps for curvature.
    misled = convergence.has_stalled(state.progress, frame) and model.curvature > 1
    if state.progress.coarse or not (hemmed_in or misled) or frame.unknowns > _MOST_TO_REOPEN:
        return None
    if 2 * runs.misfit**2 < model.observations:  # the data are fitted, and what is left is to follow a valley
        return None
    jump = float(np.sqrt(np.median(model.jumps[model.jumps > 0]) / 2)) if model.jumps.any() else 0.0
    if (
        not survey.ROUGH * np.sqrt(model.observations)
        < (noise := max(jump, beliefs.noise))
        < _SMALL_JUMP * runs.misfit
    ):
        return None
    # The jumps have inflated the relevance, but a draw from the prior seldom does much more than the misfit shows.
    findings = Findings(gain=min(float(np.sqrt(model.relevance.sum())), 3 * runs.misfit), noise=noise)
    root = [runs.root]
    return replace(
        state,
        runs=RunTree.spanning(runs.ids[root], runs.points[root], runs.residuals[root]),
        beliefs=replace(first_beliefs(state.frame, findings, beliefs.rounding), deviations=(noise,) * 3),
        trust=Trust(),
        walls=Walls(state.walls.bad[:0]),
        cycle=Cycle(),
        progress=Progress(runs=state.progress.runs, coarse=True, reopened_loss=state.progress.reopened_loss),
    )


def _asking_line(state: MemoryState, model: Surrogate, rng: np.random.Generator) -> MemoryState:
    """Curvature that the model cannot follow looks like noise, so noise is measured before it is believed."""
    suspected, plan, progress = state.beliefs.suspected, state.plan(), state.progress
    direction = probes.draw(model, 1, rng)
    length = probes.lengths(replace(model, error=suspected), direction, state.trust.stretch)[0]
    plan.add_line((1 if progress.lines else _FIRST_LINE) * length * direction[0], survey.INNER_SHARE)
    progress = replace(
        progress, next_line=progress.runs + _LINE_WAIT * progress.lines**2, lines=progress.lines + 1
    )
    return replace(state, progress=progress).asking(plan)


def _judged(state: MemoryState, answers: Answers, model: Surrogate, rng: np.random.Generator) -> MemoryState:
    known = walls.updated(state.walls, answers, state.runs, model, state.frame.capacity, rng)
    trusted = trust.after_trials(state.trust, answers, model, at_wall=known.met > max(state.walls.met, 1))
    if known.met > state.walls.met:  # no correction can start beyond a wall
        trusted = replace(trusted, stray=None)
    return replace(state, trust=trusted, walls=known)


def _along_walls(
    state: MemoryState, unboxed: Steps, radius: float, negligible: float
) -> tuple[MemoryState, BoxedSteps, Step]:
    """The steps that keep to the box and to what is known of walls, and the best of them."""
    box, model = state.frame.box, unboxed.model
    steps = BoxedSteps(unboxed, box)
    step = steps.within(radius)
    if state.walls.fence is not None:
        fenced = BoxedSteps(unboxed, box.fenced(model.point, state.walls.fence))
        if (sliding := fenced.within(radius)).gain > max(_SLIDING_GAIN * step.gain, negligible):
            return state, fenced, sliding
        state = replace(state, walls=replace(state.walls, fence=None))
    if plane := walls.plane(
        state.walls,
        state.runs,
        model,
        _RETREAT * min(max(state.trust.crashed - 1, 0), _MOST_RETREATS) * min(radius, step.length),
    ):
        steps = BoxedSteps(unboxed.behind(plane), box)
        step = steps.within(radius)
    return state, steps, step


def _fallbacks(state: MemoryState, unboxed: Steps, first: Step, radius: float) -> Iterator[Step] | None:
    """At a wall: the trials that would follow the first, one by one, if each ran into the wall."""
    if not state.walls.is_near:
        return None

    def trials(known: Walls, step: Step, radius: float) -> Iterator[Step]:
        while True:
            known = replace(known, bad=np.vstack([known.bad, unboxed.model.point + step.move]))
            plane, radius = (
                walls.plane(known, state.runs, unboxed.model),
                _FALLBACK * min(radius, step.length),
            )
            yield (
                step := BoxedSteps(unboxed.behind(plane) if plane else unboxed, state.frame.box).within(
                    radius
                )
            )

    return trials(state.walls, first, radius)


def _without_model(state: MemoryState, spent: int, rng: np.random.Generator) -> tuple[MemoryState, Verdict]:
    """Go on with the survey. If that found no response, try whole draws, and shorter probes while those fail."""
    frame, plan, blind = state.frame, state.plan(), state.progress.stagnant + spent
    room = min(frame.width, frame.unknowns) - len(state.queries)
    if state.survey is None:
        length, noise = min(state.trust.stretch, 1), state.beliefs.noise
        if noise:  # ten times the length that balances the noise against a curvature of one per misfit
            gain = np.sqrt(state.beliefs.relevance @ (frame.strengths * frame.scales**2))
            length = min(length, 10 * np.sqrt(noise * (state.runs.misfit + noise)) / gain)
        for _ in range(room):
            plan.add(Role.PROBE, survey.probe(frame, rng, length))
    elif not survey.awaited(state.queries).any():
        survey.plan_more(plan, state.survey, frame, state.runs, state.start, state.beliefs.rounding, rng)
    elif state.step <= frame.width and state.queries.ids[0] == 0:  # the first line is still out
        survey.plan_spares(plan, frame, 0, room, rng)
    state = replace(state, progress=replace(state.progress, stagnant=blind)).asking(plan)
    return state, "stalled" if blind >= _MOST_BLIND_RUNS + 2 * frame.width else None


def _second_opinion(state: MemoryState, model: Surrogate, verdict: Verdict) -> MemoryState | None:
    """A state that has forgotten all but the current point, if a poor fit may come from a wrong idea of scale.

    On a plateau, where no parameter moves the outputs by as much as their noise, draws from the prior may replace it.
    """
    runs, on_plateau = state.runs, bool(model.relevance.max() < 1)
    untried = (
        runs.loss < _REOPENING_GAIN * state.progress.reopened_loss and state.frame.unknowns <= _MOST_TO_REOPEN
    )
    if fits(runs.misfit, runs.residuals.shape[1]) or not untried or not (on_plateau or verdict == "stalled"):
        return None
    root = [runs.root]
    return replace(
        state,
        runs=RunTree.spanning(runs.ids[root], runs.points[root], runs.residuals[root]),
        survey=Survey(searched=-survey.SCOUTS if on_plateau else None, thorough=True),
        queries=state.queries[:0],
        trust=Trust(),
        walls=Walls(state.walls.bad[:0]),
        progress=Progress(reopened_loss=runs.loss, coarse=state.progress.coarse),
        blurred_loss=None,
    )
