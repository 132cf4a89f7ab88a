import io
import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from deki_dist import InputError, SimulatorError
from deki_dist.models.readers.output_file import Output
from tests.models.projects import built, problem_for, run_once, write

quick = settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None)


def read(folder, content, file="out.txt", *, observed="abc", fitted=None, **options):
    write(folder, {"given": content})
    outputs = [Output(file, **options)]
    return run_once(
        folder, f"cp given {file}", outputs=outputs, names=observed, fitted=fitted
    ).values.tolist()


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content", ["1.5D+03 0.25-104 1+100\n", "a 1.5D+03\nb 0.25-104\nc 1+100\n", "1.5d3,.25E-104,1.Q100"]
)
def test_fortran_numbers(tmp_path, content):
    assert read(tmp_path, content) == [1500, 0.25e-104, 1e100]


@pytest.mark.parametrize(
    "content",
    [
        '{"c": 3, "extra": "text", "a": 1.5, "b": -2e0}',
        "[1.5, -2, 3]",
        "[[1.5], [-2], [3]]",
        '[{"name": "c", "value": 3}, {"name": "a", "value": 1.5}, {"name": "b", "value": -2}]',
        "c 3\nb -2\na 1.5",
        "name,value\nc,3\nother,***\nb,-2\na,1.5\n",
        '"Name";"Value"\r\n"c";3\r\n"b";-2,0\r\n"a";1,5\r\n',
        "Solver 2.1 converged in 3 steps\n a = 1.5\n b: -2\n c\t3\nDone\n",
        "value,unit,name\n3,m,c\n-2,m,b\n1.5,m,a\n",
        "c,b,a\n3,-2,1.5\n",
        "time c b a\n10 3 -2 1.5\n",
        "# results\n1.5\n\n-2\n3\n",
        "value\n1.5\n-2\n3\n",
        "1.5, -2, 3,\n",
        "1,5;-2;3\n",
        "1.5\t-2 3\r",
        "a 1.5\nb -2\nc 3\n".encode("utf-16"),
        "\ufeff1.5 -2 3",
        npy(np.array([1.5, -2, 3], dtype="f4")),
    ],
)
def test_layouts_are_told_apart(tmp_path, content):
    assert read(tmp_path, content) == [1.5, -2, 3]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("t h\n0 1.5\n1 -2\n2 3\n", {"column": 2}),
        ("t h\ns m\n0 1.5\n1 -2\n2 3\nNormal end, 3 steps\nelapsed 0.5\n", {"column": "h"}),
        ("# h is the head\n# t h\n0 1.5\n1 -2\n2 3\n", {"column": "h"}),
        ("t (s)  T (C)\n0 1.5\n1 -2\n2 3\n", {"column": "T"}),
        ("t (s)  T (C)\n0 1.5\n1 -2\n2 3\n", {"column": "T (C)"}),
        ("a 1.5\nb -2\nc 3\n", {"column": 2}),
        ("1.5\n-2\n3\nFlows\n4\n", {"before": "Flows"}),
        ("A title\nt,Head,q\n0,1.5,9\n1,-2,9\n2,3,***\n", {"column": "head"}),
        ("t  h\n---  ---\n0 1.5\n1 -2\n2 3\n", {"column": "h"}),
        ("well;x;h\nc;0;3\nz;0;7\na;0;1,5\nb;0;-2\n", {"column": "h", "names": "well"}),
        ("0 c 3\n0 a 1.5\n0 b -2\n", {"column": 3, "names": 2}),
        ("3 rows\n1.5 -2 3\n", {"skip": 1}),
        ("RESULT\na 9\nb 9\nc 9\nRESULT\na 1.5\nb -2\nc 3\n", {"after": "RESULT"}),
        (npy([[0, 1.5], [1, -2], [2, 3]]), {"column": 2}),
        ("3|-2|1.5", {"reader": lambda path: dict(zip("cba", path.read_text().split("|"), strict=True))}),
    ],
)
def test_chosen_parts_of_a_file(tmp_path, content, options):
    assert read(tmp_path, content, **options) == [1.5, -2, 3]


