"""A pool and a clock with no processes behind them. A seed decides everything that goes wrong."""

import heapq
import itertools
from collections import Counter
from dataclasses import dataclass, field

from deki_dist.processes.heartbeat import Heartbeat
from deki_dist.runtime.pools.pair import ForCoarse
from deki_dist.runtime.pools.pool import FROZE, Done, Lost, Pool, Ready
from deki_dist.runtime.pools.worker import Outcome
from deki_dist.store.outage import RETRY_SECONDS

PATIENCE = 12.0
#: Each schedule has some of these, at up to this chance for each run.
HAZARDS = {
    "error": 0.1,
    "death": 0.1,
    "freeze": 0.06,
    "node": 0.04,
    "slow": 0.08,
    "echo": 0.2,
    "kill": 0.04,
    "bad worker": 0.03,
    "suspension": 0.03,
    "outage": 0.06,
}
#: No run lasts this long unless the job is suspended, and every suspension lasts longer.
TIMEOUT = 200.0
BROKEN = "No space left on device"


class Killed(BaseException):
    """The coordinator's process ends here."""


@dataclass
class Host:
    name: str
    slots: int
    up_from: float = 0.0
    #: From when and until when every run there fails, and whether by killing its worker.
    bad: tuple = (0.0, 0.0)
    deadly: bool = False


@dataclass(eq=False)
class SimulatedWorker:
    host: Host | None = None
    chunk: list = field(default_factory=list)
    coarse: bool = False
    frozen_until: float = 0.0
    bad_until: float = 0.0
    slow_until: float = 0.0


class World:
    """What outlives a coordinator: the time, the hosts, the model, and the count of what has happened."""

    def __init__(self, chance, model):
        self.chance, self.model, self.now = chance, model, 0.0
        self.hosts = [Host(f"host{number}", chance.randint(1, 4)) for number in range(chance.randint(1, 3))]
        self.rates = {name: chance.choice([0, most / 3, most]) for name, most in HAZARDS.items()}
        self.usual_seconds = chance.choice([0.002, 0.1, 1.0])
        self.streams = chance.random() < 0.5
        if len(self.hosts) > 1 and chance.random() < 0.4:
            host, since = chance.choice(self.hosts), chance.choice([0, 5 * self.usual_seconds])
            host.bad, host.deadly = (since, since + chance.choice([10, 1e9])), chance.random() < 0.3
        #: Whether a run at these parameters takes all of its host's memory.
        self.is_greedy = lambda parameters: False
        #: Called with the parameters of each run that is handed out.
        self.on_submit = lambda parameters: None
        #: Until when the run folder's disk refuses writes.
        self.outage_until = 0.0
        #: Whether a bad worker has had a run while no good one was there to take it.
        self.cornered = False
        self.happened = Counter()

    def disk_is_down(self):
        down = self.now < self.outage_until
        self.happened["write error"] += down
        return down

    def mend(self):
        self.cornered, self.rates["bad worker"] = False, 0
        for host in self.hosts:
            host.bad = (0.0, 0.0)

    def pause(self):
        self.now += RETRY_SECONDS

    def strikes(self, hazard):
        struck = self.chance.random() < self.rates[hazard]
        self.happened[hazard] += struck
        return struck


