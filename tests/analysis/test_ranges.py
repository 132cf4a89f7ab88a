"""Every range is true or absent."""

import pickle

import numpy as np
import pytest

from benchmarks.ground.ranges import report
from benchmarks.ground.ranges.attempts import linear_attempt
from deki_dist import AskTell, Gaussian, Parameter, Problem, predict, resume, solve

pytestmark = pytest.mark.usefixtures("no_report")

PRIOR = [Parameter("a", 2, 1, log=True), Parameter("k", 1, 1, log=True)]


def unseen(simulator=lambda x: x, size=150, value=0.5):
    """The first ten parameters are measured, and the others are the forecasts."""
    observed = np.r_[np.full(10, value), np.full(size - 10, np.nan)]
    return Problem(simulator, observed, 0.1, Gaussian(np.zeros(size), 1), forecast=np.arange(size) >= 10)


def kinds(result):
    return [finding.kind for finding in result.verdict.findings if finding.kind != "unexplored"]


def test_a_forecast_that_no_datum_sees_keeps_its_prior():
    result = solve(unseen())
    table = result.forecast_table()
    assert table.sd.between(1 / 1.5, 1.5).all() and table.sd.mean() == pytest.approx(1, abs=0.03)
    assert (table.prior_95 - table.prior_5 >= table.posterior_95 - table.posterior_5 - 1e-9).all()
    assert result.runs < 110 and not kinds(result)


def test_a_slice_of_the_generated_linear_problems():
    attempts = [linear_attempt(f"linear/{seed}") for seed in range(13, 29)]
    assert not [attempt["case"] for attempt in attempts if report.linear_faults(attempt)]
    for kind in ("parameter", "forecast", "prior"):
        factors = np.concatenate([report.factors(attempt, kind) for attempt in attempts])
        assert np.mean(factors[~np.isnan(factors)] < report.CLOSE) > 0.95


@pytest.mark.parametrize("size", [12, 150])
def test_data_that_the_start_already_fits_still_narrow_the_parameters(size):
    sd = solve(unseen(size=size, value=0)).uncertainty.sd
    assert sd == pytest.approx(np.r_[np.full(10, 101**-0.5), np.ones(size - 10)], rel=0.1)


def test_a_budget_that_cannot_pay_for_ranges_leaves_them_empty_and_says_what_they_take(tmp_path):
    whole, points = solve(unseen()), []
    problem = unseen(lambda x: points.append(x.tobytes()) or x)
    short = solve(problem, max_runs=whole.runs - 1, out=tmp_path)
    assert short.stop_reason == "converged" and short.forecast_table().sd.isna().all()
    assert set(short.forecast_table().basis) == {"estimate only"} and kinds(short) == ["no_range"]
    assert f"allows {whole.runs - short.runs} more runs" in short.verdict.next_step
    assert resume(tmp_path, problem, max_runs=whole.runs).forecast_table().equals(whole.forecast_table())
    (tmp_path / "checkpoint.npz").unlink()
    assert resume(tmp_path, problem).forecast_table().equals(whole.forecast_table())
    assert len(points) == len(set(points)) == whole.runs


@pytest.mark.parametrize("asynchronous", [False, True])
def test_ask_tell_measures_them_too_and_can_be_pickled_meanwhile(asynchronous):
    search = AskTell(unseen(None, size=30), asynchronous=asynchronous, workers=8)
    while not search.done:
        if asynchronous:
            for ticket, x in reversed(list(iter(search.ask_one, None))):
                search.tell_one(ticket, x)
        else:
            search.tell(search.ask())
        search = pickle.loads(pickle.dumps(search))
    assert search.result().forecast_table().sd.to_numpy() == pytest.approx(1, rel=1e-6)


def test_probes_that_fail_are_made_elsewhere():
    chance = np.random.default_rng(0)
    result = solve(unseen(lambda x: x * (np.nan if chance.random() < 0.15 else 1), size=30), retries=0)
    assert result.forecast_table().sd.to_numpy() == pytest.approx(1, rel=1e-6)


