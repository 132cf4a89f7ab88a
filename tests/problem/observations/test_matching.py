"""Series from Python on both sides: periods, labelled arrays, and series that end early."""

import numpy as np
import pandas as pd
import pytest

from deki_dist import Noise, Parameter, Problem, RunError, predict, solve

PRIOR = [Parameter("a", 2, 1, log=True), Parameter("k", 1, 1, log=True)]
HOURS = pd.date_range("2024-06-01", periods=481, freq="h", name="time")
DAYS = pd.date_range("2024-01-01", periods=60, name="time")


def matched(given, observed, **keys):
    return solve(Problem(lambda _: given, observed, 1, PRIOR, **keys), max_runs=3, retries=0).outputs


@pytest.mark.parametrize("stated", ["index", "keys", "keys at the end"])
def test_daily_means_meet_the_models_means(stated):
    def model(x):
        return pd.Series(x[0] + x[1] * np.arange(481) / 480 - 3 * np.cos(np.arange(481) * np.pi / 12), HOURS)

    means = pd.Series(15 + 2 * (np.arange(20) + 0.5) / 20, HOURS[:-1:24])
    observed, keys = {
        "index": (means.to_period("D"), {}),
        "keys": (means, {"aggregate": "mean", "period": "1 d"}),
        "keys at the end": (means.shift(freq="D"), {"period": "1 d", "stamp": "end"}),
    }[stated]
    result = solve(
        Problem(model, observed, 0.01, [Parameter("base", 10, 5), Parameter("trend", 0, 5)], **keys)
    )
    np.testing.assert_allclose(result.parameters, [15, 2], atol=1e-3)


def test_a_days_total_follows_the_clock_through_both_changes():
    rain = pd.Series(2.0, pd.date_range("2024-03-01", "2024-11-01", freq="h", tz="UTC"))
    rain.attrs["units"] = "mm/h"
    days = pd.DatetimeIndex(["2024-03-30", "2024-03-31", "2024-10-27"], tz="Europe/Paris")
    totals = matched(rain, pd.Series(1.0, days), aggregate="total", period="1 d", unit="cm")
    np.testing.assert_allclose(totals, [4.8, 4.6, 5.0])


def test_a_model_that_prints_totals_is_summed():
    hourly = pd.Series(np.arange(48.0), HOURS[1:49])
    hourly.attrs = {"aggregate": "total", "period": "1 h", "stamp": "end"}
    totals = matched(hourly, pd.Series(1.0, HOURS[:48:24]), aggregate="total", period="1 d")
    np.testing.assert_allclose(totals, [sum(range(24)), sum(range(24, 48))])


def test_xarray_observations_keep_their_dates():
    def series(x):
        return pd.Series(x[0] * np.exp(-x[1] * np.arange(60) / 20), DAYS)

    observed = series([2, 1.2])[20:].to_xarray()
    result = solve(Problem(lambda x: series(x)[5:].to_xarray(), observed, 1e-3, PRIOR))
    np.testing.assert_allclose(result.parameters, [2, 1.2], atol=0.01)
    with pytest.raises(RunError, match="ends before its last observation"):
        solve(Problem(lambda x: series(x)[:40].to_xarray(), observed, 1e-3, PRIOR))


def test_a_structured_array_is_a_wide_table():
    given = np.array([(0.0, 0.0, 9.0), (2.0, 4.0, 9.0)], dtype=[("time", "f8"), ("h", "f8"), ("v", "f8")])
    assert matched(given, {"h": ([0.5, 1.5], [1, 1])}).tolist() == [1, 3]


def test_a_column_of_stations_gives_the_sites():
    frame = pd.DataFrame({"station": ["a", "a", "b", "b"], "time": [1, 2, 1, 2], "value": [1.0, 1, 2, 2]})
    assert list(Problem(None, frame, 0.1, PRIOR).observation_names) == ["a 1", "a 2", "b 1", "b 2"]


def voltage(x):
    t = np.linspace(0, x[0] / (1 + 0.1 * x[1]), 200)
    return pd.Series(4.2 - 0.2 * x[1] - 0.5 * t / t[-1] - (t / t[-1]) ** 12 * (1.2 - 0.2 * x[1]), t)


@pytest.mark.parametrize("seed", range(4))
def test_a_discharge_that_is_held_at_its_cut_off_fails_no_run(seed):
    observed = voltage([2.6, 0.8]).iloc[5::5] + 0.005 * np.random.default_rng(0).standard_normal(39)
    result = solve(Problem(voltage, observed, 0.005, PRIOR, after_end="hold"), seed=seed, max_runs=250)
    assert (result.stop_reason, result.failures) == ("converged", {})
    np.testing.assert_allclose(result.parameters, [2.6, 0.8], atol=0.02)


def test_what_follows_the_end_is_chosen_and_the_failure_names_the_key():
    given, observed = {"v": ([0, 2], [4, 3])}, {"v": ([1, 3], [1, 1])}
    assert matched(given, observed, after_end="hold").tolist() == [3.5, 3]
    assert matched(given, observed, after_end=0).tolist() == [3.5, 0]
    with pytest.raises(RunError, match="after_end"):
        matched(given, observed)


