import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

from deki_dist import AskTell, Gaussian, InputError, Problem, SimulatorError, solve
from deki_dist.runtime.pools.worker import OutputSpec

PRIOR = Gaussian([1, 0], 1.0)
DAYS = pd.date_range("2024-01-01", periods=20)


def levels(x):
    return pd.Series(x[0] * np.exp(-x[1] * np.arange(20)), DAYS)


def arranged(observed, returned, **options):
    return OutputSpec.of(Problem(None, observed, 1, PRIOR, **options)).arrange(returned).tolist()


def test_observations_with_the_newest_first_are_matched_by_date():
    result = solve(Problem(levels, levels([2, 0.1])[::-1], 0.01, PRIOR))
    assert result.parameters == pytest.approx([2, 0.1], rel=1e-3)


def test_ask_tell_takes_series_and_refuses_one_with_no_time_in_common():
    search = AskTell(Problem(None, levels([2, 0.1])[::-3], 0.01, PRIOR))
    with pytest.raises(InputError, match="no time in common"):
        search.tell([levels(x).shift(1, "YS") for x in search.ask()])
    while not search.done:
        search.tell([levels(x) for x in search.ask()])
        search = pickle.loads(pickle.dumps(search))
    assert search.result().parameters == pytest.approx([2, 0.1], rel=1e-3)


def test_interpolation_agrees_with_pandas():
    random = np.random.default_rng(0)
    own, wanted = np.r_[0, random.uniform(0, 9, 30), 9], random.uniform(0, 9, 12)
    model = pd.DataFrame(random.normal(size=(32, 3)), own, columns=["c", "b", "a"])
    observed = pd.DataFrame(0.0, wanted, columns=["a", "b"])
    both = model.reindex(model.index.union(wanted))
    for how, filled in (("linear", both.interpolate("index")), ("step", both.ffill())):
        expected = filled.loc[wanted, ["a", "b"]].to_numpy().ravel()
        long = model.rename_axis("time").reset_index().melt("time", var_name="site")
        for returned in (model, dict(model), long, model.stack(), model.rename(columns=str.upper)):
            assert arranged(observed, returned, interpolation=how) == pytest.approx(expected)


def test_a_series_is_never_extrapolated():
    observed = pd.DataFrame({"weir": levels([1, 0])})
    with pytest.raises(SimulatorError, match=r"'weir' ends before.*\nIt ends at 2024-01-18.*2024-01-20"):
        arranged(observed, observed[:-2])
    with pytest.raises(SimulatorError, match="starts after"):
        arranged(observed, observed[1:])
    with pytest.raises(SimulatorError, match="two different values"):
        arranged(observed, pd.concat([observed, observed + 1]))
    summed = np.cumsum([0, *[0.1] * 10])  # ends at 0.9999999999999999
    assert arranged(pd.Series([0.0], [1.0]), pd.Series(summed, summed)) == pytest.approx([1])


def test_elapsed_times_and_dates_are_tied_only_when_told_how():
    observed, model = pd.Series(0.0, DAYS[1:3]), pd.Series([0.0, 72.0], [0.0, 72.0])
    with pytest.raises(SimulatorError, match=r"start_date.*time_unit"):
        arranged(observed, model)
    tie = {"start_date": "2024-01-01", "time_unit": "hours"}
    assert arranged(observed, model, **tie) == [24, 48]
    assert arranged(pd.Series(0.0, [24.0, 60.0]), pd.Series(np.arange(20.0), DAYS), **tie) == [1, 2.5]
    model.index = pd.to_timedelta([0, 3], "D")
    assert arranged(observed, model, start_date=datetime.date(2024, 1, 1)) == [24, 48]


