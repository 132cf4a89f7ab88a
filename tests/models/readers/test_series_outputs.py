import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from deki_dist import Command, Gaussian, InputError, Output, Problem, SimulatorError
from tests.models.projects import built, problem_for, write
from tests.systems import native

TIMES = pd.to_datetime(["2024-03-13 03:00", "2024-03-13 06:00"])
OBSERVED = pd.DataFrame(0.0, TIMES, columns=["A", "B"])
#: A runs from 1 to 3 and B from 10 to 30, between midnight and six.
EXPECTED = [2, 20, 3, 30]
TIE = {"start_date": "2024-03-13", "time_unit": "h"}
REPORT = """Model 5.2, run on 2024-01-01 12:00
  <<< Node A >>>
  -------------------------------------------
                           Inflow     Depth
  Date        Time            CMS    meters
  -------------------------------------------
  03/13/2024  00:00:00      9.000     1.000
  03/13/2024  06:00:00      9.000     3.000

  <<< Node B >>>
                           Inflow     Depth
  Date        Time            CMS    meters
  03/13/2024  00:00:00      9.000    10.000
                           Inflow     Depth
  Date        Time            CMS    meters
  03/13/2024  06:00:00      9.000    30.000
  <<< Link B >>>
                             Flow     Depth
  Date        Time            CMS    meters
  03/13/2024  00:00:00      7.000     7.000
"""


def problem_with(folder, observed=OBSERVED, *outputs):
    return Problem(
        Command(native("cp given out"), folder=folder, outputs=outputs), observed, 1, Gaussian([0], 1)
    )


def read(folder, content, observed=OBSERVED, **options):
    problem = problem_with(folder, observed, Output("out", **options))
    curves = problem.simulator.outputs[0].read(write(folder, {"out": content}) / "out")
    return problem.schedule.sample(curves).tolist()


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (
            "site,time,value\nB,2024-03-13 06:00,30\nA,2024-03-13,1\n"
            "Z,2024-03-13,***\nA,2024-03-13T06:00,3\nB,2024-03-13,10\n",
            {},
        ),
        (
            "Time step 5\nTime;B (m);A (m)\n13.03.2024 00:00;10,0;1\n13.03.2024 06:00;30;3,0\nDone in 2 s\n",
            {},
        ),
        ("date time A B\n2024-03-13 00:00 1 10\n2024-03-13 06:00 3 30\n", {}),
        ("time A B\n2024-03-13 00:00 1 10\n2024-03-13 06:00 3 30\n", {}),
        ("time\tA\tB\n3/13/2024 12:00 AM\t1\t10\n3/13/2024 6:00 AM\t3\t30\n", {}),
        ("date,time,A,B\n2024-03-13,00:00,1,10\n2024-03-13,06:00,3,30\n", {}),
        (",A,B\n2024-03-13 00:00:00,1,10\n2024-03-13 06:00:00,3,30\n", {}),
        ("# t A B\n0 1 10\n6 3 3.0D+01\n", {"time": "t", **TIE}),
        ("days,A,B\n0,1,10\n0.25,3,30\n", {"start_date": "2024-03-13"}),
        ("time (min),A,B\n0,1,10\n360,3,30\n", {"start_date": "2024-03-13"}),
        ("0 A 9 1\n0 B 9 10\n6 A 9 3\n6 B 9 30\n", {"time": 1, "site": 2, "column": 4, **TIE}),
        ("node,time,q,h\nA,0,9,1\nA,6,9,3\nB,0,9,10\nB,6,9,30\n", {"column": "h", **TIE}),
        ("time,A,B\n2024-03-12T23:00Z,1,10\n2024-03-13T05:00Z,3,30\n", {"time_zone": "+01:00"}),
        ("# well A\n0 1\n6 3\n\n# well B\n0 10\n6 30\n", {"block": "well {site}", **TIE}),
        (REPORT, {"block": "<<< Node {site} >>>", "column": "Depth"}),
        (REPORT, {"block": "<<< Node {site} >>>", "column": "depth meters"}),
    ],
)
def test_layouts_of_series(tmp_path, content, options):
    assert read(tmp_path, content, **options) == EXPECTED


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,A,B\n2024-03-13,1,10\n2024-03-13 05:00,3,30\n", {}, "'A' ends before.*\n.*05:00.*06:00"),
        ("time,A\n2024-03-13,1\n2024-03-14,3\n", {}, "no series for 'B'"),
        ("time,A,B\n03/12/2024,1,10\n04/12/2024,3,30\n", {}, "line 2: .*day_first"),
        ("time,A,B\n0,1,10\n6,3,30\n", {}, "start_date"),
        ("x,A,B\n0,1,10\n6,3,30\n", TIE, "set time"),
        ("time,A,B\n0,1,10\n3,2\n6,3,30\n", TIE, "line 3: it has 2 columns"),
        ("time,A,B\n0,1.00,10.00\n3,2.00,20.00\n6,3.00,30.0", TIE, "cut off"),
        ("time,A,B\n0,1,10\n6,3,30\npass two\n0,2,20\n", TIE, "line 4: a line of words"),
        ("time A B rate\n2024-03-13 00:00 1 10\n2024-03-13 06:00 3 30\n", {}, "ambiguous"),
        (REPORT, {"block": "<<< Node {site} >>>"}, "Set column to one of: Inflow CMS, Depth meters"),
    ],
)
def test_doubtful_series_fail_the_run(tmp_path, content, options, message):
    with pytest.raises(SimulatorError, match=message):
        read(tmp_path, content, **options)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf(tmp_path, engine):
    time = pd.to_datetime(["2024-03-13 00:00", "2024-03-13 06:00"])
    stations = xarray.Dataset(
        {"h": (("station", "time"), [[10.0, 30], [1, 3]]), "q": (("time", "station"), np.ones((2, 2)))},
        {"time": time, "name": ("station", ["B", "A"])},
    )
    content = bytes(stations.to_netcdf(engine=engine))
    assert read(tmp_path, content, variable="h") == EXPECTED
    with pytest.raises(SimulatorError, match="Set variable to one of: h, q"):
        read(tmp_path, content)
    with pytest.raises(SimulatorError, match="cut off"):
        read(tmp_path, content[:100], variable="h")
    apart = xarray.Dataset(
        {"A": ("time", [1.0, 3]), "B": ("time", [10.0, 30])}, {"time": ("time", [0, 6], {"units": "hours"})}
    )
    assert read(tmp_path, bytes(apart.to_netcdf(engine=engine)), start_date="2024-03-13") == EXPECTED


