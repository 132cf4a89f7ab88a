import numpy as np
import pytest

from deki_simulators.transport import Transport, transport_problem


@pytest.mark.parametrize("speed", [0.25, 0.0, -0.1, 0.3137, 2.71])
def test_the_wave_is_the_first_one_moved_along(speed):
    x, wave = np.arange(40) / 40, np.random.default_rng(0).standard_normal(40)
    np.testing.assert_allclose(Transport(speed)(wave), np.interp(x - speed, x, wave, period=1), atol=1e-9)


def test_the_noise_is_independent_of_the_truth():
    problem = transport_problem(4000, speed=0)
    noise = problem.observations - problem.truth
    assert noise.std() == pytest.approx(0.01, rel=0.05)
    assert abs(np.corrcoef(noise, problem.truth)[0, 1]) < 0.05
