"""Which model runs next.

The coarse search goes on for as long as the runs that cost as much as one real run gain a fair share of what the last
real trial revealed: it is no use to polish what the next correction will move. Then the real simulator tries the best
coarse run, if that promises more than probes would teach. Otherwise it is probed. With several workers it does both.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.coarse import leaving
from deki_dist.methods.coarse.checks import TRUE_ENOUGH
from deki_dist.methods.coarse.correction import Correction, Factored
from deki_dist.methods.coarse.locality import Locality
from deki_dist.methods.coarse.pairs import Errands, Pairs
from deki_dist.methods.coarse.slopes import View
from deki_dist.methods.coarse.state import Cause, Turn, TwoStates
from deki_dist.methods.memory import convergence, probes
from deki_dist.methods.memory.convergence import CHECKS, LONGEST_SWEEP, NEAR
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.methods.memory.queries import BLOW_UP, Plan, Queries, Role
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.method import Batch, Verdict, stream

#: A fit takes about twice as many coarse runs as it would take real ones, and a fifth of those besides.
COSTLIEST = 0.4
#: The coarse model is judged by its failures once it has made this many runs.
_FEWEST_RUNS, _MOST_FAILURES = 12, 0.5
#: It misleads if the change that it foretold for the first trial is off by this share of the real change.
_MISLEADING = 0.7
#: The coarse search needs its loss only to within this share of the last surprise, times the root of its cost.
_ROUGHLY = 0.3
#: A trial must promise this share of the gain that the last probes found to be left.
_WORTH_A_TRIAL = 0.1
#: It is left after this many trials in a row that brought nothing.
_MOST_REJECTIONS = 6
#: The most pairs that are remembered, and the share of them that a batch of probes adds.
_MOST_PAIRS, _GROWTH = 400, 0.125
#: With more unknowns, the real search alone would take too many runs to finish a fit that is near its minimum.
_AFFORDABLE = 300
#: Asynchronous work: the coarse search does not wait for this share of the workers, if they only probe.
_STRAGGLERS = 0.3


@dataclass(frozen=True, kw_only=True)
class Turns:
    """One step's decisions. `slots` is as in `Batch`."""

    method: DekiMemory
    locality: Locality | None
    slots: int | None

    def tolerance(self, state: TwoStates) -> float:
        return convergence.tolerance(self.method.tolerance, state.best.loss)

    def coarse_method(self, state: TwoStates) -> DekiMemory:
        record = state.record
        rough = _ROUGHLY * math.sqrt(record.cost) * min(record.surprise, state.coarse.best.loss)
        return replace(self.method, tolerance=max(self.method.tolerance, rough if rough < np.inf else 0))

    def taken(self, state: TwoStates, coarse_verdict: Verdict) -> tuple[TwoStates, Verdict]:
        """`state` holds the step's answers. If the coarse search has heard any, it may have a verdict."""
        record = state.record
        if record.cost > COSTLIEST:
            return self._left(state, Cause.COSTLY, record.cost)
        if record.runs >= _FEWEST_RUNS and record.failures > _MOST_FAILURES * record.runs:
            return self._left(state, Cause.FAILS, record.failures / record.runs)
        if state.turn == Turn.OPENING:
            return (_pairing(state) if state.real.survey is None else state), None
        if state.turn == Turn.COARSE:
            state, is_over = self._lapped(state)
            return self._real_turn(state) if is_over or coarse_verdict else (state, None)
        if not np.isin(state.waiting.twins, state.uncorrected.ids).all():
            return state, None
        if state.turn == Turn.PAIRING:
            return self._paired(state)
        state = replace(state, waiting=state.waiting[:0], out=state.out + state.waiting)
        width = state.real.frame.width
        if state.out.queries.having(Role.TRIAL).any() or len(state.out) > _STRAGGLERS * width:
            return state, None
        return self.judged(state)

    def _left(self, state: TwoStates, cause: Cause, figure: float = 0.0) -> tuple[TwoStates, Verdict]:
        return leaving.left(self.method, state, cause, figure, self.slots), None

    def _paired(self, state: TwoStates) -> tuple[TwoStates, Verdict]:
        """Begin the coarse search at the best of the real search's runs that have a twin."""
        waiting, real = state.waiting, state.real.runs
        waiting = waiting[np.isin(waiting.queries.ids, real.ids)]
        if not len(waiting):
            return self._left(state, Cause.FAILS, 1.0)
        asked = waiting.queries
        runs = RunTree.spanning(asked.ids, asked.points, real.residuals[np.isin(real.ids, asked.ids)])
        state = replace(state, turn=Turn.COARSE, pairs=Pairs(runs, waiting.twins), waiting=waiting[:0])
        shift = state.pairs.differences(state.uncorrected)[runs.root]
        nothing = Factored(runs.residuals[:0], runs.points[:0])
        first = replace(runs.only(runs.root), ids=waiting.twins[[runs.root]])
        state = replace(
            state,
            correction=Correction(point=runs.centre, shift=shift, slopes=nothing),
            coarse=leaving.adopting(self.method, state.coarse, first, self.slots),
        )
        return state.noting(surprise=float(shift @ shift) / 2, lap=(state.record.runs, np.inf)), None

    def _lapped(self, state: TwoStates) -> tuple[TwoStates, bool]:
        """Whether the coarse search has done what is worth its cost."""
        record, search = state.record, state.coarse
        enough, loss = self.coarse_method(state).tolerance, search.best.loss
        if search.queries.having(Role.CHECK).any() and state.best.loss - loss > NEAR * self.tolerance(state):
            return state, True  # the trial will be worth its run, whatever a check would add
        cycle = max(min(search.frame.unknowns, 50) + 12, len(search.runs) // 4, 2 * search.frame.width)
        if record.runs - record.lap[0] < max(cycle, min(1 / max(record.cost, 1e-9), 2 * cycle)):
            return state, False
        return state.noting(lap=(record.runs, loss)), record.lap[1] - loss < enough and search.survey is None

    def judged(self, state: TwoStates) -> tuple[TwoStates, Verdict]:
        """The real simulator has answered: give a verdict, or correct the coarse search and let it go on."""
        record, runs, tolerance = state.record, state.pairs.runs, self.tolerance(state)
        size = state.real.frame.unknowns
        gain = state.checks.gain(runs) if state.checks.hold_for(runs, tolerance) else np.inf
        is_best = runs.loss <= state.best.loss
        if is_best and gain <= convergence.negligible(tolerance) and state.checks.mismatch <= TRUE_ENOUGH:
            return self._corrected(state, "converged")
        if record.trials == 1 and record.error > _MISLEADING:
            return self._left(state, Cause.MISLEADS, record.error)
        if runs.loss < record.marked[1] - tolerance:
            state = state.noting(marked=(record.real_runs, runs.loss))
        elif record.real_runs - record.marked[0] >= min(size, LONGEST_SWEEP) + 2 * max(
            CHECKS + 2, state.real.frame.width
        ):
            is_near = is_best and size > _AFFORDABLE and state.checks.gain(runs) <= NEAR * tolerance
            return self._corrected(state, "stalled") if is_near else self._left(state, Cause.EXHAUSTED)
        if record.rejected >= _MOST_REJECTIONS:
            return self._left(state, Cause.EXHAUSTED)
        return self._corrected(state, None)

    def _corrected(self, state: TwoStates, verdict: Verdict) -> tuple[TwoStates, Verdict]:
        if (view := View.of(state, self.locality)) is None:
            return self._left(state, Cause.EXHAUSTED)
        runs, last = state.pairs.runs, state.record.in_a_row and state.record.rejected
        correction = view.correction(runs.points[-1] if last else None)
        ids, points = state.searched
        residuals = correction.applied(points, state.uncorrected.of(ids))
        search, info = self.coarse_method(state).rescored(state.coarse, residuals, ids[:0], self.slots)
        state = replace(state, turn=Turn.COARSE, coarse=search, correction=correction)
        state = state.noting(lap=(state.record.runs, search.best.loss))
        return self._real_turn(state) if info.verdict and not verdict else (state, verdict)

    def _real_turn(self, state: TwoStates) -> tuple[TwoStates, Verdict]:
        runs, record, width = state.pairs.runs, state.record, state.real.frame.width
        twin, point, promise = _untried(state)
        tolerance, gain = self.tolerance(state), state.checks.gain(runs)
        if record.in_a_row:
            worth = _WORTH_A_TRIAL * gain if gain < np.inf else tolerance
            worth = np.inf if record.rejected % 3 == 2 else max(worth, convergence.negligible(tolerance))
        else:
            worth = convergence.negligible(tolerance) / 4
        plan = Plan(runs, state.real.frame.box, state.real.issued, state.out.queries)
        anchor, twins = runs.centre_id, []
        if promise > worth:
            anchor, twins = plan.add(Role.TRIAL, point - runs.centre, note=promise), [twin]
            count = (width - 1 - len(state.out)) * bool(record.trials)
        else:
            count = width * math.ceil(max(CHECKS, _GROWTH * len(runs)) / width)
        if count > 0:
            if (view := View.of(state, self.locality)) is None or state.correction is None:
                return self._left(state, Cause.EXHAUSTED)
            rng = stream(state.real.frame.seed, state.step, purpose=0xC0)
            moves = convergence.spanning_draws(view.posterior(state.correction), count, rng)
            lengths = probes.lengths(replace(view.model, error=state.noise), moves, 1.0)
            for length, move in zip(lengths, moves, strict=True):
                plan.add(Role.CHECK, length * move, anchor, length)
        search = replace(state.coarse, queries=state.coarse.queries[:0])
        state = _with_errands(replace(state, turn=Turn.REAL, coarse=search), plan.queries(), twins)
        state = replace(state, real=replace(state.real, issued=state.real.issued + len(plan)))
        return self.taken(state, None)


def heard(state: TwoStates, errands: Errands, batch: Batch) -> TwoStates:
    """The state with the real simulator's answers to these errands."""
    asked, before, record, known = errands.queries, state.pairs, state.record, state.checks
    losses = np.array([batch.loss(row) if ok else np.inf for row, ok in enumerate(batch.succeeded)])
    sane = losses < BLOW_UP * (before.runs.loss + state.noise**2) + 1
    capacity = min(_MOST_PAIRS, state.real.frame.capacity)
    pairs = before.extended(errands[sane], batch.residuals[sane], max(capacity, 2 * CHECKS + 2))
    runs, differences, correction = pairs.runs, pairs.differences(state.uncorrected), state.correction
    assert correction is not None
    for row, (run_id, anchor) in enumerate(zip(asked.ids.tolist(), asked.anchors.tolist(), strict=True)):
        here, there = runs.find(run_id), runs.find(anchor)
        if asked.roles[row] == Role.TRIAL:
            rejected = (record.rejected + 1) * bool(losses[row] >= before.runs.loss)
            record = replace(
                record, trials=record.trials + 1, in_a_row=record.in_a_row + 1, rejected=rejected
            )
            if here is None:
                record = replace(record, failed=(*record.failed[-_MOST_REJECTIONS:], int(errands.twins[row])))
        elif not asked.having(Role.TRIAL).any():
            record = replace(record, in_a_row=0)
        if here is None or there is None:
            continue
        change = differences[here] - differences[there]
        error = change - correction.slopes @ (runs.points[here] - runs.points[there])
        if asked.roles[row] == Role.TRIAL:
            real = np.linalg.norm(runs.residuals[here] - runs.residuals[there]) + 1.0
            record = replace(
                record, surprise=float(error @ error) / 2, error=float(np.linalg.norm(change) / real)
            )
        else:
            known = known.including(anchor, run_id, float(asked.notes[row]), error)
    out = state.out[~np.isin(state.out.queries.ids, asked.ids)]
    return replace(state, pairs=pairs, out=out, checks=known, record=record)


def _pairing(state: TwoStates) -> TwoStates:
    runs = state.real.runs
    rows = np.union1d(np.arange(len(runs))[1 - _MOST_PAIRS :], runs.root)
    asked = Queries(runs.ids, runs.points, np.full(len(runs), Role.PROBE), runs.anchors, np.zeros(len(runs)))
    return _with_errands(replace(state, turn=Turn.PAIRING), asked[rows], [])


def _with_errands(state: TwoStates, asked: Queries, twins: list[int]) -> TwoStates:
    """The leading ones have these `twins`, and the others get new ones."""
    search = state.coarse
    issued = search.issued + len(asked) - len(twins)
    all_twins = np.array([*twins, *range(search.issued, issued)], dtype=np.int64)
    return replace(state, waiting=Errands(asked, all_twins), coarse=replace(search, issued=issued))


def _untried(state: TwoStates) -> tuple[int, Array, float]:
    """The id and the point of the best coarse run that the real simulator has not tried, and the gain it promises."""
    (ids, points), search = state.searched, state.coarse
    residuals = np.vstack([search.runs.residuals, search.aside.residuals])
    losses = (np.einsum("ij,ij->i", residuals, residuals) + np.einsum("ij,ij->i", points, points)) / 2
    losses[np.isin(ids, [*state.pairs.twins, *state.out.twins, *state.record.failed])] = np.inf
    best = int(np.argmin(losses))
    return int(ids[best]), points[best], state.pairs.runs.loss - float(losses[best])
