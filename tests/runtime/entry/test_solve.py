import os
import pickle
import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from deki_dist import AskTell, Gaussian, InputError, Problem, Resources, RunError, Simulator, solve
from deki_simulators.transport import transport_problem


def curved_problem():
    matrix = np.random.default_rng(0).standard_normal((25, 30))
    prior = Gaussian(np.full(30, 0.1), np.linspace(0.5, 2, 30))
    return Problem(lambda x: np.tanh(matrix @ x / 9), np.linspace(-0.5, 0.5, 25), 0.01, prior)


@pytest.mark.parametrize("method", ["deki", "eki", "auto"])
@pytest.mark.parametrize("backend", ["local", "ray"])
def test_a_seed_gives_one_result_on_every_backend_and_worker_count(ray_cluster, method, backend):
    settings = {"ensemble_size": 5, "max_steps": 12, "seed": 7}
    serial = solve(curved_problem(), method, **settings)
    for workers in (1, 3) if backend == "local" else (2,):
        other = solve(curved_problem(), method, backend=backend, workers=workers, **settings)
        assert other.parameters.tolist() == serial.parameters.tolist()
        assert [step.loss for step in other.history] == [step.loss for step in serial.history]
    assert solve(curved_problem(), method, **settings | {"seed": 8}).loss != serial.loss


@pytest.mark.parametrize(("method", "batch"), [("deki", 9), ("naive-deki", 9), ("eki", 5), ("leki", 5)])
def test_every_run_is_counted_and_timed_and_no_file_is_written(method, batch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls = []
    problem = Problem(lambda x: calls.append(x) or 2 * x, np.ones(8), 0.1, Gaussian(np.zeros(8), 3))
    result = solve(problem, method, ensemble_size=4, max_runs=52)
    assert result.runs == len(calls) == 52 // batch * batch
    assert (result.stop_reason, result.method) == ("max_runs", method)
    assert [step.runs for step in result.history] == list(range(batch, 53, batch))
    assert all(0 < s.simulator_time < s.waiting_time and s.update_time > 0 for s in result.history)
    x = result.parameters
    assert result.loss == pytest.approx(0.5 * np.sum(((2 * x - 1) / 0.1) ** 2 + (x / 3) ** 2))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("budget", [1, 2, 7, 20])
def test_auto_names_its_method_and_keeps_to_any_budget(budget):
    result = solve(transport_problem(30), max_runs=budget, ensemble_size=8)
    assert (result.method, result.runs) == ("deki-memory", budget)


def test_a_time_budget_stops_the_run():
    problem = Problem(lambda x: time.sleep(0.01) or x, np.ones(50), 0.1, Gaussian(np.zeros(50), 1))
    assert solve(problem, "deki", ensemble_size=2, max_time=0.2).stop_reason == "max_time"


def test_a_simulator_may_change_its_input_and_reuse_its_output():
    buffer = np.zeros(3)

    def untidy(x):
        buffer[:] = x
        x[:] = np.nan
        return buffer

    result = solve(Problem(untidy, [1, 2, 3], 1, Gaussian(np.zeros(3), 1)), "deki")
    np.testing.assert_allclose(result.parameters, [0.5, 1, 1.5], atol=1e-3)


class Noted(Simulator):
    """Notes each build and close. Its outputs are its BLAS thread count and the length of its proxy setting."""

    def __init__(self, notes, cores):
        self.notes, self.resources = notes, Resources(cores=cores)

    def build(self):
        self._note("build")
        return self

    def __call__(self, x):
        return [max(pool["num_threads"] for pool in threadpool_info()), len(os.environ.get("http_proxy", ""))]

    def close(self):
        self._note("close")

    def _note(self, what):
        with self.notes.open("a") as notes:
            notes.write(f"{what}\n")


@pytest.mark.parametrize(("backend", "cores"), [("serial", 1), ("local", 1), ("local", 2), ("ray", 1)])
def test_a_worker_builds_once_limits_its_threads_and_sees_the_users_proxy(
    ray_cluster, tmp_path, backend, cores
):
    problem = Problem(Noted(tmp_path / "notes", cores), [0, 0], 1, Gaussian([0], 1))
    result = solve(problem, "deki", max_steps=3, backend=backend, workers=1)
    assert (tmp_path / "notes").read_text().split() == ["build", "close"]
    assert result.outputs.tolist() == [min(cores, os.cpu_count()), len(os.environ.get("http_proxy", ""))]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"method": "dekki"}, "Did you mean 'deki'"),
        ({"backend": "slurm"}, "backend"),
        ({"backend": "local", "address": "127.0.0.1:1"}, "address"),
        ({"address": "ray://head:10001"}, "host:port"),
        ({"max_runs": 0}, "max_runs"),
        ({"max_runs": 10, "method": "deki", "ensemble_size": 5}, "takes 11 runs"),
        ({"max_time": float("nan")}, "max_time"),
        ({"workers": 0}, "workers"),
        ({"seed": -1}, "seed"),
        ({"retries": 0.5}, "retries"),
    ],
)
def test_bad_arguments_are_refused_by_name_before_any_run_or_file(arguments, named, tmp_path):
    problem = Problem(lambda x: pytest.fail("a run was spent"), [1], 1, Gaussian([0], 1))
    with pytest.raises(InputError, match=named):
        solve(problem, out=tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_what_cannot_be_pickled_or_does_not_fit_is_refused():
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        solve(Problem(lambda x: lock and x, [1], 1, Gaussian([0], 1)), backend="local")
    hungry = Noted(None, 1)
    hungry.resources = Resources(memory=1e18)
    with pytest.raises(InputError, match="GB of memory"):
        solve(Problem(hungry, [1], 1, Gaussian([0], 1)), backend="local")


@pytest.mark.parametrize("method", ["deki", "auto"])
def test_ask_tell_takes_the_steps_of_solve_and_survives_pickling(method):
    problem = transport_problem(20)
    search = AskTell(problem, method, ensemble_size=4, max_runs=60, seed=3)
    while not search.done:
        assert search.ask().tolist() == search.ask().tolist()
        search.tell([problem.simulator(x) for x in search.ask()])
        search = pickle.loads(pickle.dumps(search))
    told, solved = search.result(), solve(problem, method, ensemble_size=4, max_runs=60, seed=3)
    assert told.parameters.tolist() == solved.parameters.tolist()
    assert (told.runs, told.stop_reason) == (solved.runs, solved.stop_reason)
    with pytest.raises(RunError, match="done"):
        search.ask()


def test_ask_tell_takes_failures_and_refuses_wrong_shapes():
    search = AskTell(Problem(None, [1, 2], 0.1, Gaussian([0, 0], 1)), "deki", ensemble_size=4)
    points = search.ask()
    with pytest.raises(InputError, match="9 points"):
        search.tell(points[1:])
    with pytest.raises(InputError, match="Row 0"):
        search.tell(points[:, :1])
    search.tell([*points[:-2], None, [np.nan, 0]])
    assert search.result().failures == {"told as failed": 2}
