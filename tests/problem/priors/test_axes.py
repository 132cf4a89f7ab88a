"""A prior's axes are orthonormal, span what moves its parameters, and put the strong directions first."""

import numpy as np
import pytest

from deki_dist import Gaussian, Parameter, Parameters, Problem, RandomField, solve

PLACES = np.arange(30)
PRIORS = {
    "line": RandomField("k", 0, 1, shape=40, length=8, kernel="exponential"),
    "plane": RandomField("k", 0, 1, shape=(9, 7), length=(3, 2)),
    "covariance": Gaussian(np.zeros(30), covariance=np.exp(-np.abs(PLACES[:, None] - PLACES) / 6)),
    "mixed": Parameters([Parameter("a", 0, 1), RandomField("k", 0, 1, shape=(4, 3, 3), length=2)]),
}


@pytest.mark.parametrize("name", PRIORS)
def test_axes_keep_the_priors_covariance(name):
    prior = PRIORS[name]
    axes = prior.axes()
    basis = axes.embed(np.eye(axes.size))
    whole, on_axes = prior.to_user(np.eye(prior.size)), prior.to_user(basis)
    np.testing.assert_allclose(basis @ basis.T, np.eye(axes.size), atol=1e-4)
    np.testing.assert_allclose(axes.project(basis), np.eye(axes.size), atol=1e-4)
    np.testing.assert_allclose(on_axes.T @ on_axes, whole.T @ whole, atol=1e-4)


@pytest.mark.parametrize("name", ["line", "plane", "covariance"])
def test_the_strongest_axes_hold_nearly_what_eigenvectors_would(name):
    prior = PRIORS[name]
    axes = prior.axes()
    strongest = axes.embed(np.eye(axes.size)[np.argsort(-axes.amplitudes)[:5]])
    best = np.linalg.svd(prior.to_user(np.eye(prior.size)), compute_uv=False)[:5]
    assert np.sum(prior.to_user(strongest) ** 2) > 0.95 * np.sum(best**2)


def test_refining_a_grid_does_not_add_runs():
    def runs(cells):
        prior = RandomField("k", 0, 1, shape=cells, length=cells / 4)
        problem = Problem(lambda x: x.reshape(8, -1).mean(axis=1), np.sin(np.arange(8)), 0.05, prior)
        history = solve(problem, max_runs=60).history
        return next(step.runs for step in history if step.loss < history[-1].loss + 0.5)

    assert runs(512) <= 1.3 * runs(64)
