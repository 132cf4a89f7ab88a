"""Retries stop for a cause that they never help with, and go on for one that they do."""

import contextlib
import itertools
import os
import random
import shutil
import sqlite3
import uuid
from collections import Counter

import numpy as np
import pytest

from deki_dist import Gaussian, Problem, SimulatorError, predict, resume, solve
from deki_dist.runtime.scheduling.retries import Retries
from deki_dist.store.records import Run, ticket_of

pytestmark = pytest.mark.usefixtures("no_report")
TIMES = np.linspace(0, 4, 20)
SETTINGS = {"method": "eki", "ensemble_size": 12, "max_steps": 6}


def walled(calls, fail=lambda: 1 / 0):
    """The best fit lies beyond a wall."""

    def model(x):
        calls.append(x.tobytes())
        return x[0] * np.exp(-x[1] * TIMES) if x[1] > 0.55 else fail()

    return Problem(model, 2 * np.exp(-0.5 * TIMES), 0.01, Gaussian([1, 1], 1))


def speckled(fail=lambda: 1 / 0):
    """A third of all points fail every time."""
    return Problem(
        lambda x: fail() if int(abs(x[0]) * 1e9) % 3 == 1 else np.tanh(x),
        [0.5, 0.2],
        0.1,
        Gaussian([0, 0], 1),
    )


def journalled(folder):
    with contextlib.closing(sqlite3.connect(folder / "journal.sqlite")) as db:
        return db.execute("SELECT step, query, verdict FROM runs ORDER BY id").fetchall()


class Trial:
    """One point after another. `attempt` gives the error of a run, or None."""

    def __init__(self):
        self.retries, self._numbers = Retries(None), itertools.count()

    def retried(self, attempt):
        """Whether the next point was retried, or None if it did not fail."""
        query = next(self._numbers)
        for failures in range(2):
            if self.retries.is_settled(ticket_of(0, query), failures):
                return False
            error = attempt()
            self.retries.note(Run(0, query, "failed" if error else "ok", "", 0, 0, error=error))
            if not (error or failures):
                return None
        return True

    def count(self, points, attempt):
        return Counter(self.retried(attempt) for _ in range(points))


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_region_that_always_fails_is_soon_not_retried(asynchronous):
    calls, always = [], []
    result = solve(walled(calls), asynchronous=asynchronous)
    solve(walled(always), asynchronous=asynchronous, retries=1)
    failed = sum(np.frombuffer(point)[1] <= 0.55 for point in set(calls))
    assert len(always) - len(set(always)) >= failed
    assert len(calls) - len(set(calls)) <= min(failed, 4 + np.log2(failed))
    assert result.parameters[1] == pytest.approx(0.55, abs=0.01)


def test_saving_retries_does_not_change_the_estimate():
    saving, always = solve(speckled(), **SETTINGS), solve(speckled(), retries=1, **SETTINGS)
    assert saving.parameters.tolist() == always.parameters.tolist()
    assert saving.runs < always.runs - 10


@pytest.mark.parametrize("retries", [0, 1, 3])
def test_a_number_that_the_user_gives_is_kept_to(tmp_path, retries):
    solve(speckled(), retries=retries, out=tmp_path, **SETTINGS)
    tries = Counter(run for run in journalled(tmp_path) if run[2] == "failed")
    assert len(tries) > 15
    assert set(tries.values()) == {retries + 1}


@pytest.mark.parametrize(
    "text",
    [
        lambda n: f"no convergence after {n} iterations at t = {n / 7:g}, state {np.array([-n, 1e-9 * n])}",
        lambda n: f"<Solver at {hex(n * 4099)}> left /scratch/job{n}/core",
    ],
)
def test_numbers_in_an_error_do_not_make_it_another_cause(text):
    numbers = itertools.count(1)
    assert Trial().count(100, lambda: text(next(numbers)))[True] == 8


def test_errors_that_are_never_the_same_are_given_up_together():
    letters = str.maketrans("0123456789", "ghijklmnop")
    assert Trial().count(300, lambda: uuid.uuid4().hex.translate(letters))[True] < 25


def test_each_cause_and_exit_status_has_its_own_account():
    trial = Trial()
    trial.count(20, lambda: "the command ended with exit status 1")
    assert not trial.retried(lambda: "the command ended with exit status 1")
    assert trial.retried(lambda: "the command ended with exit status 2")


