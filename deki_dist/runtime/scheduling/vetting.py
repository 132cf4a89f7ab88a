"""Telling a bad worker or host from bad parameters.

A *place* is a worker or a host. Its record holds its failures since its last success. When there are more than chance
explains, at the rate at which runs fail elsewhere, the place is *doubted*: it gets no runs until those points have been
tried in another. A point that fails there too leaves the record. If the points succeed there, and the place then fails
once more, it is *set aside*, and gets one run after ever longer rests. Any success ends its record.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Set
from dataclasses import dataclass, field
from enum import IntEnum

from deki_dist.runtime.scheduling.demand import Seat
from deki_dist.store.records import cause_of

#: A worker's number or a host's name.
Place = int | str

#: About this share of all jobs may doubt a good place, which costs them a run or two.
_FALSE_DOUBTS = 0.01
_FEWEST_FAILURES = 3
#: The rate of failures starts as if one of this many runs had failed, and follows about the last `_MEMORY`.
_PRIOR_RUNS, _MEMORY = 20, 200
#: The first rest, in run lengths of at least a second, and the factor by which each is longer than the last.
_FIRST_REST, _LONGER = 2, 4


class Standing(IntEnum):
    GOOD = 0
    FAILING = 1  # no worse than chance explains, but a poor witness for another's failure
    DOUBTED = 2
    SET_ASIDE = 3


@dataclass(frozen=True)
class BadPlace:
    name: str
    cause: str


@dataclass
class _Record:
    name: str
    cause: str = ""
    unheard: set[int] = field(default_factory=set)  # failed queries that have not been run elsewhere
    cleared: int = 0  # those that succeeded elsewhere
    workers: set[int] = field(default_factory=set)
    doubted: bool = False
    rests: int = 0
    until: float = -math.inf

    @property
    def failures(self) -> int:
        return len(self.unheard) + self.cleared


class Vetting:
    """`run_length` gives the usual seconds of a run. Queries are known by their tickets."""

    def __init__(self, clock: Callable[[], float], run_length: Callable[[], float]) -> None:
        self._clock, self._run_length = clock, run_length
        self._records: dict[Place, _Record] = {}
        self._proven: set[Place] = set()
        #: Each worker's failures since its last success, whatever was to blame.
        self._streaks: Counter[Place] = Counter()
        self._recovered: dict[Place, BadPlace] = {}
        #: Of the runs that are held against no place: how many there were, and the weights of the recent ones.
        self._count, self._recent, self._recent_failures = 0, 0.0, 0.0

    @property
    def has_records(self) -> bool:
        return bool(self._records or self._streaks)

    def has_worked(self, place: Place) -> bool:
        return place in self._proven

    def is_known_bad(self, seat: Seat) -> bool:
        return bool(self._bad_records(seat))

    def _bad_records(self, seat: Seat) -> list[_Record]:
        own = (record for place, record in self._judged() if place in (seat.worker, seat.host))
        return [record for record in own if self._is_proven_bad(record)]

    def succeeded(self, seat: Seat, query: int) -> None:
        self._proven.update((seat.worker, seat.host))
        self._streaks.pop(seat.worker, None)
        ended = {
            place: self._records.pop(place) for place in (seat.worker, seat.host) if place in self._records
        }
        for place, record in ended.items():
            if record.rests:
                self._recovered[place] = BadPlace(f"{record.name} for a time", record.cause)
        by_chance = seat.worker in ended and not any(record.rests for record in ended.values())
        self._add_to_rate(ended[seat.worker].failures if by_chance else 0, 1)
        for record in self._records.values():
            if query in record.unheard:
                record.unheard.remove(query)
                record.cleared += 1

    def failed(self, seat: Seat, query: int, error: str, running: int) -> bool:
        """Gives whether the place is set aside, so that the failure says nothing about the point.

        The `running` other runs on its host speak for that host, since failures often come sooner than outputs.
        """
        self._streaks[seat.worker] += 1
        records = [
            (self._records.setdefault(seat.worker, _Record(f"the worker {seat.label}")), 0),
            (self._records.setdefault(seat.host, _Record(f"the host {seat.host}")), running),
        ]
        for record, others in records:
            record.cause = cause_of(error)
            record.unheard.add(query)
            record.workers.add(seat.worker)
            record.doubted |= self._is_striking(record.failures - others)
        for record in (bad := self._bad_records(seat)):
            if self._clock() >= record.until:
                rest = _FIRST_REST * _LONGER**record.rests * max(self._run_length(), 1.0)
                record.rests, record.until = record.rests + 1, self._clock() + rest
        return bool(bad)

    def failed_again(self, seat: Seat, query: int, still_open: Set[int]) -> None:
        """The point is to blame. So, for all that will be known, are those given up in the same place."""
        blamed = {query}
        self._streaks[seat.worker] += 1
        for place, record in list(self._records.items()):
            if query in record.unheard:
                blamed |= record.unheard - still_open
                record.unheard -= blamed
                record.doubted &= self._is_striking(record.failures)
                if not (record.failures or record.rests):
                    del self._records[place]
        self._add_to_rate(len(blamed) + 1, 0)

    def forget(self, worker: int) -> None:
        """The worker is gone. Its host's record keeps its failures."""
        self._proven.discard(worker)
        self._streaks.pop(worker, None)
        if worker in self._records and not self._is_proven_bad(self._records[worker]):
            del self._records[worker]

    def _add_to_rate(self, failures: int, successes: int) -> None:
        fading = (1 - 1 / _MEMORY) ** (failures + successes)
        self._count += failures + successes
        self._recent = fading * self._recent + failures + successes
        self._recent_failures = fading * self._recent_failures + failures

    def _is_striking(self, failures: int) -> bool:
        """Whether so many in a row are unlikely anywhere in the job, given a beta distribution of their rate."""
        chance = math.prod(
            (self._recent_failures + 1 + each) / (self._recent + _PRIOR_RUNS + each)
            for each in range(min(failures, _MEMORY))
        )
        return failures >= _FEWEST_FAILURES and chance < _FALSE_DOUBTS / (self._count + _PRIOR_RUNS)

    def _is_proven_bad(self, record: _Record) -> bool:
        return record.rests > 0 or (record.doubted and self._is_striking(record.cleared))

    def _judged(self) -> Iterator[tuple[Place, _Record]]:
        """A host answers only for the failures of several workers."""
        for place, record in self._records.items():
            if isinstance(place, int) or len(record.workers) > 1:
                yield place, record

    def standings(self, running: Callable[[Place], int]) -> dict[Place, Standing]:
        """Those of the places that are not good. One that has worked before is allowed a failure."""
        records = dict(self._judged())
        failures = self._streaks | Counter({place: record.failures for place, record in records.items()})
        found = {
            place: Standing.FAILING
            for place, count in failures.items()
            if count - running(place) > (place in self._proven)
        }
        for place, record in records.items():
            if record.rests or record.doubted:
                found[place] = Standing.SET_ASIDE if record.rests else Standing.DOUBTED
        return found

    def is_due(self, place: Place, still_open: Set[int]) -> bool:
        """Whether a place that is doubted or set aside may have another try."""
        record = self._records[place]
        return self._clock() >= record.until if record.rests else record.unheard.isdisjoint(still_open)

    def disputes(self, places: Collection[Place], still_open: Set[int]) -> list[set[int]]:
        """The open queries that have failed in each of these places, in sets of which one run each would tell.

        Once a point of a place has succeeded elsewhere, each of the rest is worth its own.
        """
        found: list[set[int]] = []
        for record in (self._records[place] for place in places):
            queries = record.unheard & still_open
            found += [{query} for query in sorted(queries)] if record.cleared else [queries] * bool(queries)
        return found

    def bad_places(self, *, set_aside: bool = False) -> list[BadPlace]:
        """Those that are or were bad, or only those that are `set_aside`. A host stands for its workers."""
        bad = {
            place: record
            for place, record in self._judged()
            if (record.rests if set_aside else self._is_proven_bad(record))
        }
        covered = {each for place, record in bad.items() if isinstance(place, str) for each in record.workers}
        found = {
            place: BadPlace(each.name, each.cause) for place, each in bad.items() if place not in covered
        }
        return list((found if set_aside else self._recovered | found).values())
