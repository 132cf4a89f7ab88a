"""Posterior draws against closed forms and quadrature."""

import numpy as np
import pytest
from scipy.stats import truncnorm

from deki_dist import Gaussian, Problem, RandomField, solve


class Cut(Gaussian):
    """A standard normal whose first parameter may not be negative, as a PEST prior's bounds have it."""

    def box(self):
        return np.r_[0, np.full(self.size - 1, -np.inf)], np.full(self.size, np.inf)


def linear(unknowns, prior=None):
    rng = np.random.default_rng(0)
    matrix, observed = rng.standard_normal((8, unknowns)), rng.standard_normal(8)
    return matrix, Problem(lambda x: matrix @ x, observed, 0.5, prior or Gaussian(np.zeros(unknowns), 1))


@pytest.mark.parametrize(
    "prior", [Gaussian(np.zeros(3), 1), Gaussian(np.zeros(20), 1), RandomField("k", 0, 1, shape=20, length=4)]
)
def test_a_linear_simulator_gives_the_closed_form_at_one_run_a_draw(prior):
    matrix, problem = linear(len(prior.names), prior)
    draws, root = solve(problem, draws=1000).draws, prior.to_user(np.eye(prior.size))
    covariance = np.linalg.inv(4 * matrix.T @ matrix + np.linalg.inv(root.T @ root))
    mean = 4 * covariance @ matrix.T @ problem.observations
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (draws.parameters - mean).T)
    assert (len(draws), draws.runs, draws.dropped) == (1000, 1000, 0)
    assert np.abs(whitened.mean(axis=1)).max() < 4 / np.sqrt(1000)
    assert np.abs(np.cov(whitened) - np.eye(len(mean))).max() < 5 / np.sqrt(1000)
    np.testing.assert_allclose(draws.outputs, draws.parameters @ matrix.T, atol=1e-12)
    np.testing.assert_allclose(draws.misfit, 4 * np.sum((draws.outputs - problem.observations) ** 2, axis=1))


def test_a_curved_ridge_matches_quadrature():
    result = solve(Problem(lambda x: [x[1] - x[0] ** 2], [0.3], 0.1, Gaussian([0.5, 0.5], 1)), draws=600)
    grid = np.linspace(-3, 3, 2001)  # the second parameter is integrated out in closed form
    density = np.exp(-((grid - 0.5) ** 2) / 2 - (0.3 + grid**2 - 0.5) ** 2 / (2 * 1.01))
    exact = np.interp([0.05, 0.5, 0.95], np.cumsum(density) / density.sum(), grid)
    np.testing.assert_allclose(
        np.quantile(result.draws.parameters[:, 0], [0.05, 0.5, 0.95]), exact, atol=0.15
    )
    np.testing.assert_allclose(
        [result.uncertainty.lower[0], result.uncertainty.upper[0]], exact[::2], atol=0.15
    )
    assert result.draws.runs < 800


def test_few_unknowns_are_cut_off_at_a_hard_bound():
    draws = solve(Problem(lambda x: x, [-0.3, 1], 0.2, Cut(np.zeros(2), 1)), draws=400).draws
    mean, sd = -0.3 * 25 / 26, 26**-0.5
    exact = truncnorm(-mean / sd, np.inf, mean, sd)
    assert draws.parameters[:, 0].min() >= 0
    assert draws.parameters[:, 0].mean() == pytest.approx(exact.mean(), abs=0.2 * exact.std())


def test_many_unknowns_keep_to_a_hard_bound_and_still_fit():
    draws = solve(linear(20, Cut(np.zeros(20), 1))[1], draws=100).draws
    assert draws.parameters[:, 0].min() >= 0
    assert draws.misfit.mean() == pytest.approx(8, rel=0.3)


def test_draws_of_a_nonlinear_simulator_are_corrected_until_they_fit():
    matrix = np.random.default_rng(0).standard_normal((6, 25)) / 5

    def forward(x):
        return matrix @ (x + 0.1 * x**2)

    result = solve(Problem(forward, forward(np.ones(25)), 0.01, Gaussian(np.zeros(25), 1)), draws=40)
    unrun = (
        np.sum(
            (np.array([forward(x) for x in result.uncertainty.samples]) - forward(np.ones(25))) ** 2, axis=1
        )
        / 1e-4
    )
    assert np.median(result.draws.misfit) < 10 < 100 < np.median(unrun)
    assert 40 < result.draws.runs < 6 * 40


@pytest.mark.parametrize("unknowns", [3, 20])
def test_draws_that_fail_are_replaced_and_counted(unknowns):
    matrix, problem = linear(unknowns)
    edge = solve(problem).parameters[0] + 0.1
    problem.simulator = lambda x: matrix @ x if x[0] < edge else 1 / 0
    draws = solve(problem, draws=50, retries=0).draws
    assert len(draws) == 50
    assert draws.parameters[:, 0].max() < edge
    assert draws.dropped > 5


def test_it_warns_when_most_draws_are_dropped():
    matrix, problem = linear(20)
    problem.simulator = lambda x: matrix @ x if np.abs(x).max() < 1.6 else 1 / 0
    assert any("Most candidates" in warning for warning in solve(problem, draws=40, retries=0).warnings)
