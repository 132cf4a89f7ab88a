"""Methods that know each run by an id. They take answers in any order, and remember runs from step to step."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.findings import Finding
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.method import Info, Method, Setup, State, Verdict

#: With so many workers, some would be idle while a fit is checked and polished, and rounds cost more than runs.
WIDE = 32


@dataclass(frozen=True, kw_only=True)
class Prospect:
    """What more runs would do for a fit. By default, nothing is known."""

    #: The fall of the loss that may be left.
    gain: float = np.inf
    #: The leading queries of the batch that it needs. The others only refresh the Jacobian.
    needed: int | None = None
    #: The verdict, if the fit were to end here since nothing else needs another round.
    verdict: Verdict = None


@dataclass(frozen=True, kw_only=True)
class Remembering(Method[State]):
    """`ask` gives all queries that are out. Those that a batch does not answer may stay out."""

    divisible: ClassVar[bool] = True

    @abstractmethod
    def ids(self, state: State) -> Indices:
        """The ids of the queries that are out, in the order of `ask`."""

    def points(self, state: State, rows: Indices) -> Array:
        """Some rows of `ask`."""
        return self.ask(state)[rows]

    def is_coarse(self, run_id: int) -> bool:
        """Whether the run is one of the coarse model."""
        return False

    def urgent(self, state: State) -> Mask:
        """The queries that should be run before older ones."""
        return np.zeros(self.ids(state).size, dtype=bool)

    def tellable(self, state: State, answered: Mask) -> Mask:
        """The answers that can be told now. The others mean something only beside one that is still out."""
        return answered

    @abstractmethod
    def remembered(self, state: State) -> Indices:
        """The ids of the runs whose outputs may be needed again."""

    @abstractmethod
    def with_residuals(self, state: State, residuals: Array) -> State:
        """The state with a row of these for each remembered run. A checkpoint leaves them to the journal."""


@dataclass(frozen=True, kw_only=True)
class Fitting(Remembering[State]):
    """A method whose memory is a set of runs that can come from elsewhere, and can be scored again."""

    @abstractmethod
    def best(self, state: State) -> tuple[int, Array] | None:
        """The id and the point of the run that is the estimate."""

    @abstractmethod
    def adopted(
        self, setup: Setup, points: Array, residuals: Array, rounding: float
    ) -> tuple[State, Indices]:
        """A first state that holds these runs, oldest first, and the id that it gives to each."""

    @abstractmethod
    def rescored(self, state: State, residuals: Array, out: Indices, slots: int | None) -> tuple[State, Info]:
        """Plan again for new residuals of the remembered runs. Only the queries with the ids in `out` stay."""

    @abstractmethod
    def linearisation(self, state: State) -> Linearisation | None:
        """The Jacobian at the estimate, if the runs give one."""

    @abstractmethod
    def seeks_start(self, state: State) -> bool:
        """True while no run has succeeded, and the prior has not been searched for a point that does."""

    @abstractmethod
    def hindrance(self, state: State, *, stalled: bool) -> Finding | None:
        """What keeps the loss from falling, if the method knows, and what would help."""

    def prospect(self, state: State) -> Prospect:
        return Prospect()

    def minima(self, state: State) -> list[tuple[int, Array, int, bool]]:
        """If there were several searches, each distinct end: its run's id, its point, the searches that went there,
        and whether it is at rest.
        """
        return []
