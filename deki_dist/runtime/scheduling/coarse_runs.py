"""Runs of a coarse model, on the workers that the real simulator's runs leave idle.

They have their own queue, budget, time-out and chunk size. They are cheap and decide nothing, so they are not
retried or duplicated, and their failures set no worker aside and cast no doubt on the real simulator.
"""

import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import Any

from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.pools.pair import ForCoarse, Pair
from deki_dist.runtime.pools.pool import Lost, Pool
from deki_dist.runtime.pools.worker import Outcome
from deki_dist.runtime.scheduling.demand import Chunk, Demand, Seat
from deki_dist.runtime.scheduling.placement import Placement
from deki_dist.runtime.scheduling.run_times import RunTimes
from deki_dist.runtime.scheduling.scheduler import Scheduler
from deki_dist.runtime.scheduling.vetting import Standing
from deki_dist.store.records import Run, Verdict

#: A worker on which this many fail in a row gets no more until it has made a real run, or the others fail too.
_LONGEST_STREAK = 4


class PairScheduler(Scheduler):
    """A coarse query beyond `max_coarse_runs` counts as failed, with no run."""

    def __init__(
        self,
        pool: Pool,
        pair: Pair,
        *arguments: Any,
        coarse_runs: int,
        max_coarse_runs: float,
        **settings: Any,
    ) -> None:
        super().__init__(pool, pair.real, *arguments, **settings)
        self.coarse_runs, self._most_coarse, self._coarse_model = coarse_runs, max_coarse_runs, pair.coarse
        self._coarse_queue: deque[int] = deque()
        self._coarse_times = RunTimes()
        self._streaks: Counter[int] = Counter()

    def begin(self, demand: Demand) -> None:
        coarse = sorted(filter(demand.is_coarse, demand.open))
        demand.open.difference_update(coarse)
        super().begin(demand)
        self._coarse_queue.clear()
        self._enqueue([query for query in coarse if not demand.failures[query]])

    def extend(self, queries: list[int], urgent: list[int]) -> None:
        is_coarse = self._demand.is_coarse
        super().extend(*([query for query in each if not is_coarse(query)] for each in (queries, urgent)))
        self._enqueue(list(filter(is_coarse, urgent + queries)))

    def _enqueue(self, queries: Sequence[int]) -> None:
        room = int(max(min(self._most_coarse - self.coarse_runs - len(self._coarse_queue), len(queries)), 0))
        self._coarse_queue.extend(queries[:room])
        self._demand.open.update(queries[:room])
        self._demand.open.difference_update(queries[room:])
        self._demand.failures.update(queries[room:])
        self.want_workers(len(self._coarse_queue))

    def withdraw(self, queries: set[int]) -> None:
        super().withdraw(queries)
        self._coarse_queue = deque(query for query in self._coarse_queue if query not in queries)

    def _send_queued(self, placement: Placement) -> None:
        super()._send_queued(placement)
        queue, roster = self._coarse_queue, self.roster
        if not (queue and roster.idle):
            return

        def rank(worker: int) -> tuple[Standing, bool]:
            return max(placement.standing(worker), Standing.FAILING), self._streaks[worker] >= _LONGEST_STREAK

        if (best := min(map(rank, roster.hosts)))[1]:  # all fail alike, so the model is the cause
            self._streaks.clear()
        size = min(self._coarse_times.chunk_size(), math.ceil(len(queue) / roster.ready))
        for worker in sorted(set(roster.idle) - roster.set_aside, key=rank):
            if not queue or rank(worker) > best:
                return
            queries, parameters = self._take_chunk(queue, size, self._singly)
            self._send(worker, queries, ForCoarse(parameters), duplicate=False)

    def _record(self, run: Run, files: Mapping[str, bytes]) -> None:
        if run.coarse:
            self._report(run, files)
        else:
            super()._record(run, files)

    def _judge(self, chunk: Chunk, seat: Seat, query: int, outcome: Outcome) -> Verdict:
        if outcome.error is None:
            del self._streaks[seat.worker]
        if not chunk.coarse:
            return super()._judge(chunk, seat, query, outcome)
        if chunk.demand is not self._demand or query not in self._demand.open:
            return "unused"
        if outcome.error is None:
            self._demand.open.remove(query)
            self._coarse_times.add(outcome.seconds)
            return "ok"
        excused = self._stopping()
        self._streaks[seat.worker] += 1
        self._demand.failures[query] += not excused
        self._requeue(self._demand, [query])
        return "lost" if excused else "failed"

    def _judge_loss(self, chunk: Chunk, seat: Seat, event: Lost, *, timed_out: bool) -> Verdict:
        if not chunk.coarse:
            return super()._judge_loss(chunk, seat, event, timed_out=timed_out)
        demand, query = chunk.demand, chunk.queries[0]
        guilty = timed_out or (demand.losses[query] > 0 and not (event.blameless or self._stopping()))
        (demand.failures if guilty else demand.losses)[query] += not event.blameless
        return "failed" if guilty else "lost"

    def _requeue(self, demand: Demand, queries: Sequence[int], *, first: bool = False) -> None:
        coarse = [query for query in queries if query in demand.open and demand.is_coarse(query)]
        super()._requeue(demand, [query for query in queries if query not in coarse], first=first)
        if demand is self._demand:
            demand.open.difference_update(coarse)
            self._enqueue([query for query in coarse if not demand.failures[query]])

    def _simulator_of(self, chunk: Chunk) -> Simulator:
        return self._coarse_model if chunk.coarse else super()._simulator_of(chunk)
