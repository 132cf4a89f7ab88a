import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deki_dist import InputError
from deki_dist.loading.pest import load_pest
from tests.loading.pest.projects import start_of, write_project

COVARIANCE = np.array([[0.04, 0.01, -0.02], [0.01, 0.01, 0], [-0.02, 0, 0.09]])
MATRIX = "3 3 1\n0.04 0.01\n-0.02\n0.01 0.01 0\n-0.02 0 9.0D-2\n"
NAMES = "* row and column names\nA\nb\nc\n"


def load(folder, files, **rows):
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")
    return load_pest(write_project(folder, tail=f"++parcov({next(iter(files))})", **rows))


def covariance_of(prior):
    """Of a, log10(b) and c, from the map's derivative at the start."""
    points = prior.to_user(np.vstack([np.zeros(3), 1e-3 * np.eye(3)]))
    points[:, 1] = np.log10(points[:, 1])
    derivative = (points[1:] - points[0]) / 1e-3
    return derivative.T @ derivative


def block(*lines):
    return "\n".join(["START COVARIANCE_MATRIX", *lines, "END COVARIANCE_MATRIX\n"])


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"p.cov": MATRIX + NAMES}, COVARIANCE),
        (
            {"p.mat": "4 4 -1\n1\n0.01\n7\n0.25\n* row and column names\nc\nb\nother\na"},
            np.diag([0.25, 0.01, 1]),
        ),
        (
            {"p.cov": "3 3 2\n0 0 1\n0 2 0\n3 0 0\n* row names\na\nb\nc\n* column names\nc\nb\na"},
            np.diag([1, 2, 3]),
        ),
        ({"p.csv": ",c,a,b\na,-0.02,0.04,0.01\nb,0,0.01,0.01\nc,0.09,-0.02,0\n"}, COVARIANCE),
        (
            {"p.unc": block('file "M 1.cov"', "variance_multiplier 2"), "m 1.cov": MATRIX + NAMES},
            2 * COVARIANCE,
        ),
        ({"p.unc": block("file m", "first_parameter A", "last_parameter c"), "m": MATRIX}, COVARIANCE),
        (
            {"p.unc": block("file m", "parameter_list_file l"), "m": MATRIX, "l": "c\nb\na"},
            COVARIANCE[::-1, ::-1],
        ),
        (
            {
                "p.unc": "# mixed\nstart standard_deviation\nstd_multiplier 2\nb 0.1\nend standard_deviation\n"
                + block("file m"),
                "m": "2 2 1\n1 0.5\n0.5 4\n* row and column names\nc\na",
            },
            np.array([[4, 0, 0.5], [0, 0.04, 0], [0.5, 0, 1]]),
        ),
    ],
)
def test_parcov_replaces_the_default_prior(tmp_path, files, expected):
    problem = load(tmp_path, files)
    assert start_of(problem).tolist() == [5, 2, 1]
    assert covariance_of(problem.prior) == pytest.approx(expected, abs=1e-9)


def test_a_singular_covariance_is_usable(tmp_path):
    prior = load(tmp_path, {"p.cov": "3 3 1\n" + "0.01 0.01 0.01\n" * 3 + NAMES}).prior
    assert covariance_of(prior) == pytest.approx(np.full((3, 3), 0.01), rel=1e-6)


