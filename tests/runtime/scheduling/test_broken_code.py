"""Broken code is reported within a few runs. A simulator that fails at some parameters is not taken for it."""

import importlib
import itertools
import sys
import time

import numpy as np
import pytest

from deki_dist import Command, Gaussian, Problem, RunError, predict, resume, solve
from tests.systems import native

pytestmark = pytest.mark.usefixtures("no_report")


def problem_of(forward, calls):
    return Problem(lambda x: calls.append(x) or forward(x), [1, 2], 0.01, Gaussian([0, 0], 1))


def misspelt(x):
    return undefined  # noqa: F821


@pytest.mark.parametrize(
    ("forward", "shown"),
    [
        (misspelt, "NameError: name 'undefined'"),
        (lambda x: importlib.import_module("no_such_solver"), "ModuleNotFoundError"),
        (lambda x: compile("x +", "model.py", "eval"), "SyntaxError"),
        (lambda x: x.lenght, "AttributeError"),
        (lambda x: misspelt(x, 1), "takes 1 positional argument"),
        (lambda x: x[2], "IndexError"),
        (lambda x: x + np.ones(3), "broadcast"),
        (lambda x: [1, 2, 3], r"shape \(3,\)"),
    ],
)
def test_broken_python_is_reported_after_six_runs(forward, shown):
    calls = []
    with pytest.raises(RunError, match=rf"(?s)looks broken.*6 × .*{shown}"):
        solve(problem_of(forward, calls))
    assert len(calls) == 6


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "deki"},
        {"method": "eki"},
        {"asynchronous": True},
        {"starts": 3},
        {"retries": 3},
        {"draws": 5},
    ],
)
def test_it_is_as_soon_however_the_calibration_is_set_up(settings):
    calls = []
    with pytest.raises(RunError, match="looks broken"):
        solve(problem_of(misspelt, calls), **settings)
    assert len(calls) <= 7


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("no-such-program", "program not found"),
        ("true", "without writing out.txt"),
        ("echo 1 2 3 > out.txt", "more than the 2 values"),
        ("echo 1 > out.txt", "1 of the 2 values"),
        ("{python} -S -c undefined", "NameError"),
    ],
)
def test_a_broken_command_is_reported_after_six_runs(tmp_path, command, shown):
    problem = Problem(
        Command(native(command), folder=tmp_path, outputs=["out.txt"]), [1, 2], 0.01, Gaussian([0, 0], 1)
    )
    with pytest.raises(RunError, match=rf"(?s)looks broken.*6 × .*{shown}"):
        solve(problem, workers=1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fail", [misspelt, lambda x: [], lambda x: 1 / 0])
@pytest.mark.parametrize("is_bad", [lambda x: x[0] < 0.5, lambda x: np.abs(x).max() < 0.9])
def test_a_branch_that_holds_the_start_is_left_behind(is_bad, fail, seed):
    result = solve(problem_of(lambda x: fail(x) if is_bad(x) else x, []), seed=seed)
    np.testing.assert_allclose(result.parameters, [1, 2], atol=0.01)


@pytest.mark.parametrize(
    "forward", [lambda x: 1 / 0, lambda x: [np.nan, 1], lambda x: sys.exit(1), lambda x: None + x[0]]
)
def test_other_failures_get_their_search_of_the_prior(forward):
    calls = []
    with pytest.raises(RunError, match=r"Every simulator run failed\.\n"):
        solve(problem_of(forward, calls))
    assert len({x.tobytes() for x in calls if np.abs(x).max() > 0.1}) >= 8


def test_quick_failures_do_not_outrun_a_slow_success(tmp_path):
    def forward(x):
        if not x.any():
            deadline = time.monotonic() + 30
            while len(list(tmp_path.iterdir())) < 6 and time.monotonic() < deadline:
                time.sleep(0.01)
            time.sleep(0.3)
            return x
        (tmp_path / x.tobytes().hex()).touch()
        return misspelt(x)

    result = solve(problem_of(forward, []), "deki", ensemble_size=6, backend="local", workers=2, max_steps=1)
    assert sum(result.failures.values()) >= 6
    assert result.parameters.tolist() == [0, 0]


def test_a_resume_goes_on_once_the_code_is_mended(tmp_path):
    with pytest.raises(RunError, match="looks broken"):
        solve(problem_of(misspelt, []), out=tmp_path)
    with pytest.raises(RunError, match=r"(?s)looks broken.*6 × AttributeError"):
        resume(tmp_path, problem_of(lambda x: x.lenght, []))
    mended = problem_of(lambda x: x, [])
    assert resume(tmp_path, mended).parameters.tolist() == solve(mended).parameters.tolist()


def test_a_resume_that_meets_the_same_error_searches_on(tmp_path):
    calls = itertools.count()
    problem = problem_of(lambda x: misspelt(x) if next(calls) < 16 else x, [])
    with pytest.raises(RunError, match="resume the run folder to search on"):
        solve(problem, out=tmp_path)
    np.testing.assert_allclose(resume(tmp_path, problem).parameters, [1, 2], atol=0.01)


@pytest.mark.parametrize("outputs", [None, 2])
def test_a_prediction_reports_broken_code_too(outputs):
    result, calls = solve(problem_of(lambda x: x, []), draws=40), []
    with pytest.raises(RunError, match=r"(?s)looks broken.*NameError"):
        predict(result, lambda x: calls.append(x) or misspelt(x), outputs=outputs)
    assert len(calls) <= 7


def test_a_prediction_that_has_worked_once_is_not_called_broken():
    result, calls = solve(problem_of(lambda x: x, []), draws=40), itertools.count()
    predicted = predict(result, lambda x: misspelt(x) if 0 < next(calls) < 12 else x)
    assert np.isfinite(np.asarray(predicted)).all()
