import numpy as np
import pytest

from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.pool import Done, Lost, Pool, Ready
from deki_dist.runtime.pools.worker import Function, Outcome
from deki_dist.runtime.scheduling.demand import Demand
from deki_dist.runtime.scheduling.scheduler import Scheduler


class Hosts(Pool):
    """One worker for each letter of `hosts`. `answer` gives the events that follow from the runs in flight."""

    def __init__(self, hosts, answer):
        self.hosts, self.answer, self.now = hosts, answer, 0.0
        self.started, self.running, self.sent = [], {}, []

    def limit(self):
        return len(self.hosts)

    def host(self, worker):
        return self.hosts[(worker - 1) % len(self.hosts)]

    def start(self, worker):
        self.started.append(Ready(worker, self.host(worker)))

    def submit(self, worker, chunk):
        self.running[worker] = int(chunk[0][0])
        self.sent.append((self.running[worker], self.host(worker)))

    def wait(self, timeout):
        self.now += 1
        assert self.now < 1000
        events, self.started = self.started + self.answer(self), []
        for event in events:
            self.running.pop(event.worker, None)
        return events

    def dismiss(self, idle=(), busy=()):
        pass

    def scheduler(self, queries, runs):
        scheduler = Scheduler(
            self,
            Function(None),
            Options(),
            runs=0,
            record=lambda run, _: runs.append(run),
            clock=lambda: self.now,
        )
        self.demand = Demand(lambda query: np.array([query]), set(range(queries)))
        scheduler.begin(self.demand)
        return scheduler

    def work_through(self, queries):
        scheduler = self.scheduler(queries, runs := [])
        while self.demand.open:
            scheduler.advance()
        return runs


def done(worker):
    return Done(worker, [Outcome(np.zeros(1), None, 1.0)])


@pytest.mark.parametrize(("hosts", "expected"), [("aaab", "b"), ("aaaa", "a")])
def test_a_duplicate_goes_to_another_host_if_there_is_one(hosts, expected):
    pool = Hosts(hosts, lambda pool: [done(worker) for worker in pool.running if worker != 1])
    pool.work_through(7)
    assert [host for query, host in pool.sent if query == 0] == ["a", expected]


def test_a_first_run_that_hangs_is_duplicated_though_few_have_ended():
    pool = Hosts("aaa", lambda pool: [done(worker) for worker in pool.running if worker != 1])
    assert sorted(run.query for run in pool.work_through(3)) == [0, 1, 2]


def test_an_answer_that_is_waiting_when_the_calibration_ends_is_recorded():
    pool, runs = Hosts("aa", lambda pool: []), []
    pool.arrived = lambda: [done(1)]
    scheduler = pool.scheduler(2, runs)
    while len(pool.running) < 2:
        scheduler.advance()
    scheduler.close()
    assert [run.verdict for run in runs] == ["ok", "unused"]


def test_of_the_runs_that_die_together_for_lack_of_memory_only_the_greedy_one_fails():
    def answer(pool):
        if 2 in pool.running.values():
            return [Lost(worker, "no memory", out_of_memory=True) for worker in pool.running]
        return [done(worker) for worker in pool.running]

    runs = Hosts("aaaa", answer).work_through(4)
    assert [run.query for run in runs if run.verdict == "failed"] == [2, 2]
    assert sorted(run.query for run in runs if run.verdict == "ok") == [0, 1, 3]
