"""Which model runs next.

The real search makes its survey, and its runs get their twins. From then on the models take turns. The coarse search
does what `pacing` allows. The real simulator then tries the best coarse run, if that promises more than probes would
teach, and is otherwise probed. With several workers it does both at once.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.coarse import leaving, pacing
from deki_dist.methods.coarse.checks import TRUE_ENOUGH
from deki_dist.methods.coarse.correction import Correction, Factored
from deki_dist.methods.coarse.locality import Locality
from deki_dist.methods.coarse.pairs import Errands, Pairs, places_of
from deki_dist.methods.coarse.slopes import View
from deki_dist.methods.coarse.state import MOST_PAIRS, Cause, Turn, TwoStates
from deki_dist.methods.memory import convergence, probes
from deki_dist.methods.memory.convergence import CHECKS, LONGEST_SWEEP, NEAR, negligible
from deki_dist.methods.memory.deciding import AFFORDABLE
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.methods.memory.queries import Plan, Queries, Role
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.method import Verdict, stream

#: A further trial must promise this share of the gain that the correction's errors were last found to hide.
_WORTH_A_TRIAL = 0.1
#: Probes follow whenever this many trials in a row have brought nothing. After the second number, the model is left.
_REJECTIONS = (3, 9)
#: A batch of probes adds at least this share to the pairs.
_GROWTH = 0.125
#: Asynchronous work: the coarse search does not wait for this share of the workers, if they only probe.
_STRAGGLERS = 0.3

Taken = tuple[TwoStates, Verdict]


@dataclass(frozen=True, kw_only=True)
class Turns:
    """One step's decisions. `slots` is as in `Batch`."""

    method: DekiMemory
    locality: Locality | None
    slots: int | None

    def _tolerance(self, state: TwoStates) -> float:
        return convergence.tolerance(self.method.tolerance, state.best.loss)

    def coarse_method(self, state: TwoStates) -> DekiMemory:
        tolerance = max(self.method.tolerance, pacing.enough(state, self._tolerance(state)))
        return replace(self.method, tolerance=tolerance)

    def taken(self, state: TwoStates, coarse_verdict: Verdict) -> Taken:
        """`state` holds the step's answers. If the coarse search has heard any, it may have a verdict."""
        if fault := leaving.fault(state):
            return self._left(state, *fault)
        if state.turn == Turn.OPENING:
            return (_pairing(state) if state.real.survey is None else state), None
        if state.turn == Turn.COARSE:
            if coarse_verdict and not state.record.refreshing:
                return self._real_turn(state.noting(stale=0.0))
            state, is_over = pacing.paced(state, self._tolerance(state))
            return self._real_turn(state) if is_over else (state, None)
        if not np.isin(state.waiting.twins, state.uncorrected.ids).all():
            return state, None
        if state.turn == Turn.PAIRING:
            return self._paired(state)
        state = replace(state, waiting=state.waiting[:0], out=state.out + state.waiting)
        if (
            state.out.queries.having(Role.TRIAL).any()
            or len(state.out) > _STRAGGLERS * state.real.frame.width
        ):
            return state, None
        return self.judged(state)

    def _left(self, state: TwoStates, cause: Cause = Cause.EXHAUSTED, figure: float = 0.0) -> Taken:
        return leaving.left(self.method, state, cause, figure, self.slots), None

    def _paired(self, state: TwoStates) -> Taken:
        """Begin the coarse search at the best of the real search's runs that have a twin."""
        real = state.real.runs
        if not len(waiting := state.waiting[np.isin(state.waiting.queries.ids, real.ids)]):
            return self._left(state, Cause.FAILS, 1.0)
        asked = waiting.queries
        runs = RunTree.spanning(asked.ids, asked.points, real.residuals[places_of(asked.ids, real.ids)])
        pairs, (far, near) = Pairs(runs, waiting.twins), runs.edges()
        differences = pairs.differences(state.uncorrected)
        shift, nothing = differences[runs.root], Factored(runs.residuals[:0], runs.points[:0])
        correction = Correction(point=runs.centre, shift=shift, slopes=nothing)
        twin, point = waiting.twins[[runs.root]], runs.points[[runs.root]]
        first = RunTree.spanning(twin, point, correction.applied(point, state.uncorrected.of(twin)))
        return replace(
            state,
            turn=Turn.COARSE,
            pairs=pairs,
            waiting=waiting[:0],
            correction=correction,
            coarse=leaving.adopting(self.method, state.coarse, first, self.slots),
        ).noting(
            surprise=float(shift @ shift) / 2,
            lap=(state.record.runs, np.inf),
            opening=tuple(
                float(np.sum((each[far] - each[near]) ** 2)) / max(far.size, 1)
                for each in (differences, runs.residuals)
            ),
        ), None

    def judged(self, state: TwoStates) -> Taken:
        """The real simulator has answered: give a verdict, or correct the coarse search and let it go on."""
        record, runs, checks, tolerance = state.record, state.pairs.runs, state.checks, self._tolerance(state)
        frame, is_best = state.real.frame, runs.loss <= state.best.loss
        if (gain := checks.gain(runs) if checks.hold_for(runs, tolerance) else np.inf) < np.inf:
            if is_best and gain <= negligible(tolerance) and checks.mismatch <= TRUE_ENOUGH:
                return self._corrected(state, "converged")
            if not checks.is_weighed:
                stale, hidden = checks.parts(runs)
                state = state.noting(stale=stale, hidden=hidden, surprise=0.0)
                state = replace(state, checks=replace(checks, is_weighed=True))
        patience = min(frame.unknowns, LONGEST_SWEEP) + 2 * max(CHECKS + 2, frame.width)
        if runs.loss < record.marked[1] - tolerance:
            state = state.noting(marked=(record.real_runs, runs.loss))
        elif record.real_runs - record.marked[0] >= patience:
            # With many unknowns, the real search alone would take too many runs to do better.
            is_near = is_best and frame.unknowns > AFFORDABLE and checks.gain(runs) <= NEAR * tolerance
            return self._corrected(state, "stalled") if is_near else self._left(state)
        return self._left(state) if record.rejected >= _REJECTIONS[1] else self._corrected(state, None)

    def _corrected(self, state: TwoStates, verdict: Verdict) -> Taken:
        if (view := View.of(state, self.locality)) is None:
            return self._left(state)
        correction, (ids, points) = view.correction(), state.searched
        residuals = correction.applied(points, state.uncorrected.of(ids))
        search, info = self.coarse_method(state).rescored(
            pacing.before_correction(state.coarse, correction), residuals, ids[:0], self.slots
        )
        state = replace(state, turn=Turn.COARSE, coarse=search, correction=correction)
        state = state.noting(lap=(state.record.runs, search.best.loss), probing=False, refreshing=0)
        return (state, verdict) if verdict else self.taken(state, info.verdict)

    def _real_turn(self, state: TwoStates) -> Taken:
        state = replace(state, coarse=replace(state.coarse, queries=state.coarse.queries[:0])).noting(
            refreshing=0
        )
        runs, width, (twin, point, promise) = state.pairs.runs, state.real.frame.width, _untried(state)
        plan = Plan(runs, state.real.frame.box, state.real.issued, state.out.queries)
        anchor, twins, foretold = runs.centre_id, [], []
        if promise > self._worth_a_trial(state):
            anchor, twins = plan.add(Role.TRIAL, point - runs.centre, note=promise), [twin]
            count, foretold = (
                (width - 1 - len(state.out)) * bool(state.record.trials),
                [0 * runs.residuals[0]],
            )
        elif not state.record.trials and state.first_error > leaving.MISLEADING:
            return self._left(state, Cause.MISLEADS, state.first_error)
        else:
            count = width * math.ceil(max(CHECKS, _GROWTH * len(runs)) / width)
        if count > 0:
            if (view := View.of(state, self.locality)) is None:
                return self._left(state)
            rng, tolerance = stream(state.real.frame.seed, state.step, purpose=0xC0), self._tolerance(state)
            if not twins and (roughness := leaving.roughness(state, view.model, tolerance)):
                return self._left(state, Cause.ROUGH, roughness)
            if pacing.is_out_of_date(state, tolerance) and promise <= NEAR * tolerance:
                return _refreshing(state, view, rng), None
            moves = convergence.spanning_draws(view.posterior(), count, rng)
            lengths = probes.lengths(replace(view.model, error=state.noise), moves, 1.0)
            for length, move in zip(lengths, moves, strict=True):
                plan.add(Role.CHECK, length * move, anchor, length)
            base = point if twins else runs.centre
            foretold += [view.jacobian @ (each - base) for each in plan.queries().points[len(twins) :]]
            state = state.noting(is_fresh=False)
        state = replace(state, turn=Turn.REAL, real=replace(state.real, issued=state.real.issued + len(plan)))
        return self.taken(_with_errands(state, plan.queries(), twins, np.array(foretold)), None)

    def _worth_a_trial(self, state: TwoStates) -> float:
        """What it must promise. Nothing else makes use of new probes, so after those it takes very little."""
        record, tolerance = state.record, self._tolerance(state)
        if not record.in_a_row:
            return negligible(tolerance) / 4
        if record.rejected and record.rejected % _REJECTIONS[0] == 0:
            return np.inf
        return max(_WORTH_A_TRIAL * record.hidden, negligible(tolerance)) if record.hidden else tolerance


