import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from deki_dist import Command, Gaussian, InputError, Output, Problem, SimulatorError
from deki_dist.notes import Notes
from tests.models.projects import built, problem_for
from tests.systems import native

pytestmark = pytest.mark.package("resfo")

NONE = ":+:+:+:+"
DAYS = [10, 30, 60]
#: Each vector's keyword, name, number, unit and values. The grid has 4 by 3 by 2 cells.
VECTORS = [
    ("FOPR", NONE, 0, "SM3/DAY", [100, 50, 20]),
    ("FOPT", NONE, 0, "SM3", [1000, 2000, 2600]),
    ("WBHP", "PROD", 0, "BARSA", [200, 180, 150]),
    ("WBHP", "LATE", 0, "BARSA", [0, 160, 130]),
    ("WWCT", "PROD", 0, "", [0, 0.25, 0.5]),
]


def summary(folder, vectors=VECTORS, days=DAYS, *, formatted=False, unified=True, unit="DAYS", **records):
    """Writes the files of CASE. `records` replace those of the specification, and None leaves one out."""
    import resfo

    keywords, names, numbers, units, values = zip(("TIME", NONE, 0, unit, days), *vectors, strict=True)
    longest = max(map(len, names))
    spec = {
        "RESTART": [""] * 9,
        "DIMENS": [len(keywords), 4, 3, 2, 0, 0],
        "KEYWORDS": keywords,
        "NAMES" if longest > 8 else "WGNAMES": [name.ljust(longest) for name in names],
        "NUMS": numbers,
        "UNITS": units,
        "STARTDAT": [1, 3, 2021, 0, 0, 0],
    } | records

    def typed(words):
        is_text = isinstance(words[0], str)
        return np.array([word.ljust(8) for word in words], "S") if is_text else np.array(words, np.int32)

    def put(ending, contents):
        kind = resfo.Format.FORMATTED if formatted else resfo.Format.UNFORMATTED
        resfo.write(folder / f"CASE.{ending}", [(key.ljust(8), array) for key, array in contents], kind)

    folder.mkdir(exist_ok=True)
    put("F" * formatted + "SMSPEC", [(key, typed(words)) for key, words in spec.items() if words])
    steps = [
        [("SEQHDR", typed([step])), ("MINISTEP", typed([step])), ("PARAMS", row)]
        for step, row in enumerate(np.array(values, np.float32).T, 1)
    ]
    if unified:
        put("F" * formatted + "UNSMRY", [record for step in steps for record in step])
    else:
        for number, step in enumerate(steps, 1):
            put(f"{'A' if formatted else 'S'}{number:04}", step)
    return folder


def problem_with(folder, observed, outputs="CASE.UNSMRY", command="true", **keys):
    """`observed` gives each site's times."""
    series = {site: pd.Series(1.0, _index(times)) for site, times in observed.items()}
    return Problem(
        Command(native(command), folder=folder, outputs=outputs), series, 1, Gaussian([0], 1), **keys
    )


def _index(times):
    return pd.to_datetime(times, format="ISO8601") if isinstance(times[0], str) else np.array(times, float)


def read(folder, observed, output="CASE.UNSMRY", **keys):
    """The values, which must come with no warning."""
    problem, notes = problem_with(folder, observed, output, **keys), Notes()
    (output,) = problem.simulator.outputs
    values = problem.schedule.sample(output.read(folder / output.path), notes)
    assert not [note for note in notes.all() if note.is_doubt]
    return pytest.approx(values.tolist(), rel=1e-5)


def run(folder, command, outputs="CASE.UNSMRY", observed=None):
    with built(problem_with(folder, observed or {"FOPR": [30]}, outputs, command)) as forward:
        return forward(np.zeros(1))


@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("CASE.UNSMRY", {}),
        ("CASE.SMSPEC", {}),
        ("CASE.SMSPEC", {"unified": False}),
        ("CASE.FUNSMRY", {"formatted": True}),
        ("CASE.FSMSPEC", {"formatted": True}),
        ("CASE.FSMSPEC", {"formatted": True, "unified": False}),
    ],
)
def test_any_file_of_a_summary_names_it_and_the_run_keeps_them_all(tmp_path, name, how):
    made = summary(tmp_path / "made", **how)
    outputs = run(tmp_path, "cp made/* .", name, {"FOPR": [30], "WBHP:PROD": [20, 60]})
    assert outputs.values == pytest.approx([50, 190, 150])
    assert outputs.files.keys() == {"parameters.json", *(file.name for file in made.iterdir())}
    assert all(outputs.files[file.name] == file.read_bytes() for file in made.iterdir())


