import numpy as np
import pytest
from scipy.stats import chi2, lognorm

from deki_dist import Gaussian, Parameter, Parameters, Problem, solve
from deki_dist.analysis.parameter_ranges import summarise
from deki_dist.methods.posterior import Posterior


@pytest.mark.parametrize("correlated", [False, True])
def test_a_linear_gaussian_posterior_matches_the_closed_form_in_the_users_units(correlated):
    random, scale = np.random.default_rng(0), np.logspace(-4, 3, 8)
    root = np.eye(8) + correlated * 0.4 * random.standard_normal((8, 8))
    covariance = scale[:, None] * (root @ root.T) * scale
    prior = Gaussian(3 * scale, covariance=covariance) if correlated else Gaussian(3 * scale, scale)
    matrix, data = random.standard_normal((5, 8)) / scale, random.standard_normal(5)
    result = solve(Problem(lambda x: matrix @ x, data, 0.1, prior))

    gain = covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T + 0.01 * np.eye(5))
    mean, sd = (
        3 * scale + gain @ (data - matrix @ (3 * scale)),
        np.sqrt(np.diag(covariance - gain @ matrix @ covariance)),
    )
    found = result.uncertainty
    assert found.explored == 1
    np.testing.assert_allclose((result.parameters - mean) / sd, 0, atol=0.01)
    np.testing.assert_allclose(found.sd, sd, rtol=0.01)
    np.testing.assert_allclose((found.upper - found.lower) / sd, 2 * 1.645, rtol=0.05)
    np.testing.assert_allclose(found.informed, 1 - sd**2 / np.diag(covariance), atol=0.01)
    np.testing.assert_allclose(found.samples.std(axis=0), sd, rtol=0.1)
    assert found.ranking[0] == f"p{np.argmin(sd**2 / np.diag(covariance))}"


def test_log_normal_fixed_and_unexplored_parameters():
    prior = Parameters([Parameter("k", 2, 1, log=True), Parameter("c", 7, fixed=True), Parameter("u", 0, 3)])
    found = summarise(
        prior, Posterior(np.array([0.5, 0]), np.array([[1.0, 0]]), np.array([0.25]), 0.5), seed=0
    )
    s = np.sqrt(np.log(1.25))
    exact = lognorm(s / 2, scale=2 * np.exp(-(s**2) / 2 + 0.5 * s))
    np.testing.assert_allclose(found.sd, [exact.std(), 0, 3])
    np.testing.assert_allclose([found.lower[0], found.upper[0]], exact.ppf([0.05, 0.95]))
    np.testing.assert_allclose(found.informed, [0.75, 0, 0], atol=1e-6)


def test_the_spread_of_deki_is_never_shown_as_an_error_bar():
    assert solve(Problem(lambda x: x, [1], 1, Gaussian([0], 1)), "deki", max_steps=2).uncertainty is None


@pytest.mark.parametrize(("noise", "warned"), [(1.0, False), (0.3, True)])
def test_a_misfit_too_large_for_the_noise_is_warned_of(noise, warned):
    data = np.random.default_rng(0).standard_normal(40)
    result = solve(Problem(lambda x: np.full(40, x[0]), data, noise, Gaussian([0], 1)))
    assert result.misfit_limit == pytest.approx(chi2.ppf(0.999, 40), rel=0.01)
    assert any("too large for the stated noise" in warning for warning in result.warnings) == warned


def test_informed_is_the_share_of_the_variance_in_the_users_units_or_of_the_logarithm():
    prior = Parameters([Parameter("share", lower=0, upper=1), Parameter("k", lower=1e-6, upper=1, log=True)])
    found = summarise(prior, Posterior(np.array([-3.0, -3.0]), np.eye(2), np.array([0.9, 0.9]), 1), seed=0)
    np.testing.assert_allclose(found.informed, 1 - 12 * found.sd[0] ** 2, atol=1e-3)
    assert found.informed[0] > 0.95
