import faulthandler
import itertools
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from deki_dist import Gaussian, Problem, RunError, Simulator, SimulatorError, load_result, resume, solve
from deki_simulators.transport import transport_problem
from tests.conftest import is_running, wait_until

pytestmark = pytest.mark.usefixtures("no_report")

TRANSPORT = transport_problem(40)
Y = TRANSPORT.observations
LEAST = 0.5 * (Y @ Y) / (1 + 0.01**2)
SETTINGS = {"method": "deki", "ensemble_size": 3, "max_steps": 4}


def transport_with(hazard):
    model = TRANSPORT.simulator

    def forward(x):
        hazard(x)
        return model(x)

    return Problem(forward, Y, 0.01, TRANSPORT.prior)


def gap(result):
    return (result.loss - LEAST) / (0.5 * (Y @ Y) / 0.01**2 - LEAST)


def fail_if(condition):
    if condition:
        raise ArithmeticError(f"diverged at t = {np.random.default_rng().random()}")


def once(marker, act):
    """A hazard that strikes the first run to move far, in whichever process that is."""

    def hazard(x):
        if np.abs(x).max() > 0.45:
            try:
                marker.touch(exist_ok=False)  # atomic: a step's first runs reach this together
            except FileExistsError:
                return
            act()

    return hazard


@pytest.mark.parametrize("retries", [0, 1, None])
@pytest.mark.parametrize("method", ["deki", "auto"])
def test_transport_converges_with_a_fifth_of_runs_failing(method, retries):
    random, calls = np.random.default_rng(1), itertools.count()
    problem = transport_with(lambda x: (next(calls), fail_if(random.random() < 0.2)))
    result = solve(problem, method, retries=retries, max_runs=12_000)
    assert gap(result) < 1e-6
    assert result.runs == next(calls) <= 12_000
    assert list(result.failures) == ["ArithmeticError: diverged at t = …"]


@pytest.mark.parametrize("method", ["deki", "auto"])
def test_transport_converges_past_a_region_that_always_fails(method):
    side = np.sign(TRANSPORT.truth[:8])
    result = solve(transport_with(lambda x: fail_if((side * x[:8]).min() < -0.15)), method, max_runs=20_000)
    assert gap(result) < 1e-6
    assert result.failures or method == "auto"


def test_a_failing_mean_steps_back_toward_the_last_good_one():
    calls = []
    problem = Problem(lambda x: calls.append(x[0]) or fail_if(x[0] > 1.5) or x, [4], 0.1, Gaussian([0], 1))
    result = solve(problem, "deki", ensemble_size=2, retries=0, max_steps=4, duplicates=False)
    first, failed = calls[0], calls[5]
    assert (first, failed > 3.5) == (0, True)
    assert result.parameters[0] == pytest.approx(failed / 4)


def test_a_failing_start_is_left_behind():
    problem = Problem(lambda x: fail_if(not x.any()) or x, [1, 2], 0.01, Gaussian([0, 0], 1))
    np.testing.assert_allclose(solve(problem, "deki").parameters, [1, 2], atol=1e-3)


@pytest.mark.parametrize(
    ("forward", "runs", "cause"),
    [
        (lambda x: 1 / 0, 21, "ZeroDivisionError"),
        (lambda x: [1, 2, 3], 6, r"shape \(3,\)"),
        (lambda x: [1, np.nan], 21, "not finite"),
        (lambda x: None, 6, "real numbers"),
        (lambda x: {"y0": 1}, 6, "named 'y1'"),
        (lambda x: exit(3), 21, "SystemExit"),
    ],
)
def test_if_all_runs_fail_it_stops_at_once_with_the_cause(forward, runs, cause):
    with pytest.raises(RunError, match=rf"(?s)Every simulator run failed.*\n{runs} × .*{cause}"):
        solve(Problem(forward, [1, 2], 1, Gaussian([0, 0], 1)), "deki", ensemble_size=10, retries=5)


@pytest.mark.parametrize(("method", "good_runs"), [("deki", 14), ("deki", 10), ("auto", 5), ("auto", 12)])
def test_a_simulator_that_breaks_midway_stops_the_run_and_does_not_bend_the_answer(
    tmp_path, method, good_runs
):
    calls, settings = itertools.count(), SETTINGS | {"method": method, "max_steps": 9}
    with pytest.raises(RunError, match="one that worked before"):
        solve(
            transport_with(lambda x: fail_if(next(calls) >= good_runs)),
            out=tmp_path,
            keep_failures=3,
            **settings,
        )
    assert load_result(tmp_path).stop_reason == "failed"
    assert ["diverged" in path.read_text() for path in tmp_path.glob("failures/*/deki-error.txt")] == [
        True
    ] * 3
    assert resume(tmp_path, TRANSPORT).loss == solve(TRANSPORT, **settings).loss