@pytest.mark.parametrize(
    ("vector", "keys"),
    [
        (("FPR", "FIELD", 0), ["FPR", "fpr", "FPR (bar)"]),
        (("WBHP", "A-1 H", 3), ["WBHP:A-1 H", "wbhp: a-1 h"]),
        (("WBHP", "A(ST)", 0), ["WBHP:A(ST)"]),
        (("WBHP", "PRODUCER_NORTH", 0), ["WBHP:PRODUCER_NORTH"]),
        (("WBHP", "PRODUCER", 0), ["WBHP:PRODUCER", "WBHP:PRODUCER_NORTH"]),
        (("GPR", "EAST", 0), ["GPR:EAST"]),
        (("BPR", NONE, 1), ["BPR:1,1,1"]),
        (("BPR", NONE, 19), ["BPR:3,2,2", "BPR:3, 2, 2", "BPR:19"]),
        (("CPR", "PROD", 24), ["CPR:PROD:4,3,2"]),
        (("RPR", NONE, 2), ["RPR:2"]),
        (("ROFT", NONE, 393217), ["ROFT:1-2"]),
        (("SPR", "PROD", 5), ["SPR:PROD:5"]),
        (("AAQP", NONE, 1), ["AAQP:1"]),
        (("WOPRL__2", "PROD", 2), ["WOPRL:PROD:2", "WOPRL__2:PROD"]),
        (("WOPRL", "PROD", 2), ["WOPRL:PROD:2"]),
    ],
)
def test_keys_are_spelt_as_in_the_field(tmp_path, vector, keys):
    summary(tmp_path, [*VECTORS, ("WBHP", NONE, 0, "BARSA", [0] * 3), (*vector, "BARSA", [1, 7, 3])])
    for key in keys:
        assert read(tmp_path, {key: [30]}) == [7]


def test_a_cut_name_is_noted_and_never_stands_for_two_wells(tmp_path):
    one, other = (("WBHP", "PRODUCER", 0, "BARSA", [value] * 3) for value in (1, 2))
    made = summary(tmp_path / "made", [one, one])
    notes = run(tmp_path, "cp made/* .", observed={"WBHP:PRODUCER_N": [30]}).notes
    assert any("its PRODUCER was taken for PRODUCER_N" in note.text for note in notes)
    with pytest.raises(SimulatorError, match="cannot tell PRODUCER_N from PRODUCER_S"):
        read(made, {"WBHP:PRODUCER_N": [30], "WBHP:PRODUCER_S": [30]})
    with pytest.raises(SimulatorError, match=r"2 different vectors .*\n.*first 8 characters"):
        read(summary(made, [one, other]), {"WBHP:PRODUCER_N": [30]})
    with pytest.raises(SimulatorError, match="no vector"):
        read(summary(made, [one, ("WBHP", "PRODUCER_S", *other[2:])]), {"WBHP:PRODUCER_N": [30]})


def test_an_absent_key_gets_a_suggestion(tmp_path):
    with pytest.raises(SimulatorError, match=r"no vector 'WBHP:PRD'\n.*SUMMARY.*Did you mean 'WBHP:PROD'"):
        read(summary(tmp_path), {"FOPR": [30], "WBHP:PRD": [30]})


def test_sites_may_have_other_names(tmp_path):
    summary(tmp_path / "a"), summary(tmp_path / "b", [("FOPR", NONE, 0, "SM3/DAY", [1, 2, 3])])
    outputs = [
        Output("x/CASE.UNSMRY", site_name="first {site}"),
        Output("y/CASE.UNSMRY", variable="FOPR", site_name="oil"),
    ]
    values = run(tmp_path, "cp a/* x; cp b/* y", outputs, {"first FOPR": [30], "oil": [30]}).values
    assert values == pytest.approx([50, 2])
    assert read(tmp_path / "a", {"oil": [30]}, Output("CASE.UNSMRY", variable="FOPR")) == [50]


@pytest.mark.parametrize("keys", [{}, {"interpolation": "step"}])
def test_a_rate_holds_backwards_and_a_total_grows_from_zero(tmp_path, keys):
    summary(tmp_path)
    days = [0, 5, 10, 10.01, 30, 45, 60]
    assert read(tmp_path, {"FOPR": days}, **keys) == [100, 100, 100, 50, 50, 20, 20]
    assert read(tmp_path, {"WWCT:PROD": days}, **keys) == [0, 0, 0, 0.25, 0.25, 0.5, 0.5]
    assert read(tmp_path, {"FOPT": days}, **keys) == [0, 500, 1000, 1000.5, 2000, 2300, 2600]


