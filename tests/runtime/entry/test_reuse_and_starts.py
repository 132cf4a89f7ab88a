"""A second calibration: from the runs of a first, from the user's own guess, and from several starts."""

import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest

from deki_dist import (
    DekiMemory,
    Gaussian,
    InputError,
    Parameter,
    Problem,
    RandomField,
    load_problem,
    load_result,
    resume,
    solve,
)
from deki_dist.methods.several_starts import SeveralStarts
from tests.methods.memory.harness import drive

MATRIX = np.random.default_rng(0).standard_normal((40, 30)) / 6
NAMES = [f"well{i}" for i in range(40)]
pytestmark = pytest.mark.usefixtures("no_report")


def heads(x):
    return np.tanh(MATRIX[:, : x.size] @ x / 3)


OBSERVED = heads(np.ones(30)) + 0.02 * np.random.default_rng(1).standard_normal(40)


def problem_of(simulator=heads, observed=OBSERVED, noise=0.02, prior=None, **more):
    return Problem(
        simulator,
        observed,
        noise,
        prior or Gaussian(np.zeros(30), 1),
        observation_names=NAMES[: len(observed)],
        **more,
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "earlier",
    [
        {"noise": np.repeat([0.02, 0.06], 20)},
        {"observed": OBSERVED + 0.2 * (np.arange(40) == 3)},
        {"fitted": np.arange(40) % 2 == 0},
        {"prior": Gaussian(np.zeros(30), 0.5)},
        {"prior": RandomField("p", 0, 1, shape=30, length=2)},
    ],
    ids=["weights", "data", "sensors", "prior", "field"],
)
def test_reuse_reaches_the_same_minimum_in_far_fewer_runs(tmp_path, earlier):
    now = problem_of(
        prior=RandomField("p", 0, 2, shape=30, length=1) if "RandomField" in repr(earlier) else None
    )
    solve(problem_of(**earlier), out=tmp_path / "first")
    before, fresh = contents(tmp_path / "first"), solve(now)
    result = solve(now, reuse=tmp_path / "first")
    assert (result.stop_reason, result.loss) == ("converged", pytest.approx(fresh.loss, abs=0.05))
    assert result.runs == result.history[-1].runs < 0.7 * fresh.runs
    assert contents(tmp_path / "first") == before


def test_a_calibration_that_reuses_resumes_without_the_earlier_folder_and_is_reused_in_turn(tmp_path):
    solve(problem_of(noise=0.1), out=tmp_path / "first")
    unbroken = solve(problem_of(), reuse=tmp_path / "first")
    solve(problem_of(), reuse=tmp_path / "first", max_steps=3, out=tmp_path / "second")
    shutil.rmtree(tmp_path / "first")
    assert (
        resume(tmp_path / "second", problem_of(), max_steps=999).parameters.tolist()
        == unbroken.parameters.tolist()
    )
    assert solve(problem_of(prior=Gaussian(np.zeros(30), 1.2)), reuse=tmp_path / "second").runs < 30


def test_runs_beyond_a_new_bound_are_left_out(tmp_path):
    solve(Problem(lambda x: x, [3, 1], 0.1, [Parameter("a", 0, 2), Parameter("b", 0, 2)]), out=tmp_path)
    bounded = Problem(lambda x: x, [3, 1], 0.1, [Parameter("a", lower=-2, upper=2), Parameter("b", 0, 2)])
    result = solve(bounded, reuse=tmp_path)
    assert result.outputs.tolist() == result.parameters.tolist()
    assert result.loss == pytest.approx(solve(bounded).loss, abs=0.1)


@pytest.mark.parametrize(
    ("changed", "message"), [(lambda x: 1.0001 * heads(x), r"'well\d+' was"), (lambda x: 1 / 0, "failed")]
)
def test_a_changed_model_is_refused_with_the_reason(tmp_path, changed, message):
    solve(problem_of(), out=tmp_path, max_runs=20)
    with pytest.raises(InputError, match=message):
        solve(problem_of(changed), reuse=tmp_path)


def test_a_random_simulator_is_not_taken_for_a_changed_one(tmp_path):
    rng = np.random.default_rng(0)
    noisy = problem_of(lambda x: heads(x) + 1e-4 * rng.standard_normal(40))
    first = solve(noisy, out=tmp_path, max_runs=80)
    assert solve(noisy, reuse=tmp_path, max_runs=5).loss < first.loss + 0.2


@pytest.mark.parametrize(
    ("earlier", "why"),
    [
        ({"simulator": lambda x: heads(x)[:36], "observed": OBSERVED[:36]}, "lack outputs"),
        ({"prior": Gaussian(np.zeros(27), 1)}, "other parameters"),
    ],
)
def test_what_still_holds_is_used_where_the_runs_cannot_be(tmp_path, earlier, why):
    solve(problem_of(**earlier), out=tmp_path)
    result, fresh = solve(problem_of(), reuse=tmp_path), solve(problem_of())
    assert result.history[0].loss < 0.2 * fresh.history[0].loss
    assert result.loss == pytest.approx(fresh.loss, abs=0.05)
    assert any(why in warning and "which parameters matter" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["deki-memory", "deki"])
def test_a_folder_of_format_1_is_reused_and_its_model_is_checked(tmp_path, name):
    released = shutil.copytree(Path(__file__).parents[2] / "store/released/format-1", tmp_path / "released")
    folder, problem = released / "runs" / name, load_problem(released / "problem.toml")
    before = contents(folder)
    assert solve(problem, "auto", reuse=folder, max_runs=1).loss <= load_result(folder).loss
    assert contents(folder) == before
    (released / "model.py").write_text((released / "model.py").read_text() + "\n# edited\n")
    with pytest.raises(InputError, match=r"Changed: .*model\.py"):
        solve(load_problem(released / "problem.toml"), "auto", reuse=folder)


