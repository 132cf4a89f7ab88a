"""Draws that were made before, pooled with those of a sampler that begins afresh."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.draws.choosing import Choice, Choosing
from deki_dist.methods.draws.sampler import Harvest, Sampler, Tangent
from deki_dist.methods.method import Batch, Info, stream

#: New candidates are numbered from here, beyond any earlier one.
_FIRST_NUMBER = 2**30


@dataclass(frozen=True, kw_only=True)
class Pooled:
    """The id of an earlier draw is −1 less its number."""

    tangent: Tangent
    count: int
    earlier: Harvest
    fresh: Choice | None = None  # once the sampler has begun

    @property
    def missing(self) -> int:
        return max(self.count - self.earlier.ids.size, 0)

    def having(self, fresh: Choice) -> "Pooled":
        return replace(self, fresh=fresh)


@dataclass(frozen=True, kw_only=True)
class ToppingUp(Sampler[Pooled]):
    name: ClassVar[str] = "topping-up"
    state_type: ClassVar[type] = Pooled

    sampler: ClassVar[Sampler[Any]] = Choosing()

    def begun(self, tangent: Tangent, count: int, runs: float, earlier: Harvest | None = None) -> Pooled:
        earlier = earlier or Harvest(
            ids=np.empty(0, dtype=np.int64), points=np.empty((0, tangent.point.size)), dropped=0, trust=""
        )
        # With the same random numbers, the new draws would be twins of the earlier ones.
        seed = int(stream(tangent.seed, earlier.ids.size, purpose=0xD5).integers(2**62))
        state = Pooled(tangent=replace(tangent, seed=seed), count=count, earlier=earlier)
        return self.extended(state, count, runs)

    def extended(self, state: Pooled, count: int, runs: float) -> Pooled:
        if not (state := replace(state, count=count)).missing:
            return state
        if state.fresh:
            return state.having(self.sampler.extended(state.fresh, state.missing, runs))
        return state.having(self.sampler.begun(state.tangent, state.missing, runs))

    def draw_of(self, run_id: int) -> int:
        return -1 - run_id if run_id < 0 else _FIRST_NUMBER + self.sampler.draw_of(run_id)

    def ids(self, state: Pooled) -> Indices:
        return self.sampler.ids(state.fresh) if state.missing else state.earlier.ids[:0]

    def ask(self, state: Pooled) -> Array:
        return self.sampler.ask(state.fresh) if state.missing else state.earlier.points[:0]

    def points(self, state: Pooled, rows: Indices) -> Array:
        return self.sampler.points(state.fresh, rows) if state.missing else state.earlier.points[:0]

    def remembered(self, state: Pooled) -> Indices:
        earlier = state.earlier.ids
        return np.append(earlier, self.sampler.remembered(state.fresh)) if state.fresh else earlier

    def with_residuals(self, state: Pooled, residuals: Array) -> Pooled:
        own = residuals[state.earlier.ids.size :]
        return state.having(self.sampler.with_residuals(state.fresh, own)) if state.fresh else state

    def tell(self, state: Pooled, batch: Batch) -> tuple[Pooled, Info]:
        fresh, info = self.sampler.tell(state.fresh, batch)
        return state.having(fresh), info

    def harvest(self, state: Pooled) -> Harvest:
        both = state.earlier
        if state.fresh and (new := self.sampler.harvest(state.fresh)).ids.size:
            both = Harvest(
                ids=np.append(both.ids, new.ids),
                points=np.vstack([both.points, new.points]),
                dropped=both.dropped + new.dropped,
                lost=None if new.lost is None else both.dropped + new.lost,
                trust=both.trust if both.ids.size > new.ids.size else new.trust,
                doubt=both.doubt or new.doubt,
            )
        return replace(both, ids=both.ids[: state.count], points=both.points[: state.count])
