"""Simulators and priors as users bring them. Each answer is checked against SciPy's on the clean problem."""

import numpy as np
import pytest

from deki_dist import DekiMemory
from tests.methods.memory.harness import (
    START,
    TIMES,
    decay,
    decay_residual,
    drive,
    least_decay_loss,
    linear,
    loss,
)

pytestmark = pytest.mark.parametrize("workers", [1, 8])


def excess(run, sd=2.0, start=START, lower=-np.inf):
    return loss(decay_residual(sd, start=start), run.estimate) - least_decay_loss(sd, start, lower)


def rounded(values, digits):
    return np.array([float(f"{value:.{digits - 1}e}") for value in values])


def failing(where):
    return lambda x: decay(x) * (np.nan if where(x) else 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sd", [1e4, 5e9, [5e9, 1.2, 2.5e9], [1, 5e9, 1e3]])
def test_priors_far_too_wide(sd, seed, workers):
    run = drive(decay_residual(sd), 3, workers=workers, seed=seed)
    assert run.verdict == "converged"
    assert excess(run, sd) < 1e-3


def test_given_scales_keep_the_first_probes_near(workers):
    sd = np.array([5e9, 1.2, 2.5e9])
    run = drive(decay_residual(sd), 3, workers=workers, scales=np.minimum(START / sd, 1))
    assert max(np.abs(batch.queries * sd).max() for batch in run.batches) < 100
    assert excess(run, sd) < 1e-3


@pytest.mark.parametrize(
    "forward",
    [lambda x: decay(rounded(x, 5)), lambda x: rounded(decay(x), 4), lambda x: decay(x).astype(np.float32)],
    ids=["inputs", "outputs", "single precision"],
)
@pytest.mark.parametrize("sd", [2.0, 5e9])
def test_rounding_that_nobody_reports(forward, sd, workers):
    run = drive(decay_residual(sd, forward), 3, workers=workers)
    assert run.verdict
    assert excess(run, sd) < 0.1


def test_fresh_noise_is_measured_and_overcome(workers):
    rng = np.random.default_rng(0)
    run = drive(lambda u: decay_residual()(u) + 0.3 * rng.standard_normal(TIMES.size), 3, workers=workers)
    assert run.verdict == "stalled"  # under such noise, no check can show that it has converged
    assert "noise" in DekiMemory().hindrance(run.state, stalled=True).sentence
    assert run.state.beliefs.noise == pytest.approx(0.3 * np.sqrt(TIMES.size), rel=0.5)
    assert excess(run) < 1


def test_random_failures(workers):
    def with_failures(seed):
        rng = np.random.default_rng(seed)
        return drive(
            decay_residual(forward=failing(lambda x: rng.random() < 0.2)), 3, workers=workers, seed=seed
        )

    runs = [with_failures(seed) for seed in range(40)]
    assert {run.verdict for run in runs} == {"converged"}
    assert sum(excess(run) < 1e-3 for run in runs) >= 38
    assert max(map(excess, runs)) < 0.02
    assert not any(DekiMemory().hindrance(run.state, stalled=run.verdict == "stalled") for run in runs)


@pytest.mark.parametrize(
    "where",
    [lambda x: np.array_equal(x, START), lambda x: x[0] > 4.9, lambda x: x[0] > 5 or x[1] > 2],
    ids=["the start", "a region around the start", "a corner at the start"],
)
def test_places_where_the_simulator_fails(where, workers):
    assert excess(drive(decay_residual(forward=failing(where)), 3, workers=workers)) < 1e-3


def test_slides_along_a_wall_that_hides_the_minimum(workers):
    run = drive(decay_residual(forward=failing(lambda x: x[2] < 0.6)), 3, workers=workers)
    assert run.verdict == "stalled"
    assert excess(run, lower=[-np.inf, -np.inf, 0.6]) < 1


def test_gives_up_if_every_run_fails(workers):
    run = drive(lambda u: np.full(TIMES.size, np.nan), 3, workers=workers)
    assert (run.verdict, run.estimate) == ("stalled", None)


def test_keeps_the_start_if_nothing_else_runs(workers):
    run = drive(decay_residual(forward=failing(lambda x: not np.array_equal(x, START))), 3, workers=workers)
    assert run.verdict
    assert np.abs(run.estimate).max() < 1e-12


def test_hard_bounds_with_the_start_and_the_minimum_on_them(workers):
    start, lower = np.array([10, 0.1, 0.7]), np.array([0, 0.1, 0.7])
    box = {"lower": (lower - start) / 2, "upper": np.array([0, np.inf, np.inf])}
    run = drive(decay_residual(start=start), 3, workers=workers, **box)
    assert all(((box["lower"] <= b.queries) & (b.queries <= box["upper"])).all() for b in run.batches)
    assert run.verdict == "converged"
    assert excess(run, start=start, lower=lower) < 0.01


def test_one_sided_residuals(workers):
    def residual(u):
        return 100 * np.array([u[0] + u[1] - 1, max(u[0] - 0.2, 0), max(u[1] - 5, 0)])

    estimates = [drive(residual, 2, 3, workers=workers, seed=seed).estimate for seed in range(10)]
    assert (
        max(loss(residual, each) for each in estimates) < 0.34 * 1.05
    )  # the tolerance is 5% of so small a loss
    assert np.median([np.abs(each - [0.2, 0.8]).max() for each in estimates]) < 0.005
    np.testing.assert_allclose(estimates[0], [0.2, 0.8], atol=1e-3)


def test_outputs_that_ignore_every_parameter(workers):
    run = drive(lambda u: TIMES, 5, workers=workers)
    assert run.verdict == "converged"
    assert np.abs(run.estimate).max() < 1e-9


def test_start_where_the_jacobian_is_zero(workers):
    run = drive(lambda u: 100 * (u**2 - 1), 2, 2, workers=workers)
    np.testing.assert_allclose(np.abs(run.estimate), 1, atol=1e-3)


def test_start_at_the_minimum(workers):
    residual, mean, _ = linear(4, 6)
    run = drive(lambda u: residual(u + mean) - residual(mean), 4, 6, workers=workers)
    assert run.verdict == "converged"
    assert np.abs(run.estimate).max() < 1e-9


WAVE_TIMES = np.linspace(0.1, 8, 24)


def wave(x):
    return x[0] * np.exp(-x[1] * WAVE_TIMES) * np.cos(x[2] * WAVE_TIMES) + x[3]


@pytest.mark.parametrize("seed", range(3))
def test_rounded_inputs_that_start_at_round_values(seed, workers):
    start, truth = np.array([1, 0.5, 1, 0]), np.array([2, 0.3, 1.3, 0.5])
    run = drive(
        lambda u: (wave(rounded(start + u, 4)) - wave(truth)) / 0.01, 4, 24, workers=workers, seed=seed
    )
    np.testing.assert_allclose(start + run.estimate, truth, atol=0.01)


def test_an_outlier_does_not_hide_the_other_data(workers):
    run = drive(lambda u: np.append(decay_residual()(u), 1e5), 3, TIMES.size + 1, workers=workers)
    assert excess(run) < 0.05


def test_a_start_on_a_plateau_is_left(workers):
    def onset(time):
        return 100 * np.clip(WAVE_TIMES - time, 0, 1)

    run = drive(lambda u: onset(10 + 6 * u[0]) - onset(3), 1, 24, workers=workers)
    assert 10 + 6 * run.estimate[0] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_start_that_just_meets_every_limit_is_kept(seed, workers):
    run = drive(
        lambda u: 100 * np.maximum([u[0] + u[1], u[0] - u[1] - 1e-5], 0), 2, 2, workers=workers, seed=seed
    )
    assert np.abs(run.estimate).max() < 1e-3
