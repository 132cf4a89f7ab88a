"""A worker or host on which every run fails is set aside, and bad parameters set nothing aside."""

import heapq
import itertools
import os
import random
import time
from collections import Counter

import numpy as np
import pytest

from deki_dist import Gaussian, Problem, RunError, Simulator, load_result, predict, resume, solve
from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.pool import Done, Lost, Pool, Ready
from deki_dist.runtime.pools.worker import Function, Outcome
from deki_dist.runtime.scheduling.demand import Demand
from deki_dist.runtime.scheduling.scheduler import Scheduler
from deki_dist.store.records import step_and_query, ticket_of

pytestmark = pytest.mark.usefixtures("no_report")
DEATH = "the worker died"


class Cluster(Pool):
    """One worker for each letter of `hosts`, in simulated time. A run takes 3 s, unless `fault` gives an error."""

    def __init__(self, hosts, fault, seed=0, **options):
        self.hosts, self.fault, self.chance, self.now = hosts, fault, random.Random(seed), 0.0
        self.seats, self.agenda, self.order, self.runs = {}, [], itertools.count(), []
        self.scheduler = Scheduler(
            self,
            Function(None),
            Options(**options),
            runs=0,
            record=lambda run, _: self.runs.append(run),
            clock=lambda: self.now,
        )

    def limit(self):
        return len(self.hosts)

    def room(self):
        return list(Counter(self.hosts).values())

    def start(self, worker):
        seat = self.seats[worker] = min(set(range(len(self.hosts))) - set(self.seats.values()))
        self._later(0.1 + 0.2 * seat, Ready(worker, self.hosts[seat]))

    def submit(self, worker, chunk):
        error = self.fault(self.seats[worker], tuple(chunk[0]))
        seconds = 0.01 if error else self.chance.uniform(2.5, 3.5)
        outcome = Outcome(None if error else chunk[0], error, seconds)
        self._later(seconds, Lost(worker, error) if error == DEATH else Done(worker, [outcome]))

    def _later(self, seconds, event):
        heapq.heappush(self.agenda, (self.now + seconds, next(self.order), event))

    def wait(self, timeout):
        assert self.now < 1e5, "it hangs"
        if not self.agenda or self.agenda[0][0] > self.now + 1:
            self.now += 1
            return []
        self.now, _, event = heapq.heappop(self.agenda)
        if isinstance(event, Lost):
            del self.seats[event.worker]
        return [event]

    def dismiss(self, idle=(), busy=()):
        pass

    def unanswered(self, steps, size):
        asked = set()
        for step in range(steps):
            tickets = {ticket_of(step, query) for query in range(size)}
            asked |= tickets
            self.scheduler.begin(demand := Demand(lambda each: np.array(step_and_query(each)), tickets))
            while demand.open:
                self.scheduler.advance()
        return asked - {ticket_of(run.step, run.query) for run in self.runs if run.verdict == "ok"}

    @property
    def wasted(self):
        return sum(run.error is not None for run in self.runs)

    @property
    def named(self):
        return sorted(place.name for place in self.scheduler.vetting.bad_places())


def in_region(point, share):
    return random.Random(str(point)).random() < share


@pytest.mark.parametrize(("steps", "size"), [(50, 8), (100, 3), (1, 30), (1, 1000)])
@pytest.mark.parametrize("bad", [0, 5])
def test_a_bad_worker_costs_few_runs_and_no_answer(steps, size, bad):
    cluster = Cluster("a" * 8, lambda seat, _: "no space" if seat == bad % size else None)
    assert not cluster.unanswered(steps, size)
    assert cluster.wasted <= 10
    assert cluster.named == [f"the worker a #{bad % size + 1}"]


def test_bad_workers_do_not_bear_witness_for_each_other():
    cluster = Cluster("a" * 8, lambda seat, _: "no space" if seat < 3 else None)
    assert not cluster.unanswered(2, 100)
    assert len(cluster.named) == 3 and cluster.wasted <= 30


def test_workers_that_turn_bad_together_do_not_confirm_each_others_failures_for_long():
    cluster = Cluster("a" * 8, lambda seat, _: "no space" if seat < 3 and cluster.now > 20 else None)
    assert len(cluster.unanswered(1, 400)) <= 3
    assert len(cluster.named) == 3 and cluster.wasted <= 36


@pytest.mark.parametrize("error", ["no library", DEATH])
@pytest.mark.parametrize("hosts", ["aaaabbbb", "bbbbaaaacccc", "a" * 16 + "bb"])
def test_a_bad_host_is_named_once_and_its_points_go_to_another(hosts, error):
    cluster = Cluster(hosts, lambda seat, _: error if hosts[seat] == "a" else None)
    assert not cluster.unanswered(10, 24)
    assert cluster.named == ["the host a"]
    assert cluster.wasted <= 10 + 2 * hosts.count("a")


