"""With many workers, the ranges' runs and the draws share the fit's last steps."""

import math
import pickle

import numpy as np
import pytest
from scipy.linalg import eigvalsh

from deki_dist import AskTell, Gaussian, Problem, resume, solve
from deki_dist.methods.draws.sampler import Tangent
from deki_dist.methods.method import Setup
from deki_dist.methods.remembering import Prospect
from deki_dist.runtime.coordination.inversion import Inversion

SIZE, WORKERS, DRAWS = 24, 100, 30
MATRIX = np.random.default_rng(0).standard_normal((41, SIZE)) / np.sqrt(SIZE)


def bent(parameters):
    along = MATRIX @ parameters
    return along + 0.05 * along**2


def problem_of(model=bent, *, forecast=False, bias=0.0):
    rng = np.random.default_rng(1)
    observed = model(rng.standard_normal(SIZE)) + (0.05 + bias) * rng.standard_normal(len(MATRIX))
    last = np.arange(len(MATRIX)) == len(MATRIX) - 1
    return Problem(model, observed, 0.05, Gaussian(np.zeros(SIZE), 1), forecast=last & forecast)


def solved(problem, **settings):
    return solve(problem, **{"workers": WORKERS, "draws": DRAWS, "backend": "serial"} | settings)


def rounds(result):
    return sum(math.ceil(step.queries / WORKERS) for step in result.history)


def driven(search, model=bent):
    while not search.done:
        search.tell([model(each) for each in search.ask()])
        search = pickle.loads(pickle.dumps(search))
    return search.result()


@pytest.fixture
def in_turn(monkeypatch):
    """Solves with one stage after the other."""

    def solve_in_turn(problem, **settings):
        with monkeypatch.context() as patch:
            patch.setattr(Inversion, "wish", lambda *_: None)
            return solved(problem, **settings)

    return solve_in_turn


@pytest.mark.parametrize("forecast", [False, True])
def test_sharing_saves_rounds_and_gives_the_same_posterior(in_turn, forecast):
    problem = problem_of(forecast=forecast)
    shared, apart = solved(problem), in_turn(problem)
    assert rounds(shared) < rounds(apart) - forecast
    assert max(step.queries for step in shared.history) <= WORKERS
    assert (shared.stop_reason, shared.warnings, len(shared.draws)) == ("converged", [], DRAWS)
    assert shared.loss == pytest.approx(apart.loss, abs=0.02)
    assert np.median(shared.draws.misfit) == pytest.approx(np.median(apart.draws.misfit), rel=0.15)
    assert np.mean(shared.uncertainty.sd / apart.uncertainty.sd) == pytest.approx(1, abs=0.15)
    assert DRAWS <= shared.draws.runs <= 2 * apart.draws.runs
    if forecast:
        ours, theirs = (each.forecast_table().prior_95.iloc[0] for each in (shared, apart))
        assert ours == pytest.approx(theirs, rel=0.05)


def test_with_few_workers_the_stages_take_turns(in_turn):
    problem = problem_of()
    assert solved(problem, workers=16).runs == in_turn(problem, workers=16).runs


def test_ask_and_tell_take_the_same_steps_through_every_save():
    problem = problem_of(forecast=True)
    result, expected = driven(AskTell(problem, workers=WORKERS, draws=DRAWS)), solved(problem)
    assert (result.runs, result.draws.runs) == (expected.runs, expected.draws.runs)
    np.testing.assert_allclose(result.draws.parameters, expected.draws.parameters, atol=1e-6)


def test_asynchronous_ask_and_tell_hand_out_no_point_twice():
    search = AskTell(problem_of(forecast=True), workers=32, draws=DRAWS, asynchronous=True)
    running, points, shared = [], [], False
    while not search.done:
        running += iter(search.ask_one, None)
        ticket, point = running.pop(0)
        points.append(point.tobytes())
        search.tell_one(ticket, bent(point))
        shared |= search._inversion.runs_ahead > 0
    assert shared and len(set(points)) == len(points)
    assert (search.result().stop_reason, len(search.result().draws)) == ("converged", DRAWS)


def test_a_fit_that_is_known_to_be_bad_spends_nothing_on_draws():
    problem = problem_of(bias=0.5)
    result = solved(problem)
    assert result.draws is None and result.runs == solved(problem, draws=0).runs


def test_draws_begin_again_if_the_fit_moves_on(monkeypatch, in_turn):
    problem = problem_of()
    expected = in_turn(problem)
    # The fit now claims from its first step to be at its minimum.
    monkeypatch.setattr("deki_dist.runtime.coordination.inversion.is_good_enough", lambda *_: True)
    result = solved(problem)
    assert result.runs - result.draws.runs > DRAWS and result.draws.runs <= 2 * expected.draws.runs
    assert np.median(result.draws.misfit) == pytest.approx(np.median(expected.draws.misfit), rel=0.15)
    assert result.warnings == []