def test_resume_suggests_reuse_for_a_changed_problem(tmp_path):
    solve(problem_of(), out=tmp_path, max_runs=5)
    with pytest.raises(InputError, match="--reuse"):
        resume(tmp_path, problem_of(noise=0.03))


PAIR = [
    Parameter("=k", lower=0, upper=4),
    Parameter("Rate", 1, 0.5, log=True),
    Parameter("g", 9.81, fixed=True),
]


@pytest.mark.parametrize("method", ["auto", "deki"])
@pytest.mark.parametrize(
    "text", [None, "name,value\n=k,3\nRate,0.5\n", "name;estimate;sd\n'=k;3,0;1\nrate;0,5;1\ng;9,81;0\n"]
)
def test_the_first_run_is_at_the_start_and_the_prior_stays(tmp_path, method, text):
    seen, file = [], tmp_path / "start.csv"
    file.write_text(text or "")
    problem = Problem(lambda x: seen.append(x.copy()) or x[:2], [1, 1], 1, PAIR)
    result = solve(problem, method, start=file if text else {"=k": 3, "Rate": 0.5}, max_runs=300)
    np.testing.assert_allclose(seen[0], [3, 0.5, 9.81])
    assert result.loss == pytest.approx(solve(problem).loss, abs=0.01)


def test_a_start_on_a_bound_is_moved_just_inside():
    result = solve(Problem(lambda x: x[:2], [1, 1], 0.1, PAIR), start={"=k": 0})
    assert result.parameters[0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"Rat": 1}, "Did you mean 'Rate'"),
        ({"=k": 5}, "outside its bounds"),
        ({"g": 10}, "fixed"),
        ([1, 2], "3"),
        ("none.csv", "no file"),
        ({"Rate": np.nan}, "Rate"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(lambda x: 1 / 0, [1, 1], 1, PAIR), start=start)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_several_starts_find_each_minimum_once(tmp_path, asynchronous):
    problem = Problem(lambda x: [x[0] ** 2, x[1]], [1, 0.5], 0.05, Gaussian([0.3, 0], 1))
    result = solve(problem, starts=8, out=tmp_path, asynchronous=asynchronous)
    np.testing.assert_allclose([each.parameters[0] for each in result.minima], [1, -1], atol=0.02)
    assert result.minima[1].loss - result.loss == pytest.approx(0.6, abs=0.05)
    assert sum(each.starts for each in load_result(tmp_path).minima) == 8
    assert any("Other minima fit about as well" in warning for warning in result.warnings)
    assert result.runs < 8 * solve(problem).runs


def test_several_starts_leave_a_local_minimum_and_resume_exactly(tmp_path):
    times = np.linspace(0, 6, 30)
    problem = Problem(lambda x: np.sin(x[0] * times), np.sin(3 * times), 0.05, Gaussian([2], 1))
    solve(problem, starts=8, max_steps=3, out=tmp_path)
    result = resume(tmp_path, problem, max_steps=999)
    assert result.parameters[0] == pytest.approx(3, abs=0.01)
    assert result.loss == solve(problem, starts=8).loss < solve(problem).loss - 100


def test_the_best_search_gets_the_most_runs_and_a_hopeless_one_is_given_up():
    def valleys(u):  # a good minimum where u₀ > 0, and a poor one at the end of a long, thin, winding valley
        return u[:3] - 0.5 if u[0] > 0 else np.array([300, 1e4 * (u[1] - np.sin(9 * u[2])), 30 * (u[2] - 9)])

    method = SeveralStarts(method=DekiMemory(), starts=5)
    states = (drive(valleys, 3, 3, method, budget, start=np.ones(3)).state for budget in range(15, 99, 3))
    early = next(state for state in states if state.each[state.leader].verdict)
    assert early.each[early.leader].spent > max(search.spent for search in early.each if search.loss > 1e3)
    late = drive(valleys, 3, 3, method, start=np.ones(3)).state
    poor = [search for search in late.each if search.loss > 1e3]
    assert any(search.given_up for search in poor)
    assert max(search.spent for search in poor) < 80


def test_round_off_from_another_prior_does_not_pass_for_a_changed_model(tmp_path):
    def rough(x):
        return heads(x) + 1e-5 * np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(40)

    first = solve(problem_of(rough), out=tmp_path, max_runs=60)
    assert (
        solve(problem_of(rough, prior=Gaussian(np.full(30, 0.1), 1.3)), reuse=tmp_path, max_runs=3).loss
        < first.loss
    )


def test_a_guess_that_is_too_rough_for_a_field_is_smoothed(tmp_path):
    smooth = problem_of(prior=RandomField("p", 0, 1, shape=30, length=8, kernel="matern52"))
    assert (
        solve(smooth, start={"p": np.repeat([-0.5, 0.5], 15)}, max_runs=1).loss
        < 10 * solve(smooth, max_runs=1).loss
    )
    solve(problem_of(prior=RandomField("p", 0, 1, shape=30, length=2)), out=tmp_path)
    result = solve(smooth, reuse=tmp_path, max_runs=1)
    assert result.loss < 0.1 * solve(smooth, max_runs=1).loss
    assert any("cannot be placed" in warning for warning in result.warnings)
