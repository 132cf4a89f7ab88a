"""What a fit with two models carries from step to step."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.coarse.checks import Checks
from deki_dist.methods.coarse.correction import Correction
from deki_dist.methods.coarse.pairs import CoarseRuns, Errands, Pairs
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.state import MemoryState

#: The most pairs that are remembered.
MOST_PAIRS = 400
#: Two runs' noise can put up to this many times its square into the square of a change.
_NOISE_IN_A_CHANGE = 18.0


class Turn(IntEnum):
    OPENING = 0  # the real search makes its survey, as it would alone
    PAIRING = 1  # its runs get their twins
    COARSE = 2  # the coarse search is at work
    REAL = 3  # the real simulator has errands
    ALONE = 4  # the real search goes on without the coarse model


class Cause(IntEnum):
    """Why the coarse model was left."""

    EXHAUSTED = 0  # it foretells no more gains
    MISLEADS = 1  # the figure is the error of the change that it foretold, over the real change
    FAILS = 2  # the figure is the share of its runs that failed
    COSTLY = 3  # the figure is its cost, which is infinite once its budget is spent
    ROUGH = 4  # the figure is its noise, over the data's


@dataclass(frozen=True, kw_only=True)
class Parting:
    cause: Cause
    figure: float = 0.0
    runs: int  # real ones, until then
    loss: float


@dataclass(frozen=True, kw_only=True)
class Record:
    """How the coarse model has served."""

    cost: float = 0.0  # of one of its runs, in real runs
    runs: int = 0
    failures: int = 0
    #: The mean square change along the first pairs' edges: of the difference between the models, and of the real one.
    opening: tuple[float, ...] = ()
    #: How far off the change was that it foretold for an early trial that did not pay, over the real change.
    error: float = 0.0
    #: Gains that are expected: from the last trial's correction, from real probes, and from coarse probes.
    surprise: float = np.inf
    hidden: float = 0.0
    stale: float = np.inf
    probing: bool = True
    #: Whether the coarse Jacobian has been measured afresh since the last real probes.
    is_fresh: bool = False
    #: While that is under way, the coarse queries below this id are its probes.
    refreshing: int = 0
    #: The coarse search's runs and loss when its present lap began.
    lap: tuple[float, ...] = (0, np.inf)
    real_runs: int = 0
    trials: int = 0
    in_a_row: int = 0  # trials since the last probes
    rejected: int = 0  # trials in a row that failed or did not lower the loss
    #: The real runs and the loss when that last fell by the tolerance.
    marked: tuple[float, ...] = (0, np.inf)
    #: The twins of trials that failed.
    failed: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class TwoStates:
    """Field names are part of the run folder's format."""

    turn: Turn
    step: int = 0
    #: The real search waits while the coarse model leads. Of its queries, only those below `shown` are out.
    real: MemoryState
    shown: float = np.inf
    coarse: MemoryState  # its residuals are corrected
    uncorrected: CoarseRuns
    pairs: Pairs
    correction: Correction | None = None
    #: Errands go out together, once all their twins have answered.
    waiting: Errands
    out: Errands
    checks: Checks = field(default_factory=Checks)
    record: Record = field(default_factory=Record)
    parting: Parting | None = None

    @property
    def best(self) -> RunTree:
        """The tree whose root is the estimate."""
        return min(self.real.best, self.pairs.runs, key=lambda runs: runs.loss)

    @property
    def searched(self) -> tuple[Indices, Array]:
        """The ids and the points of the coarse search's runs."""
        runs, aside = self.coarse.runs, self.coarse.aside
        return np.append(runs.ids, aside.ids), np.vstack([runs.points, aside.points]) if len(
            aside
        ) else runs.points

    @property
    def noise(self) -> float:
        """The norm of the error in the difference between the models, from the noise of both."""
        misfit = self.pairs.runs.misfit
        return float(np.hypot(self.real.beliefs.error(misfit), self.coarse.beliefs.error(misfit)))

    @property
    def first_error(self) -> float:
        """How far off the coarse model's first responses were, beyond the noise, over the real ones."""
        missed, real = self.record.opening
        return float(np.sqrt(max(missed - _NOISE_IN_A_CHANGE * self.noise**2, 0) / real)) if real else 0.0

    def noting(self, **changes: Any) -> "TwoStates":
        return replace(self, record=replace(self.record, **changes))

    def tidied(self) -> "TwoStates":
        """Without the coarse runs that nothing refers to any more."""
        wanted = np.concatenate([self.searched[0], self.pairs.twins, self.waiting.twins, self.out.twins])
        return replace(self, uncorrected=self.uncorrected.only(wanted))
