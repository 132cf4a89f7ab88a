import tracemalloc

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from deki_dist import Gaussian, InputError, Parameter, Parameters, Problem, RandomField, solve
from deki_dist.problem.priors.random_field import KERNELS

NODES = np.linspace(-14, 14, 56_001)
WEIGHTS = scipy.stats.norm.pdf(NODES) * (NODES[1] - NODES[0])


def one(**definition):
    return Parameters([Parameter("k", **definition)])


def moments(prior):
    values = prior.to_user(NODES[:, None])[:, 0]
    mean = WEIGHTS @ values
    return mean, np.sqrt(WEIGHTS @ (values - mean) ** 2)


def mixed():
    return Parameters(
        [
            Parameter("normal", 1, 2),
            Parameter("held", 7, fixed=True),
            Parameter("positive", 1e-5, 1e-4, log=True),
            Parameter("below", -3, 1, upper=-2),
            Parameter("flat", lower=[0, -5], upper=[1, 5]),
            Parameter("decades", lower=1e-9, upper=1e3, log=True),
            Parameter("both", 2e-4, 5e-5, lower=0, upper=1e-3),
            Parameter("far", 1, 0.1, lower=-1e10, upper=1e10),
            Parameter("all held", [1, 2], fixed=True),
            Gaussian([1, 2], covariance=[[1, 0.5], [0.5, 2]], names=["g", "h"]),
            RandomField("field", 1, 1, shape=(3, 4), length=1, log=True, kernel="exponential"),
        ]
    )


@pytest.mark.parametrize(
    ("mean", "sd", "more"),
    [
        (2e-4, 5e-5, {"lower": 0, "upper": 1e-3}),
        (0.5, 0.49, {"lower": 0, "upper": 1}),
        (0.99, 0.05, {"lower": 0, "upper": 1}),
        (0.5, 6e-4, {"lower": 0, "upper": 1}),
        (1, 0.5, {"lower": 0, "upper": 1e10}),
        (1, 30, {"lower": 0, "upper": 1e100}),
        (1, 1e-6, {"lower": -1e10, "upper": 1e10}),
        (1, 0.5, {"lower": 0, "upper": 1e308}),
        (3, 10, {"log": True}),
        (3, 1, {"log": True, "lower": 1, "upper": 10}),
        (3, 1, {"log": True, "upper": 5}),
        (-3, 2, {"upper": 0}),
        (3, 2, {"lower": -1}),
    ],
)
def test_a_parameter_has_the_mean_and_sd_that_were_given(mean, sd, more):
    assert moments(one(mean=mean, sd=sd, **more)) == pytest.approx((mean, sd), rel=1e-6)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.floats(1e-6, 1 - 1e-6), st.floats(1e-3, 0.95))
def test_any_possible_moments_are_met_between_two_bounds(mean, share):
    sd = share * np.sqrt(mean * (1 - mean))
    assert moments(one(mean=mean, sd=sd, lower=0, upper=1)) == pytest.approx((mean, sd), rel=1e-5)


@pytest.mark.parametrize(
    ("definition", "distribution"),
    [
        ({"lower": 2, "upper": 5}, scipy.stats.uniform(2, 3)),
        ({"lower": 1e-6, "upper": 10, "log": True}, scipy.stats.loguniform(1e-6, 10)),
        ({"mean": np.exp(0.5), "sd": np.sqrt(np.e**2 - np.e), "log": True}, scipy.stats.lognorm(1)),
    ],
)
def test_the_named_distributions_match_scipy(definition, distribution):
    z = np.linspace(-4, 4, 17)
    assert one(**definition).to_user(z[:, None])[:, 0] == pytest.approx(
        distribution.ppf(scipy.stats.norm.cdf(z))
    )


def test_the_result_is_the_same_in_other_units():
    def estimate(unit):
        prior = one(mean=2e-4 * unit, sd=5e-5 * unit, lower=0, upper=1e-3 * unit)
        problem = Problem(lambda k: np.exp(-k / unit * np.array([1e3, 5e3])), [0.74, 0.22], 0.01, prior)
        return solve(problem, max_runs=100, seed=0, backend="serial").parameters[0] / unit

    assert estimate(1) == pytest.approx(3e-4, rel=0.02)
    assert [estimate(1e6), estimate(1e-9)] == pytest.approx([estimate(1)] * 2, rel=1e-6)


@pytest.mark.parametrize("z", [0, 40, -40, 1e5, -1e5, 1e308, -1e308, np.inf, -np.inf, np.nan])
def test_any_coordinates_give_finite_values_in_bounds(z):
    prior = mixed()
    values, (lower, upper) = prior.to_user(np.full(prior.size, z)), prior.bounds()
    assert np.isfinite(values).all() and (lower <= values).all() and (values <= upper).all()
    assert values[1] == 7 and values[2] > 0


def test_mixed_blocks_keep_their_order_and_invert():
    prior = mixed()
    assert prior.names[:6] == ["normal", "held", "positive", "below", "flat[0]", "flat[1]"]
    assert prior.names[-1] == list(prior.names)[-1] == "field[2,3]"
    assert prior.fields()["field"] == (slice(13, 25), (3, 4))
    z = np.random.default_rng(0).standard_normal((2, 3, prior.size))
    values = prior.to_user(z)
    assert values[1, 2] == pytest.approx(prior.to_user(z[1, 2]), rel=1e-12)
    assert prior.to_whitened(values)[..., :10] == pytest.approx(z[..., :10], abs=1e-9)
    assert prior.to_user(prior.to_whitened(values)) == pytest.approx(values, rel=1e-6)
    assert np.isfinite(one(lower=0, upper=1).to_whitened(np.array([[0.0], [1.0], [2.0]]))).all()


