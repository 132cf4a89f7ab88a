"""The sampler is chosen by what its runs show.

Randomised fits go first, since for a linear simulator they are exact at one run a draw. If their runs depart from the
line or meet a bound, a surrogate chain takes over with those runs, provided that it can be afforded.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.draws.randomised_fits import SCOUTS, Candidates, RandomisedFits
from deki_dist.methods.draws.sampler import Harvest, Points, Sampler, Tangent
from deki_dist.methods.draws.surrogate_chain import FIRST_ID, Chain, SurrogateChain, round_size
from deki_dist.methods.method import Batch, Info

#: With more unknowns, a spline takes many thousands of runs.
MOST_UNKNOWNS = 20
#: After this many runs of randomised fits, the choice stands.
_LATEST_CHANGE = 200

_FITS, _CHAIN = RandomisedFits(), SurrogateChain()


@dataclass(frozen=True, kw_only=True)
class Choice:
    """While there are `fits`, the chain only watches their runs."""

    fits: Candidates | None
    chain: Chain | None

    @property
    def tangent(self) -> Tangent:
        return _at_work(self)[1].tangent


def _at_work(state: Choice) -> tuple[Sampler[Any], Any]:
    return (_FITS, state.fits) if state.fits else (_CHAIN, state.chain)


@dataclass(frozen=True, kw_only=True)
class Choosing(Sampler[Choice]):
    name: ClassVar[str] = "choosing"
    state_type: ClassVar[type] = Choice

    def begun(self, tangent: Tangent, count: int, runs: float) -> Choice:
        chain = _CHAIN.begun(tangent, count, runs) if tangent.point.size <= MOST_UNKNOWNS else None
        return Choice(fits=_FITS.begun(tangent, count, runs), chain=chain)

    def extended(self, state: Choice, count: int, runs: float) -> Choice:
        if state.fits is None:
            return replace(state, chain=state.chain and _CHAIN.extended(state.chain, count, runs))
        chain = state.chain and replace(state.chain, count=count, runs_left=runs)
        return _chosen(Choice(fits=_FITS.extended(state.fits, count, runs), chain=chain))

    def draw_of(self, run_id: int) -> int:
        return _FITS.draw_of(run_id) if run_id < FIRST_ID else run_id

    def ids(self, state: Choice) -> Indices:
        sampler, own = _at_work(state)
        return sampler.ids(own)

    def ask(self, state: Choice) -> Array:
        sampler, own = _at_work(state)
        return sampler.ask(own)

    def points(self, state: Choice, rows: Indices) -> Array:
        sampler, own = _at_work(state)
        return sampler.points(own, rows)

    def harvest(self, state: Choice) -> Harvest:
        sampler, own = _at_work(state)
        harvest = sampler.harvest(own)
        return replace(harvest, out_of_runs=True) if state.fits and state.chain else harvest

    def remembered(self, state: Choice) -> Indices:
        """A chain that watches has all that the fits remember."""
        sampler, own = (_CHAIN, state.chain) if state.chain else _at_work(state)
        return sampler.remembered(own)

    def with_residuals(self, state: Choice, residuals: Array) -> Choice:
        return replace(state, chain=state.chain and _CHAIN.with_residuals(state.chain, residuals))

    def tell(self, state: Choice, batch: Batch) -> tuple[Choice, Info]:
        sampler, own = _at_work(state)
        after, info = sampler.tell(own, batch)
        if state.fits is None:
            return replace(state, chain=after), info
        ids = _FITS.ids(state.fits)[slice(len(batch.queries)) if batch.rows is None else batch.rows]
        chain = state.chain and _CHAIN.shown(
            state.chain, Points(ids, batch.queries, np.full(ids.size, np.nan)), batch
        )
        return _chosen(Choice(fits=after, chain=chain)), info


def _chosen(state: Choice) -> Choice:
    fits, chain = state.fits, state.chain
    if fits is None or chain is None or fits.shifts < min(SCOUTS, fits.count):
        return state
    if fits.is_exact:
        return state if len(chain.residuals) < _LATEST_CHANGE else replace(state, chain=None)
    if chain.runs_left < chain.count + 2 * round_size(chain.tangent):
        return state
    return Choice(fits=None, chain=_CHAIN.extended(chain, chain.count, chain.runs_left))
