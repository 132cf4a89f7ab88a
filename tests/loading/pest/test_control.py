import logging
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deki_dist import InputError, SimulatorError
from deki_dist.loading.pest import load_pest
from tests.loading.pest.projects import (
    COMMAND,
    ROWS,
    edit,
    run_once,
    start_of,
    write_model,
    write_project,
    written,
)

PARAMETERS = """\
Name,Transform,Value,Lower_Bound,Upper_Bound,scale,partied,standard_deviation,remark
A,none,5,0,10,,,0.5,"one, two"
b,log,2,0.1,10,1,,,
c,tied,1.5,,,2,a,,
"""


def write_version_2(folder, parameters=PARAMETERS, entry="parameters.csv"):
    write_model(folder)
    (folder / "parameters.csv").write_bytes(
        parameters if isinstance(parameters, bytes) else parameters.encode()
    )
    (folder / "early.txt").write_text("obsnme obsval weight obgnme less_than\nh0\t3.5  2 heads -999\n")
    rows = "".join(f"h{i},1,0,g_late\n" for i in range(1, 12))
    (folder / "late.csv").write_text(f"name,value,weight,group\n{rows}")
    (folder / "pi.csv").write_text("pilbl,equation,weight,obgnme\npi,2 * log(b) - 1 * a = 1,3,pi\n")
    (folder / "in.csv").write_text("pest_file,model_file\n.\\model.tpl,.\\model.in\n")
    (folder / "model.pst").write_text(
        "pcf version=2\n* control data keyword  # no counts\nnoptmax 0\nPar_Sigma_Range 8\nlambdas 1, 10\n"
        f"* parameter data external\n{entry}\n"
        "* observation data external\nearly.txt sep w missing_values -999\nLATE.CSV sep=,\n"
        f"* model command line\n{COMMAND}\n* model input external\nin.csv\n* model output\nmodel.ins model.out\n"
        "* prior information external\npi.csv\n"
    )
    return folder / "model.pst"


def test_version_2_takes_aliases_separators_and_several_tables(tmp_path):
    problem = load_pest(write_version_2(tmp_path))
    assert list(problem.prior.names) == ["a", "b", "c"]
    assert problem.prior.to_user(np.ones(2)) == pytest.approx([5.5, 2 * 10 ** (2 / 8), 1.65])
    assert written(problem)[0].split() == ["5.0", "2.0", "3.0"]
    assert problem.fitted.tolist() == [True] + [False] * 11 + [True]
    assert problem.residuals(run_once(problem)) == pytest.approx([2 * (8 - 3.5), 3 * (2 * np.log10(2) - 6)])


@pytest.mark.parametrize(
    "saved",
    [
        PARAMETERS.encode("utf-16"),
        "Parameters of site 3\n\n" + PARAMETERS.replace("\n", "\r\n,,,,,,,,\r\n"),
        PARAMETERS.replace(",", ";").replace(".", ","),
        PARAMETERS.replace(",", "\t"),
    ],
)
def test_a_table_from_a_spreadsheet_gives_the_same_problem(tmp_path, saved):
    clean = load_pest(write_version_2(tmp_path)).fingerprint()
    assert load_pest(write_version_2(tmp_path, saved)).fingerprint() == clean


