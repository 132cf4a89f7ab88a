"""A pool starts workers, hands them work and tells when one is lost. What follows is for the scheduler."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from deki_dist.arrays import Array
from deki_dist.runtime.pools.worker import Outcome

#: How long a dismissed worker gets to close its simulator.
CLOSING_SECONDS = 5.0
FROZE = "the worker froze"


@dataclass(frozen=True)
class Ready:
    """A worker has built its simulator."""

    worker: int
    host: str


@dataclass(frozen=True)
class Done:
    """A worker has made the next runs of its chunk. Unless `more` follow, it is free and drops the rest."""

    worker: int
    outcomes: list[Outcome]
    more: bool = False


@dataclass(frozen=True)
class Lost:
    """A worker is gone, or could not build its simulator.

    `blameless`: the simulator cannot be the cause. `out_of_memory`: any run on that host can be.
    """

    worker: int
    reason: str
    blameless: bool = False
    out_of_memory: bool = False


Event = Ready | Done | Lost


class Pool(ABC):
    """Workers are known by numbers that the scheduler picks and never reuses."""

    #: True if each run is reported as it ends, so that a lost worker takes only one run with it.
    streams: bool = True
    #: The host whose runs can get the coordinator killed and restarted, by using up its memory.
    home: str | None = None

    @abstractmethod
    def limit(self) -> int | None:
        """The most workers to hold now, or None for as many as can be of use."""

    @abstractmethod
    def start(self, worker: int) -> None:
        """Begin to start a worker. `Ready` or `Lost` follows, once there is room for it."""

    @abstractmethod
    def submit(self, worker: int, chunk: Sequence[Array]) -> None:
        """Hand parameters to a free worker. `Done` or `Lost` follows."""

    @abstractmethod
    def wait(self, timeout: float) -> list[Event]:
        """What has happened, waiting up to `timeout` seconds for the first event."""

    @abstractmethod
    def dismiss(self, idle: Sequence[int] = (), busy: Sequence[int] = ()) -> None:
        """End workers: idle ones may close their simulator first. No further event names them."""

    def room(self) -> list[int]:
        """How many workers fit on each host that has room for any."""
        return [self.limit() or 1]

    def arrived(self) -> list[Event]:
        """What is already waiting to be read. It neither waits nor makes a run."""
        return []

    def obstacle(self) -> str:
        """Why no worker is ready yet."""
        return "The workers are still building their simulator."