def test_a_time_zone_on_one_side_needs_the_other_side_s():
    hours = pd.date_range("2024-07-01", periods=6, freq="h")
    observed, model = pd.Series(0.0, hours[3:4]), pd.Series(np.arange(6.0), hours.tz_localize("UTC"))
    with pytest.raises(SimulatorError, match="time_zone"):
        arranged(observed, model)
    assert arranged(observed, model, time_zone="Europe/Paris") == [1]
    assert arranged(observed.tz_localize("Europe/London"), model) == [2]


def test_pandas_default_index_still_goes_by_order():
    assert arranged(pd.Series(0.0, [0, 0.5, 1]), pd.Series([7, 8, 9])) == [7, 8, 9]
    assert arranged(pd.Series([0.0, 0, 0]), pd.Series([7, 8, 9], DAYS[:3])) == [7, 8, 9]
    assert arranged(pd.Series([0.0, 0, 0])[::-1], pd.Series([7, 8, 9])) == [9, 8, 7]


def test_a_series_keeps_the_fingerprints_that_it_had_as_an_array():
    plain = Problem(None, levels([2, 0.1]).to_numpy(), 0.1, PRIOR).fingerprint()
    assert Problem(None, levels([2, 0.1]), 0.1, PRIOR).fingerprint().items() > plain.items()


def test_rows_know_their_site_time_group_use_and_noise():
    observed = pd.DataFrame({"a": [1, np.nan, 3, np.nan], "b": [-9999, 2, 4, 5]}, [0.0, 1, 2, 3])
    wanted = pd.DataFrame({"b": False, "a": observed.index == 3}, observed.index)[::-1]
    options = {"missing": [-9999], "validate_after": 1.5, "forecast": wanted, "groups": {"a": "x", "b": "y"}}
    problem = Problem(None, observed, {"b": 0.2, "a": 0.1}, PRIOR, **options)
    assert problem.use == ["fit", "unused", "unused", "fit", "validate", "validate", "forecast", "validate"]
    assert (problem.sites, problem.groups) == (["a", "b"] * 4, ["x", "y"] * 4)
    assert problem.times.tolist() == [0, 0, 1, 1, 2, 2, 3, 3] and problem.wanted["a"].tolist() == [0, 1, 2, 3]
    assert problem.stated_noise[0].tolist() == [0.1, 0.2] * 4 and np.isnan(problem.noise_sd[4:]).all()


def test_noise_with_its_own_dates_is_matched_by_date():
    sd = pd.Series(np.arange(1.0, 21), DAYS)
    assert Problem(None, levels([1, 0])[::-1], sd, PRIOR).noise_sd.tolist() == list(range(20, 0, -1))
    with pytest.raises(InputError, match="noise has its own index"):
        Problem(None, levels([1, 0]), sd.shift(1, "D"), PRIOR)


def test_an_unfitted_output_of_a_plain_problem_is_a_forecast():
    held = [False, False, True, False]
    problem = Problem(
        None, [1, np.nan, 3, -9], 1, PRIOR, fitted=[True, False, False, True], validate=held, missing=-9
    )
    assert problem.use == ["fit", "forecast", "validate", "unused"] and np.isnan(problem.times).all()


def test_a_covariance_of_too_few_samples_is_always_refused():
    for seed in range(300):
        size = (3, 20, 60)[seed % 3]
        samples = np.random.default_rng(seed).normal(size=(size, size + 5))
        Problem(None, np.zeros(size), prior=PRIOR, covariance=np.cov(samples))
        with pytest.raises(InputError, match="add a little to the diagonal"):
            Problem(None, np.zeros(size), prior=PRIOR, covariance=1e-4 * np.cov(samples[:, :size]))


def test_dates_that_were_left_as_texts_are_not_matched_by_position():
    model = pd.Series([1.0, 2.0], DAYS[:2])
    assert arranged(pd.Series(0.0, ["2024-01-02", "2024-01-01"]), model) == [2, 1]
    with pytest.raises(SimulatorError, match="to_datetime"):
        arranged(pd.Series(0.0, ["02/01/2024", "01/01/2024"]), model)