@pytest.mark.parametrize(
    ("parameters", "entry", "message"),
    [
        (PARAMETERS.replace("Value", "Valeu"), "parameters.csv", "no column parval1"),
        (PARAMETERS.replace("remark", "parval1"), "parameters.csv", "two columns stand for parval1"),
        (PARAMETERS.replace("0.1,10", "0,1,10"), "parameters.csv", "line 3 has 10 cells under 9"),
        (PARAMETERS.replace("log,2", "log,"), "parameters.csv", "line 3: PARVAL1 must be a finite number"),
        (PARAMETERS.replace("0.5", "-1"), "parameters.csv", "'a' needs a standard_deviation above zero"),
        (PARAMETERS, "parameters.csv skip 2", "at most 'sep X'"),
        (PARAMETERS, "other.csv", "'other.csv' is missing"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, parameters, entry, message):
    with pytest.raises(InputError, match=message):
        load_pest(write_version_2(tmp_path, parameters, entry))


def test_limits_in_columns_are_refused_rather_than_fitted_as_equalities(tmp_path):
    path = write_version_2(tmp_path)
    edit(tmp_path / "early.txt", "-999", "4")
    with pytest.raises(InputError, match="'h0' has a value under less_than"):
        load_pest(path)


def test_comments_and_surplus_words_change_nothing(tmp_path):
    path = write_project(tmp_path)
    clean = load_pest(path).fingerprint()
    edit(path, "pcf\n", "# site 3\nPCF\n\n++# a remark\n")
    edit(path, "* parameter data\n", "*  Parameter  Data # in m\n  # name ...\n")
    edit(path, ROWS["a"], "NONE\trelative 5.0D0 0 1.D+1 g 1 0 # no DERCOM")
    edit(path, " heads\n", " heads well#3\n")
    assert load_pest(path).fingerprint() == clean


def test_the_default_prior_spans_the_bounds_with_four_standard_deviations(tmp_path):
    prior = load_pest(write_project(tmp_path)).prior
    assert prior.to_user(np.zeros(3)).tolist() == [5, 2, 1]
    assert prior.to_user(np.ones(3)) == pytest.approx([7.5, 2 * 10**0.5, 2])
    narrower = load_pest(write_project(tmp_path, tail="++ par_sigma_range(10)")).prior
    assert narrower.to_user(np.ones(3)) == pytest.approx([6, 2 * 10**0.2, 1.4])


def test_a_log_parameter_with_a_negative_offset_keeps_its_prior_width(tmp_path):
    problem = load_pest(write_project(tmp_path, b="log factor 11 1 100 g 2 -30 1"))
    moved = problem.prior.to_user(np.array([0, -1.0, 0]))
    assert np.log10(11 / moved[1]) == pytest.approx(0.5)
    assert float(written(problem, moved)[0].split()[1]) == 2 * moved[1] - 30


def test_a_tied_parameter_keeps_its_ratio_and_ignores_its_own_bounds(tmp_path):
    problem = load_pest(write_project(tmp_path, c="tied factor -0.7 0 0.1 g 10 1 1", ties="C B"))
    assert start_of(problem).tolist() == [5, 2, -0.7]
    moved = problem.prior.to_user(np.array([[0, 1.0], [0, -9]]))
    assert moved[:, 2] == pytest.approx(-0.35 * moved[:, 1])
    assert float(written(problem, moved[1])[0].split()[2]) == pytest.approx(10 * -0.035 + 1)


def test_a_narrow_field_never_rounds_a_value_across_its_bound(tmp_path):
    problem = load_pest(write_project(tmp_path, width=6, a="none factor 1.23456 0 1.23456 g -1 0 1"))
    assert written(problem)[0].split()[0] == "-1.234"


@pytest.mark.parametrize(
    ("option", "text"), [("tpl_force_decimal(true)", "   0.00000002"), ("fill_tpl_zeros(1)", "0000002.0e-08")]
)
def test_options_for_writing_numbers(tmp_path, option, text):
    path = write_project(tmp_path, width=13, a="none factor 2e-8 0 1 g 1 0", tail=f"++{option}")
    line = written(load_pest(path))[0].split("\n")[0]
    assert float(line) == 2e-8
    assert ("e" in line, line.startswith("000")) == ("e" in text, text.startswith("000"))


@pytest.mark.parametrize(
    ("group", "side"),
    [
        ("l_x", -1),
        ("LESS_THAN", -1),
        ("lessthan", -1),
        ("g_x", 1),
        ("greater_x", 1),
        ("level", 0),
        ("gauge", 0),
    ],
)
def test_inequality_groups_count_only_when_violated(tmp_path, group, side):
    problem = load_pest(edit(write_project(tmp_path, weight=2), " heads\n", f" {group}\n"))
    assert problem.residuals(problem.observations + 1)[0] == pytest.approx(0 if side > 0 else 2)
    assert problem.residuals(problem.observations - 1)[0] == pytest.approx(0 if side < 0 else -2)


def test_prior_information_follows_the_observations(tmp_path):
    tail = """* prior information
        sum 1.0 * A + -2.0 * c - 1.5d0 * LOG(b) = 2.5 4 pi
        long -1.0e+0
        & * log(b)
        & =0.25 0 pi"""
    problem = load_pest(write_project(tmp_path, tail=tail))
    assert list(problem.observation_names[12:]) == ["sum", "long"]
    assert run_once(problem)[12:] == pytest.approx([3 - 1.5 * np.log10(2), -np.log10(2)])
    assert problem.observations[12:].tolist() == [2.5, 0.25]
    assert (problem.noise_sd[12], problem.fitted[13]) == (0.25, False)


def test_ignored_options_are_listed_once(tmp_path, caplog):
    tail = "* lsqr\n1\n++ies_subset_size(5) lambdas(0.1, 1)\n++ IES_SUBSET_SIZE(9) tie_by_group(false) #obscov(x)"
    with caplog.at_level(logging.INFO, "deki_dist"):
        load_pest(write_project(tmp_path, tail=tail))
    (message,) = caplog.messages
    assert [message.count(word) for word in ("NOPTMAX", "ies_subset_size", "lambdas", "* lsqr")] == [1] * 4


def test_wrong_counts_are_reported_and_the_lists_used(tmp_path, caplog):
    path = edit(edit(write_project(tmp_path), "3 12 1 0 1", "3 11 1 0 1"), "1 1 single", "2 1 single")
    assert run_once(load_pest(path)).size == 12
    assert "NOBS is 11, but 12 are listed" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pcf", "ptf ~", "line 1: a control file begins with 'pcf'"),
        ("estimation", "prediction", "PESTMODE 'prediction' is not supported"),
        ("estimation", "pareto", "PESTMODE 'pareto'"),
        ("3 12 1 0 1", "3 12 1 -2 1", "negative NPRIOR"),
        ("3 12 1 0 1", "3 12 1 0 1 nparsec=2", "NPARSEC is not supported"),
        ("* observation data", "* observaton data", "Did you mean 'observation data'"),
        ("\nheads\n", "\nheads 2.5 heads.cov\n", "'heads.cov' is missing"),
        ("a none relative 5", "a none relative 50", "line 14: 'a' starts outside its bounds"),
        ("a none relative 5 0 10", "a none relative 5 10 0", "lower bound above its upper"),
        ("a none relative 5 0 10", "a none relative 5 5 5", "equal bounds"),
        ("a none relative 5", "a none relative 5,5", "PARVAL1 must be a finite number, not '5,5'"),
        ("a none relative 5", "a none 5", "PARLBND|PARUBND"),
        ("a none", "a log", "lower bound must be above zero"),
        ("a none", "a sqrt", "must be none, log, fixed or tied"),
        ("a none", "B none", "'b' already stands at"),
        ("c none", "c tied", "has no parent"),
        ("* observation groups", "c a\n* observation groups", "not marked as tied"),
        (
            "* observation groups",
            "d none factor 1 0 2 g 1 0\n* observation groups",
            "'d' stands in no template",
        ),
        ("h3 ", "h33 ", "model.ins, line 6: 'h3' is not an observation. Did you mean 'h33'"),
        ("* model command", "late 1 1 heads\n* model command", "'late' is read by no instruction file"),
        ("3.5 1000.0", "3.5 -1", "'h0' has a negative weight"),
        ("1000.0 heads", "0 heads", "every weight is zero"),
        ("model.tpl model.in", "model.tpl " + "../" * 40 + "in", "reaches the top of the file system"),
        ("model.ins model.out", "model.ins C:\\work\\model.out", "not a relative path"),
        ("model.tpl model.in", "gone.tpl model.in", "'gone.tpl' is missing"),
        (COMMAND, "", "has no command"),
    ],
)
def test_what_would_change_the_problem_is_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(InputError, match="|".join(map(re.escape, message.split("|")))):
        load_pest(edit(write_project(tmp_path), old, new))


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        *((f"++{key}(x)", "'x' is missing") for key in ["obscov", "ies_par_en"]),
        ("++opt_obj_func(x)", "opt_obj_func is not supported"),
        ("++tie_by_group(True)", "tie_by_group is not supported"),
        ("++par_sigma_rang(6)", "Did you mean 'par_sigma_range'"),
        ("++par_sigma_range(0)", "above zero"),
        ("++parcov prior.cov", "expected an option"),
        ("* prior information\npi a = 1 1 pi", "expected an equation"),
        ("* prior information\npi 1 * a 1 * b = 1 1 pi", "expected an equation"),
        ("* prior information\npi 1 * z = 1 1 pi", "'z' is not a parameter"),
        ("* prior information\npi 1 * log(c) = 1 1 pi", "needs a lower bound above zero"),
        ("* prior information\nh1 1 * a = 1 1 pi", "also the name of an observation"),
        ("* model output\nmodel.ins other.out", "already read in model.ins"),
    ],
)
def test_unsupported_additions_are_refused_by_name(tmp_path, tail, message):
    with pytest.raises(InputError, match=message):
        load_pest(write_project(tmp_path, tail=tail))


