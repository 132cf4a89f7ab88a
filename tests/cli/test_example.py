import csv
import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from deki_dist import InputError, load_problem, predict, solve
from deki_dist.cli.example import example
from deki_dist.problem.outcomes import Draws
from deki_simulators.transport import transport_problem
from tests.models.projects import built, write

CIRCUIT = {"R": 22, "L": 1.5e-3, "C": 220e-9}


@pytest.mark.linux_program
def test_the_ngspice_example_recovers_its_components_on_local(deki, tmp_path):
    deki("example", "ngspice", tmp_path)
    result = deki("run", tmp_path / "problem.toml", "--backend", "local", "--workers", 2, "--json")
    assert json.loads(result.stdout)["parameters"] == pytest.approx(CIRCUIT, rel=0.01)
    assert len((tmp_path / "runs/1/best/response.txt").read_text().splitlines()) == 21


def test_the_ngspice_example_recovers_its_components_on_ray(ray_cluster, tmp_path):
    example("ngspice", tmp_path)
    result = solve(load_problem(tmp_path), backend="ray", workers=2)
    assert result.parameters == pytest.approx(list(CIRCUIT.values()), rel=0.01)


def test_the_minimal_example_fits_within_its_noise(tmp_path):
    example("minimal", tmp_path)
    result = solve(load_problem(tmp_path), backend="local", workers=2)
    assert result.parameters == pytest.approx([88, 22, 0.05], rel=0.05) and result.loss < 10


def test_the_transport_example_is_the_built_in_problem(tmp_path):
    example("transport", tmp_path)
    problem, original = load_problem(tmp_path), transport_problem()
    with built(problem) as forward:
        assert np.array_equal(
            problem.residuals(forward(problem.truth)), original.residuals(original.simulator(original.truth))
        )


@pytest.mark.dolfinx
def test_the_darcy_example_has_its_truth_and_its_field(deki, tmp_path):
    deki("example", "darcy", tmp_path)
    problem = load_problem(tmp_path)
    assert problem.use[-3:] == ["fit", "forecast", "forecast"]
    assert problem.fields["log permeability"](problem.truth).shape == (32, 32)
    toml = tmp_path / "problem.toml"
    toml.write_text(toml.read_text().replace("mean = 0", 'mean = "truth.txt"'))
    loss = float(re.search(r"loss at the start is ([\d.]+)", deki("check", toml).stdout)[1])
    assert 16 < loss < 64  # 64 observations, each one sd off


@pytest.mark.dolfinx
def test_the_darcy_example_has_a_second_problem_with_two_meshes(deki, tmp_path):
    deki("example", "darcy", tmp_path)
    result = solve(load_problem(tmp_path / "two-meshes.toml"), coarse_cost=0.01, max_runs=8)
    assert result.misfit < result.misfit_limit
    assert result.coarse_runs > result.runs == 8


def test_an_example_that_lacks_its_program_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("deki_simulators.darcy.find_spec", lambda name: None)
    for name, command in {"ngspice": "apt install ngspice", "darcy": "pip install"}.items():
        with pytest.raises(InputError, match=command):
            example(name, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_an_example_overwrites_nothing(tmp_path):
    write(tmp_path, {"problem.toml": "mine"})
    with pytest.raises(InputError, match="would be overwritten"):
        example("minimal", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    with pytest.raises(InputError, match="Did you mean 'darcy'"):
        example("darci", tmp_path)


@pytest.mark.linux_program
def test_the_guide_leads_from_an_executable_to_a_result(deki, tmp_path):
    guide = (Path(__file__).parents[2] / "docs/your-simulator.md").read_text()
    write(tmp_path, dict(re.findall(r"`([\w.]+)`:\n\n```\w*\n(.*?)```", guide, re.S)))
    for block in re.findall(r"```sh\n(.*?)```", guide, re.S):
        for program, *arguments in map(str.split, block.splitlines()):
            if program == "deki":
                deki(*arguments, cwd=tmp_path)
            else:
                subprocess.run([program, *arguments], cwd=tmp_path, check=True)
    stated = dict(re.findall(r"(\w+) = ([\d.]+)", re.search(r"The estimate is (.*?)\. ", guide)[1]))
    with (tmp_path / "runs/1/parameters.csv").open(encoding="utf-8-sig") as file:
        estimate = {row["name"]: float(row["estimate"]) for row in csv.DictReader(file)}
    assert estimate == pytest.approx({name: float(value) for name, value in stated.items()}, rel=0.01)


@pytest.mark.package("swmm")
def test_the_swmm_example_fits_one_storm_and_predicts_the_next(tmp_path):
    example("swmm", tmp_path)
    problem = load_problem(tmp_path)
    result = solve(problem, max_runs=110)
    errors = (result.outputs - problem.observations) / problem.stated_noise[0]
    assert result.misfit < result.misfit_limit and np.mean(errors[problem.validate] ** 2) < 2
    assert result.parameters[-1] == pytest.approx(problem.truth[-1], rel=0.1)
    # The estimate stands in for a draw. A paved park sends much more water down the trunk.
    one = Draws(
        parameters=result.parameters[None],
        outputs=result.outputs[None],
        misfit=np.ones(1),
        asked=1,
        dropped=0,
        runs=0,
        trust="",
    )
    flows = predict(replace(result, draws=one), tmp_path / "paved-park.toml")
    assert flows.shape == (1, 4) and flows.max() > 1.3 * result.outputs[problem.validate].max()
