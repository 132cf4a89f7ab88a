"""Asynchronous work on real workers, and through `AskTell`."""

import os
import pickle
import random
import time

import numpy as np
import pytest

from deki_dist import AskTell, Gaussian, InputError, Problem, RunError, load_problem, resume, solve
from deki_dist.methods.registry import make_method
from deki_dist.runtime.coordination.inversion import Inversion
from deki_dist.runtime.entry.arguments import make_setup
from deki_dist.store.calibration_folder import CalibrationFolder
from tests.runtime.coordination.test_durability import kill_whole_job
from tests.runtime.project import Project, answer
from tests.systems import WINDOWS

MATRIX = np.random.default_rng(0).standard_normal((10, 12)) / 4


def forward(x):
    return np.tanh(MATRIX @ x)


PROBLEM = Problem(forward, forward(np.ones(12)), 0.02, Gaussian(np.zeros(12), 1))


def test_the_other_workers_go_on_while_one_run_is_slow(tmp_path):
    ledger, claim = str(tmp_path / "ledger"), f"mkdir {tmp_path / 'claim'} 2>{os.devnull}"
    extra = f"""count = lambda: open({ledger!r}).read().count("start")
    if count() >= 9 and os.system({claim!r}) == 0:  # one run ends only after ten later ones
        while count() < 20:
            time.sleep(0.01)"""
    project = Project(tmp_path, seconds=0.11, extra=extra)
    result = solve(
        load_problem(project.file),
        backend="local",
        workers=3,
        asynchronous=True,
        duplicates=False,
        timeout=60,
        draws=10,
    )
    assert (result.stop_reason, result.failures, len(result.draws)) == ("converged", {}, 10)


def test_kills_lose_and_repeat_only_the_runs_in_flight(deki, tmp_path):
    project, chance = Project(tmp_path, seconds=0.26), random.Random(0)
    command = (
        "run",
        project.file,
        "--out",
        project.out,
        "--asynchronous",
        "--workers",
        4,
        "--draws",
        12,
        "--no-duplicates",
    )
    for kills in range(1, 4):
        job = deki.start(*command)
        project.wait_for_runs(chance.randint(8, 13))
        time.sleep(chance.random() * 0.2)
        kill_whole_job(job)
        with CalibrationFolder(project.out).journal() as journal:
            assert len(project.ledger()) - journal.run_count() <= 4 * kills
        command = ("resume", project.out)
    final = answer(deki(*command, "--json"))
    assert final["loss"] == pytest.approx(
        solve(load_problem(Project(tmp_path / "other").file)).loss, abs=0.05
    )
    assert sum(count - 1 for count in project.points().values()) <= 4 * 3


@pytest.mark.usefixtures("no_report")
def test_a_resume_may_switch_it_on_and_off(tmp_path):
    seen = []
    problem = Problem(
        lambda x: seen.append(x.tobytes()) or forward(x), PROBLEM.observations, 0.02, PROBLEM.prior
    )
    solve(problem, workers=4, max_runs=13, out=tmp_path)
    resume(tmp_path, problem, asynchronous=True, max_runs=25)
    (tmp_path / "checkpoint.npz").unlink()
    result = resume(tmp_path, problem, asynchronous=False, max_runs=500)
    assert result.loss == pytest.approx(solve(PROBLEM).loss, abs=0.05)
    assert result.runs == len(seen) == len(set(seen))


def test_a_simulator_that_breaks_for_good_ends_the_calibration():
    seen = []
    problem = Problem(
        lambda x: seen.append(1) or forward(x) / (len(seen) < 10), PROBLEM.observations, 0.02, PROBLEM.prior
    )
    with pytest.raises(RunError, match="one that worked before"), np.errstate(all="ignore"):
        solve(problem, asynchronous=True)
    assert len(seen) < 30


@pytest.mark.parametrize("budget", [1, 2, 7])
def test_a_tiny_budget_still_gives_an_estimate(budget):
    assert solve(PROBLEM, asynchronous=True, max_runs=budget).runs == budget
    search = AskTell(PROBLEM, asynchronous=True, max_runs=budget)
    while job := search.ask_one():
        search.tell_one(job[0], forward(job[1]))
    assert (search.done, search.result().runs) == (True, budget)


def test_steps_that_leave_workers_idle_name_the_option(tmp_path, monkeypatch):
    monkeypatch.setattr("deki_dist.runtime.coordination.status_board._LOST_SECONDS", 0.2)
    project = Project(tmp_path, extra="time.sleep(0.3 * (hashlib.md5(x.tobytes()).digest()[0] < 64))")
    result = solve(load_problem(project.file), backend="local", workers=4, max_runs=40, duplicates=False)
    assert any("asynchronous=True" in warning for warning in result.warnings)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_workers_that_wait_for_plans_are_told_of(monkeypatch, asynchronous):
    monkeypatch.setattr("deki_dist.runtime.coordination.status_board._LOST_SECONDS", 0.5)
    tell, pause = Inversion.tell, 2 if WINDOWS else 0.4  # it must outweigh the workers' start
    monkeypatch.setattr(Inversion, "tell", lambda *arguments: time.sleep(pause) or tell(*arguments))
    result = solve(PROBLEM, backend="local", workers=2, max_steps=10, asynchronous=asynchronous)
    assert any("Planning is the bottleneck" in warning for warning in result.warnings)


@pytest.mark.parametrize("starts", [1, 3])
def test_ask_tell_takes_answers_in_any_order_and_survives_pickling(starts):
    search, chance, out, widest = (
        AskTell(PROBLEM, asynchronous=True, workers=6, draws=10, starts=starts),
        random.Random(0),
        [],
        0,
    )
    while not search.done:
        while len(out) < 6 and (job := search.ask_one()):
            out.append(job)
        widest = max(widest, len(out))
        ticket, parameters = out.pop(chance.randrange(len(out)))
        search.tell_one(ticket, None if chance.random() < 0.05 else forward(parameters))
        search = pickle.loads(pickle.dumps(search))
    result = search.result()
    assert (result.stop_reason, widest, len(result.draws)) == ("converged", 6, 10)
    assert result.loss == pytest.approx(solve(PROBLEM).loss, abs=0.05)
    with pytest.raises(InputError, match="answered already"):
        search.tell_one(ticket, forward(parameters))
    with pytest.raises(InputError, match="use ask_one"):
        search.ask()


def test_spare_slots_are_filled_beyond_a_probe_for_each_unknown():
    def most_out(spares):
        inversion, most = Inversion(PROBLEM, make_method("auto"), make_setup(PROBLEM, 0, 12)), 0
        while inversion.step < 8:
            rows = np.flatnonzero(inversion.tellable(np.arange(len(inversion.queries)) < 4))
            outputs = np.reshape(
                [forward(inversion.to_user(inversion.queries[row])) for row in rows], (-1, 10)
            )
            inversion.tell(outputs, rows, 36, spares=spares)
            most = max(most, len(inversion.queries))
        return most

    assert most_out(0) < 30 < most_out(24) <= 36
