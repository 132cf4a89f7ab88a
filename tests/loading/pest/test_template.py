import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deki_dist import Gaussian, InputError, Problem, SimulatorError
from deki_dist.loading.pest import is_template, template_file

seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)


def bound(folder, content, names=("a", "b")):
    (folder / "in.tpl").write_bytes(content if isinstance(content, bytes) else content.encode())
    problem = Problem(sum, [0], 1, Gaussian(np.ones(len(names)), 1, names=names))
    return template_file(folder / "in.tpl", "in.dat").for_problem(problem)


def test_fields_may_touch_and_repeat_and_ignore_case(tmp_path):
    file = bound(tmp_path, "PTF $\nx=$ A  $$b   $ ~ $  a $\n\nend", names=("a", "B"))
    assert file.render(np.array([1.5, -2.0])) == f"x=   1.5  -2.0 ~    1.5{2 * os.linesep}end".encode()


def test_the_narrowest_field_decides_a_parameters_digits(tmp_path):
    file = bound(tmp_path, "jtf #\n#a           # #a   #\n")
    assert file.render(np.array([np.pi, 0])).split() == [b"3.1416", b"3.1416"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_other_text_keeps_its_code_page_and_gets_the_systems_line_ends(tmp_path, encoding):
    file = bound(tmp_path, "ptf ~\r\n°C ~é   ~\r\n".encode(encoding), names=["É"])
    assert is_template(tmp_path / "in.tpl")
    text = file.render(np.array([2.0])).decode("cp1252" if encoding == "cp1252" else "utf-8")
    assert text == f"°C {'2.0':>{len(text.rstrip()) - 3}}{os.linesep}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ptf\n~a~", "line 1: expected 'ptf'"),
        ("ptf x\nxax", "no letter or digit"),
        ("ptf ~\n\n~a \n~b~ ~", "line 3: a field opens"),
        ("ptf ~\n~a~ ~b", "line 2: a field opens"),
        ("ptf ~\n~  ~", "field is empty"),
        ("ptf ~\n~a~\n~ aa ~", "line 3: 'aa' is not a parameter. Did you mean 'a'"),
    ],
)
def test_a_faulty_template_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        bound(tmp_path, text)


def test_names_that_differ_only_in_case_are_ambiguous(tmp_path):
    with pytest.raises(InputError, match="letter case"):
        bound(tmp_path, "ptf ~\n~k ~", names=("k", "K"))


def test_a_value_too_large_for_its_field_fails_the_run(tmp_path):
    with pytest.raises(SimulatorError, match=r"in\.tpl, line 3: the narrowest field of 'b'"):
        bound(tmp_path, "ptf ~\n~a~\n~b~").render(np.array([1.0, 1234.0]))


@seeded
@given(
    st.lists(
        st.tuples(st.text("xy ,\n", max_size=4), st.integers(8, 30), st.floats(-1e9, 1e9)),
        min_size=1,
        max_size=6,
    )
)
def test_a_filled_template_keeps_its_width_and_reads_back_within_its_precision(tmp_path_factory, fields):
    names = [f"p{i}" for i in range(len(fields))]
    body = "".join(
        f"{text}~{name:^{width - 2}}~" for name, (text, width, _) in zip(names, fields, strict=True)
    )
    file = bound(tmp_path_factory.getbasetemp(), f"ptf ~\n{body}", names)
    filled = file.render(np.array([value for *_, value in fields])).decode().replace(os.linesep, "\n")
    assert len(filled) == len(body)
    for text, width, value in fields:
        assert filled.startswith(text)
        number, filled = filled[len(text) :][:width], filled[len(text) + width :]
        # A sign, a point and an exponent such as e-100 leave width − 7 digits.
        assert abs(float(number) - value) <= 0.5001 * 10.0 ** (8 - width) * abs(value) + abs(
            np.spacing(value)
        )


@seeded
@given(
    st.text("~ab \n\r\té", max_size=25).map(lambda text: f"ptf ~\n{text}".encode())
    | st.binary(max_size=20).map(lambda junk: b"ptf " + junk)
    | st.binary(max_size=20).map(lambda junk: b"\xff\xfe" + junk)
)
def test_any_text_is_filled_or_refused(tmp_path_factory, content):
    try:
        file = bound(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        assert "in.tpl" in str(error)
    else:
        assert file.render(np.ones(2)).count(b"1.0") == len(file.template.names)
