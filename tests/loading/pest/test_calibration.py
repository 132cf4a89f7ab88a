"""Whole calibrations, against the known answer or SciPy's bounded least squares."""

import ast
import json

import numpy as np
import pytest
from scipy.optimize import least_squares

from deki_dist import Problem, load_problem, solve
from tests.loading.pest.projects import COMMAND, TRUTH, WEIGHT, decay, edit, write_model, write_project

ANSWER = list(TRUTH.values())


@pytest.fixture
def inputs_seen(tmp_path_factory, monkeypatch):
    """A function that gives the text of model.in in each run so far."""
    log = tmp_path_factory.mktemp("log") / "inputs"
    monkeypatch.setenv("PEST_TEST_LOG", str(log))
    return lambda: [ast.literal_eval(line) for line in log.read_text().splitlines()]


def calibrate(path):
    result = solve(load_problem(path), max_runs=200)
    assert result.stop_reason == "converged"
    return result


def test_a_fixed_parameter_with_a_scale_is_written_the_same_in_every_run(tmp_path, inputs_seen):
    result = calibrate(write_project(tmp_path, c="fixed factor 0.1 0 1 g 3 0.2 1"))
    assert [text.split()[2] for text in inputs_seen()] == ["0.5"] * result.runs
    assert result.parameters == pytest.approx([3, 1.3, 0.1], abs=1e-4)


def test_a_start_exactly_on_a_bound_can_leave_it(tmp_path, inputs_seen):
    rows = {
        "a": "none factor 10 0 10 g 1 0",
        "b": "log factor 0.1 0.1 10 g 1 0",
        "c": "none factor -1 -1 3 g 1 0",
    }
    assert calibrate(write_project(tmp_path, **rows)).parameters == pytest.approx(ANSWER, abs=1e-4)
    seen = np.array([text.split() for text in inputs_seen()], dtype=float)
    assert seen[0].tolist() == [10, 0.1, -1]
    assert np.all((seen >= [0, 0.1, -1]) & (seen <= [10, 10, 3]))


@pytest.mark.parametrize("start", [0.7, 2])
def test_an_optimum_on_a_bound_is_reached_exactly(tmp_path, start):
    result = calibrate(write_project(tmp_path, c=f"none factor {start} 0.7 3 g 1 0"))
    best = least_squares(lambda x: decay(*x, 0.7) - decay(**TRUTH), [3, 1]).x
    assert result.parameters[:2] == pytest.approx(best, rel=1e-3)
    assert result.parameters[2] == pytest.approx(0.7, abs=1e-9)


def test_a_correlated_parameter_can_start_and_stay_on_a_bound(tmp_path):
    (tmp_path / "p.cov").write_text("3 3 1\n4 .4 1\n.4 .25 .2\n1 .2 1\n* row and column names\na\nb\nc")
    result = calibrate(write_project(tmp_path, c="none factor 0.7 0.7 3 g 1 0", tail="++parcov(p.cov)"))
    best = least_squares(lambda x: decay(*x, 0.7) - decay(**TRUTH), [3, 1]).x
    assert result.parameters == pytest.approx([*best, 0.7], rel=1e-3)


@pytest.mark.parametrize("wide", ["abc", "ac"])
def test_bounds_of_1e10_still_converge(tmp_path, wide):
    rows = {
        name: f"none factor {start} -1e10 1e10 g 1 0" for name, start in zip("abc", (5, 2, 0), strict=True)
    }
    result = calibrate(write_project(tmp_path, **{name: rows[name] for name in wide}))
    assert result.parameters == pytest.approx(ANSWER, abs=1e-4)


def test_a_field_8_characters_wide_does_not_stall_the_method(tmp_path, inputs_seen):
    result = calibrate(write_project(tmp_path, width=8))
    assert {len(line) for text in inputs_seen() for line in text.splitlines()} == {8}
    assert result.parameters == pytest.approx(ANSWER, abs=1e-4)


def test_many_starts_and_optima_on_bounds_match_bounded_least_squares(tmp_path):
    size = 8
    matrix = np.random.default_rng(1).normal(size=(20, size)) * np.logspace(0, -1, size) + 0.5
    start, data = np.arange(size) % 2, matrix @ np.linspace(-0.3, 1.3, size)
    rows = {name: f"none factor {value} 0 1 g 1 0" for name, value in zip("abcdefgh", start, strict=True)}
    prior = load_problem(write_project(tmp_path, **rows)).prior
    result = solve(Problem(lambda x: matrix @ x, data, 0.01, prior), max_runs=300)
    best = least_squares(
        lambda x: np.r_[(matrix @ x - data) / 0.01, 4 * (x - start)],
        np.full(size, 0.5),
        bounds=(0, 1),
        ftol=1e-12,
    )
    assert best.active_mask.any()
    assert result.loss == pytest.approx(best.cost, abs=0.05)


def test_deki_check_shows_what_was_written_and_read(tmp_path, deki):
    done = deki("check", write_project(tmp_path))
    assert "Wrote model.in" in done.stdout
    assert "Read model.out" in done.stdout
    assert done.stderr.count("NOPTMAX") == 1
    assert "o.cov" in deki("check", write_project(tmp_path, tail="++obscov(o.cov)"), status=2).stderr


def test_deki_run_and_resume_on_the_local_backend(tmp_path, deki, inputs_seen):
    path, out = write_project(tmp_path), tmp_path / "runs" / "first"
    first = deki("run", path, "--out", out, "--backend", "local", "--workers", 2, "--max-runs", 8, "--json")
    assert first.stderr.count("NOPTMAX") == 1
    early = (out / "model.par").read_text()
    edit(path, "30 0.01 3", "50 0.01 3")
    result = json.loads(deki("resume", out, "--max-runs", 200, "--json").stdout)
    assert result["parameters"] == pytest.approx(TRUTH, abs=1e-4)
    assert len(inputs_seen()) == result["runs"] > 8
    assert (out / "model.par").read_text() != early
    assert not (tmp_path / "model.in").exists()


def test_ray_gives_the_serial_result(tmp_path, ray_cluster):
    problem = load_problem(write_project(tmp_path, tail="* prior information\npi 1 * log(b) = 0.1 1 pi"))
    on_ray = solve(problem, backend="ray", workers=2, ensemble_size=4, out=tmp_path / "ray")
    assert on_ray.parameters.tolist() == solve(problem, ensemble_size=4).parameters.tolist()
    assert on_ray.parameters == pytest.approx(ANSWER, abs=1e-4)
    assert (tmp_path / "ray" / "model.rei").exists()


def test_a_problem_file_can_use_templates_and_instructions(tmp_path):
    write_model(tmp_path)
    (tmp_path / "parameters.csv").write_text("name,mean,sd\nA,5,3\nB,2,1\nC,1,1\n")
    rows = "".join(f"H{i},{value},{1 / WEIGHT}\n" for i, value in enumerate(decay(**TRUTH)) if i != 4)
    (tmp_path / "observations.csv").write_text(f"name,value,sd\n{rows}")
    (tmp_path / "problem.toml").write_text(
        f"""
        parameters = "parameters.csv"
        observations = "observations.csv"
        [simulator]
        command = {json.dumps(COMMAND)}
        templates = [{{ template = "model.tpl", file = "model.in" }}]
        outputs = [{{ file = "model.out", instructions = "model.ins" }}]
        """
    )
    assert calibrate(tmp_path / "problem.toml").parameters == pytest.approx(ANSWER, abs=1e-4)
