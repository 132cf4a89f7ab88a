"""With fewer runs than unknowns: a slice of `benchmarks.explain`, and what is said when the runs are too few."""

import numpy as np
import pytest

from benchmarks.explain import cases, studies
from deki_dist import Gaussian, InputError, Problem, explain, solve
from tests.runtime.explaining.linear import Linear, by


@pytest.mark.parametrize("seed", [0, 1])
def test_150_runs_find_ten_drivers_among_1000_though_the_data_see_only_five(seed):
    scores = studies.scored(cases.ten_drivers(seed, faint=0.003))
    assert scores["runs"] == 150 and not scores["warnings"]
    assert len(scores["off"]) == 20 and max(scores["off"]) < 0.2
    assert sum(scores["missed"]) == sum(scores["false"]) == 0


def test_the_errors_hold_the_truth_on_generated_problems():
    made = (cases.generated(family, seed) for seed in range(8) for family in cases.FAMILIES)
    small = [
        case for case in made if 12 < case.rows.shape[1] <= 150 and case.budget <= 40 and case.data <= 12
    ]
    scores = [studies.scored(case) for case in small]
    assert len(scores) >= 6 and not any(any(each["false"]) for each in scores)
    for kind in ("effects", "strong", "shares", "sd", "reduction"):
        assert np.mean([np.mean(each[kind]) for each in scores if each[kind]]) >= 0.85, kind


@pytest.fixture(scope="module")
def dense():
    model = Linear.random(4, 130)
    problem = model.problem(Gaussian(np.zeros(130), 1))
    return model, problem, solve(problem)


def test_many_small_effects_are_called_that(dense):
    model, problem, result = dense
    found = explain(result, problem, max_runs=30)
    table = by(found.sensitivity_table(), "parameter").loc[list(result.names)]
    assert not found.exact and np.mean(np.abs(table.effect - model.matrix[-1]) < table.error) > 0.9
    (warning,) = found.warnings
    assert "more parameters than these runs can tell apart" in warning and "130 runs" in warning
    exact = model.sd(np.eye(130), range(4), 0.09 * np.eye(7))
    assert by(found.worth_table(), "site").sd_with["y0"] == pytest.approx(exact, rel=0.25)


def test_the_runs_that_exist_give_figures_with_no_budget(dense):
    model, problem, result = dense
    model.calls.clear()
    found = explain(result, problem, max_runs=0)
    assert not model.calls and found.runs == 0
    sd = by(found.worth_table(), "site").sd_with["y0"]
    assert sd == pytest.approx(result.forecast_table().sd.iloc[0], rel=1e-3)


def test_no_worth_is_given_if_the_data_inform_every_direction_that_was_run():
    model = Linear.random(40, 80)
    problem = model.problem(Gaussian(np.zeros(80), 1))
    result = solve(problem, "deki", ensemble_size=5, max_steps=2)
    with pytest.raises(InputError, match="Give at least 10, or 80 for exact"):
        explain(result, problem, max_runs=5)
    found = explain(result, problem, max_runs=25)
    assert found.worth_table().sd_with.isna().all()
    assert "in doubt" in found.warnings[0] and "too few to give the worth of any site" in found.warnings[-2]
    assert "No runs have tested the slopes" in found.warnings[-1]


def test_forecasts_that_are_flat_bent_or_missing_are_named():
    def forward(x):
        return {"a": x[0], "flat": 1.5, "bent": x[1] ** 2 + 0.01 * x[1], "never": np.inf, "good": x.sum()}

    problem = Problem(
        forward, {"a": 0.7}, 0.1, Gaussian([0, 0], 1), forecast=["flat", "bent", "never", "good"]
    )
    found = explain(solve(problem), problem)
    assert found.forecasts == ["flat", "bent", "good"]
    said = " ".join(found.warnings)
    assert "forecast(s) 'never'" in said and "changed 'flat'" in said and "'bent' is far from linear" in said
    assert "'good'" not in said
