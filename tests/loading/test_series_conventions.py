"""Cases of zones, calendars and layouts that are too rare for a slice of the proving ground, or lie outside it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deki_dist import Output, Parameter, Problem, load_problem
from deki_dist.errors import SimulatorError
from deki_dist.notes import Notes
from deki_dist.problem.observations.returned import curves_of

PARIS = "Europe/Paris"


def matched(observed, model, **keys):
    """The model's value for each observation, and the warnings."""
    problem = Problem(None, observed, 1.0, Parameter("k", 1, 1), **keys)
    if hasattr(model, "read_text"):
        model = Output(model.name).for_problem(problem).read(model)
    values = problem.schedule.sample(curves_of(model, problem.schedule), notes := Notes())
    return values, [note.text for note in notes.all() if note.is_doubt]


def counted(counts, units, values=None, **attrs):
    values = np.arange(len(counts), dtype=float) if values is None else values
    return xr.DataArray(values, {"time": ("time", counts, {"units": units, **attrs})}, name="weir")


def at(*times, tz="UTC"):
    return pd.Series(1.0, pd.DatetimeIndex(times, tz=tz), name="weir")


@pytest.mark.parametrize(
    ("counts", "units", "time", "row"),
    [
        ([0, 1, 2, 3, 4, 5], "hours since 2024-03-31", "2024-03-31 03:00", 4),
        ([0, 1, 3, 4, 5, 6], "hours since 2024-03-31", "2024-03-31 03:00", 4),
        ([0, 1, 2, 2, 3, 4], "hours since 2024-10-27", "2024-10-27 02:00", 4),
        ([182, 183, 184], "days since 2024-01-01", "2024-07-01 22:00", 1),
        ([1091328, 1091329, 1091330], "hours since 1900-01-01", "2024-07-01 00:00", 1),
    ],
    ids=["elapsed", "a clock in spring", "a clock in autumn", "whole days", "from an epoch"],
)
def test_counts_are_elapsed_unless_they_show_that_they_follow_the_clock(counts, units, time, row):
    values, doubts = matched(at(time), counted(counts, units), time_zone=PARIS)
    assert values == pytest.approx([row])
    assert not doubts


def test_counts_that_may_follow_the_clock_are_refused():
    model = counted([0, 1, 3, 4, 5, 6, 8, 9], "hours since 2024-03-31")
    with pytest.raises(SimulatorError, match="elapsed time or follow the clock"):
        matched(at("2024-03-31 03:00"), model, time_zone=PARIS)


@pytest.mark.parametrize(("calendar", "warns"), [("360_day", False), ("noleap", True)])
def test_a_week_has_seven_days_in_any_calendar(calendar, warns):
    model = counted(np.arange(30), "days since 2024-02-20", np.ones(30), calendar=calendar)
    keys = {"aggregate": "total", "period": "7 d", "unit": "mm"}
    values, doubts = matched(at("2024-02-26", tz=None), model.assign_attrs(units="mm/d"), **keys)
    assert values == pytest.approx([7])
    assert bool(doubts) == warns


@pytest.mark.parametrize("by_name", [True, False])
def test_a_day_that_has_no_midnight_is_still_a_day(by_name):
    days = pd.date_range("2024-09-06", periods=5).tz_localize("America/Santiago", nonexistent="shift_forward")
    times = days if by_name else [pd.Timestamp(day.isoformat()).to_pydatetime() for day in days]
    rain = pd.Series(1.0, pd.date_range("2024-09-01", "2024-09-15", freq="h", tz="UTC"))
    rain.attrs["units"] = "mm/h"
    values, _ = matched({"weir": (times, np.ones(5))}, rain, aggregate="total", unit="mm")
    assert values == pytest.approx([24, 24, 23, 24, 24])


def test_a_code_is_known_in_a_row_of_another_unit():
    rows = {"time": [0.0, 1, 2], "value": [1, 2, -1], "unit": ["m", "m", "cm"]}
    problem = Problem(None, pd.DataFrame(rows), 1.0, Parameter("k", 1, 1), missing=[-1], unit="m")
    assert problem.fitted.tolist() == [True, True, False]


def test_a_usual_code_in_the_model_is_doubted_only_where_it_counts():
    model = {"weir": ([0, 1, 2, 3], [-9999, 1, 2, 3])}
    assert not matched({"weir": ([1.5, 2], [1, 1])}, model)[1]
    assert "missing = [-9999]" in matched({"weir": ([0.5, 2], [1, 1])}, model)[1][0]


@pytest.mark.parametrize(
    "text",
    [
        "date,time (UTC+01:00),weir (cm)\n2024-03-01,01:00,100\n2024-03-01,03:00,300\n",
        "date time tz weir(cm)\n2024-03-01 01:00 +01:00 100\n2024-03-01 03:00 +01:00 300\n",
        "date\ttime\ttz\tweir\n\t\t\tcm\n2024-03-01\t00:00\tUTC\t99,5\n2024-03-01\t02:00\tUTC\t300,5\n",
        "time,tz,weir (cm)\n202403010100,+01:00,100\n202403010300,+01:00,300\n",
        "site\tstart\tend\tvalue (cm)\nweir\t2024-03-01 00:00Z\t2024-03-01 02:00Z\t200\n",
        "time,weir (cfs),weir (m),weir (ft)\n2024-03-01 00:00Z,7,1,7\n2024-03-01 02:00Z,7,3,7\n",
    ],
)
def test_an_output_keeps_its_zone_and_unit_in_any_layout(text, tmp_path):
    (file := tmp_path / "out.txt").write_text(text)
    values, doubts = matched(at("2024-03-01 01:00").rename("weir (m)"), file, aggregate="instant")
    assert values == pytest.approx([2])
    assert not doubts


def test_a_comma_between_tabs_is_not_guessed(tmp_path):
    (file := tmp_path / "out.txt").write_text("time\tweir\n0\t1,234\n2\t2,468\n")
    with pytest.raises(SimulatorError, match="1,234"):
        matched({"weir": ([1], [1])}, file)


@pytest.mark.parametrize(("zone", "hours"), [("", [0, 6]), ("+01:00", [-1, 5])])
def test_each_file_of_durations_keeps_its_own_start(zone, hours, tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("time,value\n00:00,1\n")
    (tmp_path / "problem.toml").write_text(
        'parameters = { k = { mean = 1, sd = 1 } }\nsimulator = { command = "true" }\n[observations]\nsd = 1\n'
        f'file = [{{ file = "a.csv", start_date = 1970-01-01T00:00:00{zone} }}, '
        f'{{ file = "b.csv", start_date = 1970-01-01T06:00:00{zone} }}]\n'
    )
    assert load_problem(tmp_path).times / 3600 == pytest.approx(hours)
