"""The second half of a step: fit the model, judge the answers, and give a verdict or plan the next runs."""

from dataclasses import replace

import numpy as np

from deki_dist.arrays import Mask
from deki_dist.methods.memory import convergence, roughness, survey, trust, walls
from deki_dist.methods.memory.convergence import Cycle, Progress
from deki_dist.methods.memory.planning import Planner
from deki_dist.methods.memory.queries import Answers, Role
from deki_dist.methods.memory.roughness import Suspicion
from deki_dist.methods.memory.state import MemoryState
from deki_dist.methods.memory.surrogate import FIRST_CURVATURE, Surrogate, fit
from deki_dist.methods.memory.survey import Survey
from deki_dist.methods.memory.trust import Trust
from deki_dist.methods.memory.walls import Walls
from deki_dist.methods.method import Verdict, stream
from deki_dist.methods.remembering import WIDE, Prospect

#: It gives up after this many runs in a row that leave it without a single derivative.
_MOST_BLIND_RUNS = 200
#: With more unknowns than this, a fresh Jacobian costs too many runs.
AFFORDABLE = 300
#: A verdict is tested again only once the loss has fallen by this share.
_RETEST = 0.01
#: A last trial that fails is tried up to this often, each time at this share of its length.
_POLISHING_TRIES, _RETRY = 3, 0.95


def decided(
    state: MemoryState, answers: Answers, bad: Mask, *, setting: float, fixed: bool, slots: int | None
) -> tuple[MemoryState, Verdict]:
    """`state` already holds the answers, of which the `bad` ones failed or crossed a wall.

    `setting` is the user's tolerance. If `fixed`, no batch exceeds the width. `slots` is as in `Batch`.
    """
    rng, state = stream(state.frame.seed, state.step), replace(state, prospect=Prospect())
    if state.survey is not None or len(state.runs) < 2:
        return _without_model(state, len(answers), rng)

    model, beliefs = fit(state.runs, state.beliefs, state.frame.strengths)
    tolerance = convergence.tolerance(setting, model.loss)
    state = _judged(replace(state, beliefs=beliefs), answers, bad, model, tolerance)

    state = _measuring_roughness(state, model, rng)
    if slots is None and len(state.queries):
        return state, None

    planner = Planner(state, model, tolerance, rng)
    state, plan = replace(state, walls=planner.walls), state.plan()
    verdict: Verdict = None
    if state.progress.overlooked < np.inf:
        leap = planner.leap
        if convergence.has_converged(state.progress, leap.gain, tolerance):
            verdict = "converged" if model.loss_error < tolerance else "stalled"
            if state.trust.crashed < _POLISHING_TRIES and convergence.is_worth_polishing(
                state.progress, model, leap.gain, tolerance
            ):
                plan.add(Role.TRIAL, _RETRY**state.trust.crashed * leap.move, note=leap.gain)
                if verdict == "converged" and not len(state.aside):
                    state = replace(state, prospect=Prospect(gain=leap.gain, verdict=verdict))
                return replace(state, progress=replace(state.progress, promise=leap.gain)).asking(plan), None
    if state.walls.proven or convergence.has_stalled(
        state.progress, state.frame, tolerance, at_wall=state.walls.in_the_way
    ):
        verdict = verdict or "stalled"
    if verdict and (retested := _second_opinion(state, planner, verdict, rng)):
        return retested, None

    cycle = planner.fill(plan, slots, fixed=fixed)
    state = replace(state, cycle=cycle).asking(plan)
    if state.frame.width >= WIDE and not (verdict or len(state.aside) or state.walls.in_the_way):
        fall = answers.before.loss - state.runs.loss if slots is None else np.inf
        state = replace(state, prospect=_prospect(state, planner, fall))
    return state, verdict


