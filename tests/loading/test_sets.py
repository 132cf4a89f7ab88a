import numpy as np
import pandas as pd
import pytest

from deki_dist import InputError, Parameter, Problem
from deki_dist.loading.pest.prior import PestPrior
from deki_dist.loading.sets import OwnSets

PARAMETERS = [
    Parameter("top", lower=0, upper=10),
    Parameter("base", 20, 1),
    Parameter("held", 7, fixed=True),
    Parameter("k", 1, 1, shape=2),
]
PROBLEM = Problem(None, [0], 1, PARAMETERS, constraints=["top <= base"])


def read(table, folder, prior=PROBLEM.prior, constraints=PROBLEM.constraints):
    if isinstance(table, str):
        (path := folder / "sets.csv").write_text(table)
        table = path
    own = OwnSets.read(table, prior)
    return own.labels, own.checked(prior, constraints)


@pytest.mark.parametrize(
    ("table", "labels"),
    [
        ("run_id,k[1],TOP\n0,3,1\n1,4,2\n", ["0", "1"]),
        ("case;top;k[1]\nwet;1,0;3\ndry;2,0;4\n", ["wet", "dry"]),
        ("name,wet,dry\ntop,1,2\nk[1],3,4\n", ["wet", "dry"]),
        ("1,20,7,1,3\n2,20,7,1,4\n", ["0", "1"]),
        (pd.DataFrame({"k[1]": [3, 4], "top": [1, 2]}, [10, 20]), ["10", "20"]),
        ({"top": [1, 2], "held": 7, "k": [[1, 3], [1, 4]]}, ["0", "1"]),
        ([{"top": 1, "k[1]": 3}, {"k[1]": 4, "top": 2}], ["0", "1"]),
        (np.array([[1, 20, 7, 1, 3], [2, 20, 7, 1, 4]]), ["0", "1"]),
    ],
)
def test_every_form_gives_the_same_sets(tmp_path, table, labels):
    found = read(table, tmp_path)
    assert found[0] == labels
    np.testing.assert_allclose(found[1], [[1, 20, 7, 1, 3], [2, 20, 7, 1, 4]])


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("case,top\nwet,1\ndry,11\n", r"sets.csv, row 'dry', puts 'top' at 11, outside its bounds"),
        ("top,bsae\n1,20\n", "'bsae', which is no parameter.*base"),
        ("tpo,base\n1.5,20\n2.5,20\n", "first column.*is no parameter"),
        ("tpo,base\n1,20\n2,20\n", "first column.*is no parameter"),
        ("top,base\n1,20\n2,x\n", "line 3, base"),
        ({"held": [7, 8]}, "row '1', puts 'held' at 8, but it is fixed"),
        ({"base": [20, 3]}, "row '1', breaks the constraint"),
        ({"top": [1, 2], "base": [20, 21, 22]}, "columns of 2 and of 3"),
        ({"top": [1, np.nan]}, "finite"),
        ({"k": [1, 2]}, r"shape \(rows, 2\)"),
        ({"k": [[1, 2]], "k[0]": [1]}, "twice"),
        ({"top": []}, "empty"),
        ({}, "empty"),
        ([{"top": 1}, {"base": 20}], "every row"),
        (np.ones((3, 2)), r"shape \(rows, 5\)"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, table, words):
    with pytest.raises(InputError, match=words):
        read(table, tmp_path)


def test_a_tied_parameter_follows_its_parent(tmp_path):
    start, free = np.array([2.0, 6.0]), np.array([True, False])
    prior = PestPrior(["parent", "child"], start, 0 * start, 10 * start, start, free, ~free, {1: 0})
    assert read({"parent": [1, 4]}, tmp_path, prior, None)[1].tolist() == [[1, 3], [4, 12]]
    with pytest.raises(InputError, match="tied to 'parent', which makes it 12"):
        read({"parent": [1, 4], "child": [3, 6]}, tmp_path, prior, None)


def test_pandas_objects_are_paired_by_their_labels(tmp_path):
    top = pd.Series([1, 2], ["low", "high"])
    k = pd.DataFrame([[7, 8], [5, 6]], ["high", "low"])
    labels, sets = read({"top": top, "base": pd.Series([12, 11], ["high", "low"]), "k": k}, tmp_path)
    assert labels == ["low", "high"] and sets.tolist() == [[1, 11, 7, 5, 6], [2, 12, 7, 7, 8]]
    rows = [pd.Series({"top": 1, "base": 11}), pd.Series({"base": 12, "top": 2})]
    assert read(rows, tmp_path)[1][:, :2].tolist() == [[1, 11], [2, 12]]
    with pytest.raises(InputError, match="cannot be paired"):
        read({"top": top, "base": pd.Series([11, 12])}, tmp_path)
