"""Posterior draws whose steps are rehearsed on the coarse model.

These are the randomised fits of `draws/randomised_fits.py`. Before a candidate gets a real run, a copy of it is fitted
on the corrected coarse model, and the real run is made where that copy ends. The real run then shifts this candidate's
correction. So the coarse model only proposes: every draw is a real run, which has passed the same test as without it.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.coarse.correction import Correction
from deki_dist.methods.coarse.pairs import outer_ids
from deki_dist.methods.draws.randomised_fits import (
    CLOSE,
    MOST_RUNS,
    Candidate,
    Candidates,
    RandomisedFits,
    advanced,
    points_at,
)
from deki_dist.methods.draws.sampler import Harvest, Sampler, Tangent, summary
from deki_dist.methods.method import Batch, Info

#: Each real run that rehearsals spare takes several coarse ones, so dearer models make none.
_COSTLIEST = 0.25
#: A rehearsal ends this much nearer to its minimum than a draw must, which leaves room for the coarse model's error.
_CLOSER = 0.4

_FITS = RandomisedFits()


@dataclass(frozen=True, kw_only=True)
class Rehearsal:
    """For one candidate that is at work."""

    copy: Candidate  # it asks for nothing once it is finished
    shift: Array  # what this candidate's real runs add to the correction
    foretold: Array | None = None  # the corrected residual where the copy ended


@dataclass(frozen=True, kw_only=True)
class Rehearsals:
    fits: Candidates
    correction: Correction
    rehearsals: tuple[Rehearsal, ...] = ()
    #: Whether the work is asynchronous. If not, the real runs wait for all rehearsals, and so share a round.
    streams: bool = False

    @property
    def tangent(self) -> Tangent:
        return self.fits.tangent


@dataclass(frozen=True, kw_only=True)
class Rehearsing(Sampler[Rehearsals]):
    name: ClassVar[str] = "rehearsing"
    state_type: ClassVar[type] = Rehearsals

    #: Only `begun` needs it.
    correction: Correction | None = None

    def begun(self, tangent: Tangent, count: int, runs: float) -> Rehearsals:
        assert self.correction is not None
        return _following(Rehearsals(fits=_FITS.begun(tangent, count, runs), correction=self.correction), 0)

    def extended(self, state: Rehearsals, count: int, runs: float) -> Rehearsals:
        return _following(replace(state, fits=_FITS.extended(state.fits, count, runs)), state.fits.started)

    def is_coarse(self, run_id: int) -> bool:
        return run_id % 2 == 1

    def draw_of(self, run_id: int) -> int:
        return _FITS.draw_of(run_id // 2 // (MOST_RUNS if self.is_coarse(run_id) else 1))

    def ids(self, state: Rehearsals) -> Indices:
        return np.array([run_id for run_id, _ in _asked(state)], dtype=np.int64)

    def ask(self, state: Rehearsals) -> Array:
        return self.points(state, np.arange(self.ids(state).size))

    def points(self, state: Rehearsals, rows: Indices) -> Array:
        asked = [candidate for _, candidate in _asked(state)]
        return points_at(state.tangent, [(asked[row].number, asked[row].asked) for row in rows])

    def remembered(self, state: Rehearsals) -> Indices:
        return outer_ids(_FITS.remembered(state.fits), coarse=False)

    def with_residuals(self, state: Rehearsals, residuals: Array) -> Rehearsals:
        return state

    def harvest(self, state: Rehearsals) -> Harvest:
        harvest = _FITS.harvest(state.fits)
        return replace(harvest, ids=outer_ids(harvest.ids, coarse=False))

    def tell(self, state: Rehearsals, batch: Batch) -> tuple[Rehearsals, Info]:
        told = self.ids(state)[slice(len(batch.queries)) if batch.rows is None else batch.rows].tolist()
        rehearsals = {each.copy.number: each for each in state.rehearsals}
        at_work, real = {each.number: each for each in state.fits.at_work}, {}
        for row, run_id in enumerate(told):
            if not self.is_coarse(run_id):
                real[self.draw_of(run_id)] = row
                continue
            number = self.draw_of(run_id)
            corrected = state.correction.applied(batch.queries[[row]], batch.residuals[[row]])[0]
            rehearsals[number] = done = _rehearsed(state.tangent, rehearsals[number], corrected)
            if not done.copy.asked and done.foretold is not None:
                at_work[number] = replace(at_work[number], asked=done.copy.best)

        rows, order = list(real.values()), {number: place for place, number in enumerate(at_work)}
        part = Batch(batch.queries[rows], batch.residuals[rows], rows=np.array([order[n] for n in real], int))
        fits = _FITS.tell(replace(state.fits, at_work=tuple(at_work.values())), part)[0]
        going_on = []
        for each in fits.at_work:
            if (rehearsal := rehearsals.get(each.number)) and each.number in real:
                # One that the coarse model has not brought further goes on without it.
                is_better = rehearsal.foretold is not None and each.best_id == each.next_id - 1
                error = batch.residuals[real[each.number]] - rehearsal.foretold if is_better else None
                rehearsal = None if error is None else _begun(each, rehearsal.shift + error)
            going_on += [rehearsal] if rehearsal else []
        after = replace(state, fits=fits, rehearsals=tuple(going_on), streams=batch.slots is not None)
        after = _following(after, state.fits.started)
        if batch.coarse_cost > _COSTLIEST:
            after = replace(after, rehearsals=())
        return after, summary(batch, state.tangent)


def _asked(state: Rehearsals) -> list[tuple[int, Candidate]]:
    """Each query's id, and the candidate or the copy that asks it. The coarse ones come first."""
    copies = {each.copy.number: each.copy for each in state.rehearsals if each.copy.asked}
    coarse = [
        (2 * (each.next_id * MOST_RUNS + copy.runs) + 1, copy)
        for each in state.fits.at_work
        if (copy := copies.get(each.number))
    ]
    real = [(2 * each.next_id, each) for each in state.fits.at_work if each.number not in copies]
    return coarse + real if state.streams else coarse or real


def _begun(candidate: Candidate, shift: Array) -> Rehearsal:
    return Rehearsal(copy=replace(candidate, runs=0, best_id=-1), shift=shift)


def _following(state: Rehearsals, first: int) -> Rehearsals:
    """With a rehearsal for each candidate from this number on."""
    nothing = np.zeros(state.tangent.residual.size)
    fresh = tuple(_begun(each, nothing) for each in state.fits.at_work if each.number >= first)
    return replace(state, rehearsals=state.rehearsals + fresh)


def _rehearsed(tangent: Tangent, rehearsal: Rehearsal, corrected: Array) -> Rehearsal:
    residual = corrected + rehearsal.shift
    copy = advanced(tangent, rehearsal.copy, residual, _CLOSER * CLOSE)
    is_best = copy.best_id == rehearsal.copy.next_id
    return replace(rehearsal, copy=copy, foretold=residual if is_best else rehearsal.foretold)
