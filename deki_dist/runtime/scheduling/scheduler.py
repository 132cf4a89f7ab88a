"""The scheduler gets queries answered. It alone knows retries, time-outs and slow runs.

- A run that fails is tried again elsewhere as `Retries` allows, after every query's first try. Then its query stays
  unanswered, unless `Vetting` doubts the worker or the host.
- A run whose worker is lost is sent again. From its second loss on, it is taken to have killed the worker, and
  each loss counts as a failure. So does the first, if retries have shown that such a loss comes back.
- A run that is lost for lack of memory may be the victim of another. It fails only once it had a host to itself.
- Idle workers duplicate an overdue run, and the first answer wins. Only the user's time-out kills a live run.
  Time in which the job is suspended counts for neither.
- Every run handed to a worker counts against the budget, and first tries have the first claim on it.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from deki_dist.arrays import Array
from deki_dist.errors import RunError
from deki_dist.problem.simulator import Simulator
from deki_dist.processes.awake import AwakeClock
from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.pair import ForCoarse
from deki_dist.runtime.pools.pool import Done, Event, Lost, Pool, Ready
from deki_dist.runtime.pools.worker import CHUNK_SECONDS, Outcome
from deki_dist.runtime.scheduling.demand import Chunk, Demand, Seat
from deki_dist.runtime.scheduling.placement import Placement
from deki_dist.runtime.scheduling.retries import Retries
from deki_dist.runtime.scheduling.run_times import RunTimes
from deki_dist.runtime.scheduling.vetting import Standing, Vetting
from deki_dist.runtime.scheduling.waitlist import Waitlist
from deki_dist.runtime.scheduling.worker_roster import WorkerRoster
from deki_dist.store.records import Run, Verdict, step_and_query

POLL_SECONDS = 0.1
#: A simulator that keeps to its own time-out gets this much longer before its worker is killed.
_TIMEOUT_MARGIN = 60.0
_MOST_NUMBERS_A_CHUNK = 1_000_000
#: A worker's first run may include lazy imports and compilation, so it is overdue this much later.
_WARM_UP_SECONDS = 30.0
#: A run that has taken this many times as long as an overdue one may never end, so no retry waits for its worker.
_STUCK = 4.0
#: The most runs beyond its retries that a query gets for the sake of a worker or host that is in doubt, and
#: the most that a control run gets.
_MOST_WITNESSES, _CONTROL_WITNESSES = 6, 2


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
        self._awake = AwakeClock(clock)
        self.roster: WorkerRoster[Chunk] = WorkerRoster(pool, options.max_wait, self._awake)
        self.runs, self.coarse_runs, self._screen = runs, 0, screen
        self.max_runs: float = options.max_runs or math.inf
        self.retries = retries or Retries(options.retries)
        self._pool, self._options, self._report, self._clock = pool, options, record, clock
        self._stopping, self._simulator = stopping, simulator
        self._run_times = RunTimes()
        self.vetting = Vetting(self._awake, self._run_times.usual)
        self._demand = Demand(NotImplemented, set())
        self._waitlist = Waitlist(self._demand, self.retries, lambda: self.runs_left)
        self._unread: deque[Event] = deque()
        self._singly: set[int] = set()
        self._duplicated: set[int] = set()
        self._control: int | None = None
        self._warm: set[int] = set()
        self._batch_size = self._largest_batch = 0

    @property
    def runs_left(self) -> float:
        return self.max_runs - self.runs

    @property
    def in_flight(self) -> bool:
        """Whether a worker is busy with a query that still wants an answer."""
        return any(map(self._demand.wants, self.roster.busy.values()))

    @property
    def in_dispute(self) -> bool:
        """Whether some failures may yet prove to be those of a worker or a host."""
        return bool(self._disputes())

    def running_on(self, host: str) -> dict[int, bool]:
        """The open queries in flight on a host, and whether each has the host to itself."""
        chunks = (chunk for worker, chunk in self.roster.busy.items() if self.roster.hosts[worker] == host)
        return {
            query: chunk.alone for chunk in chunks if self._demand.wants(chunk) for query in chunk.queries
        }

    def blame(self, demand: Demand, query: int, host: str, error: str) -> None:
        """Before `begin`, record the failure of a run that an earlier coordinator started."""
        if self.runs_left > 0:
            self._count(1, coarse=(coarse := demand.is_coarse(query)))
            demand.failures[query] += 1
            facts = (host, self._clock(), 0.0, demand.parameters(query), None, error)
            step, number = step_and_query(query)
            self._record(Run(step, number, "failed", *facts, coarse=coarse), {})

    def begin(self, demand: Demand) -> None:
        """Take on a demand in place of the last. Call `advance` until `demand.open` is empty."""
        self._demand, self._singly, self._duplicated = demand, set(+demand.failures), set()
        self._waitlist = Waitlist(demand, self.retries, lambda: self.runs_left)
        self._batch_size = len(demand.open)
        self._largest_batch = max(self._largest_batch, self._batch_size)

    def extend(self, queries: list[int], urgent: list[int]) -> None:
        """Add to the demand, as far as the budget goes. `urgent` queries go before those that are waiting."""
        self._waitlist.extend(queries, urgent)
        self._batch_size = len(self._waitlist.queue)
        self._largest_batch = max(self._largest_batch, len(self._demand.open))

    def add_control(self, query: int) -> None:
        """Add a run of a point that has worked before, to see whether the simulator still does."""
        self._control = query
        self._demand.failed_on.pop(query, None)
        self.extend([], [query])

    def withdraw(self, queries: set[int]) -> None:
        """These queries no longer want an answer. A run that has begun is left to finish."""
        self._waitlist.withdraw(queries)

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
            placement = self._placement()
            self.roster.set_aside = placement.set_aside()
            spares = math.ceil(self._largest_batch / 4)  # for duplicates
            self.roster.resize(self._largest_batch + spares)
            self._send_queued(placement)
        before_wait()
        self._unread.extend(self._pool.wait(patience))
        self._awake()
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
            busy = {worker: (self.roster.seat(worker), chunk) for worker, chunk in self.roster.busy.items()}
            gone = {event.worker for event in self._unread if isinstance(event, Lost)}
            self.roster.dismiss(*({*self.roster.starting, *self.roster.idle, *busy} - gone))
            for seat, chunk in busy.values():
                self._write_off(self._cut_short(chunk), seat, "unused", None)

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

    def _placement(self) -> Placement:
        return Placement(self.roster, self.vetting, self._demand, self._coming)

    def _overdue(self, times: float = 1.0) -> list[int]:
        """The workers whose run is overdue, or has taken so many `times` as long as that."""
        now, allowed = self._awake(), times * self._run_times.overdue_after()
        return [
            worker
            for worker, chunk in self.roster.busy.items()
            if now - chunk.awake >= allowed + (0 if worker in self._warm else _WARM_UP_SECONDS)
        ]

    def _coming(self) -> list[int]:
        return sorted(self.roster.busy.keys() - self._overdue(_STUCK))

    def _disputes(self) -> list[set[int]]:
        """A failed control run would end the job, so it is in dispute too until the blameless have made it."""
        demand, most, placement = self._demand, self.retries.most, self._placement()
        disputes = [
            {query}
            for query in demand.open.intersection([self._control])
            if most < demand.failures[query] <= most + _CONTROL_WITNESSES
            and placement.has_blameless(demand.failed_on.get(query, ()))
        ]
        if places := placement.in_doubt():
            tried_less = (each for each in demand.open if demand.failures[each] <= most + _MOST_WITNESSES)
            disputes += self.vetting.disputes(places, set(tried_less) - demand.suspects)
        return disputes

    def _running(self) -> set[int]:
        chunks = (chunk for chunk in self.roster.busy.values() if chunk.demand is self._demand)
        return {query for chunk in chunks for query in chunk.queries}

    def _review_retries(self) -> None:
        self._waitlist.review(self._running, self._disputes())

    def _send_queued(self, placement: Placement) -> None:
        queue, demand = self._waitlist.queue, self._demand
        if not (queue and self.roster.idle):
            return
        # Where messages are cheap, chunks shrink with the queue, so that the workers finish together.
        work = len(queue) / 1.5 if self._pool.streams else self._batch_size
        size = min(self._run_times.chunk_size(), math.ceil(work / self.roster.ready))
        singly, passed = self._singly | demand.suspects, []
        while queue and self.roster.idle:
            if (worker := placement.free_worker(queue[0])) is None:
                if queue[0] in demand.suspects or queue[0] not in demand.failed_on:
                    break
                passed.append(queue.popleft())  # a retry that waits for another worker holds nobody up
                continue
            most = 1 if placement.standing(worker) >= Standing.DOUBTED else size
            self._send(worker, *self._take_chunk(queue, most, singly), duplicate=False)
        queue.extendleft(reversed(passed))

    def _take_chunk(self, queue: deque[int], size: int, singly: set[int]) -> tuple[list[int], list[Array]]:
        """Up to `size` queries from the queue's front, and their parameters. Those in `singly` go alone."""
        queries = [queue.popleft()]
        parameters = [self._demand.parameters(queries[0])]
        most = 1 if queries[0] in singly else min(size, _MOST_NUMBERS_A_CHUNK // parameters[0].size)
        while queue and len(queries) < most and queue[0] not in singly:
            queries.append(queue.popleft())
            parameters.append(self._demand.parameters(queries[-1]))
        return queries, parameters

    def _send(self, worker: int, queries: list[int], parameters: list[Array], *, duplicate: bool) -> None:
        self.roster.idle.remove(worker)
        alone, times = queries[0] in self._demand.suspects, (self._clock(), self._awake())
        chunk = Chunk(
            self._demand, queries, parameters, *times, duplicate, alone, isinstance(parameters, ForCoarse)
        )
        self.roster.busy[worker] = chunk
        self._count(len(queries), coarse=chunk.coarse)
        self._pool.submit(worker, parameters)

    def _count(self, runs: int, *, coarse: bool) -> None:
        if coarse:
            self.coarse_runs += runs
        else:
            self.runs += runs

    def _duplicate_overdue(self) -> None:
        if self._waitlist.queue or not (self._options.duplicates and self.roster.idle and self.roster.busy):
            return
        placement = self._placement()
        for worker in self._overdue():
            if (chunk := self.roster.busy[worker]).demand is not self._demand or chunk.coarse:
                continue
            for query, parameters in zip(chunk.queries, chunk.parameters, strict=True):
                fresh = query in self._demand.open and query not in self._duplicated and self.runs_left > 0
                if fresh and (twin := placement.free_worker(query, worker)) is not None:
                    self._duplicated.add(query)
                    self._send(twin, [query], [parameters], duplicate=True)

    def _finish(self, event: Done) -> None:
        chunk, count = self.roster.busy.pop(event.worker), len(event.outcomes)
        self._warm.add(event.worker)
        if event.more:
            rest = replace(chunk, queries=chunk.queries[count:], parameters=chunk.parameters[count:])
            self.roster.busy[event.worker] = replace(rest, sent=self._clock(), awake=self._awake())
        else:
            self.roster.idle.append(event.worker)
            self._take_back(chunk, count)
        started, seat = chunk.sent, self.roster.seat(event.worker)
        for query, parameters, returned in zip(chunk.queries, chunk.parameters, event.outcomes, strict=False):
            fault = None if returned.values is None else self._screen(returned.values)
            outcome = replace(returned, error=fault) if fault else returned
            verdict = self._judge(chunk, seat, query, outcome)
            facts = (seat.label, started, outcome.seconds, parameters, outcome.values, outcome.error)
            step, number = step_and_query(query)
            doubts = tuple(note.text for note in outcome.notes if note.is_doubt)
            self._record(Run(step, number, verdict, *facts, doubts, chunk.coarse), outcome.files)
            started += outcome.seconds

    def _take_back(self, chunk: Chunk, started: int) -> Chunk:
        """Queue again what a worker did not get to, and give the rest of the chunk."""
        self._count(-len(chunk.queries[started:]), coarse=chunk.coarse)
        self._requeue(chunk.demand, chunk.queries[started:][::-1], first=True)
        return replace(chunk, queries=chunk.queries[:started], parameters=chunk.parameters[:started])

    def _cut_short(self, chunk: Chunk) -> Chunk:
        """The runs that may have begun in a chunk whose worker is gone."""
        return self._take_back(chunk, 1) if self._pool.streams else chunk

    def _judge(self, chunk: Chunk, seat: Seat, query: int, outcome: Outcome) -> Verdict:
        demand = chunk.demand
        if outcome.error is None:
            self.vetting.succeeded(seat, query)
        if demand is not self._demand or query not in demand.open:
            return "unused"
        if outcome.error is not None:
            # The signal that stops the job may have reached the simulator too, so that is not held against it.
            excused = self._stopping() or self._blames_place(seat, query, outcome.error)
            demand.failures[query] += not excused
            self._requeue(demand, [query])
            return "lost" if excused else "failed"
        demand.open.remove(query)
        demand.failed_on.pop(query, None)
        self._run_times.add(outcome.seconds)
        if query in self._duplicated:
            self._run_times.add_race(duplicate_won=chunk.duplicate)
        return "ok"

    def _blames_place(self, seat: Seat, query: int, error: str) -> bool:
        """Note where a query has failed. Gives whether that place is known to be bad."""
        is_witness = self._placement().is_witness(seat, self._demand.failed_on.setdefault(query, []))
        self._demand.failed_on[query].append(seat)
        self._singly.add(query)
        if is_witness:
            self.vetting.failed_again(seat, query, self._demand.open)
            return False
        hosts = self.roster.hosts
        others = sum(worker != seat.worker and hosts[worker] == seat.host for worker in self.roster.busy)
        return self.vetting.failed(seat, query, error, others)

    def _lose(self, event: Lost, *, timed_out: bool = False) -> None:
        if (chunk := self.roster.busy.pop(event.worker, None)) is not None:
            seat, chunk = self.roster.seat(event.worker), self._cut_short(chunk)
            self._singly.update(chunk.queries)
            # Of several runs, there is no telling which one it was.
            is_known = len(chunk.queries) == 1 and self._demand.wants(chunk)
            verdict = self._judge_loss(chunk, seat, event, timed_out=timed_out) if is_known else "lost"
        self.roster.remove_lost(event)
        self.vetting.forget(event.worker)
        self._warm.discard(event.worker)
        if chunk is not None:
            self._requeue(chunk.demand, chunk.queries)
            self._write_off(chunk, seat, verdict, event.reason)

    def _judge_loss(self, chunk: Chunk, seat: Seat, event: Lost, *, timed_out: bool) -> Verdict:
        demand, query = chunk.demand, chunk.queries[0]
        excused = event.blameless or self._stopping()
        if event.out_of_memory:
            demand.suspects.add(query)
        elif not excused and self._blames_place(seat, query, event.reason):
            return "lost"
        recurs = demand.losses[query] > 0 or self.retries.is_futile(event.reason)
        guilty = timed_out or ((chunk.alone if event.out_of_memory else recurs) and not excused)
        (demand.failures if guilty else demand.losses)[query] += not event.blameless
        return "failed" if guilty else "lost"

    def _write_off(self, chunk: Chunk, seat: Seat, verdict: Verdict, error: str | None) -> None:
        seconds = (self._clock() - chunk.sent) / len(chunk.queries)
        for place, (query, parameters) in enumerate(zip(chunk.queries, chunk.parameters, strict=True)):
            facts = (seat.label, chunk.sent + place * seconds, seconds, parameters, None, error)
            step, number = step_and_query(query)
            self._record(Run(step, number, verdict, *facts, coarse=chunk.coarse), {})

    def _requeue(self, demand: Demand, queries: Sequence[int], *, first: bool = False) -> None:
        """Send queries again, unless a twin is still at work on them."""
        for query in queries if demand is self._demand else ():
            if query in demand.open and not (query in self._duplicated and query in self._running()):
                self._duplicated.discard(query)
                self._waitlist.put_back(query, first=first)

    def _simulator_of(self, chunk: Chunk) -> Simulator:
        return self._simulator

    def _enforce_timeout(self) -> None:
        for worker, chunk in list(self.roster.busy.items()):
            timeout = (simulator := self._simulator_of(chunk)).timeout
            slack = _TIMEOUT_MARGIN * simulator.enforces_timeout + CHUNK_SECONDS * (len(chunk.queries) > 1)
            if timeout is not None and self._awake() - chunk.awake > timeout + slack:
                self._pool.dismiss(busy=[worker])
                self._lose(Lost(worker, f"timed out after {timeout:g} s"), timed_out=True)