class SimulatedPool(Pool):
    """It keeps less than a pool promises: workers that it has given up on may still answer, and others twice."""

    def __init__(self, world, on_wait, kill):
        self.streams, self.home = world.streams, world.hosts[0].name
        self._world, self._on_wait, self._kill = world, on_wait, kill
        self._workers, self._agenda, self._order, self._events = {}, [], itertools.count(), []
        self._heartbeat = Heartbeat(PATIENCE, lambda: world.now)

    def limit(self):
        return None

    def room(self):
        return [host.slots for host in self._world.hosts if host.up_from <= self._world.now]

    def start(self, worker):
        assert worker not in self._workers
        self._workers[worker] = SimulatedWorker()

    def submit(self, worker, chunk):
        state = self._workers[worker]
        assert state.host and not state.chunk, "a run went to a worker that is not free"
        for parameters in chunk:
            self._world.on_submit(parameters)
        state.chunk, state.coarse = list(chunk), isinstance(chunk, ForCoarse)
        self._begin(worker, state)

    def dismiss(self, idle=(), busy=()):
        for worker in (*idle, *busy):
            del self._workers[worker]

    def wait(self, timeout):
        world = self._world
        self._place()
        # Real waits are shorter, but nothing happens in most of them.
        world.now = max(
            world.now, min(world.now + 10 * timeout, *(when for when, *_ in self._agenda[:1]), 1e99)
        )
        self._on_wait()
        while self._agenda and self._agenda[0][0] <= world.now:
            _, _, action, arguments = heapq.heappop(self._agenda)
            action(*arguments)
        if self._heartbeat.due():
            frozen = [worker for worker, state in self._workers.items() if state.frozen_until > world.now]
            for worker in self._heartbeat.beat(frozen):
                self._lose(worker, FROZE)
        events, self._events = self._events, []
        return events

    def _later(self, seconds, action, *arguments):
        heapq.heappush(self._agenda, (self._world.now + seconds, next(self._order), action, arguments))

    def _place(self):
        world = self._world
        taken = Counter(state.host.name for state in self._workers.values() if state.host)
        room = [
            host
            for slot in range(max(host.slots for host in world.hosts))
            for host in world.hosts
            if taken[host.name] <= slot < host.slots and host.up_from <= world.now
        ]
        unplaced = [(worker, state) for worker, state in self._workers.items() if not state.host]
        for (worker, state), host in zip(unplaced, room, strict=False):
            state.host = host
            self._later(world.chance.random(), self._tell, state, Ready(worker, host.name))

    def _begin(self, worker, state):
        world, chance = self._world, self._world.chance
        count = 1 if self.streams else chance.choice([len(state.chunk), chance.randint(1, len(state.chunk))])
        delay = 40 * world.strikes("slow")
        seconds = world.usual_seconds * chance.lognormvariate(0, 0.5) + delay
        count, state.slow_until = 1 if delay else count, world.now + delay  # a slow run ends its chunk
        if any(map(world.is_greedy, state.chunk[:count])):
            self._later(0.5, self._exhaust, worker, state.host)
            return
        if self._has_good_worker_beside(state) and world.strikes("bad worker"):
            state.bad_until = world.now + chance.choice([10, 1e9])
        on_bad_host = state.host.bad[0] <= world.now < state.host.bad[1]
        world.happened["bad host"] += on_bad_host
        world.cornered |= (on_bad_host or world.now < state.bad_until) and not self._has_good_worker_beside(
            state
        )
        if on_bad_host and state.host.deadly:
            self._later(0.001, self._lose, worker, "the worker died")
            return
        if on_bad_host or world.now < state.bad_until:
            self._later(0.001, self._finish, worker, state, min(count, 2), 0.001, BROKEN)
            return
        if world.strikes("outage"):
            world.outage_until = world.now + seconds * chance.random() + chance.choice([0.6, 5, 30])
        if world.strikes("suspension"):
            self._later(chance.random() * seconds, self._suspend, 2 * TIMEOUT)
        if world.strikes("death"):
            self._later(chance.random() * seconds, self._lose, worker, "the worker died")
        if world.strikes("node"):
            self._later(chance.random() * seconds, self._lose_host, chance.choice(world.hosts))
        if world.strikes("kill"):
            self._later(chance.random() * 2 * seconds, self._kill)
        if world.strikes("freeze"):  # perhaps an idle worker, or one that is still building
            victim = chance.choice([each for each in self._workers.values() if each.host])
            thaw = world.now + chance.choice([PATIENCE / 2, 2 * PATIENCE, 1e9])
            victim.frozen_until = max(victim.frozen_until, thaw)
        self._later(count * seconds, self._finish, worker, state, count, seconds)

    def _has_good_worker_beside(self, state):
        others = (each for each in self._workers.values() if each is not state and each.host)
        troubles = (
            max(each.bad_until, each.host.bad[1], each.slow_until, each.frozen_until) for each in others
        )
        return any(until <= self._world.now for until in troubles)

    def _suspend(self, seconds):
        """The whole job stands still, as under `scontrol suspend`."""
        self._world.now += seconds
        self._agenda = [(when + seconds, *rest) for when, *rest in self._agenda]
        for state in self._workers.values():
            state.frozen_until += seconds
            state.slow_until += seconds

    def _finish(self, worker, state, count, seconds, error=None):
        world = self._world
        if state.frozen_until > world.now:
            self._later(state.frozen_until - world.now, self._finish, worker, state, count, seconds, error)
            return
        outcomes = [
            Outcome(None, error or "diverged", seconds)
            if error or world.strikes("error")
            else Outcome(world.model(point, state.coarse), None, seconds)
            for point in state.chunk[:count]
        ]
        more = self.streams and len(state.chunk) > 1 and worker in self._workers
        state.chunk = state.chunk[count:] if more else []
        self._events.append(Done(worker, outcomes, more))
        world.happened["late"] += worker not in self._workers
        if more:
            self._begin(worker, state)
        elif world.strikes("echo"):
            self._events.append(self._events[-1])

    def _tell(self, state, event):
        if state.frozen_until > self._world.now:
            self._later(state.frozen_until - self._world.now, self._tell, state, event)
        else:
            self._events.append(event)

    def _lose(self, worker, reason, **facts):
        if self._workers.pop(worker, None):
            self._events.append(Lost(worker, reason, **facts))

    def _on(self, host):
        return [worker for worker, state in self._workers.items() if state.host is host]

    def _lose_host(self, host):
        host.up_from = self._world.now + self._world.chance.uniform(1, 30)
        for worker in self._on(host):
            self._lose(worker, "the node left", blameless=True)

    def _exhaust(self, greedy, host):
        """As Ray does, kill the innocent too, and on the coordinator's host perhaps the coordinator."""
        if greedy not in self._workers:
            return
        self._world.happened["memory"] += 1
        if host.name == self.home and not self.streams:
            self._kill(by_memory=True)
        for worker in self._on(host):
            self._lose(worker, "out of memory", out_of_memory=True)