def _prospect(state: MemoryState, planner: Planner, fall: float) -> Prospect:
    """The model knows of no gain in unexplored directions, so a sweep at the pace of the last `fall` stands for it.

    If a batch cannot renew the Jacobian, the last gains take many rounds. The fit may then end once it is checked near.
    """
    promise, explored = planner.leap.gain, len(state.runs) > state.frame.unknowns
    left = convergence.gain_left(state.progress, promise)
    unseen = 0.0 if explored else fall * max(convergence.LONGEST_SWEEP / state.frame.width, 1)
    may_end = (
        state.frame.unknowns > state.frame.width and max(left, unseen) <= convergence.NEAR * planner.tolerance
    )
    return Prospect(
        gain=max(left if left < np.inf else promise, unseen),
        needed=int(np.flatnonzero(~state.queries.having(Role.PROBE)).max(initial=0)) + 1,
        verdict="stalled" if may_end else None,
    )


def _judged(
    state: MemoryState, answers: Answers, bad: Mask, model: Surrogate, tolerance: float
) -> MemoryState:
    """What the answers mean for the trust radius, for a suspicion of roughness, and for the progress."""
    trusted = trust.after_trials(state.trust, answers, bad, model, at_wall=state.walls.in_the_way)
    least = convergence.negligible(tolerance) + 2 * trust.BLUR * model.loss_error
    suspicion = roughness.after_trials(state.suspicion, answers, bad, model, least)
    progress = convergence.counted(state.progress, answers, state.runs, model, tolerance)
    known = state.walls if progress.stagnant else replace(state.walls, pushes=0)
    return replace(state, trust=trusted, suspicion=suspicion, progress=progress, walls=known)


def _measuring_roughness(state: MemoryState, model: Surrogate, rng: np.random.Generator) -> MemoryState:
    """Ask for the cuts or lines that a suspicion calls for. A jump is a wall, unless lines show noise of its size."""
    bracket, noise = state.suspicion.bracket, state.suspicion.noise
    if not (bracket or noise):
        return state
    plan, runs = state.plan(), state.runs
    if bracket and bracket.is_jump:
        noise = float(np.linalg.norm(bracket.jump))
        state = replace(
            state,
            runs=runs.without(walls.across(bracket.jump, runs.residuals, runs)),
            beliefs=replace(state.beliefs, curvature=min(model.curvature, FIRST_CURVATURE)),
            suspicion=Suspicion(),
            trust=Trust(),
            walls=Walls.of_jump(bracket.points, bracket.jump),
            progress=replace(state.progress, stagnant=0) if state.walls.jump is None else state.progress,
        )
    elif bracket and not state.queries.having(Role.CUT).any():
        roughness.add_cuts(plan, bracket, runs.centre, state.frame.width)
    roughness.add_lines(plan, model, noise, rng)
    return replace(state, suspicion=replace(state.suspicion, noise=0.0)).asking(plan)


def _second_opinion(
    state: MemoryState, planner: Planner, verdict: Verdict, rng: np.random.Generator
) -> MemoryState | None:
    """The state that puts a verdict to a test, unless that has been done at this loss or would be of no use.

    A stall gets a fresh Jacobian and a cautious step, unless the data are fitted and a wall is proven. The search
    begins again from a better run that was kept aside, or from draws if the fit is poor and no parameter matters.
    """
    model, best = planner.model, state.best
    poor = convergence.is_poor(best.misfit, model.observations)
    untried = best.loss + max(planner.tolerance, _RETEST * best.loss) < state.progress.tested_loss
    affordable = untried and state.frame.unknowns <= AFFORDABLE
    again = replace(state, trust=Trust(), progress=Progress(marked_loss=model.loss, tested_loss=best.loss))
    if (on_plateau := affordable and poor and model.relevance.max() < 1) or len(state.aside):
        again = replace(
            again,
            runs=best.only(best.root),
            aside=best.none(),
            queries=state.queries[:0],
            survey=Survey(searched=-survey.SCOUTS if on_plateau else None),
            walls=Walls.none(state.frame.unknowns),
            cycle=Cycle(),
        )
        return _without_model(again, 0, rng)[0]
    if affordable and verdict == "stalled" and (poor or not state.walls.proven):
        planner.add_probes(plan := state.plan(), state.frame.unknowns)
        return replace(again, walls=replace(state.walls, pushes=max(state.walls.pushes - 1, 0))).asking(plan)
    return None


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
