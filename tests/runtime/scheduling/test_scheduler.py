"""The scheduler's invariants under any order of answers, failures, losses and delays."""

import random
from collections import Counter

import numpy as np
import pytest

from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.pool import Done, Lost, Pool, Ready
from deki_dist.runtime.pools.worker import Function, Outcome
from deki_dist.runtime.scheduling.demand import Demand
from deki_dist.runtime.scheduling.scheduler import Scheduler
from deki_dist.store.records import step_and_query, ticket_of


class UnrulyPool(Pool):
    """Workers in simulated time. A run's output is its input, so that a mix-up shows."""

    def __init__(self, chance):
        self.chance, self.now, self.started, self.due = chance, 0.0, 0, {}
        self.workers, self.usual = chance.randint(1, 9), chance.choice([0.001, 0.02, 3])
        self.streams, self.left = chance.random() < 0.5, {}

    def limit(self):
        return self.workers

    def start(self, worker):
        self.due[worker] = (self.now + self.chance.random(), Ready(worker, "host"))

    def submit(self, worker, chunk):
        assert worker not in self.due
        self.left[worker] = list(chunk)
        self._begin(worker)

    def _begin(self, worker):
        chunk, chance = self.left[worker], self.chance
        count = 1 if self.streams else chance.choice([len(chunk), chance.randint(1, len(chunk))])
        ends = [(None, "no") if chance.random() < 0.2 else (point, None) for point in chunk[:count]]
        more = self.streams and len(chunk) > 1 and chance.random() < 0.9
        event = Done(worker, [Outcome(*end, self.usual) for end in ends], more)
        if chance.random() < 0.1:
            event = Lost(worker, "gone", blameless=chance.random() < 0.5)
        self.started += count
        self.left[worker] = chunk[count:]
        self.due[worker] = (self.now + (40 if chance.random() < 0.05 else self.usual), event)

    def wait(self, timeout):
        self.now += 0.5
        events = [self.due.pop(worker)[1] for worker, (when, _) in list(self.due.items()) if when <= self.now]
        for event in events:
            if isinstance(event, Done) and event.more:
                self._begin(event.worker)
        return events

    def dismiss(self, idle=(), busy=()):
        for worker in (*idle, *busy):
            self.due.pop(worker, None)


@pytest.mark.parametrize("seed", range(100))
def test_each_run_is_recorded_once_within_budget_and_answers_its_own_query(seed):
    chance = random.Random(seed)
    pool, runs = UnrulyPool(chance), []
    options = Options(max_runs=chance.choice([None, chance.randint(20, 150)]), retries=chance.randint(0, 2))
    scheduler = Scheduler(
        pool, Function(None), options, runs=0, record=lambda run, _: runs.append(run), clock=lambda: pool.now
    )
    steps = 0
    while steps < 10 and scheduler.runs_left >= 12:
        demand = Demand(
            lambda ticket: np.array(step_and_query(ticket)), {ticket_of(steps, query) for query in range(12)}
        )
        scheduler.begin(demand)
        while demand.open:
            scheduler.advance()
            assert pool.now < 1e5
        steps += 1
    scheduler.close()

    assert pool.started <= len(runs) == scheduler.runs <= (options.max_runs or np.inf)
    assert pool.started == len(runs) or not pool.streams
    assert all(run.outputs.tolist() == [run.step, run.query] for run in runs if run.verdict == "ok")
    verdicts = Counter((run.step, run.query, run.verdict) for run in runs)
    for step in range(steps):
        for query in range(12):
            good, failed = verdicts[step, query, "ok"], verdicts[step, query, "failed"]
            assert good <= 1
            assert good or failed > options.retries or (options.max_runs and step == steps - 1)