@pytest.mark.parametrize(
    ("content", "options", "line"),
    [
        ("1.0\n********\n3.0\n", {}, 2),
        ("********\n2.0\n3.0\n4.0\n", {}, 1),
        ("1.0\n2.0\nNaN\n", {}, 3),
        ("1.0\n-Infinity\n3.0\n", {}, 2),
        ("1.0\n1e999\n3.0\n", {}, 2),
        ("1.0\n12.50.75\n", {}, 2),
        ("1.0\n12.50-3.75\n3.0\n", {}, 2),
        ("1.0\n1_0\n3.0\n", {}, 2),
        ("1.0,,3.0,4.0\n", {}, 1),
        ("1.0\t\t3.0\t4.0\n", {}, 1),
        ("1.0\nerror\n2.0\n3.0\n", {}, 2),
        ("1.0\n2.0\n", {}, 2),
        ("1\n2\n3\n4\n", {}, 4),
        ("", {}, 1),
        ("1.0\n2.0\n3.1e", {}, 3),
        ("1.0\n2.0\n3.1\0\0\0", {}, 3),
        ("1.500E+03\n2.250E+03\n3.125E+0", {}, 3),
        ("1.500E+03\n2.250E+03\n3.12", {}, 3),
        ("a 1.5000\nb 2.2500\nc 3.1", {}, 3),
        ("a 1\nb ********\nc 3\n", {}, 2),
        ("a 1\nb\nc 3\n", {}, 2),
        ("a 1\nb 2 0.1\nc 3\n", {}, 2),
        ("a,1\nb,2,5\nc,3\n", {}, 2),
        ("a 1\nc 3\n", {}, 2),
        ("a 1\nb 2\na 4\nc 3\n", {}, 3),
        ("a 1\nb 2\nc 3\na 4\n", {}, 4),
        ("a,b,c\n1,2\n", {}, 2),
        ('{"a": 1,\n "b": NaN,\n "c": 3}', {}, 2),
        ('{"a": 1,\n "b": 2,\n "c": null}', {}, 3),
        ('{"a": 1,\n "b": true,\n "c": 3}', {}, 2),
        ('{"a": 1,\n "b": 2,\n "a": 5, "c": 3}', {}, 3),
        ('{"a": 1,\n "b": 2,\n "c": 3', {}, 3),
        ("0 1.0 5\n12.0 5\n2 3.0 5\n", {"column": 2}, 2),
        ("0 ***** 5\n1 2.0 5\n2 3.0 5\n3 4.0 5\n", {"column": 2}, 1),
        ("t,h\n0,1\n1,\n2,3\n", {"column": "h"}, 3),
        ("t h\n0 1\n1 2\nelapsed 0.5\n", {"column": "h"}, 4),
        ("t h\n0 1\n1 2\n2 3\nPass two\n0 4\n", {"column": "h"}, 5),
        ("c 3\nb 2\na 1\n", {"column": 2}, 1),
        ("0 1,5\n1 2,5\n2 3,5\n", {"column": 2}, 1),
    ],
)
def test_a_damaged_output_fails_by_file_and_line(tmp_path, content, options, line):
    with pytest.raises(SimulatorError, match=rf"^out\.txt, line {line}: "):
        read(tmp_path, content, **options)


@pytest.mark.parametrize(
    "content",
    [
        npy([1.0, 2.0, 3.0])[:-4],
        npy([1.0, 2.0]),
        npy([1.0, np.nan, 3.0]),
        npy([1j, 2, 3]),
        npy([{}, {}, {}]),
        b"",
    ],
)
def test_a_damaged_array_fails_by_file(tmp_path, content):
    with pytest.raises(SimulatorError, match=r"^out\.npy: "):
        read(tmp_path, content, "out.npy")


def test_a_file_that_lacks_its_usual_line_end_is_cut_off(tmp_path):
    given = write(tmp_path, {"given": "1 2 314\n"}) / "given"
    with built(problem_for(tmp_path, f"cp {given} out.txt")) as forward:
        assert forward(np.zeros(2)).values[2] == 314
        given.write_text("1 2 31")
        with pytest.raises(SimulatorError, match="line 1: it is cut off"):
            forward(np.zeros(2))


@pytest.mark.parametrize("content", ["1 NaN 3\n", "1 ***** 3\n", "a 1\nc 3\n", '{"a": 1, "b": null, "c": 3}'])
def test_an_output_that_is_not_fitted_keeps_its_place_and_may_be_anything(tmp_path, content):
    assert read(tmp_path, content, fitted=[True, False, True])[::2] == [1, 3]


