from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from deki_dist import Noise
from deki_dist.problem.noise.refit import Linearised, Refit
from deki_dist.problem.noise.whitening import Series, Whitening
from deki_dist.store.saving import load_tree, save_tree
from tests.problem.noise.linear import correlated_errors, correlation, exact_fit, linear_problem, settled


def most_likely(covariance_of, gain, observed, start):
    """SciPy's maximum of the dense marginal likelihood."""

    def cost(logs):
        return -multivariate_normal.logpdf(observed, cov=covariance_of(*np.exp(logs)) + gain @ gain.T)

    return np.exp(minimize(cost, np.log(start), method="Nelder-Mead", options={"xatol": 1e-3}).x)


@pytest.mark.parametrize("seed", range(3))
def test_whitening_and_leaving_one_out_match_dense_matrices(seed):
    random, size = np.random.default_rng(seed), 30
    sites, times = random.integers(0, 3, size), random.uniform(0, 10, size)
    sd, linked = random.uniform(0.5, 2, size), random.random(size) < 0.8
    noise = Whitening(Series.of(sites, 0 * sites, times), sd, np.full(size, 1.5), linked)
    whole = np.outer(sd, sd) * correlation(times, 1.5) * np.equal.outer(sites, sites)
    covariance = np.where(np.outer(linked, linked) | np.eye(size, dtype=bool), whole, 0)
    root = noise.colour(np.eye(size))
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-10)
    np.testing.assert_allclose(noise.whiten(root), np.eye(size), atol=1e-10)

    slopes, errors, position = (random.standard_normal(shape) for shape in ((4, size), size, 4))
    at_origin, whole = errors - position @ slopes, whole + slopes.T @ slopes
    expected = []
    for row in range(size):
        others = linked & (np.arange(size) != row)
        weights = np.linalg.solve(whole[np.ix_(others, others)], whole[others, row])
        variance = whole[row, row] - weights @ whole[others, row]
        expected.append((at_origin[row] - weights @ at_origin[others]) / np.sqrt(variance))
    np.testing.assert_allclose(Refit(Linearised(errors, slopes, position), noise).studentised, expected)


def test_the_sds_of_two_groups_match_maximum_likelihood():
    random = np.random.default_rng(0)
    gain, first = random.standard_normal((160, 20)), np.arange(160) < 80
    observed = gain @ random.standard_normal(20) + np.where(first, 0.01, 1) * random.standard_normal(160)
    problem = linear_problem(gain, observed, Noise("estimate"), groups=np.where(first, "a", "b"))
    expected = most_likely(lambda a, b: np.diag(np.where(first, a, b) ** 2), gain, observed, [0.01, 1])
    assert settled(problem, gain)[0].levels.absolute == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize("sd", ["estimate", 0.1])
def test_a_correlation_time_at_irregular_times_with_a_gap_matches_maximum_likelihood(sd):
    random = np.random.default_rng(1)
    times = random.permutation(np.r_[random.uniform(0, 40, 80), random.uniform(70, 100, 70)])
    gain = np.vander(times / 100, 3)
    observed = gain @ random.standard_normal(3) + 0.1 * correlated_errors(random, times, 2)
    scoring, _ = settled(linear_problem(gain, observed, Noise(sd, correlation_time="estimate"), times), gain)
    (found,) = scoring.saved()["groups"]
    if sd == "estimate":
        expected = most_likely(lambda s, t: s * s * correlation(times, t), gain, observed, [0.1, 2])
    else:
        expected = [sd, *most_likely(lambda t: sd * sd * correlation(times, t), gain, observed, [2])]
    assert [found["sd"], found["correlation_time"]] == pytest.approx(expected, rel=0.02)


def test_an_absolute_and_a_relative_part_are_told_apart_and_do_not_bias_the_fit():
    random = np.random.default_rng(2)
    gain = np.geomspace(0.01, 100, 4000)[:, None]
    observed = gain[:, 0] + np.hypot(0.05, 0.15 * gain[:, 0]) * random.standard_normal(4000)
    scoring, fit = settled(linear_problem(gain, observed, Noise("estimate", relative_sd="estimate")), gain)
    assert [*scoring.levels.absolute, *scoring.levels.relative] == pytest.approx([0.05, 0.15], rel=0.06)
    assert fit.point == pytest.approx(1, abs=0.01)  # weights from the observed values would give 0.96


