"""Draws go through the same budgets, journal and resume as the fit."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from deki_dist import AskTell, Gaussian, InputError, Problem, load_result, resume, solve

MATRIX = np.random.default_rng(0).standard_normal((6, 30)) / 5
pytestmark = pytest.mark.usefixtures("no_report")


class Counted:
    def __init__(self, interrupt_at=None):
        self.points, self.interrupt_at = [], interrupt_at

    def __call__(self, x):
        if len(self.points) == self.interrupt_at:
            self.interrupt_at = None
            raise KeyboardInterrupt
        self.points.append(x.tobytes())
        return np.tanh(MATRIX @ x / 2)


def problem_of(simulator):
    return Problem(simulator, np.full(6, 0.2), 0.02, Gaussian(np.zeros(30), 1))


def test_one_budget_pays_for_the_fit_and_the_draws():
    result = solve(problem_of(simulator := Counted()), draws=8, max_runs=60, force_draws=True)
    assert (result.stop_reason, result.runs - result.draws.runs) == ("max_runs", 30)
    assert result.runs == len(simulator.points) <= 60
    assert f"after 30 runs. The draws took {result.draws.runs} more." in result.verdict.next_step


def test_a_fit_that_is_too_bad_for_draws_gets_the_runs_that_were_kept_for_them(tmp_path):
    result = solve(problem_of(Counted()), draws=8, max_runs=60)
    assert (result.runs - result.draws.runs, result.misfit < result.misfit_limit) == (45, True)
    problem = problem_of(Counted(interrupt_at=35))
    assert solve(problem, draws=8, max_runs=60, out=tmp_path).stop_reason == "stopped"
    resumed = resume(tmp_path, problem)
    assert resumed.runs - resumed.draws.runs == 45
    search = AskTell(problem_of(None), draws=8, max_runs=60)
    while not search.done:
        search.tell([Counted()(x) for x in search.ask()])
    assert search.result().loss == result.loss


def test_draws_wait_for_a_fit_that_is_known_to_be_bad_unless_the_user_insists(tmp_path):
    problem = Problem(lambda x: np.tile(x, 10), np.arange(20.0) ** 2, 0.1, Gaussian([0, 0], 100))
    result = solve(problem, draws=20, out=tmp_path)
    assert (result.draws, result.runs) == (None, solve(problem).runs)
    assert any("No posterior draws" in text and "force_draws=True" in text for text in result.warnings)
    assert len(resume(tmp_path, problem, force_draws=True).draws) == 20


def test_draws_added_later_are_the_same_and_can_be_extended(tmp_path):
    problem = problem_of(simulator := Counted())
    solve(problem, out=tmp_path)
    resume(tmp_path, problem, draws=12)
    (tmp_path / "checkpoint.npz").unlink()
    later = resume(tmp_path, problem)
    assert later.draws.parameters.tolist() == solve(problem_of(Counted()), draws=12).draws.parameters.tolist()
    more = resume(tmp_path, problem, draws=20)
    assert len(more.draws) == len(load_result(tmp_path).draws) == 20
    assert more.runs == len(set(simulator.points)) == len(simulator.points)


def test_adding_draws_leaves_a_spent_budget_to_the_fit(tmp_path):
    fitted = solve(problem := problem_of(Counted()), max_runs=35, out=tmp_path)
    result = resume(tmp_path, problem, draws=5)
    assert fitted.stop_reason == "max_runs"
    assert (result.loss, result.runs - result.draws.runs) == (fitted.loss, 35)


def test_a_larger_budget_finishes_the_fit_and_draws_again(tmp_path):
    short = solve(problem := problem_of(Counted()), draws=4, max_runs=40, force_draws=True, out=tmp_path)
    result = resume(tmp_path, problem, max_runs=1000)
    assert (result.stop_reason, len(result.draws)) == ("converged", 4)
    assert result.loss < short.loss


def test_a_stop_during_the_draws_repeats_nothing_and_changes_nothing(tmp_path):
    unbroken = solve(problem_of(Counted()), draws=12)
    problem = problem_of(simulator := Counted(interrupt_at=unbroken.runs - 9))
    assert solve(problem, draws=12, out=tmp_path).stop_reason == "stopped"
    assert resume(tmp_path, problem).draws.parameters.tolist() == unbroken.draws.parameters.tolist()
    assert len(simulator.points) == unbroken.runs


def test_a_folder_of_format_1_takes_draws(tmp_path):
    released = shutil.copytree(Path(__file__).parents[2] / "store/released/format-1", tmp_path / "released")
    before = load_result(released / "runs/deki-memory")
    result = resume(released / "runs/deki-memory", draws=10)
    assert (len(result.draws), result.runs - result.draws.runs) == (10, before.runs)


def test_ask_tell_gives_the_same_draws_through_saving_and_pickling(tmp_path):
    simulator, search = Counted(), AskTell(problem_of(None), draws=10)
    while not search.done:
        search.tell([simulator(x) for x in search.ask()])
        search.save(tmp_path / "search")
        search = pickle.loads(pickle.dumps(AskTell.load(tmp_path / "search", problem_of(None))))
    assert (
        search.result().draws.parameters.tolist()
        == solve(problem_of(simulator), draws=10).draws.parameters.tolist()
    )


def test_a_checkpoint_does_not_repeat_the_journals_outputs(tmp_path):
    times = np.linspace(0, 1, 20_000)
    problem = Problem(lambda x: np.polyval(x, times), times, 0.1, Gaussian(np.zeros(10), 1))
    result = solve(problem, out=tmp_path)
    assert (tmp_path / "checkpoint.npz").stat().st_size < 2 * times.nbytes < result.runs * times.nbytes / 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"draws": -1}, "draws must be"),
        ({"draws": 50, "max_runs": 50}, "at least one run for each"),
        ({"draws": 10**9}, "limit"),
        ({"draws": 5, "method": "deki"}, "cannot take draws"),
        ({"asynchronous": True, "method": "eki"}, "cannot take asynchronous"),
        ({"asynchronous": "yes"}, "true or false"),
        ({"starts": 0}, "starts must be"),
        ({"starts": 2, "method": "deki"}, "cannot take starts"),
    ],
)
def test_impossible_wishes_are_refused_before_any_run(settings, message):
    with pytest.raises(InputError, match=message):
        solve(problem_of(simulator := Counted()), **settings)
    assert not simulator.points
