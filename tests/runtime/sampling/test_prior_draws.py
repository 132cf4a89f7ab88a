import numpy as np
import pytest
from scipy import stats

from deki_dist import Gaussian, Parameter, Problem
from deki_dist.runtime.sampling.prior_draws import PriorDraws
from tests.loading.pest.linear import linear_project, write_covariance


def drawn(prior, count, constraints=None):
    return PriorDraws.of(Problem(None, [0], 1, prior, constraints=constraints), 0).rows(0, count)


def follows(values, distribution):
    return stats.kstest(values, distribution.cdf).pvalue > 1e-4


def test_a_constraint_cuts_the_prior_and_leaves_other_parameters_alone():
    prior = [
        Parameter("sand", lower=0, upper=1),
        Parameter("other", 3, 2),
        Parameter("clay", lower=0, upper=1),
    ]
    sand, other, clay = drawn(prior, 500, ["sand + clay <= 1"]).T
    assert follows(sand + clay, stats.beta(2, 1)) and follows(other, stats.norm(3, 2))


def test_constraints_that_leave_one_part_in_millions():
    names = [f"z{place}" for place in range(10)]
    sets = drawn([Parameter(name, lower=0, upper=1) for name in names], 100, [" + ".join(names) + " <= 1"])
    assert follows(sets.sum(axis=1), stats.beta(10, 1)) and follows(sets[:, 0], stats.beta(1, 10))


@pytest.mark.parametrize("constraints", [None, ["a <= b"]])
def test_a_draw_does_not_depend_on_how_many_are_asked_for(constraints):
    problem = Problem(None, [0], 1, Gaussian([0, 0], 1, names=["a", "b"]), constraints=constraints)
    draws = PriorDraws.of(problem, 0)
    np.testing.assert_array_equal(draws.rows(0, 130)[70:], draws.rows(70, 130))
    assert len(np.unique(draws.rows(0, 130))) == 260


def test_pest_s_bounds_cut_the_prior_and_vast_ones_do_not_make_it(tmp_path):
    rows = ["0 0 4", "2 -1e10 1e10", "1 1e-10 1e10", "0 -100 100", "2e10 1e10 3e10"]
    draws = PriorDraws.of(linear_project(tmp_path, np.ones((1, 5)), rows, ["0 1 g"], logs=[2]), 0)
    sets = draws.rows(0, 500).T
    assert draws.narrowed.tolist() == [False, True, True, False, False]
    assert follows(sets[0], stats.truncnorm(0, 4)) and follows(sets[3] / 50, stats.truncnorm(-2, 2))
    assert follows(sets[1], stats.norm(2, 20)) and follows(np.log10(sets[2]), stats.norm())


@pytest.mark.parametrize("count", [2, 40])
def test_pest_s_correlated_parameters_are_not_piled_on_their_bounds(tmp_path, count):
    covariance = np.kron(np.eye(count // 2), [[1, 0.8], [0.8, 1]])
    write_covariance(tmp_path / "prior.cov", covariance)
    problem = linear_project(
        tmp_path, np.ones((1, count)), ["0 -0.5 1"] * count, ["0 1 g"], "++parcov(prior.cov)"
    )
    pairs = PriorDraws.of(problem, 0).rows(0, 100).reshape(-1, 2)
    exact = np.random.default_rng(0).multivariate_normal([0, 0], covariance[:2, :2], 20_000)
    exact = exact[((exact > -0.5) & (exact < 1)).all(axis=1)]
    assert pairs.min() > -0.5 and pairs.max() < 1
    assert stats.ks_2samp(np.diff(pairs).ravel(), np.diff(exact).ravel()).pvalue > 1e-4
