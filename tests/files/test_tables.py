import csv
import io
import logging

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from deki_dist import InputError
from deki_dist.files.matrices import read_array
from deki_dist.files.text import decode, parse_number
from deki_dist.loading.problem_file.named_files import NamedFiles
from deki_dist.loading.problem_file.observations import read_observations

CLEAN = "name,value,sd\ndébit,1234.5,0.25\nh 2,-0.002,10\n"
SEMICOLONS = "name;value;sd\ndébit;1234,5;0,25\nh 2;-2E-3;10\n"
quick = settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None)


def observations(folder, content, **options):
    (folder / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    data = read_observations(NamedFiles(folder), {"file": "table", **options})
    return list(data["observation_names"]), data["observations"].tolist(), data["noise"].tolist()


def workbook(percent=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if percent:
            sheet[percent].number_format = "0%"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


ROWS = [["Name", "Value", "SD"], ["débit", 1234.5, 0.25], ["h 2", -0.002, 10]]
SAVED = {
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "semicolons": SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "declared": "sep=;\n" + SEMICOLONS,
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "title": "Survey, May 2020\nvalue\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": ",name,value,sd,,\n,débit,1234.5,0.25,,\n,h 2,-0.002,10,,\n",
    "headers": CLEAN.replace("name,value,sd", " Name , VALUE (m) ,Sd"),
    "comments": "# name,value,sd\n# from the logger\n" + CLEAN.partition("\n")[2],
    "order and remarks": "sd,notes,value,#x,name\n0.25,ok,1234.5,,débit\n10,,-0.002,1,h 2\n",
    "pandas": ",name,value,sd\n0,débit,1234.5,0.25\n1,h 2,-0.002,10\n",
    "thousands": 'name,value,sd\ndébit,"1,234.5",0.25\nh 2,−0.002,10\n',
    "german thousands": "name;value;sd\ndébit;1.234,5;0,25\nh 2;-0,002;10\n",
    "french thousands": "name;value;sd\ndébit;1\u202f234,5;0,25\nh 2;-0,002;10\n",
    "quoted commas": 'name,value,sd\ndébit,"1234,5","0,25"\nh 2,"-0,002",10\n',
    "blanks": 'name  value   sd\ndébit 1.2345D3 .25\n"h 2"\t-0.002 10\n',
    "units": CLEAN.replace("sd\n", "sd\n,m3/s,1/s\n"),
    "decomposed": CLEAN.replace("é", "e\u0301"),
    "xlsx": workbook(notes=[["read me"]], data=[["Survey"], [], *ROWS]),
    "xlsx by title": workbook(old=[ROWS[0], ["x", 1, 1]], Observations=ROWS),
    "xlsx with text": workbook(data=[ROWS[0], ["débit", "1234,5", 0.25], ROWS[2]]),
    "all at once": ("Messung;;\r\n;;\r\n" + SEMICOLONS.replace("name;value", "Name;VALUE")).encode("cp1252"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_as_people_save_it_equals_the_clean_one(tmp_path, way):
    assert observations(tmp_path, SAVED[way]) == (["débit", "h 2"], [1234.5, -0.002], [0.25, 10])


@pytest.mark.parametrize(
    ("content", "options", "value"),
    [
        ("name;value;sd\na;1,234;1\n", {}, 1.234),
        ("name\tvalue\tsd\na\t1,234\t0,5\n", {}, 1.234),
        ("name;value;sd\na;1.234;0.5\n", {}, 1.234),
        ("name;value;sd\na;1.234;1.000,5\n", {}, 1234),
        ("name,value,sd\na,1.234,1\n", {}, 1.234),
        ('name,value,sd\na,"1,234",1\n', {"decimal": "."}, 1234),
        ("name;value;sd\na;1.234;1\n", {"decimal": ","}, 1234),
    ],
)
def test_a_number_with_two_readings_is_settled_by_the_table_or_the_user(tmp_path, content, options, value):
    assert observations(tmp_path, content, **options)[1] == [value]


def test_missing_values_are_left_out_and_counted(tmp_path, caplog):
    (tmp_path / "t").write_text("name,value,sd\na,1,1\nb,,\nc,NA,0\nd,#N/A,1\nNA,2,1\n#6,3,1\n")
    with caplog.at_level(logging.INFO, "deki_dist"):
        data = read_observations(NamedFiles(tmp_path), "t")
    assert data["fitted"].tolist() == [True, False, False, False, True, True]
    assert "Left out 3 of 6 observations" in caplog.text


def test_the_users_own_headings_and_a_default_sd(tmp_path):
    content = "Well,x,Head (m),sd\na,5,1.5,\nb,6,2.5,3\n"
    options = {"columns": {"name": "well", "value": "Head (m)"}, "sd": 0.1}
    assert observations(tmp_path, content, **options) == (["a", "b"], [1.5, 2.5], [0.1, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,value,sd\na,1,1\nb,1,0\n", "line 3: the observation 'b' has the sd 0"),
        ("name,value,sd\nb,1,-1\n", "'b' has the sd -1"),
        ("name,value,sd\nb,1,inf\n", "'b' has the sd inf"),
        ("name,value,sd\nb,1,\n", "'b' has no sd"),
        ("name,value,sd\nb,inf,1\n", "'b' has the value inf"),
        ("name,value,sd\nb,1,1\n\nb,2,1\n", "line 4: the name 'b' is a duplicate of line 2"),
        ("name,value,sd\n,1,1\n", "line 2: the name is empty"),
        ("name,value,sd\n", "no rows"),
        ("", "it is empty"),
        ("a,1,1\n", "no header"),
        ("name,vaule,sd\na,1,1\n", "'vaule' is unknown. Did you mean 'value'"),
        ("name,value,sd (%)\na,1,1\n", "sd is in percent, but value is not.*relative_sd"),
        (workbook(a=ROWS, percent="C2"), "sd is in percent"),
        ("name,sd\na,1\n", "needs a column 'value'"),
        ("name,value,Value,sd\na,1,1,1\n", "two columns"),
        ("name,value,sd\na,1,5,0,1\n", "line 2 has 5 cells under 3 headings"),
        ("name,value,sd\na,~0.1,1\n", "line 2, value of 'a': '~0.1' is not a number"),
        ("name,value,sd\na,1_0,1\n", "not a number"),
        ('name,value,sd\n"a,1,1\nb,2,1\n', "line 2 .* never closed"),
        ('name,value,sd\na,"1,234",1\n', "could be 1234 or 1.234"),
        ("name;value;sd\na;1.234;0,5\n", "could be 1.234 or 1234"),
        (workbook(a=ROWS, b=ROWS), "Choose one with sheet"),
        (workbook(a=[*ROWS, ["c", "=B2*2", 1]]), "row 4.*formulas have results"),
        (workbook(a=ROWS)[:-200], "cannot be read as a workbook"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "Save it as .xlsx"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_bad_table_is_refused_by_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        observations(tmp_path, content)
    assert str(tmp_path / "table") in str(refusal.value)


@pytest.mark.parametrize(
    "content",
    [
        "2 0.5\n0.5 3\n",
        "2;0,5\r\n0,5;3\r\n",
        "# cov\n2,0.5,\n\n0.5,3,\n",
        ",b,a\nb,3,0.5\na,0.5,2\n",
        "b\ta\n3\t.5\n.5\t2",
    ],
)
def test_a_matrix_is_read_in_the_order_of_its_names(tmp_path, content):
    (tmp_path / "m").write_text(content)
    assert read_array(tmp_path / "m", ["a", "b"]).tolist() == [[2, 0.5], [0.5, 3]]


NAMES = st.text("ab é;,\"'=+1", min_size=1, max_size=6).map(lambda name: f"n{name}".strip())
FINITE = st.floats(allow_nan=False, allow_infinity=False)


@quick
@given(st.dictionaries(NAMES, FINITE, min_size=1, max_size=4), st.sampled_from(",;\t"), st.sampled_from(".,"))
def test_what_a_csv_writer_saves_reads_back_exactly(tmp_path, values, separator, mark):
    rows = [(name, repr(value).replace(".", mark), f"0{mark}5") for name, value in values.items()]
    csv.writer(buffer := io.StringIO(), delimiter=separator).writerows([("name", "value", "sd"), *rows])
    assert observations(tmp_path, buffer.getvalue())[:2] == (list(values), list(values.values()))


@settings(quick, max_examples=300)
@given(
    st.sampled_from([b"", b"name,value,sd\n", b"value;sd\n"]),
    st.binary(max_size=20) | st.text('a1.,;"\n\t -', max_size=20).map(str.encode),
)
def test_any_bytes_give_data_or_a_clear_error(tmp_path, header, body):
    (tmp_path / "t").write_bytes(header + body)
    try:
        data = read_observations(NamedFiles(tmp_path), "t")
        assert np.isfinite(data["observations"][data["fitted"]]).all()
    except InputError as error:
        assert str(tmp_path) in str(error)


@quick
@given(FINITE)
def test_fortran_spellings_of_any_double_read_back(value):
    mantissa, exponent = f"{value:.16E}".split("E")
    assert parse_number(f"{mantissa}D{exponent}") == parse_number(f"{mantissa}{int(exponent):+04}") == value


def test_another_code_page_is_pointed_out_and_can_be_named(tmp_path, caplog):
    content = "name,value,sd\nнапор,1,1\n".encode("cp1251")
    observations(tmp_path, content)
    assert "set encoding" in caplog.text
    assert observations(tmp_path, content, encoding="cp1251")[0] == ["напор"]


def test_a_spreadsheet_error_is_not_taken_for_a_comment(tmp_path):
    assert np.isnan(observations(tmp_path, "value\n1\n#N/A\n3\n", sd=1)[1]).tolist() == [False, True, False]
    (tmp_path / "m").write_text("Covariance\n#DIV/0!,1\n1,2\n")
    with pytest.raises(InputError, match="line 2, column 1"):
        read_array(tmp_path / "m")


def test_a_stray_byte_does_not_spoil_utf8():
    assert decode("débit à ".encode() + b"\xb5") == "débit à µ"


def test_bytes_that_windows_leaves_undefined_still_decode():
    assert decode(b"a\x81\xe9") == "a\x81é"


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("value,relative_sd\n150,5%\n", None),
        ("value;relative_sd [%]\n150;5,0\n", None),
        ("value,Error [%]\n150,5\n", {"relative_sd": "Error [%]"}),
        (workbook(a=[["value", "relative_sd (%)"], [150, 0.05]], percent="B2"), None),
    ],
    ids=range(4),
)
def test_a_share_may_be_given_in_percent(tmp_path, content, columns):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    data = read_observations(NamedFiles(tmp_path), {"file": "table", "columns": columns})
    assert data["relative_noise"].tolist() == [0.05]


def test_headings_that_differ_only_in_case_or_unit(tmp_path, caplog):
    read = observations(
        tmp_path, "t;T (K);sd (mK)\n1;2,5;1\n2;#NV;1\n", columns={"name": "t", "value": "T (K)"}
    )
    assert (read[0], read[1][0], np.isnan(read[1][1])) == (["1", "2"], 2.5, True)
    assert read[2][0] == pytest.approx(0.001)
    observations(tmp_path, "name,value (K),sd (m)\na,2,1\n")
    assert "sd is in m, which is not the values' unit" in caplog.text
    assert observations(tmp_path, "t,T,sd\n1,2,1\n", columns={"name": "t", "value": "T"})[:2] == (["1"], [2])


def test_one_column_of_decimal_commas_is_not_taken_for_two(tmp_path):
    assert observations(tmp_path, "value\n1,5\n2,25\n", sd=1)[1] == [1.5, 2.25]
    (tmp_path / "array").write_text("1,5\n2,25\n")
    with pytest.raises(InputError, match="1,5 could be one number or two"):
        read_array(tmp_path / "array")