def test_a_correlated_gaussian_has_its_covariance_in_any_units():
    covariance = np.array([[1, 0.9], [0.9, 1]]) * np.outer([1e-12, 1e9], [1e-12, 1e9])
    factor = Gaussian([0, 0], covariance=covariance).to_user(np.eye(2))
    np.testing.assert_allclose(factor.T @ factor, covariance, rtol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("shape", "length"), [((60,), 4), ((20,), 40), ((7, 9), (3, 1.5)), ((1, 8), 2), ((3, 4, 3), 0.7)]
)
def test_a_field_has_the_covariance_of_its_kernel(kernel, shape, length):
    field = RandomField("k", 0, 2, shape=shape, length=np.multiply(length, 0.5), spacing=0.5, kernel=kernel)
    factor = field.to_user(np.eye(field.size))
    points = np.indices(shape).reshape(len(shape), -1).T / length
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    if (nu := {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}.get(kernel)) is None:
        expected = np.exp(-(distance**2) / 2)
    else:
        r = np.sqrt(2 * nu) * np.maximum(distance, 1e-12)
        expected = 2 ** (1 - nu) / scipy.special.gamma(nu) * r**nu * scipy.special.kv(nu, r)
    np.testing.assert_allclose(factor.T @ factor / 4, expected, atol=4e-3)
    np.testing.assert_allclose((factor**2).sum(axis=0), 4)


def test_a_million_parameters_hold_neither_names_nor_a_matrix():
    one(mean=0.2, sd=0.1, lower=0, upper=1)
    tracemalloc.start()
    try:
        prior = one(mean=0.2, sd=0.1, lower=0, upper=1, shape=10**6)
        prior.fingerprint()
        assert tracemalloc.get_traced_memory()[1] < 10**6  # not even a byte for each
    finally:
        tracemalloc.stop()
    assert prior.names[999_999] == "k[999999]"
    field = RandomField("k", 0, 1, shape=(1000, 1000), length=5)
    assert field.to_user(np.random.default_rng(0).standard_normal(field.size)).std() == pytest.approx(
        1, abs=0.03
    )


def test_fingerprints_tell_definitions_apart():
    base = {"mean": 1, "sd": 0.5}
    changes = [{}, {"sd": 0.4}, {"log": True}, {"lower": 0}, {"upper": 9}, {"fixed": True}, {"shape": 2}]
    priors = [one(**base | change) for change in changes]
    priors += [RandomField("k", **base, shape=2, length=length) for length in (1, 2)]
    assert len({prior.fingerprint() for prior in priors}) == len(priors)
    assert one(mean=1.0, sd=np.float32(0.5)).fingerprint() == priors[0].fingerprint()


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        ({"mean": 0.5, "sd": 0.6, "lower": 0, "upper": 1}, r"sd below 0\.5, .* uniform"),
        ({"mean": 1, "sd": 0}, "fixed"),
        ({"mean": 1, "sd": -1}, "above zero"),
        ({"mean": 1, "sd": np.inf}, "finite"),
        ({"mean": np.nan, "sd": 1}, "a number"),
        ({"mean": 1}, "both mean and sd"),
        ({"lower": 0}, "lower and upper"),
        ({"lower": 2, "upper": 1}, "above its upper"),
        ({"mean": 2, "sd": 0.1, "upper": 1}, "outside its bounds"),
        ({"mean": 2, "fixed": True, "upper": 1}, "outside its bounds"),
        ({"mean": 0, "sd": 0.1, "lower": 0}, "on a bound"),
        ({"mean": -5, "sd": 1, "log": True}, "in its own units"),
        ({"lower": 0, "upper": 1, "log": True}, "log-uniform"),
        ({"mean": [1, 2], "sd": [1, 2, 3]}, "shape"),
        ({"mean": 0, "sd": 1, "shape": 10**12}, "limits"),
        ({"mean": 0, "sd": 1, "log": "no"}, "True or False"),
    ],
)
def test_impossible_parameters_are_refused_by_name(definition, message):
    with pytest.raises(InputError, match=message) as refusal:
        one(**definition)
    assert "'k'" in str(refusal.value)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Parameters([Parameter("k", 0, 1), Parameter("k", 0, 1, shape=2)]), "'k' is a duplicate"),
        (lambda: Parameters([Parameter("k[1]", 0, 1), Parameter("k", 0, 1, shape=2)]), "duplicate"),
        (lambda: Gaussian([0, 0], 1, names=["a", "a"]), "'a' is a duplicate"),
        (lambda: Gaussian([0, 0], 1, names=["a"]), "2 names"),
        (lambda: Gaussian([0, 0]), "either sd or covariance"),
        (lambda: Gaussian([0, 0], covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Gaussian([0, 0], covariance=[[1, 1], [1, 1]]), "positive definite.*'p1'"),
        (lambda: RandomField("k", 0, 1, shape=4, length=0), "length of 'k'"),
        (lambda: RandomField("k", 0, 1, shape=4, length=1, kernel="gauss"), "Did you mean 'gaussian'"),
        (lambda: RandomField("k", 0, 1, shape=(400, 400, 400), length=50), "coarser grid"),
    ],
)
def test_impossible_priors_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
