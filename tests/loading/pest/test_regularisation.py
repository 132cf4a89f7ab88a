import numpy as np
import pytest

from deki_dist import InputError, resume, solve
from tests.loading.pest.linear import linear_project

RANDOM = np.random.default_rng(0)
MEASURED, DIFFERENCES = RANDOM.normal(size=(12, 5)), np.diff(np.eye(5), axis=0)
DATA = MEASURED @ [1, -1, 2, 0, 1] + 0.1 * RANDOM.normal(size=12)
LEAST = 100 * np.linalg.lstsq(MEASURED, DATA)[1][0]


def project(folder, settings, weight=10, bounds="0 -20 20"):
    observations = [f"{value} {weight} heads" for value in DATA] + ["0 1 regul_smooth"] * 4
    matrix = np.vstack([MEASURED, DIFFERENCES])
    return linear_project(folder, matrix, [bounds] * 5, observations, f"* regularisation\n{settings}")


def measurement_phi(result, weight=10):
    return weight**2 * np.sum((MEASURED @ result.parameters - DATA) ** 2)


@pytest.mark.parametrize(("limit", "first"), [(2 * LEAST, 1), (2 * LEAST, 1e4), (500, 1e-4)])
def test_a_reachable_phimlim_is_reached_by_tikhonovs_solution(tmp_path, limit, first):
    result = solve(project(tmp_path, f"{limit} {1.05 * limit}\n{first} 1e-10 1e10"), max_runs=200)
    assert result.stop_reason == "converged"
    assert result.phi["heads"] == pytest.approx(measurement_phi(result)) == pytest.approx(limit, rel=0.05)
    weight = result.scoring["weight_factor"]
    hessian = 100 * MEASURED.T @ MEASURED + weight**2 * DIFFERENCES.T @ DIFFERENCES + np.eye(5) / 100
    assert result.parameters == pytest.approx(np.linalg.solve(hessian, 100 * DATA @ MEASURED), abs=0.01)
    assert result.verdict.tone == "good"
    (warning,) = result.warnings
    assert "The estimate lies outside the 90% range" in warning
    exact = np.linalg.inv(100 * MEASURED.T @ MEASURED + np.eye(5) / 100)
    assert result.uncertainty.sd == pytest.approx(np.diag(exact) ** 0.5, rel=1e-3)
    assert (result.uncertainty.lower + result.uncertainty.upper) / 2 == pytest.approx(
        exact @ (100 * DATA @ MEASURED), abs=1e-3
    )


def test_the_prior_gives_way_if_the_weights_are_arbitrary(tmp_path):
    limit = 2 * LEAST / 1000**2
    result = solve(project(tmp_path, f"{limit}", weight=0.01), max_runs=200)
    assert (
        result.phi["heads"] == pytest.approx(measurement_phi(result, 0.01)) == pytest.approx(limit, rel=0.05)
    )
    assert any("the prior had to give way" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("settings", "bounds", "message"),
    [
        ("1e-10", "0 -20 20", "is out of reach"),
        (f"{2 * LEAST}", "0 -0.5 1.5", "is out of reach"),
        (f"{2 * LEAST}\n100 100 1000", "0 -20 20", "is out of reach"),
        ("1e9", "0 -20 20", "stays better than PHIMLIM"),
    ],
)
def test_an_unreachable_phimlim_is_reported(tmp_path, settings, bounds, message):
    result = solve(project(tmp_path, settings, bounds=bounds), max_runs=200)
    assert result.stop_reason == "converged"
    assert any(message in warning for warning in result.warnings)
    if settings == "1e-10":
        assert measurement_phi(result) == pytest.approx(LEAST, rel=0.05)


def test_a_resume_goes_on_to_the_same_weight_and_the_files_hold_it(tmp_path):
    (tmp_path / "model").mkdir()
    problem, out = project(tmp_path / "model", "500"), tmp_path / "run"
    early = solve(problem, max_runs=9, out=out)
    assert any("has not been reached" in warning for warning in early.warnings)
    result = resume(out, problem, max_runs=200)
    assert result.parameters.tolist() == solve(problem, max_runs=200).parameters.tolist()
    assert "Φ is at PHIMLIM" in (out / "report.html").read_text(encoding="utf-8").replace("&#39;", "")
    residuals, weights = np.loadtxt(out / "m.rei", skiprows=4, usecols=(4, 5)).T
    assert weights == pytest.approx([10] * 12 + [result.scoring["weight_factor"]] * 4)
    assert np.sum((residuals * weights) ** 2) == pytest.approx(sum(result.phi.values()))
    assert f"Φ is {result.phi['heads']:.6g} for a PHIMLIM of 500" in (out / "m.rec").read_text(
        encoding="utf-8"
    )


def test_the_papers_methods_keep_the_weights_and_say_so(tmp_path):
    result = solve(project(tmp_path, "500"), method="eki", max_steps=2)
    assert result.scoring["weight_factor"] == 1
    assert any("takes the default method" in warning for warning in result.warnings)


def test_missing_and_faulty_settings(tmp_path, caplog):
    assert not project(tmp_path, "").scoring.learns
    assert "no PHIMLIM is given" in caplog.text
    for settings, message in (("-1", "phimlim must be a number above zero"), ("1\n1 10 1", "WFMIN must not")):
        with pytest.raises(InputError, match=message):
            project(tmp_path, settings)
