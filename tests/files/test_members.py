import logging

import numpy as np
import pytest

from deki_dist import InputError
from deki_dist.files.members import read_members

VALUES = np.random.default_rng(0).normal(size=(12, 2))


def read(folder, header, row, known=(), last=""):
    lines = [
        row.format(i=i, a=a, b=b, chain=i // 6, draw=i % 6 * 5, odd=i * i % 7, remark="redone" * (i % 5 == 1))
        for i, (a, b) in enumerate(VALUES)
    ]
    (folder / "members.csv").write_text("\n".join([header, *lines, last]))
    return read_members(folder / "members.csv", known)


def warnings(caplog):
    return " ".join(record.message for record in caplog.records if record.levelno >= logging.WARNING)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("run,a,b", "{i},{a},{b}"),
        ("a,Run No.,b", "{a},{i}.0,{b}"),
        ("a,b,member", "{a},{b},m{i}"),
        ("a,b,member", "{a},{b},{odd}"),
        ("chain,draw,a,b", "0,{i},{a},{b}"),
        (",.chain,.draw,a,b", "{i},{chain},{draw},{a},{b}"),
        (",Unnamed: 0,a,b", "{i},{i},{a},{b}"),
        ("sampleID a b", "{i:.18e} {a} {b}"),
        ("a,b,Remarks", "{a},{b},{remark}"),
        ("a;Comment;b", "{a};{remark};{b}"),
        ("name,a,b,note,source", 'm{i},{a},{b},"ok; see p. 3, top",lab'),
        ("a,# loss,b", "{a},{b},{b}"),
    ],
)
def test_counters_labels_and_remarks_are_no_parameters(tmp_path, caplog, header, row):
    members = read(tmp_path, header, row)
    assert members.names == ["a", "b"] and members.values.tolist() == VALUES.tolist()
    assert not warnings(caplog)


@pytest.mark.parametrize("name", ["index", "run", "draw", "source", "NO"])
def test_a_parameter_with_such_a_heading_is_kept(tmp_path, caplog, name):
    for names in ([name, "b"], ["a", name]):
        assert read(tmp_path, ",".join(names), "{a},{b}").names == names
    assert not warnings(caplog)


def test_a_doubtful_column_is_warned_of_until_the_names_settle_it(tmp_path, caplog):
    assert read(tmp_path, "a,index", "{a},{odd}", known=["a", "index"]).names == ["a", "index"]
    assert read(tmp_path, "a,layers", "{a},{i}", known=["a", "layers"]).names == ["a", "layers"]
    assert not warnings(caplog)
    assert read(tmp_path, "a,index", "{a},{odd}").names == ["a"]
    assert read(tmp_path, "a,layers", "{a},{i}").names == ["a", "layers"]
    assert "'index' is passed over" in warnings(caplog) and "'layers' is read as a" in warnings(caplog)


@pytest.mark.parametrize(
    ("header", "row", "last", "message"),
    [
        ("a,b", "{a} m,{b}", "", "line 2, a: .* is not a number"),
        ("a,b", "NA,{b}", "", "line 2, a must be a finite"),
        ("a,source", "{a},{b}", "1.5,lost", "line 14, source: 'lost'"),
        ("a,b,status", "{a},{b},ok", "", "start its heading with #"),
        ("a,b,Remarks", "{a},{b},ok", "1.5", "line 14 has 1 cells"),
        ("a,b,run", "{a},{b},{i}", "1.5,2.5,Average", "is no member"),
        ("chain,draw", "{chain},{draw}", "", "no column of parameters"),
    ],
)
def test_a_spoilt_column_is_refused_and_not_dropped(tmp_path, header, row, last, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, header, row, last=last)
