"""The open queries that no worker has: those that are queued, and the failed ones that wait for a retry."""

from collections import deque
from collections.abc import Callable, Collection, Sequence

from deki_dist.runtime.scheduling.demand import Demand
from deki_dist.runtime.scheduling.retries import Retries

#: More waiting retries than this are not gone through after each run, but once the queue is empty.
_MANY_HELD = 100


class Waitlist:
    """It closes the queries of its demand that have no tries left, or that the budget does not pay for."""

    def __init__(self, demand: Demand, retries: Retries, runs_left: Callable[[], float]) -> None:
        self._demand, self._retries, self._runs_left = demand, retries, runs_left
        wanted = (query for query in demand.open if not self._is_spent(query))
        queries = sorted(wanted, key=lambda query: (demand.failures[query], query))
        queries = queries[: int(max(min(runs_left(), len(queries)), 0))]
        demand.open.intersection_update(queries)
        self.queue = deque(query for query in queries if not self._must_wait(query))
        #: Failed queries whose retry is yet to be granted, and those whose retry has been.
        self._held = [query for query in queries if self._must_wait(query)]
        self._granted: set[int] = set()
        #: Those that have no tries left. They stay open while their failure is in dispute.
        self._spent: set[int] = set()

    def extend(self, queries: list[int], urgent: list[int]) -> None:
        room = int(max(min(self._runs_left() - len(self.queue), len(queries) + len(urgent)), 0))
        urgent, queries = urgent[:room], queries[: max(room - len(urgent), 0)]
        self.queue.extendleft(reversed(urgent))
        self.queue.extend(queries)
        self._demand.open.update(urgent, queries)

    def withdraw(self, queries: set[int]) -> None:
        if not self._demand.open.isdisjoint(queries):
            self._demand.open -= queries
            self._spent -= queries
            self._dequeue(queries)

    def _dequeue(self, queries: Collection[int]) -> None:
        self.queue = deque(query for query in self.queue if query not in queries)

    def put_back(self, query: int, *, first: bool = False) -> None:
        if self._runs_left() <= len(self.queue):
            self._demand.open.remove(query)
        elif self._is_spent(query):
            self._spent.add(query)
        elif self._must_wait(query):
            self._granted.discard(query)
            self._held.append(query)
        elif first:
            self.queue.appendleft(query)
        else:
            self.queue.append(query)

    def _is_spent(self, query: int) -> bool:
        return self._retries.is_spent(query, self._demand.failures[query])

    def _must_wait(self, query: int) -> bool:
        return self._demand.failures[query] > 0 and self._retries.is_rationed(query)

    def review(self, running: Callable[[], set[int]], disputes: Sequence[set[int]]) -> None:
        """Queue the retries that are granted, and drop those that are given up before a worker has them.

        Each of the `disputes` has queries that failed in a place that is in doubt. None of them is given up, and one
        is tried elsewhere at once, whatever its retries.
        """
        demand, retries = self._demand, self._retries
        if given_up := {query for query in retries.take_given_up() & demand.open if self._is_spent(query)}:
            self._spent |= given_up.intersection(self._held) | (given_up - running())
            self._held = [query for query in self._held if query not in self._spent]
            self._dequeue(self._spent)
        self._grant()
        disputed: set[int] = set().union(*disputes)
        if disputed:
            self._hasten(disputes, disputed, running())
        self.withdraw(self._spent - disputed)
        suspicion = retries.suspicion
        awaits_scout = suspicion.wants_scout and self._runs_left() > 0
        if suspicion.raised and not awaits_scout and demand.open == set(self._held):
            demand.open.clear()  # no run is left that could clear the suspicion

    def _grant(self) -> None:
        demand, retries = self._demand, self._retries
        if not self._held or (self.queue and len(self._held) > _MANY_HELD):
            return
        self._granted = {query for query in self._granted & demand.open if retries.is_unproven(query)}
        self._held = [query for query in self._held if query in demand.open]
        if self.queue and not retries.suspicion.cleared:  # the first tries may show that the code is broken
            return
        for query in retries.granted(self._held, self._granted):
            self._granted.add(query)
            if self._runs_left() > len(self.queue):
                self.queue.append(query)
            else:
                demand.open.remove(query)
        self._held = [query for query in self._held if query not in self._granted]

    def _hasten(self, disputes: Sequence[set[int]], disputed: set[int], running: set[int]) -> None:
        ahead = disputed.intersection(self.queue)
        self._dequeue(ahead)
        for queries in disputes:
            if queries.isdisjoint(ahead | running):
                if self._runs_left() > len(self.queue) + len(ahead):
                    ahead.add(min(queries))
                else:
                    self.withdraw(queries & self._spent)
        self._held = [query for query in self._held if query not in ahead]
        self._spent -= ahead
        self.queue.extendleft(sorted(ahead, reverse=True))
