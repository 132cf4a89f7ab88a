"""The default method with a coarse model: each query is for one of the two, and each answer goes where it belongs."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.findings import Finding, Gravity, Kind
from deki_dist.methods.coarse import leaving
from deki_dist.methods.coarse.checks import TRUE_ENOUGH, Checks
from deki_dist.methods.coarse.hearing import heard
from deki_dist.methods.coarse.locality import Locality
from deki_dist.methods.coarse.pairs import CoarseRuns, Errands, Pairs, outer_ids, places_of
from deki_dist.methods.coarse.slopes import View
from deki_dist.methods.coarse.state import Turn, TwoStates
from deki_dist.methods.coarse.turns import Turns
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.memory import laplace
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.methods.memory.queries import Queries
from deki_dist.methods.memory.state import MemoryState
from deki_dist.methods.method import Batch, Info, Setup, Verdict, stream
from deki_dist.methods.posterior import Posterior
from deki_dist.methods.remembering import Fitting, Prospect

#: The coarse search remembers a run for each unknown and this many more. Its runs are cheap, and its arithmetic is not.
_SPARE_RUNS = 200
#: Checks no longer hold once a new scoring has made the residuals this many times as large.
_RESCALED = 1.3


@dataclass(frozen=True, kw_only=True)
class TwoModels(Fitting[TwoStates]):
    name: ClassVar[str] = DekiMemory.name
    state_type: ClassVar[type] = TwoStates

    method: DekiMemory
    locality: Locality | None = None

    def start(self, setup: Setup) -> TwoStates:
        return self._around(self.method.start(setup), setup)

    def adopted(
        self, setup: Setup, points: Array, residuals: Array, rounding: float
    ) -> tuple[TwoStates, Indices]:
        real, ids = self.method.adopted(setup, points, residuals, rounding)
        state = replace(self._around(real, setup), shown=np.inf if real.survey else 0)
        return self._turns(None).taken(state, None)[0], outer_ids(ids, coarse=False)

    def _around(self, real: MemoryState, setup: Setup) -> TwoStates:
        seed, nothing = int(stream(setup.seed, 0, purpose=0xC1).integers(2**62)), Errands.none(real.runs)
        frame = replace(real.frame, seed=seed)
        frame = replace(
            frame, capacity=min(frame.capacity, frame.unknowns + max(_SPARE_RUNS, 2 * frame.width))
        )
        return TwoStates(
            turn=Turn.OPENING,
            real=real,
            coarse=leaving.blank_like(replace(real, frame=frame)),
            uncorrected=CoarseRuns(nothing.twins, real.runs.residuals[:0]),
            pairs=Pairs(real.runs.none(), nothing.twins),
            waiting=nothing,
            out=nothing,
        )

    def _turns(self, slots: int | None) -> Turns:
        return Turns(method=self.method, locality=self.locality, slots=slots)

    def _asked(self, state: TwoStates) -> Queries:
        """The coarse ones come first, so that a budget which ends in this batch cuts off only real ones."""
        waiting, own = state.waiting, state.real.queries
        twins = replace(waiting.queries, ids=waiting.twins)[~np.isin(waiting.twins, state.uncorrected.ids)]
        coarse, real = state.coarse.queries + twins, own[own.ids < state.shown] + state.out.queries
        return replace(coarse, ids=outer_ids(coarse.ids, coarse=True)) + replace(
            real, ids=outer_ids(real.ids, coarse=False)
        )

    def ids(self, state: TwoStates) -> Indices:
        return self._asked(state).ids

    def ask(self, state: TwoStates) -> Array:
        return self._asked(state).points

    def is_coarse(self, run_id: int) -> bool:
        return run_id % 2 == 1

    def urgent(self, state: TwoStates) -> Mask:
        return self.method.urgent(replace(state.real, queries=self._asked(state)))

    def tellable(self, state: TwoStates, answered: Mask) -> Mask:
        ids, tellable = self.ids(state), answered.copy()
        for search, coarse in ((state.coarse, True), (state.real, False)):
            own = outer_ids(search.queries.ids, coarse=coarse)
            ready = self.method.tellable(search, np.isin(own, ids[answered]))
            tellable &= ~np.isin(ids, own[~ready])
        errands = state.out.queries  # a probe waits for the trial that it is displaced from
        early = np.isin(outer_ids(errands.anchors, coarse=False), ids[~answered])
        return tellable & ~np.isin(ids, outer_ids(errands.ids[early], coarse=False))

    def tell(self, state: TwoStates, batch: Batch) -> tuple[TwoStates, Info]:
        ids = self.ids(state)
        told = ids[: len(batch.queries)] if batch.rows is None else ids[batch.rows]
        is_coarse, numbers, turns = told % 2 == 1, told // 2, self._turns(batch.slots)
        state = replace(state, step=state.step + 1).noting(
            cost=batch.coarse_cost,
            runs=state.record.runs + int(is_coarse.sum()),
            failures=state.record.failures + int(np.sum(is_coarse & ~batch.succeeded)),
            real_runs=state.record.real_runs + int(np.sum(~is_coarse)),
        )

        def part(queries: Queries, *, coarse: bool) -> Batch:
            rows = np.flatnonzero((is_coarse == coarse) & np.isin(numbers, queries.ids))
            return replace(
                batch,
                queries=batch.queries[rows],
                residuals=batch.residuals[rows],
                rows=places_of(numbers[rows], queries.ids),
                rounding=batch.coarse_rounding if coarse else batch.rounding,
            )

        own, verdict, spread = part(state.real.queries, coarse=False), None, 0.0
        if len(own.queries) or state.turn in (Turn.OPENING, Turn.ALONE):
            real, info = self.method.tell(state.real, own)
            if state.turn == Turn.OPENING and real.survey is None:
                state = replace(state, shown=state.real.issued)
            state, verdict, spread = replace(state, real=real), info.verdict, info.spread
        if state.turn == Turn.ALONE or (verdict and state.turn == Turn.OPENING):
            return state, replace(info, estimate=None)

        good, verdict = is_coarse & batch.succeeded, None
        state = replace(
            state,
            uncorrected=state.uncorrected.extended(numbers[good], batch.residuals[good]),
            waiting=state.waiting[~np.isin(state.waiting.twins, numbers[is_coarse & ~good])],
        )
        if state.correction and len((answers := part(state.out.queries, coarse=False)).queries):
            state = heard(state, state.correction, state.out[np.asarray(answers.rows)], answers)
        if state.turn == Turn.COARSE and state.correction:
            own = part(state.coarse.queries, coarse=True)
            own = replace(
                own,
                residuals=state.correction.applied(own.queries, own.residuals),
                slots=own.slots and max(own.slots - len(state.out), 1),
            )
            search, info = turns.coarse_method(state).tell(state.coarse, own)
            state, verdict, spread = replace(state, coarse=search), info.verdict, info.spread
        return _concluded(*turns.taken(state, verdict), spread)

    def remembered(self, state: TwoStates) -> Indices:
        real = np.union1d(self.method.remembered(state.real), state.pairs.runs.ids)
        return np.append(outer_ids(real, coarse=False), outer_ids(state.uncorrected.ids, coarse=True))

    def with_residuals(self, state: TwoStates, residuals: Array) -> TwoStates:
        known = self.remembered(state)

        def of(ids: Indices, *, coarse: bool) -> Array:
            return residuals[places_of(outer_ids(ids, coarse=coarse), known)]

        ids, points = state.searched
        searched = of(ids, coarse=True)
        if state.correction and searched.size:
            searched = state.correction.applied(points, searched)
        return replace(
            state,
            real=self.method.with_residuals(state.real, of(self.method.remembered(state.real), coarse=False)),
            coarse=self.method.with_residuals(state.coarse, searched),
            uncorrected=replace(state.uncorrected, residuals=of(state.uncorrected.ids, coarse=True)),
            pairs=state.pairs.with_residuals(of(state.pairs.runs.ids, coarse=False)),
        )

    def rescored(
        self, state: TwoStates, residuals: Array, out: Indices, slots: int | None
    ) -> tuple[TwoStates, Info]:
        after, kept = self.with_residuals(state, residuals), out[out % 2 == 0] // 2
        own = np.vstack([after.real.runs.residuals, after.real.aside.residuals])
        if state.turn in (Turn.OPENING, Turn.ALONE):
            real, info = self.method.rescored(state.real, own, kept, slots)
            ratio = real.best.loss / max(state.real.best.loss, 1e-300)
            parting = state.parting and replace(state.parting, loss=ratio * state.parting.loss)
            return replace(after, real=real, parting=parting), info
        after = replace(after, real=self.method.rescored(state.real, own, state.real.queries.ids, None)[0])
        if state.turn == Turn.PAIRING:
            return _concluded(after, None, 0.0)
        runs = after.pairs.runs
        after = replace(
            after,
            coarse=replace(state.coarse, queries=state.coarse.queries[:0]),
            pairs=replace(after.pairs, runs=runs.rooted_at(min(range(len(runs)), key=runs.loss_of))),
            waiting=state.waiting[:0],
            checks=state.checks if runs.misfit <= _RESCALED * state.pairs.runs.misfit else Checks(),
            out=state.out[np.isin(state.out.queries.ids, kept)],
        )
        return _concluded(*self._turns(slots).judged(after.noting(marked=(0, np.inf))), 0.0)

    def best(self, state: TwoStates) -> tuple[int, Array] | None:
        return (2 * runs.centre_id, runs.centre) if len(runs := state.best) else None

    def seeks_start(self, state: TwoStates) -> bool:
        return self.method.seeks_start(state.real)

    def linearisation(self, state: TwoStates) -> Linearisation | None:
        if view := View.of(state, self.locality):
            return view.linearisation()
        own = self.method.linearisation(state.real) if state.best is state.real.best else None
        return own and replace(own, far=2 * own.far, near=2 * own.near)

    def posterior(self, state: TwoStates) -> Posterior | None:
        if view := View.of(state, self.locality):
            return view.posterior(laplace.explored(view.model))
        own = self.method.posterior(state.real)
        return own and replace(own, mean=state.best.centre)

    def prospect(self, state: TwoStates) -> Prospect:
        return state.real.prospect if state.turn == Turn.ALONE else Prospect()

    def hindrance(self, state: TwoStates, *, stalled: bool) -> Finding | None:
        if state.turn in (Turn.OPENING, Turn.ALONE):
            return self.method.hindrance(state.real, stalled=stalled)
        if not stalled:
            return None
        gain = state.checks.gain(state.pairs.runs)
        sentence = (
            f"The loss stopped falling about {gain:.1g} above the least, by probes of the real simulator."
        )
        return Finding(Kind.STALLED, Gravity.NOTE, sentence)

    def leads(self, state: TwoStates) -> bool:
        """Whether the Jacobian comes from the coarse model."""
        return state.turn in (Turn.COARSE, Turn.REAL)

    def findings(self, state: TwoStates) -> list[Finding]:
        is_rough = state.parting is not None and self.hindrance(state, stalled=True) is not None
        found = list(leaving.findings(state, is_rough=is_rough))
        if self.leads(state) and state.checks.mismatch > TRUE_ENOUGH:
            sentence = "The ranges rest on the coarse model's slopes, which real runs have not confirmed."
            found.append(Finding(Kind.COARSE_MODEL, Gravity.DOUBT, sentence))
        return found


def _concluded(state: TwoStates, verdict: Verdict, spread: float) -> tuple[TwoStates, Info]:
    loss = state.coarse.runs.loss if state.turn == Turn.COARSE else state.best.loss
    return state.tidied(), Info(estimate=None, loss=loss, spread=spread, verdict=verdict)