def test_a_range_that_test_runs_show_to_be_false_is_left_out():
    def model(x):
        return {"a": x[0], "line": x[0] + x[1], "bowl": x[1] ** 2 + x[2] ** 2}

    result = solve(Problem(model, {"a": 1}, 0.1, Gaussian(np.zeros(3), 1), forecast=["line", "bowl"]))
    assert result.forecast_table().sd.tolist() == pytest.approx([(1 + 1 / 101) ** 0.5, np.nan], nan_ok=True)
    (warning,) = result.warnings
    assert (
        "'bowl'" in warning
        and "'line'" not in warning
        and result.verdict.next_step == "Ask for posterior draws, with draws=100."
    )


def test_a_forecast_with_few_digits_has_a_true_range_or_none():
    sds = []
    for observed in np.random.default_rng(0).standard_normal((10, 3)):
        problem = Problem(
            lambda x: np.r_[x, float(f"{100 + x[0]:.4g}"), 7],
            np.r_[observed, np.nan, np.nan],
            0.1,
            Gaussian(np.zeros(3), 1),
            forecast=np.arange(5) > 2,
        )
        result = solve(problem)
        rounded, constant = result.forecast_table().sd
        assert constant == 0 and (
            0.07 < rounded < 0.14 or "There is no range for 1 forecast" in result.warnings[0]
        )
        sds.append(rounded)
    assert np.isnan(sds).any()


def test_a_range_that_a_budget_left_untested_is_in_doubt():
    problem = Problem(
        lambda x: {"a": x[0], "b": x[0] + x[1], "c": x[1]},
        {"a": 1, "b": 2},
        0.1,
        Gaussian([0, 0], 1),
        forecast=["c"],
    )
    whole = solve(problem)
    short = solve(problem, max_runs=whole.runs - 1)
    assert short.forecast_table().sd["c"] == pytest.approx(whole.forecast_table().sd["c"], rel=0.01)
    assert (whole.verdict.tone, short.verdict.tone) == ("good", "unsure") and "had tested" in short.warnings[
        0
    ]


def test_a_prior_range_whose_line_misses_the_run_at_the_priors_mean_is_left_out():
    def model(x):
        return {"a": x[0], "line": 2 * x[0], "level": np.tanh(x[0])}

    table = solve(
        Problem(model, {"a": 2}, 0.02, Gaussian([0], 1), forecast=["line", "level"])
    ).forecast_table()
    assert table.sd.notna().all() and table.prior_95.tolist() == pytest.approx(
        [3.29, np.nan], abs=0.01, nan_ok=True
    )


@pytest.mark.parametrize(("shift", "found"), [(0, []), (1, ["held_out"])])
def test_held_out_data_that_contradict_the_fit_put_it_in_doubt(shift, found):
    random, held = np.random.default_rng(0), np.arange(60) >= 30
    gain = random.standard_normal((60, 5))
    observed = gain.sum(axis=1) / 2 + 0.1 * random.standard_normal(60) + shift * held
    result = solve(Problem(lambda x: gain @ x, observed, 0.1, Gaussian(np.zeros(5), 1), validate=held))
    assert kinds(result) == found and result.group_table().in_range[1] == pytest.approx(
        0.9 * (1 - shift), abs=0.15
    )


def test_an_event_that_never_comes_keeps_its_place_and_is_counted():
    def model(x):
        return {
            "a": x[0],
            "k": x[1],
            "day": np.inf if x[0] > 2 else x[0],
            "gap": np.nan if x[1] > 1.05 else x[1],
        }

    result = solve(Problem(model, {"a": 2.03, "k": 1}, 0.05, PRIOR, forecast=["day", "gap"]), draws=40)
    day, (never, gaps) = (
        result.forecast_table().loc["day"],
        (~np.isfinite(result.draws.outputs[:, 2:])).sum(axis=0),
    )
    assert day.posterior_5 < 2 and day.posterior_50 == day.posterior_95 == np.inf
    assert f"'gap' in {gaps}." in result.warnings[0] and f"'day' in {never}." in result.warnings[1]
    assert "<td>inf</td>" in result._repr_html_()


def test_five_draws_give_no_90_percent_range(caplog):
    result = solve(unseen(size=12), draws=5)
    table = result.forecast_table()
    assert set(table.basis) == {"linearised"} and table.sd.to_numpy() == pytest.approx(1, rel=1e-6)
    assert result.uncertainty.sd[-1] == pytest.approx(1, rel=1e-3)
    assert "only 5 posterior draws. A 90% range takes 19" in result.warnings[0]
    predict(result, lambda x: x[:1])
    assert "A 90% range takes 19 draws" in caplog.text
