import numpy as np
import pytest

from deki_dist import Deki, Gaussian, InputError, Leki, Problem, solve
from deki_dist.problem.digits import rounding_error, significant_digits
from deki_simulators.transport import Transport, transport_problem
from tests.methods.driving import linear


def gap(result, least):
    return (result.loss - least) / (result.history[0].loss - least)


@pytest.mark.parametrize(("parameter_unit", "output_unit"), [(1, 1), (1e-9, 1e6), (1e7, 1e-8)])
@pytest.mark.parametrize("gain", [0.3, 1e4])
def test_deki_picks_working_steps_in_any_units(parameter_unit, output_unit, gain):
    residual, _, minimiser = linear(16, 40, gain=gain)
    problem = Problem(
        lambda x: output_unit * residual(x / parameter_unit),
        np.zeros(40),
        output_unit,
        Gaussian(np.zeros(16), parameter_unit),
    )
    result = solve(problem, "deki", ensemble_size=6)
    assert result.stop_reason == "converged"
    np.testing.assert_allclose(result.parameters / parameter_unit, minimiser, atol=5e-3)


def test_deki_follows_a_curved_valley():
    problem = Problem(lambda x: [10 * (x[1] - x[0] ** 2), x[0]], [0, 1], 1e-3, Gaussian([-1.2, 1], 2))
    np.testing.assert_allclose(solve(problem, "deki").parameters, 1, atol=1e-4)


@pytest.mark.parametrize("method", ["deki", "naive-deki", "eki", "leki"])
def test_one_unknown(method):
    result = solve(Problem(lambda x: 3 * x, [6.0], 1.0, Gaussian([0.0], 1)), method, max_runs=3000)
    np.testing.assert_allclose(result.parameters, 1.8, atol=1e-3)


def test_eki_with_few_members_does_not_claim_convergence():
    assert solve(transport_problem(40), "eki", ensemble_size=5).stop_reason == "stalled"


def test_leki_needs_to_know_the_speed():
    problem = transport_problem(60)
    informed = solve(problem, Leki(centres=Transport().sources(60), periodic=True), max_steps=100)
    blind = solve(problem, Leki(periodic=True), max_steps=100)
    assert informed.loss < 1e-3 * blind.loss


def test_the_floor_rises_for_a_simulator_of_few_digits():
    residual, _, minimiser = linear(30, 40, gain=100)
    least = 0.5 * (np.sum(residual(minimiser) ** 2) + minimiser @ minimiser)

    def printed(x):
        return [float(f"{value:.5g}") for value in residual(x) + 20_000]

    problem = Problem(printed, np.full(40, 20_000), 1, Gaussian(np.zeros(30), 1))
    assert gap(solve(problem, "deki", max_steps=80), least) < 1e-3


@pytest.mark.parametrize(
    ("form", "digits", "steps"),
    [("{:.5g}", 5, [1e-1, 1e-4, 1e-6]), ("{:.3f}", 7, [1e-3] * 3), ("{!r}", None, [0] * 3)],
)
def test_printed_digits_are_recognised(form, digits, steps):
    values = np.random.default_rng(0).uniform(1, 9, (20, 3)) * [1e3, -1, 1e-2]
    printed = np.array([[float(form.format(float(value))) for value in row] for row in values])
    assert significant_digits(printed) == digits
    np.testing.assert_allclose(rounding_error(printed), np.array(steps) / np.sqrt(12))


def test_single_precision_is_recognised():
    values = np.random.default_rng(0).uniform(1, 2, (20, 3))
    single = values.astype(np.float32).astype(float)
    np.testing.assert_allclose(rounding_error(single), (single - values).std(), rtol=1.5)
    assert rounding_error(single).all()


@pytest.mark.parametrize(
    "setting",
    [
        {"ensemble_size": 1},
        {"ensemble_size": 2.5},
        {"step": 0},
        {"deviation_step": -1},
        {"keep_probability": 1.5},
        {"max_gain": np.nan},
        {"floor": -1},
        {"schedule": "powr"},
        {"schedule": "constant"},
        {"initial_ensemble": np.ones((4, 3))},
        {"initial_ensemble": np.eye(4)},
    ],
)
def test_a_bad_setting_is_refused_by_name_before_any_run(setting):
    problem = Problem(lambda x: pytest.fail("a run was spent"), [1], 1, Gaussian(np.zeros(3), 1))
    with pytest.raises(InputError, match=next(iter(setting))):
        solve(problem, Deki(**setting))