@pytest.mark.parametrize("backend", ["local", "ray"])
@pytest.mark.parametrize("fate", ["segfault", "hang"])
def test_a_worker_that_dies_or_hangs_is_replaced_and_the_answer_unchanged(
    ray_cluster, tmp_path, backend, fate
):
    act = (lambda: faulthandler._read_null()) if fate == "segfault" else (lambda: time.sleep(1000))
    problem = transport_with(once(tmp_path / "struck", act))
    result = solve(problem, backend=backend, workers=1, timeout=3, **SETTINGS)
    assert result.parameters.tolist() == solve(TRANSPORT, **SETTINGS).parameters.tolist()
    assert ("died" if fate == "segfault" else "timed out after 3 s") in next(iter(result.failures))
    assert result.runs == 29 or (backend == "ray" and result.runs > 29)  # Ray loses a whole chunk


def test_a_point_that_always_kills_its_worker_is_given_up():
    deadly = solve(TRANSPORT, **SETTINGS | {"max_steps": 1}).parameters  # the start
    problem = transport_with(lambda x: (x == deadly).all() and os._exit(7))
    result = solve(problem, backend="local", workers=2, **SETTINGS)
    assert result.failures == {"the worker exited with status 7": 3}
    assert result.steps == 4


def test_an_overdue_run_is_duplicated_and_not_waited_for(tmp_path):
    def slow():
        time.sleep(200)
        (tmp_path / "woke").touch()

    calls = []
    hazard = once(tmp_path / "struck", slow)
    problem = transport_with(lambda x: time.sleep(0.11) or calls.append(x) or (len(calls) > 2 and hazard(x)))
    result = solve(problem, backend="local", workers=2, **SETTINGS)
    assert (tmp_path / "struck").exists()
    assert not (tmp_path / "woke").exists()
    assert result.parameters.tolist() == solve(TRANSPORT, **SETTINGS).parameters.tolist()
    assert result.runs > 28
    assert not result.failures


@pytest.mark.parametrize("backend", ["local", "ray"])
def test_a_python_simulators_subprocess_dies_with_its_worker(ray_cluster, tmp_path, backend):
    def act():
        (tmp_path / "child").write_text(
            str(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(1000)"]).pid)
        )
        os.kill(os.getpid(), 9)

    solve(transport_with(once(tmp_path / "struck", act)), backend=backend, workers=1, **SETTINGS)
    assert wait_until(lambda: not is_running(int((tmp_path / "child").read_text())))


class Unlicensed(Simulator):
    def build(self):
        raise PermissionError("no licence")


@pytest.mark.parametrize("backend", ["serial", "local"])
def test_a_simulator_that_cannot_be_built_says_why(backend):
    with pytest.raises(RunError, match="cannot build the simulator: PermissionError: no licence"):
        solve(Problem(Unlicensed(), [1], 1, Gaussian([0], 1)), backend=backend)


def test_a_slow_worker_with_the_only_licence_is_waited_for(tmp_path):
    class OneSeat(Simulator):
        def build(self):
            with (tmp_path / "asked").open("a") as asked:
                asked.write("x")
            (tmp_path / "seat").touch(exist_ok=False)
            while (tmp_path / "asked").stat().st_size < 4:
                time.sleep(0.05)
            return lambda x: x

    assert (
        solve(Problem(OneSeat(), [1], 1, Gaussian([0], 1)), backend="local", workers=2, max_runs=3).runs == 3
    )


def test_faults_in_the_users_side_code_do_not_cost_the_result(tmp_path, caplog):
    calls = itertools.count()

    class Forward:
        def __call__(self, x):
            if next(calls) == 1:
                raise SimulatorError("diverged", files={"solver.log": "text, not bytes"})
            return x

        def close(self):
            raise OSError("the licence server is gone")

    class Model(Simulator):
        def build(self):
            return Forward()

    side_code = {"fields": {"k": lambda x: fail_if(x.any()) or x}, "exports": [lambda *_: 1 / 0]}
    result = solve(Problem(Model(), [2], 1, Gaussian([0], 1), **side_code), out=tmp_path)
    assert load_result(tmp_path).parameters == result.parameters == pytest.approx([1])
    assert next(tmp_path.glob("failures/*/solver.log")).read_text() == "text, not bytes"
    assert all(word in caplog.text for word in ("be closed", "field 'k'", "an export"))
