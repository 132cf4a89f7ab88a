"""The prior from `ies_par_en`."""

import numpy as np
import pandas as pd
import pytest

from deki_dist import InputError, load_problem
from tests.loading.pest.projects import start_of, write_project

pytestmark = pytest.mark.filterwarnings("ignore")  # pyemu warns freely and leaves files open

COVARIANCE = np.array([[0.04, 0.016, 0], [0.016, 0.01, 0], [0, 0, 0.09]])
NORMAL = np.random.default_rng(0).multivariate_normal([5.05, np.log10(2), 1], COVARIANCE, 500)
MEMBERS = pd.DataFrame(NORMAL, columns=list("abc")).assign(b=10 ** NORMAL[:, 1])


def load(folder, members=MEMBERS, tail=""):
    members.to_csv(folder / "prior.csv", index_label="real_name")
    return load_problem(write_project(folder, tail=f"++ies_par_en(prior.csv) {tail}"))


def covariance_of(problem):
    points = problem.prior.to_user(np.eye(3))
    factor = np.column_stack([points[:, 0] - 5, np.log10(points[:, 1] / 2), points[:, 2] - 1])
    return factor.T @ factor


def test_the_ensemble_gives_the_spread_and_the_control_file_the_centre(tmp_path, caplog):
    problem = load(tmp_path)
    assert start_of(problem).tolist() == [5, 2, 1]
    assert covariance_of(problem) == pytest.approx(np.cov(NORMAL.T) * (COVARIANCE != 0), rel=0.01)
    assert "estimated from 500 members" in caplog.text
    assert "prior.csv" not in map(str, problem.simulator.files())
    whitened = np.random.default_rng(0).normal(size=(4, 3))
    assert problem.prior.to_whitened(problem.prior.to_user(whitened)) == pytest.approx(whitened)
    assert load(tmp_path, MEMBERS[1:]).fingerprint() != problem.fingerprint()


@pytest.mark.parametrize("form", ["to_binary", "to_dense", "classic", "turned", "shuffled"])
@pytest.mark.package("pyemu")
def test_each_form_of_an_ensemble_gives_the_same_prior(tmp_path, form):
    import pyemu

    expected = load(tmp_path).fingerprint()
    members, name = MEMBERS.rename(index=str), "prior.jcb"
    members.loc["base"] = 5, 2, 1
    if form.startswith("to_"):
        pst = pyemu.Pst.from_par_obs_names(list("abc"), ["h"])
        name = "prior.bin" if form == "to_dense" else name
        getattr(pyemu.ParameterEnsemble(pst, members), form)(str(tmp_path / name))
    elif form == "classic":
        pyemu.Matrix.from_dataframe(members).to_binary(str(tmp_path / name))
    else:
        table = (
            members.T if form == "turned" else members.assign(other=1).rename(columns=str.upper).iloc[:, ::-1]
        )
        table.to_csv(tmp_path / (name := "other.csv"))
    assert (
        load_problem(write_project(tmp_path, tail=f"++ies_parameter_ensemble({name})")).fingerprint()
        == expected
    )


def test_parcov_comes_first_and_the_bounds_last(tmp_path, caplog):
    (tmp_path / "p.cov").write_text("1 1 -1\n0.25\n* row and column names\na")
    problem = load(tmp_path, MEMBERS.assign(c=1.0), "parcov(p.cov)")
    assert covariance_of(problem) == pytest.approx(np.diag([0.25, NORMAL[:, 1].var(ddof=1), 1]))
    assert "do not vary there, as 'c'" in caplog.text
    (tmp_path / "p.cov").write_text("3 3 -1\n1 .01 1\n* row and column names\na\nb\nc")
    problem = load_problem(write_project(tmp_path, tail="++ies_par_en(gone.jcb) parcov(p.cov)"))
    assert covariance_of(problem) == pytest.approx(np.diag([1, 0.01, 1]))


def test_members_far_from_the_start_are_remarked_on(tmp_path, caplog):
    load(tmp_path, MEMBERS.assign(a=MEMBERS.a + 1))
    assert "1 parameter(s) start far from their mean in prior.csv, as 'a'" in caplog.text


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (MEMBERS[:3], "has 3 member"),
        (MEMBERS.assign(b=NORMAL[:, 1] - 1), "not their logarithms"),
        (MEMBERS.add_prefix("x"), "names none of the parameters"),
        (MEMBERS.assign(A=1), "stands there twice"),
        (MEMBERS.assign(b=MEMBERS.b.where(MEMBERS.index != 7)), "line 9, b must be a finite number"),
    ],
)
def test_a_faulty_ensemble_is_refused(tmp_path, members, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, members)
