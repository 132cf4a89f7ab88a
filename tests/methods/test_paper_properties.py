from dataclasses import replace

import numpy as np
import pytest

from deki_dist import Deki, Eki, solve
from deki_dist.methods.method import Setup
from deki_simulators.paper import transport_settings
from deki_simulators.transport import transport_problem
from tests.methods.driving import linear, states


def test_eki_stays_in_its_first_subspace_and_deki_leaves_it():
    residual, _, _ = linear(30, 20)
    first = np.random.default_rng(2).standard_normal((6, 30))
    outside = np.eye(30) - np.linalg.pinv(first) @ first

    def escape(kind):
        *_, (_, queries) = states(kind(initial_ensemble=first), residual, 30, 20)
        return np.linalg.norm(queries @ outside)

    assert escape(Eki) < 1e-10
    assert escape(Deki) > 1


@pytest.mark.parametrize("keep", [0.5, 0.8])
def test_the_dropout_covariance_has_the_stated_expectation(keep):
    method = Deki(ensemble_size=4, keep_probability=keep, initial_spread=1)
    state = method.start(Setup(unknowns=12, observations=1, seed=3))
    mean = np.mean([np.cov(method.ask(replace(state, step=n))[5:].T) for n in range(6000)], axis=0)
    c = np.cov(state.deviations.T)
    expected = keep * (1 - keep) * np.diag(np.diag(c)) + keep**2 * c
    np.testing.assert_allclose(mean, expected, rtol=0.08)


@pytest.fixture(scope="module")
def collapse():
    """Covariances under the assumptions of the collapse propositions, on a nonlinear map, with γ = 1."""
    _, matrix, _ = linear(40, 25, gain=3)
    m_squared = 2.0**2 + 1
    method = Deki(
        ensemble_size=8, step=0.05, deviation_step=1 / m_squared, max_gain=2, floor=0, initial_spread=1
    )
    history = states(method, lambda u: np.tanh(matrix @ u) * 3 - 1, 40, 40)
    covariances = [np.cov(state.deviations.T) for state, _ in history]
    spectra = np.array([np.linalg.eigvalsh(c)[::-1] for c in covariances])
    return covariances, spectra, max(spectra[0, 0] / spectra[0, 6], 1.5 * m_squared), 1 / m_squared


def test_rank_is_constant_and_the_condition_number_bounded(collapse):
    covariances, spectra, kappa, _ = collapse
    assert {np.linalg.matrix_rank(c) for c in covariances} == {7}
    assert (spectra[:, 0] / spectra[:, 6]).max() <= kappa * (1 + 1e-12)


def test_the_ensemble_collapses_exponentially(collapse):
    _, spectra, _, theta = collapse
    assert (spectra[:, 0] <= spectra[0, 0] * (1 + theta) ** (-2.0 * np.arange(len(spectra)))).all()


def test_the_diagonal_keeps_its_lower_bound(collapse):
    covariances, spectra, kappa, _ = collapse
    least_projection = np.diag(covariances[0] @ np.linalg.pinv(covariances[0], 1e-10)).min()
    assert least_projection > 0
    for c, spectrum in zip(covariances, spectra, strict=True):
        assert np.diag(c).min() >= spectrum[0] * least_projection / kappa


def test_deki_reaches_the_closed_form_minimiser_with_few_members():
    residual, _, minimiser = linear(40, 30)
    *_, (state, _) = states(Deki(ensemble_size=8), residual, 40, 1500)
    np.testing.assert_allclose(state.mean, minimiser, atol=1e-7)


def transport_errors(method, steps, seeds):
    """The paper's relative loss e_n, averaged over ensembles."""
    problem = transport_problem(weighted=False)
    y, weight = problem.observations, 0.1**2 / 120
    least = 0.5 * (y @ y) * weight / (1 + weight)  # the map is a permutation
    runs = [solve(problem, method, max_steps=steps + 1, seed=seed) for seed in range(seeds)]
    return (np.mean([[step.current_loss for step in run.history] for run in runs], axis=0) - least) / (y @ y)


def test_transport_with_the_papers_steps():
    deki = transport_errors(Deki(**transport_settings()), 400, seeds=4)
    assert deki[100] <= 2e-3
    assert deki[400] <= 1e-7
    assert transport_errors(Eki(**transport_settings()), 400, seeds=2).min() > 0.2


def test_without_the_floor_the_printed_scheme_stalls():
    errors = transport_errors(Deki(**transport_settings(), floor=0), 300, seeds=1)
    assert errors[300] > max(1e-4, 0.5 * errors[150])