def test_commands_run_in_order_unless_dercom_chooses_among_them(tmp_path):
    path = edit(write_project(tmp_path), COMMAND, f"echo 1 0 2 > model.in\n{COMMAND}")
    assert run_once(load_pest(path)).tolist() == [3] * 12
    with pytest.raises(InputError, match="DERCOM"):
        load_pest(edit(path, ROWS["b"], ROWS["b"][:-1] + "2"))


@pytest.mark.posix
def test_a_windows_project_runs_and_never_reads_an_old_output(tmp_path):
    path = write_project(tmp_path)
    expected = run_once(load_pest(path))
    (tmp_path / "Pest Files").mkdir()
    for name in ("model.tpl", "model.ins", "model.py"):
        (tmp_path / "Pest Files" / name).write_bytes((tmp_path / name).read_bytes().replace(b"\n", b"\r\n"))
        (tmp_path / name).unlink()
    (tmp_path / "prepare").write_text("#!/bin/sh\n")
    (tmp_path / "prepare").chmod(0o755)
    (tmp_path / "model.in").write_text("0 0 0")
    edit(path, "model.tpl model.in", '"PEST FILES\\Model.TPL" .\\MODEL.IN')
    edit(path, "model.ins model.out", "'pest files\\model.ins' MODEL.OUT")
    edit(path, COMMAND, "PREPARE.EXE > nul\n" + COMMAND.replace("model.py", '"pest files\\MODEL.py"'))
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n") + b"\x1a")
    assert run_once(load_pest(path)).tolist() == expected.tolist()

    (tmp_path / "model.out").write_text("head\n" + "0 0\n" * 12)
    (tmp_path / "Pest Files" / "model.py").write_text("")
    with pytest.raises(SimulatorError, match=r"without writing model\.out"):
        run_once(load_pest(path))


