"""Records that are not what a plain noise model takes them for."""

import numpy as np
import pytest

from deki_dist import Noise, Parameter, Problem, solve

PRIOR = [Parameter("a", 2, 1, log=True), Parameter("k", 1, 1, log=True)]
DAYS = np.arange(100.0)


def stream(x):
    return np.where(DAYS >= 55, x[0] * np.exp(-x[1] * (DAYS - 55) / 50), 0)


@pytest.mark.parametrize(
    "noise", [Noise("estimate"), Noise("estimate", outliers=True, correlation_time="estimate")]
)
@pytest.mark.parametrize("floor", [0, 3.5])
def test_a_dry_spell_says_nothing_of_the_noise(noise, floor):
    errors = 0.05 * (DAYS >= 55) * np.random.default_rng(0).standard_normal(100)
    result = solve(Problem(lambda x: stream(x) + floor, stream([2, 1.2]) + floor + errors, noise, PRIOR))
    assert result.noise_table().sd[0] == pytest.approx(errors[55:].std(), rel=0.1)
    assert result.parameters[1] == pytest.approx(1.2, abs=0.02) and result.warnings == []


def test_errors_that_grow_with_the_flow_are_named_with_the_setting_that_mends_them():
    random = np.random.default_rng(0)
    rain = random.exponential(10, 1000) * (random.random(1000) < 0.1)

    def flow(x):
        return 0.1 + x[0] * np.convolve(rain, np.exp(-x[1] * np.arange(50)))[:1000]

    observed = flow([2, 0.4]) * (1 + 0.15 * random.standard_normal(1000))
    for noise in (Noise("estimate"), Noise("estimate", outliers=True)):
        (warning,) = solve(Problem(flow, observed, noise, PRIOR)).warnings
        assert "errors grow with the value" in warning and 'relative_sd="estimate"' in warning
    mended = solve(Problem(flow, observed, Noise("estimate", relative_sd="estimate"), PRIOR))
    assert mended.warnings == [] and mended.noise_table().relative_sd[0] == pytest.approx(0.15, rel=0.1)


@pytest.mark.parametrize("wrong", [[17, 18, 19], [0, 1, 2], [8, 9, 10, 11]])
@pytest.mark.parametrize("sd", [0.02, "estimate"])
def test_wrong_readings_side_by_side_are_discounted(wrong, sd):
    times = np.linspace(0, 4, 20)
    observed = 2 * np.exp(-1.2 * times) + 0.02 * np.random.default_rng(1).standard_normal(20)
    observed[wrong] += 5
    result = solve(Problem(lambda x: x[0] * np.exp(-x[1] * times), observed, Noise(sd, outliers=True), PRIOR))
    assert np.flatnonzero(result.observation_table().discounted).tolist() == wrong
    assert result.parameters[1] == pytest.approx(1.2, abs=0.06)


@pytest.mark.parametrize(("first", "end"), [(5, 10), (10, 25)])
def test_a_dropout_at_high_values_is_not_taken_for_errors_that_grow(first, end):
    days = np.arange(150.0)
    observed = 10 * np.exp(-days / 30) + 0.1 * np.random.default_rng(0).standard_normal(150)
    observed[first:end] = 0
    result = solve(Problem(lambda x: 5 * x[0] * np.exp(-x[1] * days / 30), observed, "estimate", PRIOR))
    assert "outliers=True" in result.verdict.next_step and not any("grow" in text for text in result.warnings)


def test_log_with_an_offset_is_the_fit_of_those_logarithms():
    observed = (stream([2, 1.2]) + 0.3) * np.exp(
        0.1 * (DAYS >= 55) * np.random.default_rng(0).standard_normal(100)
    ) - 0.3
    held = DAYS >= 95
    result = solve(Problem(stream, observed, Noise(0.1, log=0.3), PRIOR, validate=held))
    plain = solve(
        Problem(lambda x: np.log(stream(x) + 0.3), np.log(observed + 0.3), 0.1, PRIOR, validate=held)
    )
    assert (result.loss, *result.parameters) == pytest.approx((plain.loss, *plain.parameters), rel=1e-3)
    assert result.observation_table().noise_sd.to_numpy() == pytest.approx(0.1 * (observed + 0.3))


def test_readings_below_a_detection_limit_take_the_estimated_sd():
    times = np.linspace(0, 8, 200)
    true = 2 * np.exp(-0.8 * times) + 0.02 * np.random.default_rng(0).standard_normal(200)
    problem = Problem(
        lambda x: x[0] * np.exp(-x[1] * times),
        np.maximum(true, 0.2),
        "estimate",
        PRIOR,
        inequality=-1 * (true < 0.2),
    )
    result = solve(problem)
    assert result.noise_table().sd[0] == pytest.approx(0.02, rel=0.15) and result.warnings == []
    assert abs(result.parameters[1] - 0.8) < 3 * result.uncertainty.sd[1] < 0.02
