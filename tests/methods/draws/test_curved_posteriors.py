"""The surrogate chain and its parts, against rejection from the prior and closed forms."""

import numpy as np
import pytest
from scipy import stats

from deki_dist import Gaussian, Parameter, Problem, resume, solve
from deki_dist.methods.draws.gliding import glided
from deki_dist.methods.draws.herding import herded
from deki_dist.methods.draws.rounds import thinned
from deki_dist.methods.draws.spline import Shape, fitted
from deki_dist.methods.draws.swarm import Landscape, walked
from deki_dist.methods.memory.box import Box

LEVELS = [0.05, 0.5, 0.95]
TIMES = np.r_[np.arange(20.0), 35]


def growth(x):
    k = 10.0 ** np.asarray(x).T[..., None]
    rate, level = k[0] * k[1] + k[2] * k[3] / (k[3] + k[4]), 20 * (k[5] + k[6]) / (k[5] + k[6] + k[7])
    return level / (1 + 50 * np.exp(-np.minimum(rate, 50) * TIMES))


OBSERVED = growth([-0.5, -0.2, -0.7, -1, -1, -1, -2, -1.3])[:20] + np.random.default_rng(0).standard_normal(
    20
)
RIDGE = Problem(
    growth, np.r_[OBSERVED, np.nan], 1.0, [Parameter("k", lower=-3, upper=1, shape=8)], forecast=TIMES > 20
)


def test_eight_rates_on_a_curved_ridge_match_rejection_from_the_prior():
    random, kept = np.random.default_rng(1), []
    for _ in range(20):
        outputs = growth(random.uniform(-3, 1, (100_000, 8)))
        misfits = np.sum((outputs[:, :20] - OBSERVED) ** 2, axis=1)
        kept.append(np.c_[outputs[:, 20], misfits][misfits < 40])
    values, misfits = np.vstack(kept).T
    weights = np.exp(-misfits / 2)
    exact = np.quantile(values, LEVELS, weights=weights, method="inverted_cdf")
    results = [solve(RIDGE, draws=100, seed=seed) for seed in (0, 1)]
    errors = [result.forecast_table().filter(like="posterior").values[0] - exact for result in results]
    errors = np.abs(errors).max(axis=1) / np.sqrt(np.cov(values, aweights=weights))
    assert errors.min() < 0.5 and errors.max() < 0.8  # one seed in twenty is over 0.5
    for result in results:
        assert result.warnings == [] and "Markov chains" in result.draws.trust
        assert np.quantile(result.draws.misfit, 0.95) < 16


def test_draws_that_had_no_time_to_learn_say_so_and_a_resume_goes_on_learning(tmp_path, no_report):
    fit = solve(RIDGE, out=tmp_path).runs
    short = resume(tmp_path, RIDGE, draws=30, max_runs=fit + 170)
    assert any(finding.kind == "poor_draws" for finding in short.verdict.findings)
    assert "larger max_runs" in short.verdict.next_step
    longer = resume(tmp_path, RIDGE, max_runs=fit + 500)
    assert longer.runs > short.runs + 200 and np.median(longer.draws.misfit) < 11 < np.median(
        short.draws.misfit
    )


@pytest.mark.parametrize(("bend", "words"), [(0, "draws are exact"), (0.3, "Markov chains")])
def test_the_runs_choose_the_sampler(bend, words):
    problem = Problem(lambda x: x[:3] + bend * x[3:6] ** 2, np.ones(3), 0.1, Gaussian(np.zeros(9), 1))
    assert words in solve(problem, draws=30).draws.trust


@pytest.mark.parametrize(("sd", "prior_sd"), [(1e-4, 3), (0.1, 1e6)])
def test_a_very_thin_ridge_or_a_very_wide_prior_is_walked_from_end_to_end(sd, prior_sd):
    prior = Gaussian(np.zeros(3), [prior_sd, 30 * prior_sd, 1])
    result = solve(Problem(lambda x: [x[1] - x[0] ** 2, x[0]], [0.3, 0.4], [sd, 1], prior), draws=100)
    variance = 1 / (
        1 + prior_sd**-2
    )  # the first parameter's, since the second one's prior is as good as flat
    exact = stats.norm.ppf(LEVELS, 0.4 * variance, variance**0.5)
    assert np.quantile(result.draws.parameters[:, 0], LEVELS) == pytest.approx(exact, abs=0.4)


