"""Forecasts, noise covariances, SVD-assist, and the spellings and options of real projects."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from deki_dist import InputError, load_problem
from deki_dist.loading.pest.binary import read_binary, write_binary
from tests.loading.pest.projects import edit, write_project
from tests.loading.pest.test_control import write_version_2

pytestmark = pytest.mark.filterwarnings("ignore")  # pyemu warns freely and leaves files open

NAMES = [f"h{i}" for i in range(12)]
NOISE = 0.04 * 0.7 ** np.abs(np.subtract.outer(range(12), range(12)))


def set_observation(path, name, weight, group="heads"):
    (line,) = (line for line in path.read_text().splitlines() if line.startswith(f"{name} "))
    return edit(path, f"\n{line}\n", f"\n{name} {line.split()[1]} {weight} {group}\n")


def phi_of(problem, errors):
    return np.sum(problem.residuals(problem.observations + errors) ** 2)


@pytest.mark.parametrize(
    ("tail", "forecasts"),
    [("", [10, 11]), ("++forecasts(H11)", [11]), ("++predictions(h2, h11) forecasts(h10 gone)", [2, 10, 11])],
)
def test_forecasts_and_groups_are_marked(tmp_path, caplog, tail, forecasts):
    path = write_project(tmp_path, tail=f"* prior information\npi 1 * a = 1 0 pi\n{tail}")
    problem = load_problem(set_observation(set_observation(path, "h10", 0), "h11", 0, "Late"))
    assert np.flatnonzero(problem.forecast).tolist() == forecasts
    assert problem.fitted.tolist() == [True] * 10 + [False] * 3
    assert list(problem.groups) == ["heads"] * 11 + ["late", "pi"]
    assert ("'gone'" in caplog.text) == ("gone" in tail)
    assert (
        "solvers: NOPTMAX and the other solver settings of * control data, * parameter groups." in caplog.text
    )


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("ies_num_reals(50)", "--draws 50"),
        ("glm_num_reals(200)", "--draws 200"),
        *(
            (f"{key}(x.csv)", f"{key} is passed over")
            for key in ("ies_obs_en", "ies_weight_en", "ies_phi_factor_file")
        ),
        ("ies_drop_conflicts(true)", "ies_drop_conflicts is passed over"),
    ],
)
def test_options_that_leave_the_problem_alone_say_so(tmp_path, caplog, option, message):
    plain = load_problem(write_project(tmp_path)).fingerprint()
    assert load_problem(write_project(tmp_path, tail=f"++{option}")).fingerprint() == plain
    assert message in caplog.text


def test_rare_spellings_give_the_same_problem(tmp_path):
    plain = load_problem(path := write_project(tmp_path)).fingerprint()
    edit(edit(path, "3 12 1 0 1", "00000000000003 00000000000000012 1 0 1"), "5 0 10", "50.-1 0 1.0+1")
    assert load_problem(path).fingerprint() == plain
    with pytest.raises(InputError, match="not '1-10'"):
        load_problem(edit(path, "1.0+1", "1-10"))
    plain = load_problem(path := write_version_2(tmp_path)).fingerprint()
    assert load_problem(edit(path, "missing_values", "missing_value")).fingerprint() == plain


def test_svd_assist_runs_the_base_project(tmp_path, caplog):
    base = write_project(tmp_path)
    path = tmp_path / "super.pst"
    path.write_text("pcf\n* control data\nrestart estimation\n* svd assist\nMODEL.PST\nmodel.jco\n1 1 0 1\n")
    assert load_problem(path).fingerprint() == load_problem(base).fingerprint()
    assert "its base project model.pst is run" in caplog.text
    with pytest.raises(InputError, match="itself SVD-assisted"):
        load_problem(edit(path, "MODEL", "super"))
    with pytest.raises(InputError, match=r"line 5: .* 'gone\.PST' is missing"):
        load_problem(edit(path, "super", "gone"))


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("n.cov", "to_ascii"),
        ("n.unc", "to_uncfile"),
        ("n.jco", "to_binary"),
        ("n.jcb", "to_coo"),
        ("n.bin", "to_dense"),
    ],
)
@pytest.mark.package("pyemu")
def test_obscov_and_parcov_in_each_form_that_pyemu_writes(tmp_path, monkeypatch, name, writer):
    import pyemu

    monkeypatch.chdir(tmp_path)
    noise = block_diag(NOISE[:5, :5], 0.3, NOISE[:5, :5])
    prior = np.array([[0.04, 0, -0.02], [0, 0.01, 0], [-0.02, 0, 0.09]])
    for file, matrix, names in ((name, noise[::-1, ::-1], NAMES[10::-1]), (f"p{name}", prior, list("abc"))):
        options = {"covmat_file": f"{file}.mat"} if writer == "to_uncfile" else {}
        getattr(pyemu.Cov(matrix.copy(), names=names), writer)(file, **options)
    path = write_project(tmp_path, weight=2, tail=f"++obscov({name}) parcov(p{name})")
    problem = load_problem(set_observation(path, "h1", 0))

    errors, kept = np.random.default_rng(0).normal(size=12), np.arange(12) != 1
    expected = errors[kept] @ np.linalg.solve(block_diag(noise, 0.25)[kept][:, kept], errors[kept])
    assert phi_of(problem, errors) == pytest.approx(expected, rel=1e-5)
    points = problem.prior.to_user(np.eye(3))
    factor = np.column_stack([points[:, 0] - 5, np.log10(points[:, 1] / 2), points[:, 2] - 1])
    assert factor.T @ factor == pytest.approx(prior, abs=1e-8)


@pytest.mark.parametrize(
    ("header", "footer"),
    [("", ""), ("4 4 1\n", ""), ("4 4 1\n", "* row and column names\npp1\npp2\npp3\npp4")],
)
def test_a_groups_covariance_replaces_its_weights(tmp_path, header, footer):
    path = edit(write_project(tmp_path, weight=2), "\nheads\n", "\nheads\nflows 2.5 Flows.COV\n")
    for name in NAMES[3:7]:
        set_observation(path, name, 9, "flows")
    set_observation(path, "h0", 2, "l_limit")
    (tmp_path / "flows.cov").write_text(header + "".join(f"{row}\n" for row in NOISE[:4, :4].flat) + footer)
    errors = np.random.default_rng(0).uniform(0.1, 1, size=12)
    expected = errors @ np.linalg.solve(block_diag(np.eye(3) / 4, NOISE[:4, :4], np.eye(5) / 4), errors)
    assert phi_of(problem := load_problem(path), errors) == pytest.approx(expected)

    edit(tmp_path / "flows.cov", f"{NOISE[0, 3]}\n", "0.02\n")
    assert load_problem(path).fingerprint() != problem.fingerprint()
    with pytest.raises(InputError, match=r"flows\.cov.*(5 members|promises)"):
        load_problem(set_observation(path, "h8", 1, "flows"))


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.data(), st.booleans())
def test_a_damaged_binary_file_ends_in_a_matrix_or_a_clear_error(tmp_path_factory, data, dense):
    path = tmp_path_factory.getbasetemp() / "damaged.jcb"
    with path.open("wb") as file:
        if dense:
            file.write(np.array([0, -2, -2, 1, 1], "<i4").tobytes() + b"ab\1\0\0\0r" + np.ones(2).tobytes())
        else:
            write_binary(file, "rs", "ab", np.eye(2))
    content = bytearray(path.read_bytes())
    at = data.draw(st.integers(0, 9)) * 4
    content[at : at + 4] = np.int32(
        data.draw(st.integers(-3, 3) | st.integers(-(2**31), 2**31 - 1))
    ).tobytes()
    path.write_bytes(content[: data.draw(st.none() | st.integers(0, len(content)))])
    try:
        matrix = read_binary(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert matrix.values.shape == (len(matrix.rows), len(matrix.columns))