@pytest.mark.parametrize(
    ("names", "content"),
    [
        (["a; rm x", "=1+1", "débit à 2"], "débit à 2 3\n=1+1 2\na; rm x 1\n"),
        (["a; rm x", "=1+1", 'q,"1"'], '"a; rm x",1\n=1+1,2\n"q,""1""",3\n'),
        (["well", "well 1", "well 1 2"], "well 1 2 3\nwell 1 2\nwell 1\n"),
        (["10", "20", "#3"], "20 2\n10 1\n#3 3\n"),
        (["10", "20", "30"], "time,value\n30,3\n20,2\n10,1\n"),
        (
            ["2020-01-01", "2020-01-02", "2020-01-03"],
            "2019-12-31,0\n2020-01-01,1\n2020-01-02,2\n2020-01-03,3",
        ),
        (["1", "2", "3"], "1 2 3\n"),
        (["1", "2", "3"], "1\n2\n3\n"),
        (["h[0]", "h[1]", "flow.out"], '{"h": [1, 2], "flow": {"out": 3}}'),
    ],
)
def test_awkward_names_match(tmp_path, names, content):
    assert read(tmp_path, content, observed=names) == [1, 2, 3]


def test_a_cut_table_whose_names_are_numbers_does_not_pass_for_bare_numbers(tmp_path):
    with pytest.raises(SimulatorError, match="without a value for '3'"):
        read(tmp_path, "1 0.5\n2 0.7\n3", observed="12345")


def test_standard_output_can_be_an_output(tmp_path):
    outputs = run_once(
        tmp_path, "echo starting; echo b 2; echo a 1; echo c 3; echo 9 >&2", outputs=["stdout"]
    )
    assert outputs.values.tolist() == [1, 2, 3]


def test_several_files_are_joined_by_name_or_in_order(tmp_path):
    for command in ("echo 1 2 > p; echo 3 > sub/q", "echo c 3 > p; echo b 2 > sub/q; echo a 1 >> sub/q"):
        assert run_once(tmp_path, command, outputs=["p", "sub/q"]).values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("echo 1 > p; echo 3 > q", "p, q: there are 1 \\+ 1 values"),
        ("echo a 1 > p; echo 2 3 > q", "p has names but q has none"),
        ("echo a 1 > p; echo a 2 > q", "q gives 'a', which an earlier"),
        ("echo a 1 > p; echo b 2 > q", "no value for 'c'"),
    ],
)
def test_several_files_must_agree(tmp_path, command, message):
    with pytest.raises(SimulatorError, match=message):
        run_once(tmp_path, command, outputs=["p", "q"])


@pytest.mark.posix
def test_values_cannot_move_between_files(tmp_path):
    flag = tmp_path / "flag"
    command = f"if [ -e {flag} ]; then echo 1 > p; echo 2 3 > q; else echo 1 2 > p; echo 3 > q; fi"
    with built(problem_for(tmp_path, command, outputs=["p", "q"])) as forward:
        forward(np.zeros(2))
        flag.touch()
        with pytest.raises(SimulatorError, match=r"hold \[1, 2\] values, but before \[2, 1\]"):
            forward(np.zeros(2))


@pytest.mark.parametrize(
    "arguments", [{"file": "../x"}, {"file": "/x"}, {"file": "x", "column": 0}, {"file": "x", "names": 1}]
)
def test_impossible_outputs_are_refused(arguments):
    with pytest.raises(InputError):
        Output(**arguments)


@quick
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3),
    st.sampled_from([" ", "\n", ",", "\t", ", ", "\r\n", "json", "named"]),
    st.sampled_from([repr, "{:.17g}".format, "{:.16E}".format]),
)
def test_any_printed_doubles_read_back_exactly(tmp_path, values, layout, spell):
    named = dict(zip("abc", values, strict=True))
    texts = {"json": json.dumps(named), "named": "\n".join(f"{k} {spell(v)}" for k, v in named.items())}
    (tmp_path / "out.txt").write_bytes(texts.get(layout, layout.join(map(spell, values))).encode())
    result = problem_for(tmp_path, "true").simulator.outputs[0].read(tmp_path / "out.txt")
    assert result == named if isinstance(result, dict) else result.tolist() == values


@settings(quick, max_examples=400)
@given(st.text('abc123.,;=e-* \t\n"{}[]:#', max_size=30), st.sampled_from([None, 2, "a"]))
def test_any_text_gives_all_values_or_a_clear_failure(tmp_path, text, column):
    (tmp_path / "out.txt").write_text(text)
    output = problem_for(tmp_path, "true", outputs=[Output("out.txt", column=column)]).simulator.outputs[0]
    try:
        assert len(output.read(tmp_path / "out.txt")) == 3
    except SimulatorError as error:
        assert str(error).startswith("out.txt")


def test_a_time_names_its_row_however_it_is_printed(tmp_path):
    assert read(tmp_path, "60.0 2\n0.000 1\n", observed=["0", "60"], column=2, names=1) == [1, 2]
