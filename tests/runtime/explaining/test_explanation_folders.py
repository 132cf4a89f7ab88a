"""`explain` as a job: its folder, its budget, its checks of the problem, and the command."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

from deki_dist import (
    Gaussian,
    InputError,
    Problem,
    RandomField,
    RunError,
    explain,
    load_problem,
    resume,
    solve,
)
from tests.runtime.explaining.linear import Linear, by
from tests.runtime.project import Project, answer


@pytest.fixture
def no_page(monkeypatch, no_report):
    monkeypatch.setattr("deki_dist.report.page.explanation.write_page", lambda *_: None)


def test_a_larger_budget_adds_to_the_runs_and_repeats_none(tmp_path, no_page):
    model = Linear.random(4, 120)
    problem = model.problem(Gaussian(np.zeros(120), 1))
    solve(problem, out=tmp_path)
    model.calls.clear()
    runs = [explain(tmp_path, problem, max_runs=budget).runs for budget in (40, 40, 10)]
    assert runs == [40] * 3 and len(model.calls) == 40
    found = explain(tmp_path, problem, max_runs=200)
    assert found.exact and found.folder == tmp_path / "explanation"
    assert len({call.tobytes() for call in model.calls}) == len(model.calls) == found.runs < 140
    table = pd.read_csv(found.folder / "sensitivity.csv", index_col="parameter")
    assert table.effect[[f"p{i}" for i in range(120)]].to_numpy() == pytest.approx(model.matrix[-1], abs=1e-5)


def test_a_moved_estimate_gets_a_folder_of_its_own(tmp_path, no_page):
    problem = Linear.random(6, 4).problem(Gaussian(np.zeros(4), 1))
    first = explain(solve(problem, out=tmp_path, max_runs=3), problem).folder
    result = resume(tmp_path, problem, max_runs=100)
    assert explain(result, problem).folder == tmp_path / "explanation-2" and (first / "worth.csv").exists()
    with pytest.raises(InputError, match="explains another estimate"):
        explain(result, problem, out=first)
    with pytest.raises(InputError, match="holds a calibration"):
        explain(result, problem, out=tmp_path)


def test_runs_of_a_broken_simulator_do_not_use_up_the_budget(tmp_path, no_page):
    model = Linear.random(6, 12)
    problem = model.problem(Gaussian(np.zeros(12), 1))
    result = solve(problem, out=tmp_path)
    with pytest.raises(RunError, match="Every simulator run failed"):
        explain(result, model.problem(problem.prior, simulator=lambda x: 1 / 0), max_runs=12)
    assert explain(result, problem, max_runs=12).exact


def level(x):
    return {"a": x[0], "b": x[0] + x[1], "c": x[1], "peak": 3 * x[1]}


def test_candidates_and_forecasts_can_be_added_after_the_fit():
    prior = Gaussian([0, 0], 1)
    result = solve(before := Problem(level, {"a": 0.5}, 0.1, prior))
    with pytest.raises(InputError, match="no forecast to explain"):
        explain(result, before)
    after = Problem(level, {"a": 0.5}, {"a": 0.1, "b": 0.1}, prior, forecast=["b", "c", "peak"])
    found = explain(result, after, forecasts=["peak"], candidates={"c": 0.5})
    table = by(found.worth_table(), "site")
    assert list(table.index) == ["b", "c", "a"] and not found.warnings
    assert table.sd_with["c"] == pytest.approx(3 / 5**0.5, rel=1e-6)

    changed = Problem(lambda x: level(x + 1), {"a": 0.5}, 0.1, prior, forecast=["peak"])
    assert "no longer the one that was calibrated" in explain(result, changed).warnings[0]


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"prior": Gaussian([0, 0], 2)}, {}, "their prior are not the calibration's"),
        ({"observations": {"a": 0.6}}, {}, "fitted observations are not the calibration's"),
        ({"noise": 0.2}, {}, "noise is not the calibration's"),
        ({}, {"forecasts": ["peek"]}, "'peek', which is no output, site or group.*'peak'"),
        ({}, {"candidates": {"a": 0.1}}, "fitted already"),
        ({}, {"candidates": {"peak": -1}}, "above zero"),
        ({}, {"by": "well"}, "site, group or name"),
        ({}, {"max_runs": -1}, "at least 0"),
        ({}, {"backend": "mpi"}, "Unknown backend"),
    ],
)
def test_wrong_input_is_refused_before_any_run(change, arguments, message):
    given = {"observations": {"a": 0.5}, "noise": 0.1, "prior": Gaussian([0, 0], 1), "forecast": ["peak"]}
    result, calls = solve(Problem(level, **given)), []
    with pytest.raises(InputError, match=message):
        explain(result, Problem(calls.append, **given | change), **arguments)
    assert not calls


def test_the_files_hold_a_fields_map_and_keep_names_as_text(tmp_path):
    model, name = Linear.random(3, 12), "=<b>peak"
    prior = RandomField("log k", 0, 1, shape=(3, 4), length=2)
    problem = model.problem(prior, observation_names=["<i>", "b", "c", "d", "e", name])
    found = explain(solve(problem), problem, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2 and "&lt;b&gt;peak" in page and "<b>peak" not in page + found._repr_html_()
    assert pd.read_csv(tmp_path / "worth.csv").forecast[0] == "'" + name
    with xarray.open_dataset(tmp_path / "maps.nc", group="field_0") as stored:
        assert stored.field == "log k" and stored.effect.equals(found.sensitivity_map("log k").effect)


def test_a_folder_of_an_older_release_is_explained(tmp_path, no_page):
    shutil.copytree(Path(__file__).parents[2] / "store/released/format-2", tmp_path, dirs_exist_ok=True)
    problem = load_problem(tmp_path)
    name = problem.observation_names[-1]
    found = explain(tmp_path / "runs/deki-memory", forecasts=[name])
    assert found.exact and found.sensitivity_table().share.sum() == pytest.approx(1, abs=0.01)


def test_a_killed_explanation_goes_on_and_repeats_no_finished_run(tmp_path, deki, no_report):
    slow = tmp_path / "slow"
    project = Project(tmp_path, extra=f"time.sleep(0.3 * os.path.exists({str(slow)!r}))")
    result = solve(load_problem(project.file), out=project.out)
    expected = explain(result, forecasts=["y0"], max_runs=15, out=tmp_path / "whole")
    before, command = project.points("end"), ("explain", project.out, "--forecast", "y0", "--max-runs", 15)
    slow.touch()
    process = deki.start(*command, "--workers", 1)
    project.wait_for_runs(8)
    process.kill()
    process.wait()
    slow.unlink()
    found = answer(deki(*command, "--json"))
    made = project.points("end") - before
    assert len(made) == 15 and made.total() <= 16  # the run that was in flight may have ended unseen
    assert found["sensitivity"] == json.loads(json.dumps(expected.sensitivity_table().to_dict("records")))
    assert "deki explain" in deki("resume", project.out / "explanation", status=2).stderr

    (project.folder / "model.py").write_text("def forward(x): ...")
    with pytest.raises(InputError, match=r"Changed: .*model\.py"):
        explain(project.out, forecasts=["y0"])


def test_ray_gives_the_same_figures(ray_cluster):
    matrix = np.random.default_rng(0).standard_normal((6, 3))
    problem = Linear(matrix).problem(Gaussian(np.zeros(3), 1), simulator=lambda x: np.tanh(matrix @ x / 4))
    result = solve(problem)
    here, there = (
        explain(result, problem, max_runs=3, backend=each, workers=2) for each in ("serial", "ray")
    )
    assert there.exact and here.worth_table().equals(there.worth_table())
