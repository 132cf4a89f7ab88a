import datetime
import subprocess
import sys

import numpy as np
import openpyxl
import pytest

from deki_dist import InputError, SimulatorError, load_problem
from deki_dist.loading.pest import instruction_file
from tests.models.projects import built, write
from tests.systems import native

PROBLEM = """
[parameters]
k = {{ mean = 1, sd = 1 }}
[simulator]
command = "COPY"
outputs = [{output}]
[observations]
{keys}
""".replace("COPY", native("cp given out.csv"))


def load(folder, table="", keys='file = "t.csv"\nsd = 1', output='"out.csv"', **files):
    write(folder, {"problem.toml": PROBLEM.format(keys=keys, output=output), "t.csv": table, **files})
    return load_problem(folder)


def outputs(problem):
    with built(problem) as forward:
        return forward(np.ones(1)).values.tolist()


@pytest.mark.parametrize(
    "table",
    [
        "site,time,value\na,2024-03-13 06:00,1.5\nb,2024-03-13 06:00,2\n",
        "Gauges\n\nNode;Date;Time;Value\na;13.03.2024;6:00;1,5\nb;13.03.2024;6:00;2\n",
        "timestamp,a (m),b (l/s),note\n,m,l/s,\n3/13/2024 6:00 AM,1.5,2,dry\n",
        "name,date,value\na,2024-03-13T06:00:00,1.5\nb,13 Mar 2024 06:00,2\n",
    ],
)
def test_long_and_wide_tables_as_people_save_them(tmp_path, table):
    problem = load(tmp_path, table)
    assert problem.observation_names == ["a 2024-03-13 06:00", "b 2024-03-13 06:00"]
    assert (problem.observations.tolist(), problem.groups, problem.time_unit) == ([1.5, 2], ["a", "b"], "s")


def test_replicates_are_fitted_and_codes_are_left_out_and_counted(tmp_path, caplog):
    table = "site,time,value,use\na,0.50,1,\na,0.5,2,fit\na,1,-9999.0,\na,9,M,\na,2,4,\na,3,,Forecast\n"
    keys = 'file = "t.csv"\nsd = { a = 0.5 }\nmissing = [-9999, "M"]\nvalidate_after = 1.5'
    problem = load(tmp_path, table, keys, given="time,a\n0,0\n4,8\n")
    assert problem.use == ["fit", "fit", "unused", "unused", "validate", "forecast"]
    assert problem.observation_names[:2] == ["a 0.5", "a 0.5 #2"] and problem.stated_noise[0][-1] == 0.5
    assert (
        caplog.text.count("Left out") == 1
        and "2 of 6 observations, whose value is a no-data code" in caplog.text
    )
    assert outputs(problem) == pytest.approx([1, 1, 2, np.nan, 4, 6], nan_ok=True)


def test_a_plain_table_has_forecasts_and_groups(tmp_path):
    problem = load(tmp_path, "name,value,group,use\nh,1,heads,\ngap,,heads,\nq,,flows,forecast\n")
    assert problem.use == ["fit", "unused", "forecast"] and problem.groups == ["heads", "heads", "flows"]


def test_several_files_with_their_own_clocks(tmp_path):
    keys = """sd = 1
    file = ["weir.csv", { file = "t.csv", site = "well", start_date = 2024-03-13, sd = 2 }, "totals.csv"]"""
    files = {"weir.csv": "date,value\n2024-03-14,1\n", "totals.csv": "name,value\nvolume,7\n"}
    problem = load(tmp_path, "time (h),value\n6,2\n", keys, **files)
    assert problem.observation_names == ["weir 2024-03-14", "well 2024-03-13 06:00", "volume"]
    assert problem.noise_sd.tolist() == [1, 2, 1]


