import numpy as np
import pytest

from deki_dist import Gaussian, InputError, Noise, Problem, resume, solve

TIMES = np.linspace(0, 4, 60)
ERRORS = 0.02 * np.random.default_rng(0).standard_normal(60)
PRIOR = Gaussian([1, 1], 1)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES)


def test_estimating_the_noise_takes_hardly_more_runs_than_knowing_it():
    told, found = (solve(Problem(decay, decay([2, 0.5]) + ERRORS, sd, PRIOR)) for sd in (0.02, "estimate"))
    assert found.runs <= 1.3 * told.runs
    assert found.parameters == pytest.approx(told.parameters, abs=1e-3)
    errors = found.outputs - decay([2, 0.5]) - ERRORS
    assert found.noise_sd == pytest.approx(np.sqrt(errors @ errors / 58), rel=0.04)
    assert found.uncertainty.sd / found.noise_sd[0] == pytest.approx(told.uncertainty.sd / 0.02, rel=0.01)


def test_a_peak_that_the_start_misses_is_not_discounted():
    def peak(x):
        return x[0] * np.exp(-(((TIMES - x[1]) / 0.2) ** 2))

    result = solve(Problem(peak, peak([2, 2]) + ERRORS, Noise(outliers=True), Gaussian([1, 1.6], 0.5)))
    assert result.parameters == pytest.approx([2, 2], abs=0.03)
    assert result.warnings == []


@pytest.mark.parametrize("sd", [0.02, "estimate"])
def test_a_stretch_of_no_data_codes_is_discounted(sd):
    observed = np.where((TIMES > 1) & (TIMES < 1.3), -9, decay([2, 0.5]) + ERRORS)
    result = solve(Problem(decay, observed, Noise(sd, outliers=True), PRIOR))
    assert result.parameters == pytest.approx([2, 0.5], abs=0.02)
    assert result.observation_table().discounted.tolist() == (observed == -9).tolist()


def test_a_fit_in_logarithms_is_the_fit_of_the_logarithms():
    observed = decay([2, 1.5]) * np.exp(5 * ERRORS)
    logged = Problem(lambda x: np.log(x[0]) - x[1] * TIMES, np.log(observed), 0.1, Gaussian([1, 1], 0.3))
    result = solve(Problem(decay, observed, Noise(0.1, log=True), Gaussian([1, 1], 0.3)))
    assert result.loss == pytest.approx(solve(logged).loss, abs=0.01)


def test_a_resumed_calibration_learns_the_same_noise(tmp_path):
    noise = Noise(correlation_time="estimate", outliers=True)
    problem = Problem(decay, decay([2, 0.5]) + ERRORS + np.eye(60)[7], noise, PRIOR)
    whole = solve(problem)
    assert solve(problem, out=tmp_path, max_steps=whole.steps // 2).stop_reason == "max_steps"
    resumed = resume(tmp_path, problem, max_steps=1000)
    assert (resumed.runs, resumed.loss) == (whole.runs, whole.loss)
    assert resumed.noise_table().equals(whole.noise_table())


def test_a_method_without_a_memory_refuses_to_learn_the_noise():
    with pytest.raises(InputError, match="noise"):
        solve(Problem(decay, decay([2, 0.5]), "estimate", PRIOR), "deki")
