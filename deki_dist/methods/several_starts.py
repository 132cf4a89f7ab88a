"""Several searches side by side, from the start and from draws of the prior, to find other minima.

The better a search is doing, the more of the runs it gets: the second best half as many as the best, the third a third,
and so on. One that is far behind is given up once its pace shows that it would not catch up.

A search also ends once it has come within reach of a better one: that is, once the better one's Jacobian predicts its
residual, for from there both would go to the same minimum. Two minima that merely fit equally well are not taken for
one, since a Jacobian predicts a change between them where there is none.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.findings import Finding
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.methods.memory.state import MemoryState
from deki_dist.methods.method import Batch, Info, Setup, Verdict, stream
from deki_dist.methods.posterior import Posterior
from deki_dist.methods.remembering import Fitting, Prospect

#: A search is within reach of another if that one's tangent is right to within this share of the change it predicts,
#: or to within this many noise sd.
_REACH, _SAME = 0.25, 1.0
#: A search that is behind needs its loss only to within this share of how far behind it is.
_ROUGHLY = 0.02
#: A search's pace is taken over a lap of this many runs for each unknown, and this many more.
_LAP = (2, 12)
#: Another minimum matters if its loss is less than this above the best, where its density is 5% of the best's.
RIVAL = 3.0
#: A search is given up if it would need more than this many laps to become a rival.
_MOST_LAPS = 5


@dataclass(frozen=True, kw_only=True)
class Search:
    state: MemoryState
    verdict: Verdict = None
    joined: int | None = None  # the search whose reach it came into
    spent: int = 0  # runs
    lap: tuple[float, ...] = (0, math.inf)  # the runs spent and the loss when its present lap began
    waiting: bool = False  # for its turn
    given_up: bool = False

    @property
    def loss(self) -> float:
        return self.state.best.loss

    @property
    def live(self) -> bool:
        return self.verdict is None and self.joined is None


@dataclass(frozen=True)
class Searches:
    """A run's id is its id within its search, times the number of searches, plus that search's number."""

    each: tuple[Search, ...]
    workers: int

    @property
    def leader(self) -> int:
        apart = (number for number, search in enumerate(self.each) if search.joined is None)
        return min(apart, key=lambda number: self.each[number].loss)

    def live(self) -> Iterator[tuple[int, MemoryState]]:
        """The searches whose queries are out."""
        return ((n, search.state) for n, search in enumerate(self.each) if search.live and not search.waiting)

    def shares(self) -> dict[int, float]:
        """Each live search's share of the runs."""
        ranked = sorted(
            (n for n, search in enumerate(self.each) if search.live), key=lambda n: self.each[n].loss
        )
        total = sum(1 / rank for rank in range(1, len(ranked) + 1))
        return {number: 1 / (rank * total) for rank, number in enumerate(ranked, 1)}

    def taking_turns(self) -> "Searches":
        """With fewer workers than searches, those go next that are furthest behind their share."""
        shares = self.shares()
        due = sorted(shares, key=lambda number: self.each[number].spent / shares[number])[: self.workers]
        return replace(
            self, each=tuple(replace(each, waiting=n not in due) for n, each in enumerate(self.each))
        )