def test_fixed_parameters_drop_out_of_parcov(tmp_path):
    prior = load(tmp_path, {"p.cov": MATRIX + NAMES}, a="fixed factor 5 0 10 g 1 0").prior
    assert prior.to_user(np.ones(2)) == pytest.approx([5, 2 * 10**0.1, 1.3])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"p.jcb": ""}, "no binary PEST matrix"),
        ({"p.cov": MATRIX}, "3 rows but 0 names"),
        ({"p.cov": MATRIX.replace("3 3", "4 4") + NAMES}, "promises 16 numbers, not 9"),
        ({"p.cov": MATRIX + NAMES.replace("c\n", "d\n")}, "'c' is missing from parcov"),
        ({"p.cov": MATRIX.replace("0.04 0.01", "0.04 0.02") + NAMES}, "not symmetric"),
        ({"p.cov": MATRIX.replace("-0.02", "-0.2") + NAMES}, "not positive definite"),
        ({"p.cov": MATRIX.replace("0.04", "0") + NAMES}, "variance of 'a'"),
        ({"p.unc": block("file m") * 2, "m": MATRIX + NAMES}, "'a' is given an uncertainty twice"),
        (
            {"p.unc": "START PEST_CONTROL_FILE\nfile m.pst\nEND PEST_CONTROL_FILE"},
            "PEST_CONTROL_FILE' is not",
        ),
        ({"p.unc": "START STANDARD_DEVIATION\na 1"}, "no END"),
    ],
)
def test_a_faulty_parcov_is_refused(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, files)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_map_stays_within_bounds_and_has_an_inverse(tmp_path, correlated):
    rows = {"a": "none factor 0 0 1 g 1 0", "b": "log factor 2 1.9 2.2 g 1 0"}
    files = {"p.cov": (MATRIX if correlated else "3 3 -1\n1\n1\n1\n") + NAMES}
    prior = load(tmp_path, files, **rows).prior
    lower, upper = prior.bounds()
    points = prior.to_user(np.random.default_rng(0).normal(size=(300, 3)) * np.logspace(-3, 3, 300)[:, None])
    assert prior.to_user(np.zeros(3)).tolist() == [0, 2, 1]
    assert np.all((lower <= points) & (points <= upper))
    assert prior.to_user(prior.to_whitened(points)) == pytest.approx(points, abs=1e-9)


def test_the_box_is_exactly_the_bounds(tmp_path):
    prior = load_pest(write_project(tmp_path)).prior
    assert prior.to_user(np.array(prior.box())).tolist() == [[0, 0.1, -1], [10, 10, 3]]


def test_the_grain_is_one_step_of_the_last_digit_written(tmp_path):
    rows = {"a": "none factor 5 0 10 g 2 1000", "c": "tied factor 5e-3 0 1 g 1 0"}
    prior = load_pest(write_project(tmp_path, width=8, ties="c b", **rows)).prior
    # a is written as 1010.000, and c as .0050000, which is coarser than its parent's 2.000000.
    expected = [1e-3 / 2 / 2.5, np.log10(1 + 1e-7 / 5e-3) / 0.5]
    assert prior.grain(np.zeros(2)) == pytest.approx(expected, rel=1e-4)


def test_wide_bounds_cost_no_precision_near_the_start(tmp_path):
    prior = load_pest(write_project(tmp_path, a="none factor 1e-3 -1e10 1e10 g 1 0")).prior
    assert prior.to_user(np.array([2e-25, 0, 0]))[0] - 1e-3 == pytest.approx(1e-15, rel=1e-3, abs=0)


pieces = st.sampled_from(
    [
        "3 3 1",
        "3 3 -1",
        "1 1 2",
        "0 0 1",
        "1",
        "1e308",
        "-1 0 x",
        "a",
        "b",
        "c 1",
        "*",
        NAMES,
        MATRIX,
        "file p",
    ]
    + [f"{end} {kind}" for end in ("start", "end") for kind in ("standard_deviation", "covariance_matrix")]
)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.lists(pieces | st.text(max_size=5), max_size=7), st.sampled_from(["p", "p.csv"]))
def test_any_parcov_ends_in_a_prior_or_a_clear_error(tmp_path_factory, lines, name):
    folder = tmp_path_factory.getbasetemp() / "parcov"
    folder.mkdir(exist_ok=True)
    try:
        problem = load(folder, {name: "\n".join(lines)})
    except InputError as error:
        assert str(folder) in str(error)
    else:
        assert np.isfinite(problem.prior.to_user(np.ones(3))).all()