@pytest.mark.parametrize("scale", [0.0, 0.003])
def test_draws_wait_for_the_jacobian_where_the_start_nearly_fits(scale):
    matrix = np.random.default_rng(2).standard_normal((10, 80))
    observed = matrix @ np.random.default_rng(3).normal(0, scale, 80)
    problem = Problem(lambda x: matrix @ x, observed, 0.1, Gaussian(np.zeros(80), 1))
    result = solved(problem, workers=64)
    assert len(result.draws) == DRAWS and np.median(result.draws.misfit) < 20


def test_a_slow_fit_ends_with_the_draws_and_does_not_claim_to_have_converged(monkeypatch):
    near = Prospect(gain=0.3, verdict="stalled")
    monkeypatch.setattr("deki_dist.methods.memory.convergence.has_converged", lambda *_: False)
    monkeypatch.setattr(
        "deki_dist.methods.memory.deciding._prospect",
        lambda state, planner, fall: near if fall < 1 else Prospect(),
    )
    result = solved(problem_of())
    assert (result.stop_reason, len(result.draws)) == ("stalled", DRAWS)
    assert result.verdict.headline.startswith("Ended near the minimum")
    assert result.verdict.next_step == "Use the estimate."
    assert ["about 0.3 above the least" in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize("asynchronous", [False, True])
def test_the_draws_runs_are_not_taken_from_the_fits_budget(asynchronous):
    problem, settings = problem_of(), {"workers": 32, "asynchronous": asynchronous}
    free = solved(problem, **settings)
    for fit_runs in (free.runs - free.draws.runs + 5, free.runs - free.draws.runs - 20):
        result = solved(problem, max_runs=fit_runs + 6 * DRAWS, **settings)
        assert result.runs <= fit_runs + 6 * DRAWS and len(result.draws) == DRAWS
        assert result.stop_reason == "converged" or result.runs - result.draws.runs >= fit_runs - 1


@pytest.mark.usefixtures("no_report")
def test_a_resume_from_a_shared_step_is_exact_and_can_add_draws(tmp_path):
    calls, stop_at = [], math.inf

    def model(parameters):
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        calls.append(parameters.tobytes())
        return bent(parameters)

    problem = problem_of(model, forecast=True)
    whole = solved(problem)
    calls.clear()
    stop_at = whole.runs - whole.history[-1].queries - 5
    assert solved(problem, out=tmp_path).stop_reason == "stopped"
    stop_at = math.inf
    assert resume(tmp_path, problem).draws.parameters.tolist() == whole.draws.parameters.tolist()
    (tmp_path / "checkpoint.npz").unlink()
    more = resume(tmp_path, problem, draws=DRAWS + 10)
    assert more.draws.parameters[:DRAWS].tolist() == whole.draws.parameters.tolist()
    assert len(more.draws) == DRAWS + 10 and len(set(calls)) == len(calls)


def on_a_plateau(unknowns, slope, datum, centre):
    """The first unknown has a datum of its own, so its posterior's quartiles are known. Forty others dilute it."""
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((40, unknowns - 1)) / np.sqrt(unknowns)

    def step(x):
        return 1 / (1 + np.exp(4 * (centre - x))) + slope * x

    def forward(x):
        return np.append(step(x[0]), matrix @ x[1:])

    observed = np.append(datum, matrix @ rng.standard_normal(unknowns - 1) + 0.1 * rng.standard_normal(40))
    grid = np.linspace(-6, 6, 4001)
    weights = np.exp(-(((step(grid) - datum) / 0.1) ** 2 + grid**2) / 2)
    quartiles = np.interp([0.25, 0.5, 0.75], np.cumsum(weights) / weights.sum(), grid)
    return Problem(forward, observed, 0.1, Gaussian(np.zeros(unknowns), 1)), quartiles


@pytest.mark.parametrize("seed", range(2))
def test_draws_that_began_with_one_unknown_on_a_plateau_are_not_kept(seed):
    problem, exact = on_a_plateau(60, 0.01, 0.4, 1.5)
    draws = solve(problem, workers=40, draws=100, seed=seed).draws.parameters[:, 0]
    np.testing.assert_allclose(np.quantile(draws, [0.25, 0.5, 0.75]), exact, atol=0.1)


def test_a_radius_that_has_collapsed_in_a_wide_batch_grows_again():
    problem, exact = on_a_plateau(25, 0.02, 0.45, 1.8)
    result = solve(problem, workers=200, max_steps=30)
    assert result.stop_reason == "converged" and exact[0] < result.parameters[0] < exact[2]


def test_the_largest_ratio_of_variances_is_a_generalised_eigenvalue():
    rng, setup = np.random.default_rng(0), Setup(unknowns=7, observations=3, seed=0, workers=1)
    jacobians = [scale * rng.standard_normal((7, 3)) for scale in (1, 5)]
    one, other = (Tangent.of(setup, 1, np.zeros(7), np.zeros(3), np.eye(7), each) for each in jacobians)
    ratios = eigvalsh(*(np.eye(7) + each @ each.T for each in jacobians))
    assert other.most_variance_over(one) == pytest.approx(ratios.max())
    assert one.most_variance_over(other) == pytest.approx(1 / ratios.min())
