import numpy as np
import pandas as pd
import pytest

from deki_dist import Gaussian, InputError, Problem
from deki_dist.runtime.pools.worker import OutputSpec
from tests.loading.test_series_tables import load, outputs

PRIOR = Gaussian([0], 1)
MATRIX = pd.DataFrame([[4.0, 0], [0, 1]], ["b", "a"], ["b", "a"])


@pytest.mark.parametrize(
    ("observed", "keywords"),
    [
        ({"a": 1, "b": 2}, {"noise": {"a": 1, "b": 2}, "groups": ["g", "h"]}),
        (pd.Series({"a": 1, "b": 2}), {"covariance": MATRIX}),
        ([1, 2], {"noise": [1, 2], "fitted": [True, True], "inequality": [0, 0]}),
        ([1, 2], {"covariance": np.diag([1, 4])}),
        ({"a": 1, "b": 2, "peak": np.nan}, {"noise": [1, 2, 3]}),
    ],
)
def test_a_forecast_needs_no_value_and_no_place_in_the_other_arguments(observed, keywords):
    problem = Problem(None, observed, prior=PRIOR, forecast=["peak"], **keywords)
    assert problem.use == ["fit", "fit", "forecast"] and problem.observation_names[-1] == "peak"
    assert problem.residuals(np.array([2.0, 6, 99])).tolist() == [1, 2]


def test_beside_series_a_name_is_a_site_or_a_single_value():
    frame = pd.DataFrame({"a": [1.0, 2], "b": np.nan}, [0.5, 1.5])
    problem = Problem(None, dict(frame), {"a": 1, "b": 2}, PRIOR, forecast=["b", "peak"])
    assert problem.use == ["fit"] * 2 + ["forecast"] * 3
    line = pd.Series([0.0, 2], [0.0, 2])
    assert OutputSpec.of(problem).read({"a": line, "b": 2 * line, "peak": 7}).tolist() == [0.5, 1.5, 1, 3, 7]
    with pytest.raises(InputError, match="'peak', which is no site"):
        Problem(None, frame, 1, PRIOR, forecast=["peak"])


@pytest.mark.parametrize(
    "keys",
    [
        'values = { a = 1, b = 2 }\nsd = [1, 2]\nforecasts = ["peak"]',
        'values = { a = 1, b = 2 }\ncovariance = [[1, 0], [0, 4]]\nforecasts = ["peak"]',
        'values = { a = 1, b = 2, peak = 5 }\nsd = [1, 2, 1]\nforecasts = ["peak"]',
        'file = ["t.csv", { file = "wanted.csv", use = "forecast" }]',
    ],
)
def test_forecasts_in_a_problem_file(tmp_path, keys):
    files = {"wanted.csv": "name\npeak\n", "given": "peak,9\nb,6\na,2\n"}
    problem = load(tmp_path, "name,value,sd\na,1,1\nb,2,2\n", keys, **files)
    assert problem.use == ["fit", "fit", "forecast"] and outputs(problem) == [2, 6, 9]
    assert problem.residuals(np.array([2.0, 6, 9])).tolist() == [1, 2]


def test_a_table_of_future_times_and_a_single_forecast_beside_series(tmp_path):
    keys = 'file = ["t.csv", { file = "later.csv", use = "forecast" }]\nsd = 1\nforecasts = ["volume"]'
    files = {"later.csv": "site,time\na,3\n"}
    problem = load(tmp_path, "site,time,value\na,1,2\n", keys, **files)
    assert problem.observation_names == ["a 1", "a 3", "volume"] and problem.use[1:] == ["forecast"] * 2
    line = pd.Series([0.0, 8], [0.0, 4])
    assert OutputSpec.of(problem).read({"a": line, "volume": 16}).tolist() == [2, 6, 16]