def test_randomised_fits_that_leave_a_ridge_say_so():
    result = solve(Problem(lambda x: [x[1] - x[0] ** 2], [0.01], 0.1, Gaussian(np.zeros(25), 1)), draws=100)
    assert result.uncertainty.upper[1] > 2  # where the posterior has 1.26
    assert any("reach where the posterior does not" in warning for warning in result.warnings)


def test_walkers_follow_a_normal_distribution_that_presses_against_many_bounds():
    size, random = 14, np.random.default_rng(0)
    centre, sd = np.linspace(-0.3, 0.2, size), 0.05

    def potential(points):
        return np.sum((points - centre) ** 2, axis=1) / (2 * sd**2), (points - centre) / sd**2

    box = Box(np.zeros(size), np.full(size, 3.0))
    places = walked(
        Landscape(potential), box, 0.2 * random.random((400, size)), np.ones(400), random
    ).reshape(-1, size)
    mean, spread = centre / (1 + sd**2), sd / np.sqrt(1 + sd**2)
    exact = stats.truncnorm(-mean / spread, np.inf, mean, spread)
    assert np.abs((places.mean(axis=0) - exact.mean()) / exact.std()).max() < 0.15
    assert places.std(axis=0) == pytest.approx(exact.std(), rel=0.15)


def test_glides_alone_keep_a_thin_curved_posterior():
    def residual(points):
        return (points[:, 1:] - points[:, :1] ** 2) / 1e-3

    def jacobian(points):
        return np.column_stack([-2 * points[:, 0], np.ones(len(points))])[:, None] / 1e-3

    random, points = np.random.default_rng(0), np.zeros((2000, 2))
    for _ in range(100):
        there, taken = glided(residual, jacobian, points, np.ones(2000), np.full(2000, 0.6), random)
        points[taken] = there[taken]
    grid = np.linspace(-3, 3, 2001)
    exact = np.sqrt(np.average(grid**2, weights=np.exp(-(grid**2 + grid**4) / 2)))
    assert (points[:, 0].std(), residual(points).std()) == pytest.approx((exact, 1), rel=0.05)


def test_the_spline_finds_the_direction_that_matters_and_gives_its_own_gradient():
    random = np.random.default_rng(0)
    points, others, way = (
        random.standard_normal((200, 8)),
        random.standard_normal((50, 8)),
        np.ones((8, 1)) / 3,
    )
    spline = fitted(points, np.tanh(points @ way), 1, np.ones(200), Shape(stretch=np.eye(8)))
    assert np.std(spline(others) - np.tanh(others @ way)) < 0.01
    for each in (
        spline,
        fitted(points, stats.norm.cdf(points) @ way, 1, np.ones(200), Shape(stretch=np.eye(8))),
    ):
        assert each.shape.quantiles == (each is not spline)
        move, offset = 1e-3 * random.standard_normal(8), np.ones(1)
        change = each.pulled(others + move, offset)[0] - each.pulled(others - move, offset)[0]
        assert change / 2 == pytest.approx(each.pulled(others, offset)[1] @ move, abs=1e-6)


def test_herded_points_have_the_pools_quantiles():
    pool = np.random.default_rng(0).lognormal(size=(4000, 3))
    chosen = pool[herded(pool, np.ones(3), 100)]
    assert (
        pytest.approx(np.tile(LEVELS, (3, 1)), abs=0.021)
        == np.mean(chosen[:, None] < np.quantile(pool, LEVELS, axis=0), axis=0).T
    )


def test_thinning_keeps_runs_in_proportion_to_their_weights():
    values = np.random.default_rng(0).random((3000, 1))
    weights = np.where(np.arange(3000) % 2, 0.9, 0.1)
    kept = thinned(weights, values, 500)
    assert kept.size == np.unique(kept).size == 500
    assert np.mean(kept % 2) == pytest.approx(0.9, abs=0.04)
    assert np.quantile(values[kept], LEVELS) == pytest.approx(LEVELS, abs=0.025)
