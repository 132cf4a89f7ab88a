"""Where slopes at the estimate mislead, the figures allow for it or a warning says so."""

import numpy as np
import pytest

from deki_dist import Gaussian, Parameter, Problem, explain, solve
from tests.runtime.explaining.linear import by


def explained(forecast=lambda a, b, c: a + c, candidate=lambda c: c, *, added=False, **more):
    """The data fix a and b, and do not see c."""

    def forward(a, b, c):
        return {"sum": a + b, "gap": a - b, "new": candidate(c), "peak": forecast(a, b, c)}

    given = forward, {"sum": 2.2, "gap": 0.2}, 0.1, [Parameter(name, 1, 1) for name in "abc"]
    problem = Problem(*given, forecast=["new", "peak"], **more)
    return explain(solve(Problem(*given) if added else problem), problem, forecasts=["peak"])


@pytest.mark.parametrize("added", [False, True])
@pytest.mark.parametrize(
    "forecast",
    [
        lambda a, b, c: a + 10 * max(c - 1.3, 0),
        lambda a, b, c: a + 3 * (c - 1) ** 2,
        lambda a, b, c: round(a + 0.4 * c, 1) + 0.1 * b,
    ],
    ids=["threshold", "square", "steps"],
)
def test_a_driver_that_short_probes_cannot_see_is_warned_of(forecast, added):
    (warning,) = explained(forecast, added=added).warnings
    assert "'peak' is far from linear, or moves in steps" in warning


@pytest.mark.parametrize("candidate", [lambda c: round(c, 1), lambda c: max(c - 1.05, 0)])
def test_so_is_a_candidate_that_they_misjudge(candidate):
    (warning,) = explained(candidate=candidate).warnings
    assert "worth of 'new' may be far off" in warning


@pytest.mark.parametrize("added", [False, True])
def test_mild_curvature_gets_no_warning(added):
    assert not explained(lambda a, b, c: a * b + np.exp(0.3 * c), np.tanh, added=added).warnings


@pytest.mark.parametrize("width", [0.2, 1e-5])
def test_a_constraint_is_named_only_if_it_narrows_the_forecast(width):
    limits = ["a <= c", f"c <= a + {width}"]
    found = explained(constraints=limits)
    assert any("cut off much of the spread of 'peak'" in each for each in found.warnings) and found.runs < 30
    assert not any("cut off" in each for each in explained(lambda a, b, c: b, constraints=limits).warnings)


def test_a_forecast_that_is_never_finite_is_left_out():
    found = explained(lambda a, b, c: np.inf)
    assert not found.forecasts and "no finite value" in found.warnings[0]


@pytest.mark.parametrize("others", [1, 150])
@pytest.mark.parametrize("reading", [0.5, 0.97])
def test_a_uniform_prior_is_as_wide_wherever_the_estimate_lies(reading, others):
    prior = [Parameter("a", lower=0, upper=1), Parameter("b", 0, 0.2, shape=others)]
    problem = Problem(lambda x: [x[0], x[0] + x[1]], [reading, 0], 0.005, prior, fitted=[True, False])
    row = by(explain(solve(problem), problem).worth_table(), "site").loc["y0"]
    assert row.sd_without == pytest.approx(np.hypot(12**-0.5, 0.2), rel=0.005 if others == 1 else 0.1)


def test_a_small_budget_allows_for_the_simulators_noise():
    missed = []
    for seed, budget in enumerate([0, 15, 25, 25]):
        rng = np.random.default_rng(seed)
        matrix = rng.standard_normal((6, 60)) * (rng.random((6, 60)) < 0.1)
        matrix[-1, [3, 20, 41]] = 3, -2, 1

        def forward(x, matrix=matrix, rng=rng):
            return matrix @ x + 0.003 * rng.standard_normal(6)

        problem = Problem(
            forward, [1, -1, 0.5, 2, 0, 0], 0.1, Gaussian(np.zeros(60), 1), forecast=[False] * 5 + [True]
        )
        result = solve(problem, max_runs=400)
        table = explain(result, problem, max_runs=budget).sensitivity_table()
        table = by(table, "parameter").loc[list(result.names)]
        assert table.driver["p3"] and matrix[-1, table.driver].all()
        missed += (np.abs(table.effect - matrix[-1]) > table.error)[table.driver].tolist()
    assert np.mean(missed) <= 0.1
