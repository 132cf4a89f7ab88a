"""The prior, the method and the problem that stand for a table of parameter sets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deki_dist.arrays import Array, digest
from deki_dist.methods.method import Batch, Info, Method, Setup
from deki_dist.problem.names import grids_in
from deki_dist.problem.priors.prior import Prior
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.store.records import EXPLANATION, PREDICTION, SAMPLE


class SetTable(Prior):
    """`sets` is (rows, parameters).

    A table with an `identity` may grow from one go to the next. Its owner then vouches that a table of that identity
    begins with the same rows.
    """

    size = 1

    def __init__(self, names: Sequence[str], sets: Array, identity: str | None = None) -> None:
        self._names, self.sets, self.identity = names, sets, identity

    @property
    def names(self) -> Sequence[str]:
        return self._names

    def to_user(self, whitened: Array) -> Array:
        return self.sets.take(np.rint(whitened[..., 0]).astype(int), axis=0, mode="clip")

    def to_whitened(self, parameters: Array) -> Array:
        distances = np.abs(parameters[..., None, :] - self.sets).sum(axis=-1)
        return distances.argmin(axis=-1)[..., None].astype(float)

    def fields(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        return grids_in(self._names)

    def fingerprint(self) -> str:
        return self.identity or digest(self.sets, self._names)


@dataclass(frozen=True)
class Cursor:
    first: int  # the first row that is still to be run


@dataclass(frozen=True, kw_only=True)
class EachRow(Method[Cursor]):
    """Asks for all rows from `first` up to `end` in one batch, or with `until_success` for one after another.

    The batch goes on with rows 0 to `wrapped` − 1, which failed while the outputs were being learnt. A subclass's name
    tells which kind of job a folder holds.
    """

    state_type = Cursor

    first: int = 0
    end: int
    until_success: bool = False
    wrapped: int = 0

    def start(self, setup: Setup) -> Cursor:
        return Cursor(self.first)

    def ask(self, state: Cursor) -> Array:
        end = min(state.first + 1, self.end) if self.until_success else self.end + self.wrapped
        return np.arange(state.first, end, dtype=float)[:, None] % self.end

    def tell(self, state: Cursor, batch: Batch) -> tuple[Cursor, Info]:
        state, worked = Cursor(state.first + len(batch.queries)), np.flatnonzero(batch.succeeded)
        verdict: Any = "converged" if worked.size or state.first >= self.end else None
        return state, Info(
            estimate=int(worked[0]) if worked.size else None, loss=0, spread=0, verdict=verdict
        )


class EachDraw(EachRow):
    name = PREDICTION


class EachSet(EachRow):
    name = SAMPLE


class EachProbe(EachRow):
    name = EXPLANATION


class _Unscored(Problem):
    """Its fitted outputs are those that a run must give. They may be infinite, as forecasts may."""

    must_be_finite = False

    def residuals(self, outputs: Array) -> Array:
        return np.zeros_like(outputs[..., self.fitted])


def problem_of(table: SetTable, spec: OutputSpec, simulator: Simulator | None = None) -> Problem:
    """A problem that has these outputs. The simulator is taken as it is, and learns nothing from the problem."""
    problem = _Unscored(
        None, np.zeros(len(spec.names)), 1, table, fitted=spec.fitted, observation_names=spec.names
    )
    problem.schedule, problem.simulator = spec.schedule, simulator
    return problem