def test_rates_and_totals_agree_over_periods(tmp_path):
    summary(tmp_path)
    for site in ("FOPR", "FOPT"):
        assert read(tmp_path, {site: [0, 30]}, aggregate="total", period=30, unit="m3") == [2000, 600]
        assert read(tmp_path, {site: [0, 30]}, period=30, unit="m3/d") == [2000 / 30, 20]


def test_a_pressure_is_interpolated_but_not_from_a_shut_well_nor_to_the_start(tmp_path):
    summary(tmp_path)
    assert read(tmp_path, {"WBHP:PROD": [20], "WBHP:LATE": [10, 20, 45]}) == [190, 0, 160, 145]
    assert read(tmp_path, {"WBHP:PROD": [20]}, interpolation="step") == [200]
    with pytest.raises(SimulatorError, match="starts after its first observation"):
        read(tmp_path, {"WBHP:PROD": [0, 20]})


@pytest.mark.parametrize("formatted", [False, True])
def test_rounded_times_do_not_move_an_observation_into_the_next_step(tmp_path, formatted):
    days, rates = np.cumsum(np.random.default_rng(0).uniform(1, 300, 24)), list(range(24))
    vectors = [("FOPR", NONE, 0, "SM3/DAY", rates), ("FPR", NONE, 0, "BARSA", [5] * 24)]
    summary(tmp_path, vectors, days, formatted=formatted)
    dates = (pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D")).astype(str)
    for times in (days, days.round(2), dates):
        assert (
            read(tmp_path, {"FOPR": times, "FPR": times}, f"CASE.{'F' * formatted}UNSMRY") == rates + [5] * 24
        )


def test_times_may_be_dates_or_count_in_any_unit(tmp_path):
    summary(tmp_path, STARTDAT=[1, 3, 2021, 6, 30, 15_000_000])
    assert read(tmp_path, {"FOPT": ["2021-03-11 06:30:15"]}) == [1000]
    assert read(tmp_path, {"FOPT": [240]}, time_unit="h") == [1000]
    assert read(tmp_path, {"FOPT": ["2000-01-11"]}, Output("CASE.UNSMRY", start_date="2000-01-01")) == [1000]
    summary(tmp_path, STARTDAT=[1, 3, 2021], unit="HOURS")
    assert read(tmp_path, {"FOPT": ["2021-03-01 10:00"]}) == [1000]
    assert read(tmp_path, {"FOPT": [34]}, start_date="2021-02-28", time_unit="h") == [1000]


def test_the_steps_follow_the_calendar_through_a_change_of_the_clocks(tmp_path):
    summary(tmp_path, STARTDAT=[15, 10, 2021])
    assert read(tmp_path, {"FOPR": ["2021-11-14"]}, time_zone="Europe/Oslo") == [50]


def test_a_row_at_the_start_and_a_step_too_short_to_be_told_are_read(tmp_path):
    summary(tmp_path, [("FOPR", NONE, 0, "SM3/DAY", [0, 5, 9, 7])], [0, 1e4, 1e4 + 1e-5, 2e4])
    assert read(tmp_path, {"FOPR": [0, 1, 1e4, 1.5e4]}) == [0, 5, 5, 7]


@pytest.mark.parametrize("site", ["FOPR", "FOPT"])
def test_a_restarted_run_does_not_reach_back_to_the_start(tmp_path, site):
    with pytest.raises(SimulatorError, match="starts after its first observation"):
        read(summary(tmp_path, RESTART=["BASE"] + [""] * 8), {site: [5, 30]})


@pytest.mark.parametrize(
    ("stated", "observed", "factor"),
    [
        ("BARSA", "kPa", 100),
        ("PSIA", "bar", 0.0689476),
        ("STB/DAY", "SM3/DAY", 0.158987),
        ("MSCF/DAY", "m3/d", 28.3168),
        ("MSCF/STB", "SM3/SM3", 178.108),
        ("SM3/DAY/", "m3/d/kPa", 0.01),
    ],
)
def test_the_stated_units_are_used(tmp_path, stated, observed, factor):
    summary(tmp_path, [("FUX", NONE, 0, stated, [1, 1, 1])])
    assert read(tmp_path, {"FUX": [30]}, unit=observed) == [factor]


@pytest.mark.parametrize("ending", ["UNSMRY", "SMSPEC", "FUNSMRY", "FSMSPEC"])
def test_a_file_that_is_cut_anywhere_fails(tmp_path, ending):
    file = summary(tmp_path, VECTORS[:1], formatted=ending[0] == "F") / f"CASE.{ending}"
    problem, whole = problem_with(tmp_path, {"FOPR": [60]}, file.name), file.read_bytes()
    end = len(whole.rstrip(b" \n"))
    # The end is cut at every byte. Before it, records end on every fourth byte, or with a line.
    earlier = [at + 1 for at in range(end) if whole[at] == 10] if ending[0] == "F" else range(0, end, 4)
    for size in {0, *earlier, *range(end - 20, end)}:
        file.write_bytes(whole[:size])
        with pytest.raises(SimulatorError, match=r"is cut off|ends before|no time in common"):
            problem.schedule.sample(problem.simulator.outputs[0].read(file))


@pytest.mark.parametrize(
    ("output", "written", "absent"),
    [("UNSMRY", "UNSMRY", "CASE.SMSPEC"), ("SMSPEC", "SMSPEC", "CASE.UNSMRY or CASE.S0001")],
)
def test_a_stale_companion_is_never_read(tmp_path, output, written, absent):
    summary(tmp_path / "made"), summary(tmp_path), summary(tmp_path, unified=False)
    with pytest.raises(SimulatorError, match=f"without writing its companion {absent}\n.*earlier run"):
        run(tmp_path, f"cp made/CASE.{written} .", f"CASE.{output}")


def test_stale_steps_do_not_lengthen_a_run_nor_count_as_the_model(tmp_path):
    summary(tmp_path / "made", unified=False)
    before = Command("true", folder=tmp_path, outputs="CASE.SMSPEC").fingerprint()
    summary(tmp_path, unified=False)
    assert Command("true", folder=tmp_path, outputs="CASE.SMSPEC").fingerprint() == before
    with pytest.raises(SimulatorError, match="ends before its last observation"):
        run(tmp_path, "cp made/* .; rm CASE.S0003", "CASE.SMSPEC", {"FOPR": [10, 60]})


@pytest.mark.parametrize(
    ("command", "output", "cause"),
    [
        ("cp whole/* .; cp other/*.SMSPEC .", "UNSMRY", "does not belong to its specification"),
        ("cp whole/* .; cat whole/*.UNSMRY >> CASE.UNSMRY", "UNSMRY", "out of order"),
        ("cp parts/* .; rm CASE.S0002", "SMSPEC", "missing between CASE.S0001 and CASE.S0003"),
        ("cp parts/* .; cp whole/*.UNSMRY .", "SMSPEC", "both CASE.UNSMRY and CASE.S0001"),
        ("cp parts/* .", "UNSMRY", "without writing CASE.UNSMRY\n.*UNIFOUT"),
    ],
)
def test_files_that_do_not_make_one_summary_fail(tmp_path, command, output, cause):
    summary(tmp_path / "whole"), summary(tmp_path / "other", VECTORS[:2])
    summary(tmp_path / "parts", unified=False)
    with pytest.raises(SimulatorError, match=cause):
        run(tmp_path, command, f"CASE.{output}")


def test_what_cannot_apply_to_a_summary_is_refused_before_any_run(tmp_path):
    for keys in ({"column": 2}, {"aggregate": "mean"}, {"time": False}, {"site_name": "oil"}):
        with pytest.raises(InputError, match=r"takes no|say which"):
            Output("CASE.UNSMRY", **keys)
    with pytest.raises(InputError, match="observations have no times"):
        problem_for(tmp_path, "true", outputs=["CASE.UNSMRY"])


def test_a_missing_resfo_is_said_before_any_run_unless_a_reader_does_without_it(tmp_path, monkeypatch):
    problem = problem_with(tmp_path, {"FOPR": [30]})
    monkeypatch.setitem(sys.modules, "resfo", None)
    with pytest.raises(InputError, match="pip install resfo"):
        problem_with(tmp_path, {"FOPR": [30]})
    with pytest.raises(SimulatorError, match="pip install resfo"):
        problem.simulator.build()
    own = Output("CASE.UNSMRY", reader=lambda _: {"FOPR": ([0, 60], [0, 2])})
    assert run(tmp_path, "touch CASE.UNSMRY", own).values == pytest.approx([1])


def test_resfo_is_imported_only_to_read_a_summary(tmp_path):
    simulator = pickle.dumps(problem_with(tmp_path, {"FOPR": [30]}).simulator)
    code = "import pickle, sys; pickle.load(sys.stdin.buffer); assert 'resfo' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], input=simulator, check=True)