def test_a_prediction_takes_the_series_that_the_calibration_took():
    t = np.linspace(0, 4, 9)

    def model(x):
        return {"a": (t, x[0] * np.exp(-x[1] * t))}

    observed = pd.DataFrame({"site": "a", "time": t, "value": model([2, 0.5])["a"][1]})
    result = solve(Problem(model, observed, 0.01, PRIOR), draws=20)
    np.testing.assert_allclose(predict(result, model), [model(x)["a"][1] for x in result.draws.parameters])


def test_a_detection_limit_shares_an_estimated_sd():
    t = np.arange(30) / 5
    true = 2 * np.exp(-t + 0.1 * np.random.default_rng(0).standard_normal(30))
    problem = Problem(
        lambda x: x[0] * np.exp(-x[1] * t),
        np.maximum(true, 0.05),
        Noise("estimate", log=True),
        PRIOR,
        inequality=-(true < 0.05).astype(int),
    )
    np.testing.assert_allclose(solve(problem).parameters, [2, 1], rtol=0.1)


def test_a_dict_of_arrays_with_a_key_of_times_is_a_wide_table():
    given = {"Time [min]": np.array([0.0, 2]), "Voltage [mV]": np.array([4000.0, 3000]), "Cycle": np.zeros(2)}
    assert matched(given, {"Voltage": ([60], [1])}, time_unit="s", unit="V").tolist() == [3.5]


def warnings_of(given, observed, **keys):
    problem = Problem(lambda x: given * x[0], observed, 0.01, Parameter("a", 1, 1), **keys)
    return " ".join(solve(problem, max_runs=40).warnings)


def test_weeks_that_may_be_named_by_their_last_day_get_a_warning():
    given = pd.Series(np.arange(60.0), DAYS)
    weeks = (given["2024-01-08":"2024-02-04"] + 0.5).resample("W").mean()
    assert "last day of its period" in warnings_of(given, weeks, aggregate="mean")
    assert warnings_of(given, weeks.to_period("W")) == ""


def test_two_years_are_named_by_their_last_days():
    given = pd.Series([0.0, 730], pd.to_datetime(["2021-01-01", "2023-01-01"]))
    years = pd.Series(1.0, pd.to_datetime(["2021-12-31", "2022-12-31"]))
    np.testing.assert_allclose(matched(given, years, aggregate="mean"), [182.5, 547.5])


def test_a_period_that_a_resample_handed_on_gets_a_warning():
    given = pd.Series(np.arange(60.0), DAYS)
    given.attrs = {"aggregate": "mean", "period": "1 d"}
    assert "left over" in warnings_of(given, given.resample("MS").mean())
    assert warnings_of(given, given.resample("MS").mean(), period="1 month") == ""
    assert warnings_of(given, given.iloc[[0, 5, 30, 33]]) == ""


@pytest.mark.parametrize(
    ("totals", "warned"),
    [(np.arange(481) % 24 + 1.0, True), (np.arange(481.0), False), (np.sin(np.arange(481)), False)],
)
def test_a_running_total_that_starts_again_gets_a_warning(totals, warned):
    given = pd.Series(totals, HOURS)
    given.attrs["Aggregate"] = "cumulative"
    observed = pd.Series(24.0, HOURS[:96:24])
    assert ("starts again" in warnings_of(given, observed, aggregate="total", period="1 d")) == warned


@pytest.mark.parametrize(("first", "warned"), [(0, False), (100, True)])
def test_a_series_that_is_held_over_all_its_observations_gets_a_warning(first, warned):
    given, observed = pd.Series([1.0, 1.01], [0.0, 10]), pd.Series(1.01, first + np.arange(20.0))
    assert ("beyond its end" in warnings_of(given, observed, after_end="hold")) == warned


def test_a_misfit_is_put_down_to_long_steps_only_if_there_are_any():
    def curve(count):
        return pd.Series(2 + np.sin(times := np.linspace(0, 6, count)), times)

    observed = curve(60)
    assert "print more often" in warnings_of(curve(6), observed)
    assert (
        warnings_of(curve(6), pd.Series(np.interp(observed.index, curve(6).index, curve(6)), observed.index))
        == ""
    )
    assert "print more often" not in warnings_of(curve(600), observed + 0.1 * observed.index)
    assert "print more often" not in warnings_of(pd.Series([1.0, 3], [0.0, 6]), observed)


def test_units_that_cannot_be_matched_cost_few_runs():
    runs, given = [], pd.Series([0.0, 2], [0.0, 2])
    given.attrs["Units"] = "m"
    with pytest.raises(RunError, match="cannot be converted"):
        solve(Problem(lambda x: runs.append(x) or given, {"weir": ([1], [1])}, 1, PRIOR, unit="m3/s"))
    assert len(runs) == 6