def _refreshing(state: TwoStates, view: View, rng: np.random.Generator) -> TwoStates:
    """With coarse probes in all directions at the best pair, as far as the memory holds them."""
    search = state.coarse
    count, plan = min(search.frame.unknowns, search.frame.capacity - CHECKS // 2), search.plan()
    directions = probes.draw(view.model, count, rng, away=np.inf)
    for length, direction in zip(
        probes.lengths(view.model, directions, search.trust.stretch), directions, strict=True
    ):
        plan.add(Role.PROBE, length * direction, view.runs.centre_id)
    search = search.asking(plan)
    return replace(state, coarse=search).noting(is_fresh=True, refreshing=search.issued)


def _pairing(state: TwoStates) -> TwoStates:
    runs = state.real.runs
    rows = np.union1d(np.arange(len(runs))[1 - MOST_PAIRS :], runs.root)
    asked = Queries(runs.ids, runs.points, np.full(len(runs), Role.PROBE), runs.anchors, np.zeros(len(runs)))
    return _with_errands(replace(state, turn=Turn.PAIRING), asked[rows], [], 0 * runs.residuals[rows])


def _with_errands(state: TwoStates, asked: Queries, twins: list[int], foretold: Array) -> TwoStates:
    """The leading ones have these `twins`, and the others get new ones."""
    search = state.coarse
    issued = search.issued + len(asked) - len(twins)
    all_twins = np.array([*twins, *range(search.issued, issued)], dtype=np.int64)
    return replace(state, waiting=Errands(asked, all_twins, foretold), coarse=replace(search, issued=issued))


def _untried(state: TwoStates) -> tuple[int, Array, float]:
    """The id and the point of the best coarse run that the real simulator has not tried, and the gain it promises."""
    (ids, points), search = state.searched, state.coarse
    residuals = np.vstack([search.runs.residuals, search.aside.residuals])
    losses = (np.einsum("ij,ij->i", residuals, residuals) + np.einsum("ij,ij->i", points, points)) / 2
    losses[np.isin(ids, [*state.pairs.twins, *state.out.twins, *state.record.failed])] = np.inf
    best = int(np.argmin(losses))
    return int(ids[best]), points[best], state.pairs.runs.loss - float(losses[best])
