import numpy as np
import pytest

from benchmarks.ground.pairs import attempts, cases, report
from benchmarks.peers.aquifers import well_field
from deki_dist import InputError, Noise, Parameter, Problem, RandomField, solve
from tests.methods.coarse.models import NOISE, Models


def about_it(result):
    return [warning for warning in result.warnings if "coarse" in warning]


@pytest.mark.parametrize("work", [{}, {"workers": 8}, {"workers": 40}, {"workers": 4, "asynchronous": True}])
def test_the_estimate_and_its_error_bars_are_the_real_simulators(work):
    models = Models()
    result, (least, covariance) = solve(models.problem(), coarse_cost=0.01, **work), models.minimum()
    assert (result.stop_reason, result.warnings) == ("converged", [])
    assert result.loss == pytest.approx(least, abs=0.1)
    assert result.outputs.tolist() == models.exact(result.parameters).tolist()
    assert result.uncertainty.sd == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.15)
    assert (result.runs, result.coarse_runs) == (models.count("real"), models.count("coarse"))
    assert set(models.calls.values()) == {1}


def test_generated_pairs_get_near_their_minimum_at_a_fraction_of_the_cost():
    found = [
        report.Compared(*(attempts.attempt(each, 0.01) for each in (name, cases.alone(name))), least, 0.01)
        for name in ("fins/physics/3", "tanks/steps/0", "aquifers/grid/3", "fins/tolerance/3")
        for least in [attempts.reference(name)["least"]]
    ]
    assert all(each.solves(each.paired) and not each.paired["warnings"] for each in found)
    assert (
        report.mean(each.cost_to_near(each.paired) / each.cost_to_near(each.alone) for each in found) < 1 / 3
    )


def test_a_dearer_coarse_model_is_run_less():
    cheap, dear = (
        sum(
            solve(Models(seed, bend=0.6).problem(), coarse_cost=cost, max_runs=8).coarse_runs
            for seed in range(6)
        )
        for cost in (1e-4, 0.3)
    )
    assert dear < cheap


@pytest.mark.parametrize("fault", ["too steep", "blind to a parameter"])
def test_slopes_that_the_coarse_model_gets_wrong_do_not_reach_the_error_bars(fault):
    models = Models()
    models.other = 1.6 * models.matrix if fault == "too steep" else models.matrix * (np.arange(24) > 0)
    result, (least, covariance) = solve(models.problem(), coarse_cost=0.01), models.minimum()
    assert (result.stop_reason, result.loss) == ("converged", pytest.approx(least, abs=0.1))
    assert result.uncertainty.sd == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.15)


@pytest.mark.parametrize("unknowns", [10, 40])
@pytest.mark.parametrize("share", [0.01, 0.1])
def test_a_slope_that_only_the_coarse_model_has_informs_nothing(unknowns, share):
    for seed in range(4):
        models = Models(seed, unknowns, 60, bend=0)
        models.other = models.matrix * np.r_[share * 30, np.ones(unknowns - 1)]
        models.matrix[:, 0] = 0
        models.observed = models.exact(models.truth)
        result = solve(models.problem(), coarse_cost=0.01, seed=seed)
        assert (result.stop_reason, result.uncertainty.sd[0]) == ("converged", pytest.approx(1, abs=0.25))


def test_the_error_bars_come_from_slopes_at_the_estimate_even_if_the_coarse_model_is_perfect():
    for seed in range(6):
        models = Models(seed, 12, 20, bend=0.4)
        result = solve(models.problem(coarse=models.exact), coarse_cost=0.01, seed=seed)
        assert result.uncertainty.sd == pytest.approx(np.sqrt(np.diag(models.minimum()[1])), rel=0.15)


def test_one_that_prints_too_few_digits_is_left_in_good_time():
    models = Models()
    problem = models.problem(coarse=lambda x: np.round(models.coarse(x) / NOISE) * NOISE)
    result = solve(problem, coarse_cost=0.01)
    assert (result.stop_reason, result.loss) == ("converged", pytest.approx(models.minimum()[0], abs=0.1))
    assert result.runs < 1.3 * solve(problem, max_coarse_runs=0).runs
    assert "too rough" in about_it(result)[0]


def test_error_bars_that_no_real_run_has_confirmed_get_a_warning():
    result = solve(Models().problem(), coarse_cost=0.01, max_runs=6)
    assert (result.runs, result.stop_reason) == (6, "max_runs")
    assert "rest on the coarse model's slopes" in about_it(result)[0]


@pytest.mark.parametrize("fault", ["reversed", "swapped", "constant"])
def test_a_wrong_model_is_named_and_leaves_the_answer_as_it_is_without(fault):
    models = Models()
    wrong = {
        "reversed": lambda x: models.exact(x)[::-1],
        "swapped": lambda x: models.exact(x[::-1]),
        "constant": lambda x: models.observed + 1,
    }
    result = solve(models.problem(coarse=wrong[fault]), coarse_cost=0.01)
    alone = solve(models.problem(coarse=None))
    assert result.parameters.tolist() == alone.parameters.tolist()
    assert result.runs <= alone.runs + 3
    assert "misleads" in about_it(result)[0]


def test_one_that_fails_is_left_and_the_cause_is_named():
    models = Models()
    result = solve(models.problem(coarse=lambda x: 1 / 0), coarse_cost=0.01)
    assert result.parameters.tolist() == solve(models.problem(coarse=None)).parameters.tolist()
    assert ["fails too often" in each for each in about_it(result)] == [True, False]
    assert "ZeroDivisionError" in about_it(result)[1]
    assert (result.failures, result.coarse_runs) == ({}, 3)