def test_a_reader_learns_what_is_wanted_and_outputs_are_joined(tmp_path):
    def reader(path, wanted):
        return {"B": (wanted["B"], [20, 30]), "volume": 5.0}

    write(tmp_path, {"given": "0 1\n6 3\n"})
    outputs = Output("out", site_name="A", **TIE), Output("out", reader=reader)
    with built(problem_with(tmp_path, dict(OBSERVED) | {"volume": 0.0}, *outputs)) as forward:
        assert forward(np.zeros(1)).values.tolist() == [2, 3, 20, 30, 5]


def test_a_series_needs_observations_with_times(tmp_path):
    with pytest.raises(InputError, match="have no times"):
        problem_with(tmp_path, [1.0], Output("out", time=1))


@settings(
    derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None, max_examples=200
)
@given(
    st.lists(
        st.sampled_from([*" ,;\n\n#AB06*", "time", "site", "2024-03-13", "06:00", "time A B\n"]), max_size=25
    )
)
def test_any_text_gives_values_or_a_clear_failure(tmp_path, pieces):
    try:
        assert len(read(tmp_path, "".join(pieces), site_name="{site}", **TIE)) == 4
    except SimulatorError as error:
        assert "out" in str(error) or "series" in str(error)


def named(folder, content, names, /, **options):
    output = problem_for(folder, "true", names=names, outputs=[Output("out", **options)]).simulator.outputs[0]
    values = output.read(write(folder, {"out": content}) / "out")
    return [values[name] for name in names] if isinstance(values, dict) else values.tolist()


@pytest.mark.parametrize("form", ["03-0{}", "2024-03-0{}", "{}.5", "day{}"])
def test_rows_whose_labels_are_shifted_are_not_matched_by_order(tmp_path, form):
    names = [form.format(day) for day in range(1, 7)]
    content = "date head\n" + "".join(f"{form.format(day)} 0.{day}\n" for day in range(2, 8))
    with pytest.raises(SimulatorError, match=f"{form.format(7)}.*{form.format(1)}"):
        named(tmp_path, content, names, column="head")


def test_a_heading_of_two_words_does_not_shift_the_columns(tmp_path):
    row = "2024-03-01 06:00 1.1 7\n"
    for content in ("time head flow rate\n" + row, "well    head  flow rate\nW 1     1.1   7\n"):
        with pytest.raises(SimulatorError, match="ambiguous"):
            named(tmp_path, content, ["q"], column="flow")
    for heading in ("date time head flow\n", "time head flow\n"):
        assert named(tmp_path, heading + row, ["q"], column="head") == [1.1]


@pytest.mark.parametrize("options", [{}, {"column": "h", "names": "t"}])
def test_names_that_are_times_match_by_value(tmp_path, options):
    assert named(tmp_path, "t,h\n1,2\n0.5,1\n", ["0.50", "1.00"], **options) == [1, 2]
    for mark in ", ":
        content = "t,h\n2024-03-01 06:00:00,2\n2024-03-01 00:00:00,1\n".replace(",", mark)
        assert named(tmp_path, content, ["2024-03-01", "2024-03-01 06:00"], **options) == [1, 2]
    assert named(tmp_path, "t,h\n1.1,9\n1.10,1\n", ["1.10"], column="h", names="t") == [1]


def test_a_huge_json_list_is_refused_unparsed(tmp_path):
    with pytest.raises(SimulatorError, match="where 2 values are expected"):
        named(tmp_path, "[" + "0," * 6_000_000 + "0]", ["a", "b"])
