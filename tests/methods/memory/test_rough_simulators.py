"""Solver error, switches, thin valleys, no-data codes and few digits, each over five seeds and three widths."""

import zlib
from dataclasses import replace

import numpy as np
import pytest

from deki_dist import Gaussian, Parameter, Problem, solve
from deki_dist.store.records import StopReason

SEEDS = range(5)
TIMES = np.linspace(0, 4, 20)
widths = pytest.mark.parametrize("workers", [1, 2, 16])


def decay(x, times=TIMES):
    return x[0] * np.exp(-x[1] * times)


def results(problem, workers, **settings):
    return [solve(problem, seed=seed, workers=workers, **settings) for seed in SEEDS]


@widths
def test_probes_rise_above_solver_error_among_thousands_of_weak_parameters(workers):
    rng, size = np.random.default_rng(0), 6000
    gain = np.repeat(0.03 * rng.standard_normal((3, size)) / np.sqrt(size), 12, axis=0)
    decays = np.tril(0.7 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12))))
    gain[:, :12] = np.vstack([strength * decays for strength in (0.05, 0.1, 0.15)])
    observed = 35 + gain @ (rng.standard_normal(size) + (np.arange(size) < 12))

    def heads(x):
        exact = 35 + gain @ x
        seed = zlib.crc32(np.round(exact, 6).tobytes())  # not of the last bits, which vary by processor
        return np.round(exact + 0.001 * np.random.default_rng(seed).normal(), 3)

    problem = Problem(heads, observed, 1 / 15, Gaussian(np.zeros(size), 1))
    assert max(result.misfit for result in results(problem, workers, max_runs=150)) < 70  # from 1,004


@widths
def test_it_stops_soon_at_a_switch_that_hides_the_minimum(workers):
    rng = np.random.default_rng(0)
    gain = rng.standard_normal((40, 20)) * 3 / np.arange(1, 21)
    observed, hessian = gain @ rng.standard_normal(20) + rng.standard_normal(40), gain.T @ gain + np.eye(20)
    free = np.linalg.solve(hessian, gain.T @ observed)
    switch = gain[0] / (gain[0] @ free)
    least = (
        np.sum((gain @ free - observed) ** 2)
        + free @ free
        + 0.4**2 / (switch @ np.linalg.solve(hessian, switch))
    ) / 2
    problem = Problem(
        lambda x: gain @ x + 20.0 * (np.arange(40) < 5) * (switch @ x > 0.6),
        observed,
        1,
        Gaussian(np.zeros(20), 1),
    )
    for result in results(problem, workers):
        assert result.runs <= 250
        assert result.loss < least + 0.5
        assert result.stop_reason == "stalled"


@widths
def test_converged_is_true_on_a_thin_shell_of_equal_fits(workers):
    start = np.arange(1.0, 11)

    def outputs(x):
        return np.r_[np.sqrt(1e-5) * (x - 1), x @ x - 0.25]

    sd = np.linalg.norm(outputs(start)) / 100 / np.sqrt(11)
    for result in results(Problem(outputs, np.zeros(11), sd, Gaussian(start, 3 * start)), workers):
        assert (result.stop_reason, result.loss) == ("converged", pytest.approx(0.49, abs=0.03))


@widths
def test_a_no_data_code_is_a_failed_run_like_nan(workers):
    observed = decay([2, 0.5]) + 0.01 * np.random.default_rng(1).standard_normal(20)
    with_nan, with_code = (
        results(
            Problem(
                lambda x, c=code: np.where((TIMES == 4) & (x[1] < 0.45), c, decay(x)),
                observed,
                0.01,
                Gaussian([1, 1], 1),
            ),
            workers,
        )
        for code in (np.nan, -1e30)
    )
    for one, other in zip(with_nan, with_code, strict=True):
        assert (other.stop_reason, other.runs, other.loss) == ("converged", one.runs, one.loss)
        assert all("'y19'" in cause for cause in other.failures)
    assert any(result.failures for result in with_code)


