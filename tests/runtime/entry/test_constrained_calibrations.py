"""Calibrations under constraints: no run breaks one, and the answers are those of SciPy and of rejection."""

import numpy as np
import pytest
from scipy.stats import truncnorm

from benchmarks.ground.constrained import oracles, report
from benchmarks.ground.constrained.attempts import attempt
from benchmarks.ground.constrained.cases import case_of, names
from deki_dist import AskTell, InputError, Parameter, Problem, load_problem, predict, resume, solve

pytestmark = pytest.mark.usefixtures("no_report")

TIMES = np.linspace(0, 4, 20)
RATES = [Parameter(name, lower=0.1, upper=3) for name in "ab"]
NORMALS = [Parameter(name, 0.0, 1.0) for name in "ab"]


def decays(rates):
    return np.exp(-np.multiply.outer(rates, TIMES)).sum(axis=-2)


def ordered(parameters):
    if parameters[0] >= parameters[1]:
        raise ValueError("the first must be the smaller")
    return parameters


def pressed(constraints=("a < b",), simulator=ordered):
    """The data put a one unit above b."""
    return Problem(simulator, [1.5, 0.5], 0.5, RATES, constraints=constraints)


def test_two_close_rates_stay_in_order_and_their_draws_are_those_of_rejection():
    rng = np.random.default_rng(0)
    observed = decays(np.array([0.9, 1.1])) + 0.02 * rng.standard_normal(TIMES.size)
    problem = Problem(lambda rates: decays(ordered(rates)), observed, 0.02, RATES, constraints=["a < b"])
    result = solve(problem, draws=40, max_runs=600)
    assert (result.stop_reason, result.failures, len(result.draws)) == ("converged", {}, 40)

    proposals = np.sort(rng.uniform(0.6, 1.5, (100_000, 2)), axis=1)
    misfits = np.sum((decays(proposals) - observed) ** 2, axis=1) / 0.02**2
    kept = proposals[misfits - misfits.min() < 2 * rng.exponential(size=misfits.size)]
    np.testing.assert_allclose(result.uncertainty.sd, kept.std(axis=0), rtol=0.3)
    np.testing.assert_allclose(result.draws.parameters.mean(axis=0), kept.mean(axis=0), atol=0.02)


@pytest.mark.parametrize("count", [5, 20])
def test_fractions_start_within_a_sum_that_their_prior_means_exceed(count):
    totals, shares = [], [Parameter(f"f{at}", lower=0, upper=1) for at in range(count)]

    def model(fractions):
        totals.append(fractions.sum())
        return fractions

    whole = " + ".join(share.name for share in shares) + " <= 1"
    result = solve(Problem(model, np.full(count, 1 / (count + 1)), 0.001, shares, constraints=[whole]))
    assert max(totals) < 1
    assert (result.stop_reason, result.warnings) == ("converged", [])
    np.testing.assert_allclose(result.parameters, 1 / (count + 1), atol=2e-4)


@pytest.mark.parametrize("name", [*names(range(1, 2)), "ordered/0", "shares/0", "slanted/0", "band/0"])
def test_the_estimate_is_scipys(name):
    case, made = case_of(name), attempt(name)
    best = oracles.optimum(case, starts=1)
    assert (made["broken"], made["stop"]) == (0, "converged")
    assert made["loss"] == pytest.approx(case.loss(best), abs=report.SOLVED)
    assert report.says_resting(made) == (case.slack(best).min() < 1e-7)


@pytest.mark.parametrize(("name", "draws"), [("ordered/7", 0), ("band/22", 0), ("ordered/8", 100)])
def test_ranges_on_a_constraint_are_those_of_rejection(name, draws):
    made, known = attempt(name, draws), oracles.reference(name, 2_000_000)
    assert known["resting"]
    assert (made["broken"], report.is_true(made, known), report.doubts_ranges(made)) == (0, True, False)


def test_linearised_ranges_that_a_log_scale_spoils_carry_a_warning():
    assert report.doubts_ranges(attempt("ordered/8"))


def test_many_unknowns_pressed_far_have_the_closed_form():
    """The constraint ties a parameter that is observed to one that is not, and lies nine sd out."""
    prior = Parameter("k", 0.0, 1.0, shape=100)
    problem = Problem(lambda k: k[:1], [0.0], 1.0, prior, constraints=["k[0] + k[70] > 11"])
    result = solve(problem, draws=100)
    np.testing.assert_allclose(result.parameters[[0, 70]], [11 / 3, 22 / 3], atol=0.2)
    excess, exact = result.draws.parameters[:, [0, 70]].sum(axis=1) - 11, truncnorm(11 / 1.5**0.5, np.inf)
    assert excess.min() > 0
    assert excess.mean() == pytest.approx(1.5**0.5 * exact.mean() - 11, rel=0.35)
    assert result.draws.parameters[:, 0].std() == pytest.approx(3**-0.5, rel=0.25)
    assert not any("conflict" in warning for warning in result.warnings)