@pytest.mark.parametrize("rate", [0.2, 0.3])
def test_random_failures_keep_their_retries(rate):
    chance = random.Random(0)
    counts = Counter()
    for _ in range(200):
        counts += Trial().count(200, lambda: "no licence" if chance.random() < rate else None)
    assert counts[False] < 0.002 * counts[True]


def test_a_cause_is_reopened_after_an_outage():
    trial, chance = Trial(), random.Random(0)
    assert trial.count(20, lambda: "no licence")[False] == 14
    trial.count(200, lambda: "no licence" if chance.random() < 0.3 else None)
    later = trial.count(500, lambda: "no licence" if chance.random() < 0.3 else None)
    assert (later[False], later[True] > 100) == (0, True)


def test_a_cause_that_a_region_shares_with_chance_is_retried_while_that_pays():
    trial, chance = Trial(), random.Random(0)

    def among(share, points):
        places = (chance.random() < share for _ in range(points))
        return Counter(
            trial.retried(lambda bad=bad: "no" if bad or chance.random() < 0.25 else None) for bad in places
        )

    mostly_chance = among(0.1, 1000)
    assert mostly_chance[False] < 0.05 * mostly_chance[True]
    assert among(1, 1000)[True] < 30


def test_the_number_of_workers_does_not_change_what_a_budget_buys():
    settings = SETTINGS | {"ensemble_size": 30, "max_runs": 130, "duplicates": False}
    serial, local = solve(speckled(), **settings), solve(speckled(), backend="local", workers=3, **settings)
    assert (local.runs, local.parameters.tolist()) == (serial.runs, serial.parameters.tolist())


def test_points_that_always_kill_their_worker_come_to_be_run_once(tmp_path):
    problem = speckled(lambda: os._exit(7))
    solve(problem, backend="local", workers=1, out=tmp_path, **SETTINGS | {"max_steps": 4})
    tries = Counter(run[:2] for run in journalled(tmp_path) if run[2] != "ok")
    assert {1, 3} <= set(tries.values()) <= {1, 2, 3}


@pytest.mark.parametrize("flaky", [False, True])
def test_a_resume_from_any_run_makes_the_same_runs(tmp_path, flaky):
    made = [0]

    def forward(x):
        made[0] += 1
        if flaky and random.Random(made[0]).random() < 0.15:
            raise SimulatorError("diverged")
        return speckled(diverge).simulator(x)

    def diverge():
        raise SimulatorError("diverged")

    problem, whole = Problem(forward, [0.5, 0.2], 0.1, Gaussian([0, 0], 1)), tmp_path / "whole"
    result = solve(problem, out=whole, **SETTINGS | {"max_steps": 4})
    runs = journalled(whole)
    assert flaky or {1, 2} == set(Counter(run for run in runs if run[2] == "failed").values())
    for kept in [*range(1, len(runs), 2), len(runs)]:
        folder = shutil.copytree(whole, tmp_path / str(kept))
        (folder / "checkpoint.npz").unlink(missing_ok=True)
        with contextlib.closing(sqlite3.connect(folder / "journal.sqlite")) as db, db:
            db.execute("DELETE FROM runs WHERE id > ?", [kept])
            db.execute("DELETE FROM steps WHERE runs > ?", [kept])
        made[0] = kept
        assert resume(folder, problem).parameters.tolist() == result.parameters.tolist()
        assert journalled(folder) == runs, kept


def test_a_prediction_retries_chance_and_not_a_region():
    result = solve(Problem(lambda x: x, [0.0], 1, Gaussian([0], 1)), draws=200)
    chance, calls = random.Random(0), []

    def simulator(x):
        calls.append(x[0])
        if x[0] > 0.3:
            raise SimulatorError("diverged")
        if chance.random() < 0.25:
            raise SimulatorError("no licence")
        return x

    predicted, draws = predict(result, simulator, outputs=1), result.draws.parameters[:, 0]
    assert sum(x > 0.3 for x in calls) <= (draws > 0.3).sum() + 8
    assert np.isnan(np.asarray(predicted)[draws <= 0.3]).mean() < 0.12
