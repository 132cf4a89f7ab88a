"""Which idle worker gets a run."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

from deki_dist.runtime.scheduling.demand import Chunk, Demand, Seat
from deki_dist.runtime.scheduling.vetting import Place, Standing, Vetting
from deki_dist.runtime.scheduling.worker_roster import WorkerRoster
from deki_dist.store.records import step_and_query

#: Smaller is better: the doubt, whether the point failed on this worker, the standing, whether it failed on this host,
#: and the worker's own standing.
_Rank = tuple[Standing, bool, Standing, bool, Standing]


class Placement:
    """A view of the workers, until the next event. `coming` gives the busy ones that are worth waiting for."""

    def __init__(
        self, roster: WorkerRoster[Chunk], vetting: Vetting, demand: Demand, coming: Callable[[], list[int]]
    ) -> None:
        self._roster, self._vetting, self._demand, self._coming = roster, vetting, demand, coming

    @cached_property
    def _standings(self) -> dict[Place, Standing]:
        """A host is compared with others, so the only one is never in doubt."""
        roster = self._roster
        if not self._vetting.has_records:
            return {}
        running = Counter[Place]([*roster.busy, *(roster.hosts[worker] for worker in roster.busy)])
        hosts = set(roster.hosts.values())
        is_alone = len(hosts) <= 1 and not roster.expects_host()
        return {
            place: standing
            for place, standing in self._vetting.standings(running.__getitem__).items()
            if place in roster.hosts or (place in hosts and (standing is Standing.SET_ASIDE or not is_alone))
        }

    def standing(self, worker: int) -> Standing:
        standings = self._standings
        return max(standings.get(each, Standing.GOOD) for each in (worker, self._roster.hosts[worker]))

    def set_aside(self) -> set[int]:
        if Standing.SET_ASIDE not in self._standings.values():
            return set()
        return {worker for worker in self._roster.hosts if self.standing(worker) is Standing.SET_ASIDE}

    def in_doubt(self) -> list[Place]:
        """The places that are doubted or set aside, if there is a better one in which to try their points."""
        places = [place for place, standing in self._standings.items() if standing >= Standing.DOUBTED]
        return places if places and self._has_better(Standing.DOUBTED) else []

    def has_blameless(self, shunned: Sequence[Seat]) -> bool:
        """Whether a worker with no failures of its own is free or will be, other than the `shunned`."""
        return self._has_other(shunned, lambda worker: worker not in self._standings)

    def _has_better(self, standing: Standing, shunned: Sequence[Seat] = ()) -> bool:
        return self._has_other(shunned, lambda worker: self.standing(worker) < standing)

    def _has_other(self, shunned: Sequence[Seat], suits: Callable[[int], bool]) -> bool:
        others = {*self._roster.idle, *self._coming()} - {seat.worker for seat in shunned}
        return any(map(suits, others)) or self._roster.expects_worker()

    def is_witness(self, seat: Seat, earlier: Sequence[Seat]) -> bool:
        """Whether a failure here shows that the point is to blame for its `earlier` ones.

        A worker that keeps failing is a witness only for lack of a better one, and one that has never worked only once
        it is in doubt itself.
        """
        if not earlier or self._vetting.is_known_bad(seat):
            return False
        if seat in earlier:
            return True
        standing = self.standing(seat.worker)
        if standing < Standing.DOUBTED and not self._vetting.has_worked(seat.worker):
            return False
        return standing is Standing.GOOD or not self._has_better(standing, [*earlier, seat])

    def free_worker(self, query: int, beside: int | None = None) -> int | None:
        """The worker that has been idle longest among those that suit the query, if any does.

        A retry waits for another worker, and for another host if there is one. So does a duplicate of the run on
        worker `beside`. A run that is to tell whether the simulator is broken waits for the soundest worker.
        """
        roster, crowded = self._roster, self._crowded(query)

        def idle() -> Iterator[int]:
            return (worker for worker in roster.idle if roster.hosts[worker] not in crowded)

        shunned = [*self._demand.failed_on.get(query, ()), *([] if beside is None else [roster.seat(beside)])]
        if not (shunned or self._standings):
            return next(idle(), None)
        is_ordinary = not shunned and step_and_query(query)[1] >= 0
        if is_ordinary and (worker := next(filter(self._may_work, idle()), None)) is not None:
            return worker
        if not (ranks := {worker: self._rank(worker, shunned) for worker in idle()}):
            return None
        worker = min(ranks, key=ranks.__getitem__)
        if any(rank < ranks[worker] for rank in self._awaited(shunned)):
            return None
        is_barred = self.standing(worker) is Standing.SET_ASIDE and not self._may_work(worker)
        return None if is_barred else worker

    def _crowded(self, query: int) -> set[str]:
        """The hosts that are closed to it, because a run that may use up the memory must be alone."""
        demand = self._demand
        if not demand.suspects:
            return set()
        return {
            self._roster.hosts[worker]
            for worker, chunk in self._roster.busy.items()
            if demand.wants(chunk) and (chunk.alone or query in demand.suspects)
        }

    def _may_work(self, worker: int) -> bool:
        """A place that is in doubt makes one run at a time, when it is due."""
        roster, host = self._roster, self._roster.hosts[worker]
        doubted = [each for each in (worker, host) if self._standings.get(each, 0) >= Standing.DOUBTED]
        if not all(self._vetting.is_due(place, self._demand.open) for place in doubted):
            return False
        return host not in doubted or not any(
            roster.hosts[other] == host and self._demand.wants(chunk) for other, chunk in roster.busy.items()
        )

    def _rank(self, worker: int, shunned: Sequence[Seat]) -> _Rank:
        standing, host = self.standing(worker), self._roster.hosts[worker]
        return (
            max(standing, Standing.FAILING),
            any(seat.worker == worker for seat in shunned),
            standing,
            any(seat.host == host for seat in shunned),
            self._standings.get(worker, Standing.GOOD),
        )

    def _awaited(self, shunned: Sequence[Seat]) -> list[_Rank]:
        """The ranks of the workers that will be free."""
        roster, ranks = self._roster, [self._rank(worker, shunned) for worker in self._coming()]
        if roster.expects_worker():
            same_host = bool(shunned) and not roster.expects_host()
            ranks.append((Standing.FAILING, False, Standing.GOOD, same_host, Standing.GOOD))
        return ranks