@pytest.mark.parametrize("settings", [{"starts": 4}, {"ensemble_size": 8}, {"asynchronous": True}])
def test_every_search_keeps_to_them(settings):
    result = solve(pressed(), **settings)
    assert (result.stop_reason, result.failures) == ("converged", {})
    assert result.loss == pytest.approx(solve(pressed()).loss, abs=0.05)
    assert (result.uncertainty.samples[:, 0] < result.uncertainty.samples[:, 1]).all()


@pytest.mark.parametrize("method", ["deki", "naive-deki", "eki", "leki"])
def test_the_papers_methods_keep_to_them_and_claim_no_minimum_on_one(method):
    result = solve(pressed(), method, max_runs=500)
    assert result.failures == {}
    assert result.stop_reason != "converged"


def test_a_start_must_keep_to_them():
    with pytest.raises(InputError, match=r"start breaks the constraint 'a < b', with a = 2, b = 1\."):
        solve(pressed(), start={"a": 2, "b": 1})
    with pytest.raises(InputError, match="breaks"):
        solve(pressed(), start=[1, 1])
    assert solve(pressed(["a <= b"]), start=[1, 1]).failures == {}


def test_a_resume_goes_on_exactly_and_only_with_the_same_constraints(tmp_path):
    def problem(constraints):
        return Problem(np.array, [1.0, 0.0], 0.5, NORMALS, constraints=constraints)

    whole = solve(problem(["a < b"]))
    solve(problem(["a < b"]), max_runs=5, out=tmp_path / "with")
    solve(problem(None), max_runs=5, out=tmp_path / "without")
    for folder, constraints in (("with", ["a < b + 1"]), ("with", None), ("without", ["a < b"])):
        with pytest.raises(InputError, match="Changed: the constraints"):
            resume(tmp_path / folder, problem(constraints), max_runs=100)
    resumed = resume(tmp_path / "with", problem(["a < b"]), max_runs=100)
    assert (resumed.runs, resumed.loss) == (whole.runs, whole.loss)


def test_reused_runs_that_break_them_are_left_out(tmp_path):
    solve(pressed(None, np.array), out=tmp_path / "free")
    result = solve(pressed(), reuse=tmp_path / "free")
    assert result.failures == {}
    assert result.loss == pytest.approx(solve(pressed()).loss, abs=0.05)


def test_a_saved_ask_tell_keeps_to_them(tmp_path):
    search = AskTell(problem := pressed(simulator=None))
    while not search.done:
        search.tell([ordered(parameters) for parameters in search.ask()])
        search.save(tmp_path / "search.npz")
        search = AskTell.load(tmp_path / "search.npz", problem)
    assert search.result().loss == pytest.approx(solve(pressed()).loss, abs=0.05)


def test_a_prediction_that_would_break_one_is_refused(tmp_path):
    result = solve(
        Problem(ordered, [1.0, 0.0], 0.5, NORMALS, constraints=["a < b"]), draws=20, out=tmp_path / "fit"
    )
    assert predict(result, ordered).shape == (20, 2)
    held = Problem(ordered, [0.0, 0.0], 1.0, [NORMALS[0], Parameter("b", 0.0, fixed=True)])
    with pytest.raises(InputError, match="of the 20 draws would break the constraint 'a < b'"):
        predict(tmp_path / "fit", held)
    with pytest.raises(InputError, match="would break the constraint 'b < 0'"):
        predict(result, Problem(ordered, [0.0, 0.0], 1.0, NORMALS, constraints=["b < 0"]))


def test_the_problem_file_takes_them_above_or_under_the_parameters(tmp_path, deki):
    (tmp_path / "model.py").write_text("def forward(x):\n    assert x[0] < x[1]\n    return x\n")
    lines = [
        "[parameters]\na = { mean = 1.0, sd = 1.0 }\nb = { mean = 0.0, sd = 1.0 }",
        "[observations]\nvalues = [1.0, 2.0]\nsd = 0.1",
        '[simulator]\npython = "model.py:forward"',
    ]
    path = tmp_path / "problem.toml"
    for place in (2, 1, 0):
        path.write_text("\n".join([*lines[:place], 'constraints = ["a < b"]', *lines[place:]]))
        if place == 2:
            with pytest.raises(InputError, match=r"constraints stands under \[observations\]"):
                load_problem(path)
        else:
            assert load_problem(path).constraints.texts == ("a < b",)
    deki("check", path)