@pytest.mark.parametrize(
    ("heading", "output"), [("time", '"out.csv"'), ("name", '{ file = "out.csv", column = 2, names = 1 }')]
)
def test_six_hourly_times_in_a_workbook_match_those_in_a_text(tmp_path, heading, output):
    times = [datetime.datetime(2024, 3, 1) + datetime.timedelta(hours=6 * k) for k in range(6)]
    book = openpyxl.Workbook()
    for row in ([heading, "value"], *([time, 1] for time in times)):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    given = "time,value\n" + "".join(f"{time},{k}\n" for k, time in enumerate(times))
    assert outputs(load(tmp_path, "", 'file = "t.xlsx"\nsd = 1', output, given=given)) == list(range(6))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("date,a\n01/02/2024,1\n", "line 2: .*day_first = true"),
        ("site,time,value\na,1,1\na,,2\n", "line 3: the time is missing"),
        ("site,time,value\na,1,1\n,2,2\n", "line 3: the site is empty"),
        ("time,value,use\n1,1,fitt\n", "line 2: .*Did you mean 'fit'"),
        ("date,time,value\n2024-01-01,6,1\n", "line 2: with a column each for date and time"),
        ("time,a,a\n1,1,2\n", "two columns for the site 'a'"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, table)


def test_a_problem_file_in_a_legacy_code_page_gets_a_warning(tmp_path, caplog):
    text = PROBLEM.format(output='"o"', keys='sd = 1\nvalues = { "скважина" = 1 }')
    load_problem(write(tmp_path, {"problem.toml": text.encode("cp1251")}))
    assert "problem.toml is not UTF-8" in caplog.text


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "x = {{ y = 1, {} = 1 }}"])
def test_a_key_of_very_many_parts_is_refused(tmp_path, form):
    with pytest.raises(InputError, match="line 8: a key has more than 32 dotted parts"):
        load(tmp_path, keys=form.format(".".join(["a", ' "b.c" '] * 50_000)))


def test_stray_cells_in_a_workbook_s_last_column(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["name", "value"])
    book.active.append(["a", 1])
    for row in range(1, 2001):
        book.active.cell(row, 16_384).number_format = "0.0"
    book.save(tmp_path / "t.xlsx")
    assert load(tmp_path, keys='file = "t.xlsx"\nsd = 1').observations.tolist() == [1]
    for row in range(2, 2001):
        book.active.cell(row, 16_384).value = "x"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="stray cells"):
        load_problem(tmp_path)


@pytest.mark.parametrize("start", [b"", b"\xff\xfe"])
def test_a_huge_output_with_no_line_end_fails_clearly(tmp_path, start):
    reader = instruction_file(write(tmp_path, {"o.ins": "pif ~\nl1 !a!\n"}) / "o.ins", "o")
    with (tmp_path / "o").open("wb") as file:
        file.write(start)
        file.truncate(2**31)
    with pytest.raises(SimulatorError, match="line 1 is longer than"):
        reader.read(tmp_path / "o")


def test_dated_series_are_read_without_importing_pandas(tmp_path):
    load(tmp_path, "date,a\n2024-03-13,1\n", given="date,a\n2024-03-12,1\n2024-03-14,3\n")
    script = """if True:
        import sys, numpy, deki_dist, deki_dist.cli.main
        from deki_dist.runtime.pools.worker import OutputSpec, Worker
        problem = deki_dist.load_problem(sys.argv[1])
        worker = Worker(problem.simulator, OutputSpec.of(problem))
        print(worker.run(numpy.ones(1)).values, "pandas" in sys.modules)
        worker.close()"""
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True) == "[2.] False\n"


def test_a_table_with_names_and_its_own_headings_ignores_its_other_columns(tmp_path):
    keys = 'file = "t.csv"\nsd = 1\ncolumns = { value = "head" }'
    assert load(tmp_path, "name,date,use,head\na,01/02/2024,irrigation,1\n", keys).observation_names == ["a"]
    assert load(tmp_path, "well,time,head\na,2,1\n", keys).observation_names == ["a 2"]


def test_dates_that_are_plain_numbers_get_a_warning(tmp_path, caplog):
    load(tmp_path, "date,a\n45352.25,1\n")
    assert "serial numbers" in caplog.text
