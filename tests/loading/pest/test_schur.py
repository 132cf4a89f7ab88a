"""`explain` on a PEST project, against pyemu's linear analysis of the exact Jacobian."""

import numpy as np
import pytest

from deki_dist import explain, solve
from tests.loading.pest.linear import linear_project, write_covariance

# pyemu warns freely and leaves files open.
pytestmark = pytest.mark.filterwarnings("ignore")

SIZE, DATA, CANDIDATES = 60, 10, 4


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.package("pyemu")
def test_a_run_for_each_parameter_gives_the_jacobian_and_schurs_worth(tmp_path, no_report, correlated):
    import pyemu

    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((DATA + CANDIDATES + 1, SIZE)) * 0.9 ** np.arange(SIZE) / 2
    matrix[:DATA, 1::2] = 0
    covariance = 0.25 * (0.5 * correlated) ** np.abs(np.subtract.outer(range(SIZE), range(SIZE)))
    write_covariance(tmp_path / "prior.cov", covariance)
    observations = [f"{0.3 * np.sin(i):.4f} {20 * (i < DATA)} heads" for i in range(len(matrix))]
    tail = f"++parcov(prior.cov)\n++forecasts(o{len(matrix) - 1})"
    parameters = ["1 1e-3 1e3"] * SIZE
    problem = linear_project(tmp_path, matrix, parameters, observations, tail, logs=range(SIZE))
    problem.simulator = lambda values: np.sinh(matrix @ np.log10(values))
    result = solve(problem, out=tmp_path / "run")
    names, new = list(problem.observation_names), [f"o{DATA + i}" for i in range(CANDIDATES)]
    found = explain(result, problem, max_runs=SIZE, candidates=dict.fromkeys(map(str.upper, new), 0.05))
    assert found.exact and found.runs == SIZE

    exact = np.cosh(matrix @ np.log10(result.parameters))[:, None] * matrix
    for folder in (result.folder, found.folder):
        written = pyemu.Jco.from_binary(str(folder / "m.jcb"))
        assert written.row_names == names and written.x == pytest.approx(exact, rel=0.01, abs=1e-4)
    assert (result.folder / "m.rec").read_text().count(
        "m.jcb holds the estimated Jacobian of all outputs."
    ) == 1

    schur = pyemu.Schur(
        pyemu.Jco(exact, names, list(result.names)),
        pst=str(tmp_path / "m.pst"),
        parcov=pyemu.Cov(covariance, list(result.names)),
        forecasts=names[-1:],
    )
    added = schur.get_added_obs_importance({name: [name] for name in new}, names[:DATA], reset_zero_weight=20)
    removed = schur.get_removed_obs_importance({name: [name] for name in names[:DATA]})
    table = found.worth_table().set_index("site")
    assert table.sd_with[new].to_numpy() ** 2 == pytest.approx(added.loc[new, names[-1]].to_numpy(), rel=0.01)
    assert table.sd_without[names[:DATA]].to_numpy() ** 2 == pytest.approx(
        removed.loc[names[:DATA], names[-1]].to_numpy(), rel=0.01
    )


@pytest.mark.parametrize("budget", [50, 200])
def test_probes_keep_to_bounds_that_the_estimate_presses_and_to_plausible_sizes(tmp_path, budget):
    matrix = np.vstack([np.eye(150)[[0, 1, 149]], np.zeros(150)])
    matrix[-1, [0, 1, 7, 149]] = 1, -2, 3, 0.05
    parameters = ["1 0 2"] * 149 + ["1 -1e10 1e10"]
    problem = linear_project(tmp_path, matrix, parameters, ["2.1 10 g", "-0.1 10 g", "1.2 10 g", "0 0 g"])
    result, calls = solve(problem), []
    problem.simulator = lambda values: calls.append(values) or matrix @ values
    found = explain(result, problem, max_runs=budget)
    table = found.sensitivity_table().set_index("parameter")
    (warning,) = found.warnings
    assert "bounds of 'p149' stand for none" in warning
    assert result.parameters[:2].tolist() == [2, 0] and np.abs(calls - result.parameters).max() < 10
    expected = {"p7": 1.5, "p1": -1, "p0": 0.5, "p149": 0.5}
    assert table.effect[table.driver].to_dict() == pytest.approx(expected, rel=0.02)