def test_a_retry_waits_for_another_worker_and_another_host():
    for hosts in ("aaaa", "aaab"):
        cluster = Cluster(hosts, lambda seat, point: "no" if point[1] == 1 else None, retries=1)
        cluster.unanswered(6, 4)
        for step in range(6):
            first, second = (run.worker for run in cluster.runs if (run.step, run.query) == (step, 1))
            assert first != second and (first[0] != second[0] or "b" not in hosts)


def test_a_worker_that_recovers_gets_its_share_again():
    cluster = Cluster("aaaa", lambda seat, _: "no space" if seat == 0 and 20 < cluster.now < 60 else None)
    assert not cluster.unanswered(1, 400)
    assert cluster.named == ["the worker a #1 for a time"] and not cluster.scheduler.roster.set_aside
    assert sum(run.worker == "a #1" for run in cluster.runs[-100:]) > 20


def test_a_bad_worker_is_found_without_retries():
    cluster = Cluster("a" * 8, lambda seat, _: "no space" if seat == 0 else None, retries=0)
    assert len(cluster.unanswered(1, 200)) <= 3
    assert cluster.wasted <= 10 and cluster.named == ["the worker a #1"]


def test_a_bad_worker_is_found_beside_a_region_that_fails_with_the_same_words():
    cluster = Cluster("a" * 8, lambda seat, at: "exit 1" if seat == 2 or in_region(at, 0.2) else None)
    cluster.unanswered(20, 30)
    assert cluster.named == ["the worker a #3"]


@pytest.mark.parametrize("hosts", ["aa", "a" * 8, "aaaabbbb", "a" * 12 + "b" * 12])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_region_that_fails_everywhere_sets_nothing_aside(hosts, share):
    for seed in range(3):
        cluster = Cluster(
            hosts, lambda _, at, seed=seed: "no" if at[0] == 4 or in_region((seed, at), share) else None
        )
        failing = cluster.unanswered(8, 24)
        assert not cluster.named
        assert cluster.wasted <= 1.15 * len(failing) + 12


def test_failures_by_chance_seldom_name_a_worker():
    chance, named = random.Random(0), 0
    for seed in range(30):
        cluster = Cluster("aaaabbbb", lambda *_: "no licence" if chance.random() < 0.2 else None, seed)
        cluster.unanswered(10, 16)
        named += bool(cluster.named)
    assert named <= 1


def test_with_only_bad_hosts_left_the_job_waits_and_then_says_so():
    cluster = Cluster("aabb", lambda seat, _: "no space" if seat < 2 else None, max_wait=100)
    cluster.unanswered(1, 40)
    cluster.agenda = [(cluster.now, -worker, Lost(worker, "left", blameless=True)) for worker in (4, 3)]
    cluster.hosts, wasted = "aa", cluster.wasted
    with pytest.raises(RunError, match="All that are left have been set aside"):
        cluster.unanswered(1, 40)
    assert cluster.wasted - wasted < 6


MATRIX = np.random.default_rng(0).standard_normal((12, 8)) / 3


def model(x):
    return np.tanh(MATRIX @ x)


def problem_with(simulator):
    return Problem(simulator, model(np.linspace(-1, 1, 8)), 0.02, Gaussian(np.zeros(8), 1))


def with_a_bad_worker(marker):
    """The first worker to build it lacks a library."""
    matrix = MATRIX

    class Model(Simulator):
        def build(self):
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                return lambda x: time.sleep(0.02) or np.tanh(matrix @ x)
            return lambda x: __import__("a_missing_library")

    return Model()


@pytest.mark.parametrize(("backend", "asynchronous"), [("local", False), ("ray", True)])
def test_a_real_bad_worker_is_named_and_changes_no_fit(ray_cluster, tmp_path, backend, asynchronous):
    problem, out = problem_with(with_a_bad_worker(tmp_path / "marker")), tmp_path / "out"
    settings = {"ensemble_size": 8, "asynchronous": asynchronous, "draws": 20}
    result, clean = (
        solve(problem, backend=backend, workers=3, out=out, **settings),
        solve(problem_with(model), **settings),
    )
    assert sum(result.failures.values()) <= 10 and len(result.draws.parameters) == 20
    assert result.loss == (pytest.approx(clean.loss, abs=0.1) if asynchronous else clean.loss)
    (warning,) = result.warnings
    assert "failing on the worker " in warning and "a_missing_library" in warning
    assert result.verdict.tone == "good"
    assert load_result(out).warnings == resume(out, problem, backend="serial").warnings == [warning]


def test_a_prediction_gives_every_draw_in_spite_of_a_bad_worker(tmp_path, caplog):
    result = solve(problem_with(model), draws=30)
    predicted = predict(
        result, with_a_bad_worker(tmp_path / "marker"), outputs=12, backend="local", workers=3
    )
    np.testing.assert_allclose(predicted, result.draws.outputs)
    assert "failing on the worker local #" in caplog.text
