"""What is given back, as pyemu reads it."""

import numpy as np
import pandas as pd
import pytest

from deki_dist import solve
from deki_dist.cli.summary import as_text
from tests.loading.pest.linear import linear_project, write_covariance

pytestmark = pytest.mark.filterwarnings("ignore")  # pyemu warns freely and leaves files open

MATRIX = np.random.default_rng(0).normal(size=(6, 4))
COVARIANCE = 0.05 * 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
PARAMETERS = ["1 1e-6 1e6", "0 -9 9", "2 -9 9", "10 1e-6 1e6"]
OBSERVATIONS = [f"{value} 5 heads" for value in (MATRIX @ [0.1, 0.2, 1.9, 1.2])[:3]]
OBSERVATIONS += ["99 3 l_limit", "0 0 later", "0 0 later"]


@pytest.mark.parametrize("prior", ["parcov(p.cov)", "ies_par_en(p.csv)"])
@pytest.mark.package("pyemu")
def test_pyemu_reads_the_files_and_its_schur_analysis_gives_our_sd(tmp_path, prior):
    import pyemu

    (home := tmp_path / "model").mkdir()
    write_covariance(home / "p.cov", COVARIANCE)
    members = np.random.default_rng(1).multivariate_normal([0, 0, 2, 1], COVARIANCE, 200)
    members[:, [0, 3]] = 10 ** members[:, [0, 3]]
    pd.DataFrame(members).add_prefix("p").to_csv(home / "p.csv")
    problem = linear_project(
        home, MATRIX, PARAMETERS, OBSERVATIONS, f"++forecasts(o4,o5) {prior}", logs=(0, 3)
    )
    result, out = solve(problem, draws=20, max_runs=300, out=tmp_path / "run"), tmp_path / "run"

    pst = pyemu.Pst(str(home / "m.pst"), resfile=str(out / "m.rei"))
    for kind, name, ours in (
        (pyemu.ParameterEnsemble, "par", result.draws.parameters),
        (pyemu.ObservationEnsemble, "obs", result.draws.outputs),
    ):
        theirs = kind.from_csv(pst, str(out / f"m.{name}.csv"))
        assert list(theirs.columns) == getattr(pst, f"{name}_names")
        assert theirs.values == pytest.approx(ours, rel=1e-12)
    assert {group: pst.phi_components[group] for group in result.phi} == pytest.approx(result.phi)
    assert result.phi["l_limit"] == 0

    ies = pyemu.Results(str(out / "ies")).ies
    assert ies.paren.values == pytest.approx(
        np.vstack([result.draws.parameters, result.parameters]), rel=1e-12
    )
    assert ies.obsen0.loc["base"].values == pytest.approx(result.outputs, rel=1e-12)
    assert ies.phiactual.values[0, 6:] == pytest.approx([*result.draws.misfit, result.misfit])
    assert ies.phiactual.total_runs.tolist() == [result.runs]
    assert pd.read_csv(out / "history.csv").phi.iloc[-1] == pytest.approx(result.misfit)

    jacobian = pyemu.Jco.from_binary(str(out / "m.jcb"))
    assert jacobian.to_dataframe().loc[pst.obs_names, pst.par_names].values == pytest.approx(MATRIX, abs=1e-5)
    points = problem.prior.to_user(np.eye(4))
    points[:, [0, 3]] = np.log10(points[:, [0, 3]])
    factor = points - [0, 0, 2, 1]
    pst.observation_data.loc["o3", "weight"] = 0.0  # a limit that is met says nothing
    parcov = pyemu.Cov(factor.T @ factor, names=pst.par_names)
    schur = pyemu.Schur(jco=jacobian, pst=pst, parcov=parcov, forecasts=["o4", "o5"])
    variances = schur.get_forecast_summary().loc[["o4", "o5"]]
    assert result.linear_outputs.sd[4:] == pytest.approx(variances.post_var.values**0.5, rel=1e-4)
    assert result.linear_outputs.prior_sd[4:] == pytest.approx(variances.prior_var.values**0.5, rel=1e-4)
    posterior = pyemu.Cov.from_ascii(str(out / "m.post.cov")).get(pst.par_names).as_2d
    assert posterior == pytest.approx(schur.posterior_parameter.get(pst.par_names).as_2d, abs=1e-6)

    assert "explored 100%" in (out / "m.rec").read_text(encoding="utf-8")
    assert pd.read_csv(out / "forecasts.csv").name.tolist() == ["o4", "o5"]
    for text in (as_text(result, out), (out / "report.html").read_text(encoding="utf-8")):
        assert f"Φ (phi) is {result.misfit:.6g}" in text
        assert f"{result.phi['heads']:.4g}" in text


def test_a_jacobian_that_the_runs_have_not_determined_is_not_written(tmp_path, no_report):
    (home := tmp_path / "model").mkdir()
    matrix = np.random.default_rng(0).normal(size=(3, 40))
    result = solve(
        linear_project(home, matrix, ["0 -9 9"] * 40, ["1 1 g"] * 3), max_runs=15, out=tmp_path / "run"
    )
    assert 0 < result.uncertainty.explored < 0.4
    assert "m.jcb is not written" in (result.folder / "m.rec").read_text(encoding="utf-8")
    assert not any((result.folder / f"m.{ending}").exists() for ending in ("par.csv", "jcb", "post.cov"))


@pytest.mark.parametrize(("size", "rows"), [(30, [0, 1, 2, 3, 4]), (300, [0, 1, 2, 3])])
@pytest.mark.package("pyemu")
def test_every_row_of_the_jacobian_is_true(tmp_path, no_report, size, rows):
    import pyemu

    (home := tmp_path / "model").mkdir()
    matrix = np.zeros((5, size))
    matrix[:4, :4], matrix[4] = MATRIX[:4], np.cos(np.arange(size))  # no datum sees most of the last forecast
    problem = linear_project(home, matrix, ["0 -9 9"] * size, ["1 5 g"] * 3 + ["0 0 later"] * 2)
    result = solve(problem, out=tmp_path / "run")
    jacobian = pyemu.Jco.from_binary(str(result.folder / "m.jcb"))
    assert jacobian.row_names == [f"o{row}" for row in rows]
    assert jacobian.x == pytest.approx(matrix[rows], abs=0.02)
    assert ("all outputs but 1, as 'o4'" in (result.folder / "m.rec").read_text(encoding="utf-8")) == (
        size == 300
    )