@dataclass(frozen=True, kw_only=True)
class SeveralStarts(Fitting[Searches]):
    name: ClassVar[str] = DekiMemory.name
    state_type: ClassVar[type] = Searches

    method: DekiMemory
    starts: int

    @property
    def _one(self) -> DekiMemory:
        return replace(self.method, memory=self.method.memory / self.starts)

    def start(self, setup: Setup) -> Searches:
        return Searches(
            tuple(Search(state=self._one.start(each)) for each in self._setups(setup)), setup.workers
        )

    def _setups(self, setup: Setup) -> list[Setup]:
        from scipy.special import ndtr, ndtri

        # A Latin hypercube, so that few starts still cover each parameter's range.
        rng, others = stream(setup.seed, 0, purpose=0x57), self.starts - 1
        strata = rng.permuted(np.tile(np.arange(others), (setup.unknowns, 1)), axis=1).T
        scales = 1.0 if setup.scales is None else setup.scales
        low = 0.0 if setup.lower is None else ndtr(setup.lower / scales)
        high = 1.0 if setup.upper is None else ndtr(setup.upper / scales)
        draws = scales * ndtri(low + (high - low) * (strata + rng.random(strata.shape)) / others)
        if setup.region:
            draws = np.array([setup.region.entered(draw) for draw in draws])
        first = replace(setup, workers=math.ceil(setup.workers / self.starts))
        return [first, *(replace(first, start=draw, seed=int(rng.integers(2**62))) for draw in draws)]

    def adopted(
        self, setup: Setup, points: Array, residuals: Array, rounding: float
    ) -> tuple[Searches, Indices]:
        first, ids = self._one.adopted(self._setups(setup)[0], points, residuals, rounding)
        return Searches((Search(state=first), *self.start(setup).each[1:]), setup.workers), ids * self.starts

    def ids(self, state: Searches) -> Indices:
        return _joined([own.queries.ids * self.starts + number for number, own in state.live()], np.int64)

    def ask(self, state: Searches) -> Array:
        nothing = state.each[0].state.queries.points[:0]
        return np.concatenate([nothing, *(own.queries.points for _, own in state.live())])

    def urgent(self, state: Searches) -> Mask:
        best = next(iter(state.shares()), None)
        return _joined([self._one.urgent(own) | (number == best) for number, own in state.live()], bool)

    def tellable(self, state: Searches, answered: Mask) -> Mask:
        owners = self.ids(state) % self.starts
        return _joined(
            [self._one.tellable(own, answered[owners == number]) for number, own in state.live()], bool
        )

    def tell(self, state: Searches, batch: Batch) -> tuple[Searches, Info]:
        ids, searches = self.ids(state), list(state.each)
        told = ids[: len(batch.queries)] if batch.rows is None else ids[batch.rows]
        shares, moved, spreads = state.shares(), [], [0.0]
        for number, own in state.live():
            rows = np.flatnonzero(told % self.starts == number)
            if not rows.size and (batch.slots is None or told.size):
                continue
            part = replace(
                batch,
                queries=batch.queries[rows],
                residuals=batch.residuals[rows],
                rows=np.searchsorted(own.queries.ids, told[rows] // self.starts),
                slots=batch.slots and math.ceil(batch.slots * shares[number]),
                spares=int(batch.spares * shares[number]),
            )
            own, info = self._patient(state, own).tell(own, part)
            search = replace(
                searches[number], state=own, verdict=info.verdict, spent=searches[number].spent + rows.size
            )
            searches[number] = _paced(search, state.each[state.leader].loss)
            spreads.append(info.spread)
            if info.estimate is not None or info.verdict:
                moved.append(number)
        state = self._merged(replace(state, each=tuple(searches)), moved)
        if batch.slots is None:
            state = state.taking_turns()
        else:  # queries that are out may be running, so no search can be kept waiting
            state = replace(state, each=tuple(replace(each, waiting=False) for each in state.each))
        return state, replace(self._info(state), spread=max(spreads))

    def _patient(self, state: Searches, own: MemoryState) -> DekiMemory:
        behind = own.best.loss - state.each[state.leader].loss if len(own.runs) else 0.0
        return replace(self._one, tolerance=max(self.method.tolerance, _ROUGHLY * behind))

    def _merged(self, state: Searches, moved: list[int]) -> Searches:
        """Let each search that has moved join a better one, if it is within reach."""
        searches = list(state.each)
        order = sorted(range(len(searches)), key=lambda number: searches[number].loss)
        for place, better in enumerate(order):
            worse = [
                number
                for number in order[place + 1 :]
                if searches[number].joined is None
                and len(searches[number].state.runs)
                and {number, better} & set(moved)
            ]
            ahead = searches[better].state
            if (
                not worse
                or searches[better].joined is not None
                or not (tangent := self._one.linearisation(ahead))
            ):
                continue
            residuals = dict(zip(ahead.runs.ids.tolist(), ahead.runs.residuals, strict=True))
            for number in worse:
                runs = searches[number].state.best
                move = runs.centre - tangent.point
                change = tangent.change(residuals, move)
                error = np.linalg.norm(runs.residuals[runs.root] - residuals[ahead.best.centre_id] - change)
                if error < max(_REACH * math.sqrt(change @ change + move @ move), _SAME):
                    searches[number] = replace(searches[number], joined=better)
        return replace(state, each=tuple(searches))

    def _info(self, state: Searches) -> Info:
        leader = state.each[state.leader]
        verdict = None if state.shares() else leader.verdict or "stalled"
        return Info(estimate=None, loss=leader.state.runs.loss, spread=0.0, verdict=verdict)

    def remembered(self, state: Searches) -> Indices:
        return _joined(
            [self._one.remembered(each.state) * self.starts + n for n, each in enumerate(state.each)],
            np.int64,
        )

    def _parts(self, state: Searches, residuals: Array) -> Iterator[tuple[Search, Array]]:
        ends = np.cumsum([len(self._one.remembered(search.state)) for search in state.each])
        return zip(state.each, np.split(residuals, ends[:-1]), strict=True)

    def with_residuals(self, state: Searches, residuals: Array) -> Searches:
        parts = self._parts(state, residuals)
        return replace(
            state,
            each=tuple(replace(each, state=self._one.with_residuals(each.state, own)) for each, own in parts),
        )

    def rescored(
        self, state: Searches, residuals: Array, out: Indices, slots: int | None
    ) -> tuple[Searches, Info]:
        searches = []
        for number, (search, own) in enumerate(self._parts(state, residuals)):
            if search.joined is None and not search.given_up and len(own) and search.state.survey is None:
                kept = out[out % self.starts == number] // self.starts
                new, info = self._one.rescored(
                    search.state, own, kept, slots and math.ceil(slots / self.starts)
                )
                searches.append(
                    Search(state=new, verdict=info.verdict, spent=search.spent, lap=(search.spent, math.inf))
                )
            else:
                searches.append(
                    replace(search, state=self._one.with_residuals(search.state, own), waiting=False)
                )
        state = replace(state, each=tuple(searches))
        return state, self._info(state)

    def best(self, state: Searches) -> tuple[int, Array] | None:
        found = self._one.best(state.each[state.leader].state)
        return found and (found[0] * self.starts + state.leader, found[1])

    def linearisation(self, state: Searches) -> Linearisation | None:
        number = state.leader
        own = self._one.linearisation(state.each[number].state)
        return own and replace(own, far=own.far * self.starts + number, near=own.near * self.starts + number)

    def posterior(self, state: Searches) -> Posterior | None:
        return self._one.posterior(state.each[state.leader].state)

    def seeks_start(self, state: Searches) -> bool:
        return all(self._one.seeks_start(search.state) for search in state.each)

    def hindrance(self, state: Searches, *, stalled: bool) -> Finding | None:
        return self._one.hindrance(state.each[state.leader].state, stalled=stalled)

    def prospect(self, state: Searches) -> Prospect:
        """Another search that goes on may yet find a better minimum."""
        alone = list(state.shares()) == [state.leader]
        return state.each[state.leader].state.prospect if alone else Prospect()

    def minima(self, state: Searches) -> list[tuple[int, Array, int, bool]]:
        def end(number: int) -> int:
            return number if (joined := state.each[number].joined) is None else end(joined)

        ends = [end(number) for number, search in enumerate(state.each) if len(search.state.runs)]
        found = []
        for number in sorted(set(ends), key=lambda number: state.each[number].loss):
            search = state.each[number]
            runs, at_rest = search.state.best, not (search.live or search.given_up)
            found.append((runs.centre_id * self.starts + number, runs.centre, ends.count(number), at_rest))
        return found


def _paced(search: Search, least: float) -> Search:
    """At the end of a lap, give the search up or begin the next. Its pace is the fall in the loss's logarithm."""
    if not search.live or search.spent - search.lap[0] < _LAP[0] * search.state.frame.unknowns + _LAP[1]:
        return search
    if least + RIVAL < search.loss < math.inf:
        behind, pace = math.log(search.loss / (least + RIVAL)), math.log(search.lap[1] / search.loss)
        if behind > _MOST_LAPS * pace:
            return replace(search, verdict="stalled", given_up=True)
    return replace(search, lap=(search.spent, search.loss))


def _joined(parts: list[np.ndarray], kind: type) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype=kind), *parts])
