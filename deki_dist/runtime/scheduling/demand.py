"""What the scheduler is asked for, and the parts of it that workers hold."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from deki_dist.arrays import Array


@dataclass(frozen=True)
class Seat:
    """Where a run is made."""

    worker: int
    host: str

    @property
    def label(self) -> str:
        return f"{self.host} #{self.worker}"


@dataclass(eq=False)
class Demand:
    """The queries that still want an answer, by their tickets. `parameters` gives a query's in the user's units."""

    parameters: Callable[[int], Array]
    open: set[int]
    failures: Counter[int] = field(default_factory=Counter)
    losses: Counter[int] = field(default_factory=Counter)
    #: Queries that may have used up a host's memory. Each is run with a host to itself.
    suspects: set[int] = field(default_factory=set)
    #: Where each query has failed, or has lost its worker through what may be its own fault.
    failed_on: dict[int, list[Seat]] = field(default_factory=dict)
    is_coarse: Callable[[int], bool] = lambda _: False

    def wants(self, chunk: "Chunk") -> bool:
        return chunk.demand is self and not self.open.isdisjoint(chunk.queries)


@dataclass(frozen=True)
class Chunk:
    """The runs that one worker was sent, at the wall time `sent` and after `awake` seconds of the scheduler's watch.

    `alone`: it is a suspect's, and its host gets no other.
    """

    demand: Demand
    queries: list[int]
    parameters: list[Array]
    sent: float
    awake: float
    duplicate: bool
    alone: bool
    coarse: bool = False
