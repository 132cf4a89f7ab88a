"""Projects that pyemu writes, and results that pyemu reads."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from deki_dist import load_problem, solve
from tests.loading.pest.projects import COMMAND, TRUTH, WEIGHT, decay, run_once, write_model

# pyemu warns freely and leaves files open.
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.package("pyemu")]


@pytest.fixture
def pst(tmp_path, monkeypatch):
    """The decay model with a scale and offset, a tie, a fixed parameter, limits and prior information."""
    import pyemu

    monkeypatch.chdir(tmp_path)
    write_model(tmp_path, "abcd")
    pst = pyemu.Pst.from_io_files(["model.tpl"], ["model.in"], ["model.ins"], ["model.out"])
    pst.model_command = ["echo preparing", COMMAND]
    columns = ["partrans", "parval1", "parlbnd", "parubnd", "scale", "offset"]
    parameters = pst.parameter_data
    parameters.loc["a", columns] = "none", 4.0, 0.1, 10.0, 2.0, -1.0
    parameters.loc["b", columns] = "log", 2.0, 0.1, 10.0, 1.0, 0.0
    parameters.loc["c", columns] = "tied", 1.0, 0.1, 10.0, 1.0, 0.0
    parameters.loc["d", columns] = "fixed", 7.0, 0.1, 10.0, 3.0, 0.0
    parameters.loc["c", "partied"] = "a"
    observations = pst.observation_data
    observations.loc[[f"h{i}" for i in range(12)], "obsval"] = decay(**TRUTH)
    observations["weight"] = WEIGHT
    columns = ["obsval", "weight", "obgnme"]
    observations.loc["h3", columns] = 99.0, 0.0, "forecast"
    observations.loc["h4", columns] = 1.2, 500.0, "less_than"
    observations.loc["h5", columns] = 0.1, 500.0, "greater_than"
    pst.add_pi_equation(["a", "b"], pilbl="pi", rhs=2 - 3 * np.log10(1.3), weight=50.0, coef_dict={"b": -3.0})
    return pst


def phi_at_the_start(path):
    """pyemu's own template writer, output reader and objective function."""
    import pyemu

    pst = pyemu.Pst(str(path))
    pst.write_input_files()
    subprocess.run([sys.executable, "model.py"], check=True)
    modelled = pd.concat([pst.process_output_files().obsval, pd.Series({"pi": 4 - 3 * np.log10(2)})])
    known = pd.concat([pst.observation_data, pst.prior_information.assign(obsval=2 - 3 * np.log10(1.3))])
    columns = {"name": known.index, "group": known.obgnme, "measured": known.obsval, "weight": known.weight}
    pst.set_res(pd.DataFrame(columns).assign(modelled=modelled, residual=known.obsval - modelled))
    return pst.phi


@pytest.mark.parametrize("version", [1, 2])
def test_a_pyemu_project_makes_the_round_trip(tmp_path, pst, version):
    import pyemu

    path, out = tmp_path / "site.pst", tmp_path / "run"
    pst.write(str(path), version=version)
    problem = load_problem(path)
    assert np.sum(problem.residuals(run_once(problem)) ** 2) == pytest.approx(
        phi_at_the_start(path), rel=1e-8
    )

    result = solve(problem, max_runs=200, out=out)
    estimate = dict(zip(result.names, result.parameters, strict=True))
    assert estimate == pytest.approx({"a": 2, "b": 1.3, "c": 0.5, "d": 7}, abs=1e-4)

    read = pyemu.Pst(str(path), resfile=str(out / "site.rei"))
    assert read.phi == pytest.approx(result.misfit, rel=1e-4)
    assert read.res.loc["h3", "residual"] == pytest.approx(99 - decay(**TRUTH)[3], abs=1e-4)
    read.parrep(str(out / "site.par"))
    assert read.parameter_data.parval1.to_dict() == pytest.approx(estimate, rel=1e-14)
    assert read.parameter_data.loc["a", ["scale", "offset"]].tolist() == [2, -1]


@pytest.mark.parametrize("form", ["bounds", "prior.cov", "prior.unc"])
def test_the_prior_is_pyemus(tmp_path, pst, form):
    import pyemu

    pst.parameter_data.loc["a", ["scale", "offset"]] = 1.0, 0.0
    covariance = pyemu.Cov.from_parameter_data(pst)
    if form != "bounds":
        covariance = pyemu.Cov(np.array([[0.01, 0.02], [0.02, 0.25]]), names=["b", "a"])
        (covariance.to_ascii if form.endswith("cov") else covariance.to_uncfile)(form)
        pst.pestpp_options["parcov"] = form
    pst.write("site.pst")
    points = load_problem(tmp_path / "site.pst").prior.to_user(0.01 * np.eye(2))
    factor = np.column_stack([points[:, 0] - 4, np.log10(points[:, 1] / 2)]) / 0.01
    assert factor.T @ factor == pytest.approx(covariance.get(["a", "b"]).as_2d, abs=1e-9)
