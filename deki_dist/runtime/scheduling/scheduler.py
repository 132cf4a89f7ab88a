"""The scheduler gets queries answered. It alone knows retries, time-outs and slow runs.

- A run that fails is tried again as `Retries` allows, after every query's first try. Then its query stays unanswered.
- A run whose worker is lost is sent again. From its second loss on, it is taken to have killed the worker, and
  each loss counts as a failure. So does the first, if retries have shown that such a loss comes back.
- A run that is lost for lack of memory may be the victim of another. It fails only once it had a host to itself.
- Idle workers duplicate an overdue run, and the first answer wins. Only the user's time-out kills a live run.
- Every run handed to a worker counts against the budget, and first tries have the first claim on it.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from deki_dist.arrays import Array
from deki_dist.errors import RunError
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.pool import Done, Event, Lost, Pool, Ready
from deki_dist.runtime.pools.worker import CHUNK_SECONDS, Outcome
from deki_dist.runtime.scheduling.demand import Chunk, Demand
from deki_dist.runtime.scheduling.placement import free_worker
from deki_dist.runtime.scheduling.retries import Retries
from deki_dist.runtime.scheduling.run_times import RunTimes
from deki_dist.runtime.scheduling.worker_roster import WorkerRoster
from deki_dist.store.records import Run, Verdict, step_and_query

POLL_SECONDS = 0.1
#: A simulator that keeps to its own time-out gets this much longer before its worker is killed.
_TIMEOUT_MARGIN = 60.0
_MOST_NUMBERS_A_CHUNK = 1_000_000
#: A worker's first run may include lazy imports and compilation, so it is overdue this much later.
_WARM_UP_SECONDS = 30.0
#: More waiting retries than this are not gone through after each run, but once the queue is empty.
_MANY_HELD = 100


class Scheduler:
    """`record` gets every run that was started, once, with its files. `clock` gives the job's wall time.

    `stopping` tells whether the job has been asked to stop, which a signal can change at any moment. `screen` may find
    fault with a run's outputs, which makes it a failed run. `retries` has noted the runs of earlier coordinators.
    """

    def __init__(
        self,
        pool: Pool,
        simulator: Simulator,
        options: Options,
        *,
        runs: int,
        record: Callable[[Run, Mapping[str, bytes]], None],
        clock: Callable[[], float],
        stopping: Callable[[], bool] = lambda: False,
        screen: Callable[[Array], str | None] = lambda _: None,
        retries: Retries | None = None,
    ) -> None:
        self.roster: WorkerRoster[Chunk] = WorkerRoster(pool, options.max_wait, clock)
        self.runs, self._screen = runs, screen
        self.max_runs: float = options.max_runs or math.inf
        self.retries = retries or Retries(options.retries)
        self._pool, self._options, self._report, self._clock = pool, options, record, clock
        self._stopping, self._timeout = stopping, simulator.timeout
        self._margin = _TIMEOUT_MARGIN if simulator.enforces_timeout else 0.0
        self._run_times = RunTimes()
        self._demand = Demand(NotImplemented, set())
        self._queue: deque[int] = deque()
        #: Failed queries whose retry is yet to be granted, and those whose retry has been.
        self._held: list[int] = []
        self._granted: set[int] = set()
        self._unread: deque[Event] = deque()
        self._singly: set[int] = set()
        self._duplicated: set[int] = set()
        self._warm: set[int] = set()
        self._batch_size = self._largest_batch = 0

    @property
    def runs_left(self) -> float:
        return self.max_runs - self.runs

    @property
    def in_flight(self) -> bool:
        """Whether a worker is busy with a query that still wants an answer."""
        return any(self._wanted(chunk) for chunk in self.roster.busy.values())

    def running_on(self, host: str) -> dict[int, bool]:
        """The open queries in flight on a host, and whether each has the host to itself."""
        chunks = (chunk for worker, chunk in self.roster.busy.items() if self.roster.hosts[worker] == host)
        return {query: chunk.alone for chunk in chunks if self._wanted(chunk) for query in chunk.queries}

    def blame(self, demand: Demand, query: int, host: str, error: str) -> None:
        """Before `begin`, record the failure of a run that an earlier coordinator started."""
        if self.runs_left > 0:
            self.runs += 1
            demand.failures[query] += 1
            facts = (host, self._clock(), 0.0, demand.parameters(query), None, error)
            step, number = step_and_query(query)
            self._record(Run(step, number, "failed", *facts), {})

    def begin(self, demand: Demand) -> None:
        """Take on a demand in place of the last. Call `advance` until `demand.open` is empty."""
        demand.open -= {
            query for query in demand.open if self.retries.is_spent(query, demand.failures[query])
        }
        queue = sorted(demand.open, key=lambda query: (demand.failures[query], query))
        queue = queue[: int(max(min(self.runs_left, len(queue)), 0))]
        demand.open.intersection_update(queue)
        self._demand, self._singly, self._duplicated, self._granted = demand, set(), set(), set()
        self._queue = deque(query for query in queue if not self._must_wait(query))
        self._held = [query for query in queue if self._must_wait(query)]
        self._batch_size = len(queue)
        self._largest_batch = max(self._largest_batch, self._batch_size)

    def extend(self, queries: list[int], urgent: list[int]) -> None:
        """Add to the demand, as far as the budget goes. `urgent` queries go before those that are waiting."""
        room = int(max(min(self.runs_left - len(self._queue), len(queries) + len(urgent)), 0))
        urgent, queries = urgent[:room], queries[: max(room - len(urgent), 0)]
        self._queue.extendleft(reversed(urgent))
        self._queue.extend(queries)
        self._demand.open.update(urgent, queries)
        self._batch_size = len(self._queue)
        self._largest_batch = max(self._largest_batch, len(self._demand.open))

    def withdraw(self, queries: set[int]) -> None:
        """These queries no longer want an answer. A run that has begun is left to finish."""
        if not self._demand.open.isdisjoint(queries):
            self._demand.open -= queries
            self._queue = deque(query for query in self._queue if query not in queries)

    def want_workers(self, count: int) -> None:
        """Ask for this many workers, even if fewer queries are out."""
        self._largest_batch = max(self._largest_batch, count)

    def advance(
        self,
        *,
        send: bool = True,
        before_wait: Callable[[], None] = lambda: None,
        patience: float = POLL_SECONDS,
    ) -> None:
        """Hand out work if `send`, wait up to `patience` seconds, and deal with what has happened."""
        self._review_retries()
        if send:
            spares = math.ceil(self._largest_batch / 4)  # for duplicates
            self.roster.resize(self._largest_batch + spares)
            self._send_queued()
        before_wait()
        self._unread.extend(self._pool.wait(patience))
        if self._unread:
            self._read_events()
        else:  # only now is it certain that a late run's answer is not just waiting to be read
            self._enforce_timeout()
            if send and not self._stopping():
                self._duplicate_overdue()
        self._review_retries()

    def close(self) -> None:
        """Record the answers that have arrived, end all workers, and record the runs that this cuts short."""
        try:
            self._unread.extend(self._pool.arrived())
            with contextlib.suppress(RunError):  # that workers cannot be built no longer matters
                self._read_events()
        finally:
            busy, labels = dict(self.roster.busy), dict(self.roster.labels)
            gone = {event.worker for event in self._unread if isinstance(event, Lost)}
            self.roster.dismiss(*({*self.roster.starting, *self.roster.idle, *busy} - gone))
            for worker, chunk in busy.items():
                self._write_off(self._cut_short(chunk), labels[worker], "unused", None)

    def _read_events(self) -> None:
        """If one event raises, as when the disk is full, the others are kept for `close`."""
        while self._unread:
            match (
                event := self._unread.popleft()
            ):  # a late word from a worker that was given up on is dropped
                case Ready() if event.worker in self.roster.starting:
                    self.roster.add_ready(event)
                case Done() if event.worker in self.roster.busy:
                    self._finish(event)
                case Lost():
                    self._lose(event)

    def _record(self, run: Run, files: Mapping[str, bytes]) -> None:
        self.retries.note(run)
        self._report(run, files)

    def _wanted(self, chunk: Chunk) -> bool:
        return chunk.demand is self._demand and not self._demand.open.isdisjoint(chunk.queries)

    def _send_queued(self) -> None:
        if not (self._queue and self.roster.idle):
            return
        # Where messages are cheap, chunks shrink with the queue, so that the workers finish together.
        work = len(self._queue) / 1.5 if self._pool.streams else self._batch_size
        size = min(self._run_times.chunk_size(), math.ceil(work / self.roster.ready))
        singly = self._singly | self._demand.suspects
        while self._queue and (worker := free_worker(self.roster, self._demand, self._queue[0])) is not None:
            queries = [self._queue.popleft()]
            parameters = [self._demand.parameters(queries[0])]
            most = 1 if queries[0] in singly else min(size, _MOST_NUMBERS_A_CHUNK // parameters[0].size)
            while self._queue and len(queries) < most and self._queue[0] not in singly:
                queries.append(self._queue.popleft())
                parameters.append(self._demand.parameters(queries[-1]))
            self._send(worker, queries, parameters, duplicate=False)

    def _send(self, worker: int, queries: list[int], parameters: list[Array], *, duplicate: bool) -> None:
        self.roster.idle.remove(worker)
        alone = queries[0] in self._demand.suspects
        self.roster.busy[worker] = Chunk(self._demand, queries, parameters, self._clock(), duplicate, alone)
        self.runs += len(queries)
        self._pool.submit(worker, parameters)

    def _duplicate_overdue(self) -> None:
        if self._queue or not (self._options.duplicates and self.roster.idle and self.roster.busy):
            return
        now, overdue = self._clock(), self._run_times.overdue_after()
        for worker, chunk in list(self.roster.busy.items()):
            allowance = overdue + (0 if worker in self._warm else _WARM_UP_SECONDS)
            if chunk.demand is not self._demand or now - chunk.sent < allowance:
                continue
            for query, parameters in zip(chunk.queries, chunk.parameters, strict=True):
                fresh = query in self._demand.open and query not in self._duplicated and self.runs_left > 0
                if fresh and (twin := free_worker(self.roster, self._demand, query, worker)) is not None:
                    self._duplicated.add(query)
                    self._send(twin, [query], [parameters], duplicate=True)

    def _finish(self, event: Done) -> None:
        chunk, count = self.roster.busy.pop(event.worker), len(event.outcomes)
        self._warm.add(event.worker)
        if event.more:
            rest = replace(chunk, queries=chunk.queries[count:], parameters=chunk.parameters[count:])
            self.roster.busy[event.worker] = replace(rest, sent=self._clock())
        else:
            self.roster.idle.append(event.worker)
            self._take_back(chunk, count)
        started = chunk.sent
        for query, parameters, returned in zip(chunk.queries, chunk.parameters, event.outcomes, strict=False):
            fault = None if returned.values is None else self._screen(returned.values)
            outcome = replace(returned, error=fault) if fault else returned
            verdict = self._judge(chunk, query, outcome)
            label = self.roster.labels[event.worker]
            facts = (label, started, outcome.seconds, parameters, outcome.values, outcome.error)
            step, number = step_and_query(query)
            doubts = tuple(note.text for note in outcome.notes if note.is_doubt)
            self._record(Run(step, number, verdict, *facts, doubts), outcome.files)
            started += outcome.seconds

    def _take_back(self, chunk: Chunk, started: int) -> Chunk:
        """Queue again what a worker did not get to, and give the rest of the chunk."""
        self.runs -= len(chunk.queries[started:])
        self._requeue(chunk.demand, chunk.queries[started:], first=True)
        return replace(chunk, queries=chunk.queries[:started], parameters=chunk.parameters[:started])

    def _cut_short(self, chunk: Chunk) -> Chunk:
        """The runs that may have begun in a chunk whose worker is gone."""
        return self._take_back(chunk, 1) if self._pool.streams else chunk

    def _judge(self, chunk: Chunk, query: int, outcome: Outcome) -> Verdict:
        demand = chunk.demand
        if demand is not self._demand or query not in demand.open:
            return "unused"
        if outcome.error is not None:
            # The signal that stops the job may have reached the simulator too, so that is not held against it.
            verdict: Verdict = "lost" if self._stopping() else "failed"
            demand.failures[query] += verdict == "failed"
            self._requeue(demand, [query])
            return verdict
        demand.open.remove(query)
        self._run_times.add(outcome.seconds)
        if query in self._duplicated:
            self._run_times.add_race(duplicate_won=chunk.duplicate)
        return "ok"

    def _lose(self, event: Lost, *, timed_out: bool = False) -> None:
        chunk, label = self.roster.busy.get(event.worker), self.roster.labels.get(event.worker, "")
        self.roster.remove_lost(event)
        self._warm.discard(event.worker)
        if chunk is None:
            return
        verdict: Verdict = "lost"
        chunk = self._cut_short(chunk)
        demand, query = chunk.demand, chunk.queries[0]
        self._singly.update(chunk.queries)
        # Of several runs, there is no telling which one it was.
        if len(chunk.queries) == 1 and self._wanted(chunk):
            excused = event.blameless or self._stopping()
            recurs = demand.losses[query] > 0 or self.retries.is_futile(event.reason)
            guilty = chunk.alone if event.out_of_memory else recurs
            if timed_out or (guilty and not excused):
                verdict = "failed"
            (demand.failures if verdict == "failed" else demand.losses)[query] += not event.blameless
            if event.out_of_memory:
                demand.suspects.add(query)
        self._requeue(demand, chunk.queries)
        self._write_off(chunk, label, verdict, event.reason)

    def _write_off(self, chunk: Chunk, label: str, verdict: Verdict, error: str | None) -> None:
        seconds = (self._clock() - chunk.sent) / len(chunk.queries)
        for place, (query, parameters) in enumerate(zip(chunk.queries, chunk.parameters, strict=True)):
            started = chunk.sent + place * seconds
            self._record(
                Run(*step_and_query(query), verdict, label, started, seconds, parameters, None, error), {}
            )

    def _requeue(self, demand: Demand, queries: Iterable[int], *, first: bool = False) -> None:
        """Send queries again, unless a twin is still at work on them. Give up those with no tries or budget."""
        if demand is not self._demand:
            return
        for query in queries:
            twin = query in self._duplicated and any(
                chunk.demand is demand and query in chunk.queries for chunk in self.roster.busy.values()
            )
            if query not in demand.open or twin:
                continue
            self._duplicated.discard(query)
            if self.retries.is_spent(query, demand.failures[query]) or self.runs_left <= len(self._queue):
                demand.open.remove(query)
            elif self._must_wait(query):
                self._granted.discard(query)
                self._held.append(query)
            elif first:
                self._queue.appendleft(query)
            else:
                self._queue.append(query)

    def _must_wait(self, query: int) -> bool:
        return self._demand.failures[query] > 0 and self.retries.is_rationed(query)

    def _review_retries(self) -> None:
        """Queue the retries that are granted, and drop those that are given up before a worker has them."""
        demand, retries = self._demand, self.retries
        if given_up := retries.take_given_up():
            spent = {query for query in given_up if retries.is_spent(query, demand.failures[query])}
            demand.open -= spent.intersection(self._held)
            self.withdraw(spent.difference(*(chunk.queries for chunk in self.roster.busy.values())))
        if not self._held or (self._queue and len(self._held) > _MANY_HELD):
            return
        self._granted = {query for query in self._granted & demand.open if retries.is_unproven(query)}
        self._held = [query for query in self._held if query in demand.open]
        if self._queue and not retries.suspicion.cleared:  # the first tries may show that the code is broken
            return
        for query in retries.granted(self._held, self._granted):
            self._granted.add(query)
            if self.runs_left > len(self._queue):
                self._queue.append(query)
            else:
                demand.open.remove(query)
        self._held = [query for query in self._held if query not in self._granted]
        if retries.suspicion.raised and demand.open == set(self._held):  # no run is left that could clear it
            demand.open.clear()

    def _enforce_timeout(self) -> None:
        if self._timeout is None:
            return
        for worker, chunk in list(self.roster.busy.items()):
            slack = self._margin + (CHUNK_SECONDS if len(chunk.queries) > 1 else 0)
            if self._clock() - chunk.sent > self._timeout + slack:
                self._pool.dismiss(busy=[worker])
                self._lose(Lost(worker, f"timed out after {self._timeout:g} s"), timed_out=True)
