import numpy as np
import pytest

from benchmarks.ground.reach.attempts import attempt
from benchmarks.ground.reach.cases import FAMILIES
from deki_dist import Gaussian, Noise, Problem
from deki_dist.analysis.failing import failing_where
from deki_dist.analysis.reach import Reach
from tests.loading.pest.linear import linear_project

RUNS, TRUTH = np.split(np.random.default_rng(0).standard_normal((51, 300)), [50])


def reach(first, outputs=RUNS, rest=TRUTH[0], noise=0.05, **keywords):
    observed = np.append(first, rest[1 : outputs.shape[1]])
    return Reach.of(Problem(None, observed, noise, Gaussian([0], 1), **keywords), outputs)


def test_a_slice_of_the_generated_problems():
    found = [attempt(family, seed, 50) for family in FAMILIES for seed in range(6)]
    assert np.mean([each["false alarm"] for each in found]) <= 0.05
    for fault in ("far above", "negative"):
        assert np.mean([each[fault] for each in found if fault in each]) > 0.7


@pytest.mark.parametrize("data", [1, 300])
def test_one_datum_is_named_among_any_number(data):
    assert reach(10, RUNS[:, :data]).outside.tolist() == [0]
    assert not reach(3, RUNS[:, :data]).outside.size


def test_a_negative_reading_of_a_skewed_positive_quantity():
    runs, rest = np.exp(1.5 * RUNS), np.exp(1.5 * TRUTH[0])
    assert reach(-1, runs, rest).outside.tolist() == [0]
    assert not reach(-0.1, runs, rest).outside.size and not reach(100, runs, rest).outside.size


def test_data_that_are_all_out_are_all_named():
    assert reach(30, rest=TRUTH[0] + 30).outside.size == 300


def test_the_noise_is_allowed_for_however_it_is_given():
    few, rest = RUNS[:, :3], TRUTH[0]
    assert not reach(10, few, noise=[5, 0.05, 0.05]).outside.size
    assert not reach(10, few, noise=None, covariance=np.diag([25, 0.01, 0.01])).outside.size
    level, rest = 100 + 0.01 * few, np.full(3, 100.0)
    assert not reach(115, level, rest, None, relative_noise=0.1).outside.size
    assert not reach(500, level, rest, Noise(1, log=True)).outside.size
    assert reach(500, level, rest, Noise(0.1, log=True)).outside.tolist() == [0]


def test_noise_that_is_to_be_estimated_may_be_wider_than_the_prior():
    assert not reach(2, 1e-3 * RUNS, noise=Noise("estimate")).outside.size
    assert reach(15, 1e-3 * RUNS, noise=Noise("estimate")).outside.tolist() == [0]
    assert not reach(15, RUNS[:, :3], noise=Noise("estimate")).judged.any()


@pytest.mark.parametrize(("side", "named"), [(1, [0]), (-1, [])])
def test_a_limit_that_all_runs_keep_to_is_reached(side, named):
    assert reach(20, inequality=[side] + [0] * 299).outside.tolist() == named


def test_held_out_data_count_and_forecasts_do_not():
    first, gappy = np.arange(300) == 0, RUNS.copy()
    assert not reach(20, forecast=first).outside.size
    gappy[:5, 0] = np.nan, np.nan, -np.inf, np.nan, np.nan
    assert reach(20, gappy, validate=first).outside.tolist() == [0]
    assert not reach(-20, gappy, validate=first).outside.size
    gappy[:, 0] = np.nan
    assert not reach(20, gappy, validate=first).judged[0]


def test_a_constant_output_and_no_data_codes_in_the_runs():
    runs = RUNS.copy()
    runs[:, 0], runs[3, 5], runs[3, 6] = 1, 1e30, -1e300
    assert not reach(1.1, runs).outside.size
    assert reach(2, runs).outside.tolist() == [0]


def test_pest_s_regularisation_is_no_datum(tmp_path):
    tail = "* regularisation\n1 1.1\n1 1e-6 1e6\n1.3 0.01"
    problem = linear_project(tmp_path, np.ones((2, 1)), ["0 -2 2"], ["50 10 head", "50 10 regul"], tail)
    assert Reach.of(problem, RUNS[:, :2]).outside.tolist() == [0]


NAMES = [f"p{place}" for place in range(300)]


@pytest.mark.parametrize(
    ("fails", "words"),
    [
        (lambda x: x > 0.7, "or more"),
        (lambda x: x < -0.7, "or less"),
        (lambda x: abs(x) > 1.1, "outside"),
        (lambda x: abs(x) < 0.4, "between"),
    ],
)
def test_the_parameter_that_goes_with_failures_is_found_among_hundreds(fails, words):
    failed = fails(RUNS[:, 7])
    (found,) = failing_where(NAMES, {}, RUNS, failed)
    assert found.name == "p7" and words in str(found)
    assert found.there == (failed.sum(), failed.sum()) and found.elsewhere == (0, 50 - failed.sum())


def test_random_failures_are_seldom_blamed_on_a_parameter():
    failures = np.random.default_rng(1).uniform(size=(60, 50)) < np.linspace(0.02, 0.6, 60)[:, None]
    assert sum(bool(failing_where(NAMES[:30], {}, RUNS[:, :30], failed)) for failed in failures) <= 3


def test_a_field_is_named_once():
    cells = RUNS[:, :1] + 0.1 * RUNS[:, 1:9]
    (found,) = failing_where(NAMES[:8], {"k": (slice(0, 8), (8,))}, cells, RUNS[:, 0] > 0.5)
    assert found.more_cells == 7
