"""The scheduler's workers: which are starting, idle or busy, and how many there should be."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from deki_dist.errors import RunError
from deki_dist.runtime.pools.pool import Lost, Pool, Ready
from deki_dist.runtime.scheduling.demand import Seat
from deki_dist.store.records import cause_of

Work = TypeVar("Work")

#: A wait for the first worker is explained after this long.
_QUIET_SECONDS = 5.0
#: A worker that has been starting for longer than this may never come, and no retry waits for it.
_EXPECTED_SECONDS = 60.0


class WorkerRoster(Generic[Work]):
    def __init__(self, pool: Pool, max_wait: float, clock: Callable[[], float]) -> None:
        #: With the time at which each was started.
        self.starting: dict[int, float] = {}
        self.idle: deque[int] = deque()
        self.busy: dict[int, Work] = {}
        self.hosts: dict[int, str] = {}
        self.set_aside: set[int] = set()
        self._pool, self._max_wait, self._clock = pool, max_wait, clock
        self._numbers = itertools.count(1)
        self._target = 0
        self._failed_starts = 0
        self._last_failure = ""
        self._next_start = 0.0
        self._last_staffed = self._clock()

    @property
    def ready(self) -> int:
        return len(self.idle) + len(self.busy)

    @property
    def usable(self) -> int:
        return self.ready - len(self.set_aside)

    def seat(self, worker: int) -> Seat:
        return Seat(worker, self.hosts[worker])

    def expects_worker(self) -> bool:
        """Whether a worker is starting that there is room for."""
        since = self._clock() - _EXPECTED_SECONDS
        is_starting = not self._failed_starts and max(self.starting.values(), default=since) > since
        return is_starting and self.ready < sum(self._pool.room())

    def expects_host(self) -> bool:
        """Whether it may start on a host that has no worker yet."""
        return self.expects_worker() and len(set(self.hosts.values())) < len(self._pool.room())

    def resize(self, useful: int) -> None:
        """Start or dismiss workers until `useful` of them are not set aside, or up to the pool's limit."""
        now, useful = self._clock(), useful + len(self.set_aside)
        self._target = min(useful, self._pool.limit() or useful)
        while self.ready + len(self.starting) < self._target and now >= self._next_start:
            worker = next(self._numbers)
            self.starting[worker] = now
            self._pool.start(worker)
        while self.ready + len(self.starting) > self._target and (self.starting or self.idle):
            self.dismiss(max(self.starting) if self.starting else self.idle[-1])
        if self.usable:
            self._last_staffed = now
        elif now - self._last_staffed > self._max_wait:
            why = "All that are left have been set aside." if self.ready else self._pool.obstacle()
            raise RunError(
                f"No worker became ready in {self._max_wait:g} s. {why} To wait longer, raise max_wait."
            )

    def obstacle(self) -> str | None:
        if self._failed_starts and self.ready:
            return f"Some workers cannot build the simulator: {cause_of(self._last_failure)}"
        if self.ready or self._clock() - self._last_staffed < _QUIET_SECONDS:
            return None
        return f"Waiting for a worker. {self._pool.obstacle()}"

    def add_ready(self, event: Ready) -> None:
        del self.starting[event.worker]
        self.idle.append(event.worker)
        self.hosts[event.worker] = event.host
        self._failed_starts = 0

    def remove_lost(self, event: Lost) -> None:
        """Forget a lost worker. Failed starts are tried ever more slowly, and end the job if no worker is left."""
        failed_to_start = event.worker in self.starting and not event.blameless
        self._forget(event.worker)
        if not failed_to_start:
            return
        self._failed_starts, self._last_failure = self._failed_starts + 1, event.reason
        older_at_work = any(worker < event.worker for worker in self.starting)  # it may hold the only licence
        if not (self.ready or older_at_work) and self._failed_starts >= max(2, self._target):
            raise RunError(f"The workers cannot build the simulator: {event.reason}")
        self._next_start = self._clock() + 0.1 * math.pow(2, min(self._failed_starts, 10))

    def dismiss(self, *workers: int) -> None:
        idle = [worker for worker in workers if worker in self.idle]
        self._pool.dismiss(idle, [worker for worker in workers if worker not in idle])
        for worker in workers:
            self._forget(worker)

    def _forget(self, worker: int) -> None:
        self.starting.pop(worker, None)
        self.set_aside.discard(worker)
        self.busy.pop(worker, None)
        self.hosts.pop(worker, None)
        if worker in self.idle:
            self.idle.remove(worker)