def test_tuning_options_leave_the_fingerprints_alone_and_a_scale_does_not(tmp_path):
    def fingerprint(**changes):
        problem = load_pest(write_project(tmp_path, **changes))
        return problem.fingerprint() | problem.simulator.fingerprint()

    assert fingerprint(tail="++ies_num_reals(5)") == fingerprint()
    assert fingerprint(a="none relative 5 0 10 g 2 0 1") != fingerprint()


ODD_WORDS = ["", "\n", "\0", "\x1a", "9" * 30, "x" * 300, '"', "''"]
ODD_WORDS += "0 -1 1e308 -1e308 1e-320 nan * # & = ++ a log tied fixed .. / , ²".split()  # noqa: SIM905
junk = st.sampled_from(ODD_WORDS) | st.text(max_size=4)


@settings(derandomize=True, max_examples=250, deadline=None, database=None)
@given(
    st.data(), st.sampled_from(["classic", "model.pst", "parameters.csv", "pi.csv", "in.csv", "early.txt"])
)
def test_any_damage_ends_in_a_problem_or_a_clear_error(tmp_path_factory, data, damaged):
    folder = tmp_path_factory.getbasetemp() / "damaged"
    folder.mkdir(exist_ok=True)
    tail = "* prior information\npi 1 * log(b) + 2 * a = 1 1 pi\n++ par_sigma_range( 5 )"
    path = write_project(folder, tail=tail) if damaged == "classic" else write_version_2(folder)
    file = path if damaged == "classic" else folder / damaged
    words = re.split(r"([\s,]+)", file.read_text())
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.sampled_from(range(len(words))))] = data.draw(junk)
    file.write_text("".join(words), "utf-8")
    try:
        problem = load_pest(path)
    except InputError as error:
        assert str(folder) in str(error) or "command" in str(error)
    else:
        lower, upper = problem.prior.bounds()
        assert np.all((lower <= start_of(problem)) & (start_of(problem) <= upper))
