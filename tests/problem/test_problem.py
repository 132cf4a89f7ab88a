import cloudpickle
import numpy as np
import pytest

from deki_dist import Gaussian, InputError, Parameter, Parameters, Problem

PRIOR = Gaussian([0.0], 1.0)
Y = np.array([1.0, -2.0, 4.0])
COVARIANCE = np.array([[2, 1, 0.5], [1, 2, 1], [0.5, 1, 2]])


def problem(observations=Y, **keywords):
    return Problem(lambda x: x, observations, prior=PRIOR, observation_names=list("abc"), **keywords)


def test_the_parts_of_the_noise_add_in_variance():
    fit = problem(noise=0.3, relative_noise=0.1, covariance=COVARIANCE)
    total = COVARIANCE + np.diag(0.3**2 + (0.1 * Y) ** 2)
    misfits = np.random.default_rng(0).standard_normal((2, 4, 3))
    expected = np.einsum("...i,ij,...j", misfits, np.linalg.inv(total), misfits)
    assert (fit.residuals(Y + misfits) ** 2).sum(axis=-1) == pytest.approx(expected)
    assert fit.noise_sd == pytest.approx(np.sqrt(np.diag(total)))
    assert problem(relative_noise=0.5).residuals(2 * Y).tolist() == [2, -2, 2]


def test_what_is_not_fitted_drops_out_of_a_covariance_too():
    fit = problem([1, np.nan, 4], covariance=COVARIANCE, fitted=[True, False, True])
    residuals, misfit = fit.residuals(np.array([2, np.nan, 1])), np.array([1, -3])
    assert residuals @ residuals == pytest.approx(misfit @ np.linalg.solve(COVARIANCE[::2, ::2], misfit))


def test_a_one_sided_observation_counts_only_when_broken():
    fit = problem(noise=0.5, inequality=[-1, 1, 0])
    assert fit.residuals(np.array([Y + 1, Y - 1])).tolist() == [[2, 0, 2], [0, -2, -2]]
    assert np.isnan(fit.residuals(np.full(3, np.nan))).all()


def test_observations_can_be_a_mapping():
    fit = Problem(abs, {"b": 2, "a": 1}, 1, PRIOR)
    assert (fit.observation_names, fit.observations.tolist()) == (["b", "a"], [2, 1])


def test_fingerprints_survive_pickling_and_notice_each_change():
    changes = [{}, {"noise": 2}, {"relative_noise": 0.1}, {"covariance": COVARIANCE}, {"observations": 2 * Y}]
    changes += [{"fitted": [True, True, False]}, {"inequality": 1}]
    problems = [problem(**{"noise": 1} | change) for change in changes]
    assert len({str(fit.fingerprint()) for fit in problems}) == len(problems)
    assert all(
        cloudpickle.loads(cloudpickle.dumps(fit)).fingerprint() == fit.fingerprint() for fit in problems
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"noise": [1, 0, 1]}, "noise .* 'b' is 0"),
        ({"noise": [1, 1, -1]}, "'c' is -1"),
        ({"noise": np.inf}, "finite"),
        ({"noise": [1, 1]}, "3 numbers"),
        ({"noise": COVARIANCE}, "as covariance"),
        ({}, "need their noise"),
        ({"observations": [1, 0, 1], "relative_noise": 0.1}, "'b' .* add an absolute sd"),
        ({"observations": [1, np.nan, 1], "noise": 1}, "'b' is nan"),
        ({"observations": np.ma.array(Y, mask=[0, 1, 0]), "noise": 1}, "'b' is nan"),
        ({"noise": 1, "fitted": [False] * 3}, "No observation is left"),
        ({"noise": 1, "fitted": [0, 1, 2]}, "True or False"),
        ({"covariance": np.ones((3, 3))}, "positive definite"),
        ({"covariance": COVARIANCE, "inequality": 1}, "independent noise"),
    ],
)
def test_bad_data_is_refused_by_name(keywords, message):
    with pytest.raises(InputError, match=message):
        problem(**keywords)


def test_a_problem_needs_a_free_parameter():
    with pytest.raises(InputError, match="nothing to fit"):
        Problem(abs, Y, 1, Parameters([Parameter("k", 1, fixed=True)]))
