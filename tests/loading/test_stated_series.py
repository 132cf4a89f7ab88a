"""What files state of their zones, units and codes, through a problem file and a command."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray

from deki_dist import InputError, SimulatorError, load_problem
from tests.models.projects import built, write
from tests.systems import native

ELAPSED = "time (h),weir\n" + "".join(f"{i},{i}\n" for i in range(100))
DAYS = ELAPSED.replace("(h)", "(days)")
PARIS, PLUS_ONE, SINCE = 'time_zone = "Europe/Paris"', 'time_zone = "+01:00"', "hours since 2024-03-01"


def hourly(start, count, head="time,weir", form="%Y-%m-%d %H:%M"):
    """A table whose value is the count of hours."""
    times = pd.date_range(start, periods=count, freq="h")
    return head + "\n" + "".join(f"{time:{form}},{i}\n" for i, time in enumerate(times))


def netcdf(times, units, values=None, attrs=None, **more):
    values = np.arange(len(times), dtype=float) if values is None else values
    return xarray.Dataset(
        {"weir": ("time", values, attrs)}, {"time": ("time", times, {"units": units} | more)}
    )


def load(folder, observed, output="", keys="", name="observed.csv"):
    command = native("cp made out.dat")
    problem = (
        f'[parameters]\na = {{ mean = 1, sd = 1 }}\n[observations]\nfile = "{name}"\nsd = 1\n{keys}\n'
        f'[simulator]\ncommand = "{command}"\noutputs = ["out.dat"]\n'
    )
    write(folder, {"problem.toml": problem} | ({name: observed} if observed else {}))
    if isinstance(output, xarray.Dataset):
        output.to_netcdf(folder / "made", engine="h5netcdf")
    else:
        write(folder, {"made": output})
    return load_problem(folder)


def matched(problem):
    with built(problem) as forward:
        return forward(np.ones(1)).values


#: The observed values are those that the model's output must give.
AGREEING = {
    "summer time against elapsed hours": (
        "time,weir\n2024-03-30 12:00,12\n2024-03-31 12:00,35\n",
        ELAPSED,
        f"{PARIS}\nstart_date = 2024-03-30",
    ),
    "a model in UTC through October": (
        "time,weir\n2024-10-26 12:00,10\n2024-10-27 12:00,35\n",
        hourly("2024-10-26", 50, form="%Y-%m-%dT%H:%MZ"),
        PARIS,
    ),
    "CF offset": (
        "time,weir\n2024-03-01 02:00,2\n",
        netcdf(np.arange(6), f"{SINCE} 00:00:00 +01:00"),
        PLUS_ONE,
    ),
    "CF UTC": ("time,weir\n2024-03-01 02:00,1\n", netcdf(np.arange(6), f"{SINCE} 00:00:00 UTC"), PLUS_ONE),
    "both UTC": ("time,weir\n2024-03-01 02:00Z,2\n", netcdf(np.arange(6), f"{SINCE} 00:00:00 UTC")),
    "zones in headings": (
        "time (UTC-5),weir\n2024-03-10 12:00,17\n",
        hourly("2024-03-10", 30, "time (UTC),weir"),
    ),
    "months": ("time (months),weir\n1,30.4375\n2,60.875\n", DAYS),
    "years": ("time (y),weir\n0.1,36.525\n", DAYS),
    "microseconds": ("time (ms),weir\n0.25,1\n", netcdf(np.arange(6) * 250, "microseconds")),
    "litres": ("time,weir (L/s)\n2024-03-01 01:00,1000\n", hourly("2024-03-01", 4, "time,weir (m3/s)")),
    "wide brackets": ("time,weir（L/s）\n1,1000\n", ELAPSED.replace("weir", "weir (m3/s)")),
    "a column of units": ("site,time,value,unit\nweir,1,1,mg/L\nweir,2,2000,ug/L\n", ELAPSED),
    "packed minutes": (
        "timestamp,weir\n202403010100,1.5\n",
        "timestamp,weir\n202403010030,1\n202403010130,2\n",
    ),
    "packed days": ("time,weir\n20240301,1.5\n", "time,weir\n20240229,1\n20240302,2\n"),
    "a step": ("time,v\n5,4\n10,3\n15,3\n", "time,v\n0,4\n10,4\n10,3\n20,3\n"),
    "single precision": (
        "time,weir\n2024-03-01 01:00,1\n2024-03-01 05:00,5\n",
        netcdf((np.arange(6) / 24).astype("f4"), "days since 2024-03-01"),
    ),
    "rounded serial dates": (
        "date,weir\n45352.04167,1\n45352.16667,4\n",
        hourly("2024-03-01", 5),
        'start_date = 1899-12-30\ntime_unit = "d"',
    ),
    "a site's leading zero": ("site,time,value\n1234500,1,1\n", "time,01234500\n0,0\n2,2\n"),
    "a site's decimal point": ("site,time,value\n300,1,1\n", "site,time,value\n300.0,0,0\n300.0,2,2\n"),
    "noleap": ("time,weir\n2024-03-01,1\n", netcdf(np.arange(4), "days since 2024-02-28", calendar="noleap")),
    "360_day": (
        "time,weir\n2024-03-01,3\n",
        netcdf(np.arange(5), "days since 2024-02-28", calendar="360_day"),
    ),
}


@pytest.mark.parametrize("case", AGREEING)
def test_the_two_sides_meet(tmp_path, case):
    problem = load(tmp_path, *AGREEING[case])
    np.testing.assert_allclose(matched(problem), problem.observations, rtol=1e-4)


@pytest.mark.parametrize(
    "output",
    [
        netcdf(np.arange(4), SINCE, np.array([0, 100, -32767, 300], "i2"), {"scale_factor": 0.01}),
        netcdf(np.arange(4), SINCE, np.array([0, 1, -999.0, 3]), {"valid_min": 0.0}),
        hourly("2024-03-01", 4).replace(",2\n", ",-9999\n"),
    ],
    ids=["default fill", "valid_min", "missing"],
)
def test_no_data_in_an_output_is_not_interpolated(tmp_path, output):
    problem = load(tmp_path, "time,weir\n2024-03-01 01:30,1.5\n", output, "missing = [-9999]")
    with pytest.raises(SimulatorError, match="not a finite number"):
        matched(problem)


def test_times_of_day_that_pass_midnight_are_refused(tmp_path):
    with pytest.raises(InputError, match="run past midnight"):
        load(tmp_path, "time,weir\n23:00,23\n00:00,24\n01:00,25\n")


@pytest.mark.parametrize("widths", ["5s\t15s\t20d\t6s\t14n\n", ""])
def test_an_rdb_files_zones_tell_the_repeated_hour_apart(tmp_path, widths):
    rows = "USGS\t01234500\t2024-11-03 01:30\tEDT\t12.5\nUSGS\t01234500\t2024-11-03 01:30\tEST\t13.5\n"
    table = f"# export\nagency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\n{widths}{rows}"
    problem = load(
        tmp_path, table, keys='columns = { site = "site_no", time = "datetime", value = "1_00060" }'
    )
    assert problem.observation_names == ["01234500 2024-11-03 05:30Z", "01234500 2024-11-03 06:30Z"]


def test_an_rdb_files_parameter_is_picked_by_its_code(tmp_path):
    table = (
        "# A stream gauge\n#   TS   parameter   Description\nagency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\t2_00065\n"
        "5s\t15s\t20d\t6s\t14n\t14n\nUSGS\t01234500\t2024-11-01 01:30\tEDT\t12.5\t3.1\n"
    )
    assert load(tmp_path, table, keys='columns = { value = "00065" }').observations.tolist() == [3.1]


def test_a_loggers_averages_reach_back_from_their_stamps(tmp_path):
    head = '"TOA5","hut","CR6"\n"TIMESTAMP","RECORD","weir"\n"TS","RN","cm"\n"","","Avg"\n'
    rows = "".join(f'"2024-03-01 0{hour}:00:00",{hour},{100 * hour - 50}\n' for hour in (1, 2, 3))
    problem = load(tmp_path, head + rows, hourly("2024-03-01", 4, "time,weir (m)"))
    np.testing.assert_allclose(matched(problem), [50, 150, 250])


def test_a_workbooks_durations_may_pass_a_day(tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "weir"], [datetime.timedelta(hours=2), 2], [datetime.timedelta(hours=36), 36]):
        book.active.append(row)
    book.save(tmp_path / "observed.xlsx")
    np.testing.assert_allclose(matched(load(tmp_path, None, ELAPSED, name="observed.xlsx")), [2, 36])


@pytest.mark.parametrize(
    "table",
    ["site,time,value\nweir,1,<0.05\nweir,2,2\n", "site,time,remark,value\nweir,1,<,0.05\nweir,2,,2\n"],
)
def test_a_value_below_its_detection_limit_counts_only_from_above(tmp_path, table):
    problem = load(tmp_path, table)
    np.testing.assert_allclose(
        np.abs(problem.residuals(np.array([[0.0, 1.0], [1.05, 3.0]]))), [[0, 1], [1, 1]]
    )


def test_zero_flows_need_an_offset_for_their_logarithms(tmp_path):
    table = "time,weir\n1,0\n2,2\n"
    with pytest.raises(InputError, match="offset"):
        load(tmp_path, table, keys="log = true")
    residuals = load(tmp_path, table, keys="log = 0.5").residuals(np.array([0.5, 2.0]))
    np.testing.assert_allclose(np.abs(residuals), [np.log(2), 0], atol=1e-12)


def test_a_binary_output_suggests_a_reader(tmp_path):
    problem = load(tmp_path, "time,weir\n1,1\n", np.arange(500, dtype="i4").tobytes())
    with pytest.raises(SimulatorError, match=r"(?s)not text.*reader"):
        matched(problem)


def test_a_forecast_that_names_a_series_asks_for_its_time(tmp_path):
    with pytest.raises((InputError, SimulatorError), match=r"(?s)series.*time"):
        matched(load(tmp_path, "time,weir\n1,1\n", "time,weir,lake\n0,0,0\n2,2,2\n", 'forecasts = ["lake"]'))


def test_check_tells_what_was_converted(tmp_path, deki):
    load(tmp_path, *AGREEING["litres"])
    assert "converted from m3/s to L/s" in deki("check", tmp_path / "problem.toml").stdout
