import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deki_dist import InputError, SimulatorError
from deki_dist.loading.pest.model.cursor import read_output
from deki_dist.loading.pest.model.instructions import Instructions


def read(folder, instructions, output, separators=""):
    (folder / "heads.ins").write_bytes(f"pif ~\n{instructions}\n".encode())
    (folder / "heads.out").write_bytes(output if isinstance(output, bytes) else output.encode())
    parsed = Instructions(folder / "heads.ins")
    values = read_output(parsed, folder / "heads.out", "heads.out", separators)
    return dict(zip(parsed.lines, values, strict=True))


@pytest.mark.parametrize(
    ("instructions", "output", "expected"),
    [
        ("l1 !a!\nL2 !B!", "1\n2\n3", {"a": 1, "b": 3}),
        ("l1\n\nl1 l1 !a!", "1\n2\n3\n", {"a": 3}),
        ("~head~ !a!\n~head~ !b!", "x\nhead 1 head 9\nHEAD 8\nhead 2\n", {"a": 1, "b": 2}),
        ("~step 2~ ~flux~ !a!", "step 2 head 1\nflux 5\nflux step 2 7\nstep 2 flux 3\n", {"a": 3}),
        ("~step~\n& ~flux~ !a!\n& !b!", "step 1\nstep flux 3 4\n", {"a": 3, "b": 4}),
        ("l1 ~=~ ~=~ !a!", "x=1 y=2\n", {"a": 2}),
        ("l1 w !a!", "  1 2\n", {"a": 1}),
        ("l1 w w !a!", "1 \t 2  3\n", {"a": 3}),
        ("l1 w !a! w !b!", "0,1,2\n", {"a": 1, "b": 2}),
        ("l1 w !a!", "a,b 7\n", {"a": 7}),
        ("l1 t4 !a!", "12345678\n", {"a": 5678}),
        ("l1 [a]1:6 [b]7:12 !c!", "12.500-3.250 7\n", {"a": 12.5, "b": -3.25, "c": 7}),
        ("l1 (a)5:5 (b)7:20", " -12.75   1e3 \n", {"a": -12.75, "b": 1000}),
        ("l1 ~x=~ (a)4:5", "x=1.25,3\n", {"a": 1.25}),
        ("l1 ~=~ !a! ~%~ !b! ~ m~", "share=21.5%7 m\n", {"a": 21.5, "b": 7}),
        ("l1 !a! ~-~ !b!", "-1.5-2.5\n", {"a": -1.5, "b": 2.5}),
        ("l1 !dum! !DUM! !a!", "well 1999-01-01 4\n", {"a": 4}),
        ("l1~,~!a!~,~!b!", "t, 1 ,2\n", {"a": 1, "b": 2}),
        ("l1 !a! !b! !c!", "1.5D+03 0.25-104,1+100\n", {"a": 1500, "b": 0.25e-104, "c": 1e100}),
        ("~a b~ !x!", "a  b 1\na b 2\n", {"x": 2}),
        ("~°C à~ !é!", "5 °C à 3\n", {"é": 3}),
        ("l2 !a!", "page\x0c one\x85\n4\n", {"a": 4}),
    ],
)
def test_instructions_find_their_numbers(tmp_path, instructions, output, expected):
    assert read(tmp_path, instructions, output) == expected


def test_a_fixed_column_read_takes_trailing_blanks_and_short_lines(tmp_path):
    values = read(tmp_path, "l1 [a]1:10 [b]11:20\nl1 [c]3:40", "1.5       2.5       \n   -3.5\r\n")
    assert values == {"a": 1.5, "b": 2.5, "c": -3.5}


def test_further_separators_end_a_number(tmp_path):
    assert read(tmp_path, "l1 !a! !b! w !c!", "1|2]3\n", separators="|]") == {"a": 1, "b": 2, "c": 3}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encoding_and_line_ends_do_not_matter(tmp_path, encoding, end):
    output = f"12 3{end}température 4{end}".encode(encoding)
    assert read(tmp_path, "l1 [a]1:2\nl1 w !b!", output) == {"a": 12, "b": 4}


@pytest.mark.parametrize("item", ["!b!", "[b]1:5", "(b)1:5", "w !b!", "~=~ !b!"])
def test_an_empty_line_names_both_files_and_both_lines(tmp_path, item):
    with pytest.raises(SimulatorError, match=r"heads\.out, line 4 .* heads\.ins, line 3: the line is empty"):
        read(tmp_path, f"l1 !a!\nl3 {item}", "1\n2\n3\n\n5\n")


@pytest.mark.parametrize(
    ("instructions", "output", "cause"),
    [
        ("l3 !a!", "1\n2\n", "ends before line 3"),
        ("l1 !a!", "", "ends before line 1"),
        ("~flux~ !a!", "head 1\n", "no line from here"),
        ("l1 ~flux~ !a!", "head 1\nflux 2\n", "does not hold the marker"),
        ("~step~ !a! ~flux~ !b!", "step 1\nstep 1 flux 2\n", "does not hold the marker"),
        ("l1 !a! !b!", "1\n2\n", "no further item"),
        ("l1 ~,~ !a! ~,~ !b!", "t,,2,3\n", "cell is empty"),
        ("l1 [a]1:7", "1.0 2.0\n", "not a finite number"),
        ("l1 (a)1:2 (b)4:6", "123456 7\n", "no unread number"),
        ("l1 !a! t2 !b!", "1234 5\n", "cannot move left"),
        *(
            ("l1 !a!", f"{text}\n", "not a finite")
            for text in ["*******", "NaN", "-Inf", "12.50.75", "1e999"]
        ),
    ],
)
def test_an_unexpected_output_fails_the_run(tmp_path, instructions, output, cause):
    with pytest.raises(SimulatorError, match=cause):
        read(tmp_path, instructions, output)


@pytest.mark.parametrize(
    ("instructions", "message"),
    [
        ("!a!", "line 2: a line cannot begin with"),
        ("& !a!", "line 2: '&' continues"),
        ("l1\nl1 ~open !a!", "line 3: a marker opens"),
        ("l1 ~~", "marker is empty"),
        ("l0 !a!", "at least 1"),
        ("l1 [a]5:2", "count upwards"),
        ("l1 [a] 1:2", "no instruction"),
        ("11 !a!", "'11' is no instruction"),
        ("l1 !a!\nl1 !A!", "line 3: 'a' is already read on line 2"),
    ],
)
def test_a_faulty_instruction_is_refused_with_its_line(tmp_path, instructions, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, instructions, "")


items = ["l1", "l2", "w", "t3", "~1~", "~,~", "!a!", "!b!", "!dum!", "[c]1:3", "(d)2:5", "&", "\nl1", "\n~ ~"]


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(items) | st.text(max_size=3), max_size=6)
    | st.lists(st.sampled_from(items), max_size=6, unique=True),
    st.text("12.e-, \n*", max_size=30).map(str.encode) | st.binary(max_size=20),
)
def test_any_text_ends_in_numbers_or_a_clear_error(tmp_path_factory, words, output):
    try:
        values = read(tmp_path_factory.getbasetemp(), " ".join(["l1", *words]), output)
    except (InputError, SimulatorError) as error:
        assert "heads." in str(error)
    else:
        assert all(abs(value) < float("inf") for value in values.values())
