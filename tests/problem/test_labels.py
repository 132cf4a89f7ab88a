import numpy as np
import pandas as pd
import pytest

from deki_dist import Gaussian, InputError, Parameter, Problem, solve

PRIOR = Gaussian([0, 0], 100.0)


def test_labelled_outputs_and_noise_are_matched_by_name():
    problem = Problem(
        lambda x: pd.Series({"west": x[1], "east": x[0]}),
        pd.Series({"east": 12.0, "west": 8.0}),
        pd.Series({"west": 0.02, "east": 0.01}),
        PRIOR,
    )
    assert problem.noise_sd.tolist() == [0.01, 0.02]
    assert solve(problem).parameters == pytest.approx([12, 8])


def test_a_labelled_prior_is_put_in_the_order_of_its_names():
    covariance = pd.DataFrame([[4, 1], [1, 9]], index=["b", "a"], columns=["b", "a"])
    prior = Gaussian(pd.Series({"b": 2, "a": 1}), covariance=covariance, names=["a", "b"])
    assert (prior.mean.tolist(), prior.sd.tolist()) == ([1, 2], [3, 2])
    assert Gaussian({"k": 1, "n": 2}, {"n": 4, "k": 3}).sd.tolist() == [3, 4]


def test_labels_that_are_not_the_names_are_refused():
    with pytest.raises(InputError, match="noise has labels, but none is 'b'"):
        Problem(None, {"a": 1, "b": 2}, pd.Series({"a": 1, "c": 1}), PRIOR)


def test_a_function_of_several_arguments_is_refused_before_any_run():
    with pytest.raises(InputError, match="one argument"):
        Problem(lambda a, k: [a, k], [1, 2], 1, PRIOR)


def test_a_model_that_ignores_its_parameters_is_pointed_out():
    result = solve(Problem(lambda x: np.ones(2), [1, 2], 1, [Parameter("k", 1, 1), Parameter("n", 0, 1)]))
    assert "No parameter changed" in result.warnings[0]