def test_one_that_fails_now_and_then_still_serves():
    models, chance = Models(), np.random.default_rng(0)
    problem = models.problem(coarse=lambda x: models.coarse(x) * (np.nan if chance.random() < 0.1 else 1))
    result = solve(problem, coarse_cost=0.01)
    assert (result.stop_reason, result.warnings) == ("converged", [])
    assert next(step.runs for step in result.history if step.loss < models.minimum()[0] + 1) < 24


def test_one_that_is_stated_to_be_hardly_cheaper_is_never_run():
    result = solve(Models().problem(), coarse_cost=0.8)
    assert (result.coarse_runs, result.stop_reason) == (0, "converged")
    assert "hardly cheaper" in about_it(result)[0]


def test_a_real_simulator_that_fails_beyond_a_wall_is_not_blamed_on_the_coarse_model():
    models = Models(unknowns=6, outputs=12)
    problem = models.problem()
    problem.simulator = lambda x: (
        models.exact(x) * (np.nan if x @ models.truth > 0.8 * models.truth @ models.truth else 1)
    )
    result = solve(problem, coarse_cost=0.01)
    assert result.loss < solve(problem, max_coarse_runs=0).loss + 1
    assert not about_it(result)


def test_the_coarse_budget_is_kept_and_the_real_simulator_finishes():
    models = Models()
    result = solve(models.problem(), coarse_cost=0.01, max_coarse_runs=20, workers=8)
    assert (result.coarse_runs, models.count("coarse")) == (20, 20)
    assert (result.stop_reason, result.loss) == ("converged", pytest.approx(models.minimum()[0], abs=0.1))
    assert "was allowed no more runs" in about_it(result)[0]


def test_the_noise_is_estimated_as_it_is_without():
    problem = Models(outputs=120).problem(noise=Noise("estimate"))
    result, alone = solve(problem, coarse_cost=0.01), solve(problem, max_coarse_runs=0)
    assert (result.stop_reason, about_it(result)) == ("converged", [])
    assert result.noise_sd[0] == pytest.approx(alone.noise_sd[0], rel=0.05)
    assert result.noise_sd[0] == pytest.approx(NOISE, rel=0.25)
    assert np.abs((result.parameters - alone.parameters) / alone.uncertainty.sd).max() < 0.5


def test_no_run_of_either_model_breaks_a_bound_or_a_constraint():
    models = Models(unknowns=8, outputs=16)
    prior = [Parameter(f"p{place}", lower=-3, upper=3) for place in range(8)]
    limit = models.truth[0] + models.truth[1] - 0.3
    problem = models.problem(prior=prior, constraints=[f"p0 + p1 <= {limit}"])
    result = solve(problem, coarse_cost=0.01)
    points = np.array([np.frombuffer(point) for _, point in models.calls])
    assert np.abs(points).max() <= 3
    assert points[:, :2].sum(axis=1).max() <= limit + 1e-9
    assert result.stop_reason == "converged"
    assert result.loss == pytest.approx(solve(problem, max_coarse_runs=0).loss, abs=0.1)


@pytest.mark.parametrize("work", [{}, {"workers": 4, "asynchronous": True}])
def test_draws_and_forecasts_are_real_runs_with_the_true_spread(work):
    models = Models()
    result = solve(models.problem(forecast=True), coarse_cost=0.01, draws=150, **work)
    draws, covariance = result.draws, models.minimum()[1]
    assert draws.outputs.tolist() == [models.exact(point).tolist() for point in draws.parameters]
    assert (len(draws), result.warnings) == (150, [])
    assert draws.parameters.std(axis=0) == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.3)
    assert draws.runs < 2 * 150
    slopes = (1 + models.bend * np.cos(models.matrix[-1] @ result.parameters)) * models.matrix[-1]
    assert result.linear_outputs.sd[-1] == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=0.1)


def test_rehearsals_spare_real_runs_where_the_posterior_is_curved():
    real, rng = well_field(10), np.random.default_rng(0)
    prior = RandomField("log k", 0, 1, shape=(10, 10), length=2, kernel="exponential")
    observed = real(prior.to_user(rng.standard_normal(prior.size)))[::4] + 0.003 * rng.standard_normal(25)
    problem = Problem(
        lambda x: real(x)[::4], observed, 0.003, prior, coarse=lambda x: 1.02 * real(0.98 * x)[::4]
    )
    paired, alone = (
        solve(problem, draws=40, **how).draws for how in ({"coarse_cost": 0.01}, {"max_coarse_runs": 0})
    )
    assert paired.runs < 0.7 * alone.runs
    assert np.median(paired.misfit) < 1.2 * np.median(alone.misfit)


def test_a_coarse_model_need_not_give_the_forecasts():
    models = Models()
    problem = models.problem(forecast=True, coarse=lambda x: np.append(models.coarse(x)[:-1], np.nan))
    result = solve(problem, coarse_cost=0.01, draws=20)
    assert result.warnings == []
    assert np.isfinite([result.linear_outputs.sd[-1], *result.draws.outputs[:, -1]]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"starts": 3}, "does not go with starts = 3"),
        ({"method": "eki"}, "does not go with the method 'eki'"),
        ({"coarse_cost": -1}, "coarse_cost"),
        ({"max_coarse_runs": 1.5}, "max_coarse_runs"),
    ],
)
def test_settings_that_do_not_suit_are_refused_before_any_run(settings, message):
    models = Models()
    with pytest.raises(InputError, match=message):
        solve(models.problem(), **settings)
    assert not models.calls


def test_a_cost_needs_a_coarse_model_and_that_must_be_callable():
    models = Models()
    with pytest.raises(InputError, match="has no coarse model"):
        solve(models.problem(coarse=None), coarse_cost=0.1)
    with pytest.raises(InputError, match="coarse must be a function"):
        Problem(models.real, [1.0], 1, Parameter("a", 0, 1), coarse="model.py")