@widths
def test_a_failing_start_is_followed_by_draws_from_the_prior(workers):
    problem = Problem(lambda x: decay(x) if x[1] < 0.8 else 1 / 0, decay([2, 0.5]), 0.01, Gaussian([1, 1], 1))
    for result in results(problem, workers):
        np.testing.assert_allclose(result.parameters, [2, 0.5], atol=0.005)


@widths
def test_rounding_that_interpolation_hides_does_not_shorten_the_probes(workers):
    grid, times = np.linspace(0, 4, 41), np.sort(np.random.default_rng(0).uniform(0, 4, 30))

    def flows(x):
        return np.interp(times, grid, np.round(100 * decay(x, grid), 3))

    for result in results(Problem(flows, flows([2, 0.5]), 2, Gaussian([1.5, 0.8], 0.5)), workers):
        first_gain = next(step for step in result.history if step.loss < 0.99 * result.history[0].loss)
        assert first_gain.runs <= 8 if workers < 16 else first_gain.step == 1


@widths
def test_a_minimum_on_a_slanting_wall_takes_few_runs(workers):
    problem = Problem(lambda x: x if x[0] + 2 * x[1] < 1 else 1 / 0, [1, 1], 0.1, Gaussian([0, 0], 1))
    result = solve(problem, workers=workers, retries=0)
    assert result.loss == pytest.approx(40.2, abs=1)  # at (0.596, 0.202)
    assert result.runs < 200
    assert any("fails" in warning for warning in result.warnings)


@pytest.mark.parametrize("jitter", [0, 4e-16])
def test_inputs_with_three_digits_leave_the_error_bars_about_right(jitter):
    """With `jitter`, the same inputs give outputs that differ in their last bits, as from a threaded solver."""

    def rounding(x):
        wobble = 1 + jitter * np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(TIMES.size)
        return decay([float(f"{value:.3g}") for value in x]) * wobble

    observed = decay([1.2, 1.1]) + 0.005 * np.random.default_rng(0).standard_normal(TIMES.size)
    prior = [Parameter(name, lower=1e-4, upper=1e3, log=True) for name in ("size", "rate")]
    exact = solve(Problem(decay, observed, 0.005, prior)).uncertainty.sd
    for result in results(Problem(rounding, observed, 0.005, prior), 1):
        assert np.abs(np.log(result.uncertainty.sd / exact)).max() < np.log(3)


def test_curvature_does_not_pass_for_noise():
    observed = decay([2, 0.5]) + 0.02 * np.random.default_rng(1).standard_normal(20)
    assert max(result.runs for result in results(Problem(decay, observed, 0.02, Gaussian([1, 1], 2)), 1)) < 30


def test_a_simulator_that_is_all_noise_is_named_as_the_cause():
    rng = np.random.default_rng(0)
    result = solve(
        Problem(lambda x: 0.01 * x + 3 * rng.standard_normal(5), np.ones(5), 0.1, Gaussian(np.zeros(5), 1))
    )
    assert result.stop_reason == "stalled"
    assert any("own noise" in warning for warning in result.warnings)
    cut_short = replace(result, stop_reason=StopReason.MAX_RUNS)
    assert not any("More runs may" in warning for warning in result.warnings + cut_short.warnings)
    assert "larger" not in cut_short.verdict.next_step and "tighten" in cut_short.verdict.next_step


@pytest.mark.parametrize("workers", [1, 16])
def test_it_follows_the_trend_across_many_small_switches(workers):
    rng = np.random.default_rng(0)
    gain, triggers, jumps = (
        rng.standard_normal((60, 20)),
        rng.standard_normal((40, 20)),
        rng.standard_normal((60, 40)),
    )
    observed = gain @ rng.standard_normal(20) / 2 + rng.standard_normal(60)

    def sawtooth(x):  # between its switches, it has slopes that are unlike its trend
        return gain @ x / 2 + 0.15 * jumps @ (3 * triggers @ x % 1 - 0.5)

    trend = solve(Problem(lambda x: gain @ x / 2, observed, 1, Gaussian(np.zeros(20), 1)))
    losses = [
        result.loss for result in results(Problem(sawtooth, observed, 1, Gaussian(np.zeros(20), 1)), workers)
    ]
    assert np.median(losses) < trend.loss + 0.15 * (observed @ observed / 2 - trend.loss)
