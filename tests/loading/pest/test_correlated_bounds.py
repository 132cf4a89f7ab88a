"""Parameters that parcov correlates, on their bounds, against SciPy's bounded least squares."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from deki_dist import resume, solve
from tests.loading.pest.linear import linear_project, write_covariance

SIZE = 8
APART = np.abs(np.subtract.outer(range(SIZE), range(SIZE)))
MATRIX = np.random.default_rng(1).normal(size=(2 * SIZE, SIZE))


def bent(values):
    return MATRIX @ (values + 0.3 * values**2)


DATA = bent(np.random.default_rng(2).uniform(-0.6, 1.6, SIZE))


def project(folder, covariance, start):
    write_covariance(folder / "p.cov", covariance)
    rows = [f"{value} 0 1" for value in start], [f"{value} 10 g" for value in DATA]
    problem = linear_project(folder, MATRIX, *rows, "++parcov(p.cov)")
    problem.simulator = bent
    return problem


@pytest.mark.parametrize("start", [np.full(SIZE, 0.5), np.arange(SIZE) // 2 % 2])
@pytest.mark.parametrize("covariance", [0.1 * 0.8**APART, 0.1 * np.exp(-(APART**2) / 8)])
def test_the_optimum_is_reached(tmp_path, covariance, start):
    result = solve(project(tmp_path, covariance, start), max_runs=200)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    best = least_squares(
        lambda x: np.append(10 * (bent(x) - DATA), whitener @ (x - start)),
        np.full(SIZE, 0.5),
        bounds=(0, 1),
        ftol=1e-13,
    )
    assert np.sum(np.minimum(best.x, 1 - best.x) < 1e-6) >= 2
    assert result.stop_reason == "converged"
    assert result.loss == pytest.approx(best.cost, abs=0.1)
    assert result.parameters == pytest.approx(best.x, abs=0.02)


def test_a_resume_is_exact_and_draws_fit(no_report, tmp_path):
    (tmp_path / "model").mkdir()
    problem = project(tmp_path / "model", 0.1 * 0.8**APART, np.zeros(SIZE))
    solve(problem, max_runs=14, out=tmp_path / "run")
    whole = solve(problem, max_runs=300, draws=20, force_draws=True)  # the bounds keep it from fitting
    assert resume(tmp_path / "run", problem, max_runs=300).parameters.tolist() == whole.parameters.tolist()
    assert len(whole.draws) == 20
    assert whole.misfit < np.median(whole.draws.misfit) < whole.misfit + 2 * SIZE
