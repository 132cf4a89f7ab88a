import numpy as np
import pandas as pd
import pytest

from deki_dist import Parameter, Problem
from deki_dist.analysis.shared_outputs import SharedOutputs
from deki_dist.store.observed import Observed

DAYS = pd.date_range("2030-01-01", periods=3)


def observed(values, **stated):
    return Observed.of(Problem(None, values, 1, Parameter("a", 0, 1), **stated))


def series(times=DAYS, **stated):
    return observed(pd.DataFrame({"weir": 1.0}, times), **stated)


def test_outputs_are_matched_by_name_or_else_by_site_and_time():
    shared = SharedOutputs.of(observed({"a": 1, "b": 1, "c": 1}), observed({"c": 1, "x": 1, "a": 1}))
    assert (shared.first.tolist(), shared.second.tolist(), shared.doubts) == ([2, 0], [0, 2], [])
    shared = SharedOutputs.of(series(observation_names=list("abc")), series(DAYS[1:]))
    assert (shared.first.tolist(), shared.sites, shared.doubts) == ([1, 2], ["weir"], [])


@pytest.mark.parametrize(
    ("a", "b", "matched", "doubt"),
    [
        ({"unit": "m3/s"}, {"unit": "m^3/s"}, 3, None),
        ({"unit": "m3/s"}, {"unit": "l/s"}, 0, "different things of 'weir' (unit)"),
        ({"unit": "m3/s"}, {}, 3, "Only one"),
        ({"aggregate": "mean", "period": "1 d"}, {"aggregate": "total", "period": "1 d"}, 0, "(aggregate)"),
        ({}, {"times": DAYS.tz_localize("UTC")}, 0, "dates with a zone"),
        ({"times": [1.5, 2], "time_unit": "h"}, {"times": [1.5, 2], "time_unit": "d"}, 0, "times in h"),
    ],
)
def test_series_that_only_share_their_names_are_not_matched(a, b, matched, doubt):
    shared = SharedOutputs.of(series(**a), series(**b))
    assert shared.second.size == matched and bool(shared.sites) == bool(matched)
    assert [doubt in each for each in shared.doubts] == [True] * bool(doubt)


def test_outputs_without_names_are_matched_only_if_there_are_as_many():
    assert SharedOutputs.of(observed(np.ones(2)), observed(np.ones(2))).by_position.tolist() == [True, True]
    shared = SharedOutputs.of(observed(np.ones(5)), observed(np.ones(2)))
    assert not shared.second.size and "Give the outputs names" in shared.doubts[0]