def test_more_unknowns_than_data_do_not_drive_the_sd_to_zero():
    for seed in range(10):
        random = np.random.default_rng(seed)
        gain = random.standard_normal((30, 100)) / 10
        observed = gain @ random.standard_normal(100) + 0.3 * random.standard_normal(30)
        assert 0.1 < settled(linear_problem(gain, observed, "estimate"), gain)[0].sd[0] < 1.2


def test_the_misfit_of_a_far_start_is_not_taken_for_noise():
    random = np.random.default_rng(3)
    gain = random.standard_normal((200, 3))
    problem = linear_problem(gain, gain @ [2, -1, 1] + 1e-3 * random.standard_normal(200), "estimate")
    start = exact_fit(problem.scoring, gain, np.zeros(3))
    assert problem.scoring.revised(start, at_rest=True).sd[0] == pytest.approx(1e-3, rel=0.15)


@pytest.mark.parametrize("noise", [Noise(0.1, outliers=True), Noise("estimate", outliers=True)])
@pytest.mark.parametrize("wrong", [[], [7], [0, 1, 2, 30, 31, 50, 55, 59, 60]])
def test_just_the_wrong_readings_are_discounted_even_if_they_hide_each_other(noise, wrong):
    random = np.random.default_rng(4)
    gain = random.standard_normal((61, 5))
    observed = gain @ random.standard_normal(5) + 0.1 * random.standard_normal(61)
    good = ~np.isin(np.arange(61), wrong)
    observed[wrong] += 1.0
    observed[wrong[:1]] = -9999
    scoring, fit = settled(linear_problem(gain, observed, noise), gain)
    assert sorted(scoring.discounted) == wrong
    assert fit.point == pytest.approx(np.linalg.lstsq(gain[good], observed[good])[0], abs=0.01)
    assert scoring.sd[good] == pytest.approx(0.1, rel=0.2)


def test_a_spike_in_correlated_noise_is_found_and_its_neighbours_are_kept():
    random, times = np.random.default_rng(5), np.arange(300.0)
    gain = np.vander(times / 300, 2)
    observed = 0.1 * correlated_errors(random, times, 20) + 0.25 * np.isin(times, [0, 100, 200])
    noise = Noise("estimate", correlation_time="estimate", outliers=True)
    assert sorted(settled(linear_problem(gain, observed, noise), gain)[0].discounted) == [0, 100, 200]


def test_a_saved_scoring_scores_alike(tmp_path):
    random = np.random.default_rng(6)
    gain, observed = np.ones((50, 1)), correlated_errors(random, np.arange(50), 3) + 40 * np.eye(50)[9]
    problem = linear_problem(gain, observed, Noise(correlation_time="estimate", outliers=True))
    scoring, fit = settled(problem, gain)
    save_tree(tmp_path / "saved.npz", scoring.saved())
    again = problem.scoring.restored(load_tree(tmp_path / "saved.npz"))
    assert again.residuals(fit.outputs).tolist() == fit.residuals.tolist()
    assert again.revised(fit, at_rest=True) is None
    assert again.saved()["groups"] == scoring.saved()["groups"]


def test_two_fits_that_each_favour_the_others_noise_do_not_alternate_for_ever():
    errors, gain = np.random.default_rng(7).standard_normal(40), np.zeros((40, 1))
    scoring, changes = linear_problem(gain, errors, "estimate").scoring, []
    for turn in range(12):
        outputs = errors * (0.25 if turn % 2 else 0)
        fit = replace(exact_fit(scoring, gain), outputs=outputs, residuals=scoring.residuals(outputs))
        changes.append(better := scoring.revised(fit, at_rest=False))
        scoring = better or scoring
    assert all(changes[:2]) and not any(changes[-4:])


def test_one_gross_outlier_does_not_make_ordinary_readings_suspect():
    random, gain, extra = np.random.default_rng(8), np.ones((60, 1)), 0
    for _ in range(40):
        observed = random.standard_normal(60) + 50 * np.eye(60)[7]
        extra += settled(linear_problem(gain, observed, Noise(outliers=True)), gain)[0].discounted.size - 1
    assert 0 <= extra <= 3
