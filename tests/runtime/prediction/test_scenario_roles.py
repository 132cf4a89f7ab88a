"""A parameter that is fixed, tied or free in the calibration, and something else in the scenario."""

import numpy as np
import pytest

from deki_dist import Parameter, Problem, load_prediction, load_problem, predict, solve
from deki_dist.cli.check_scenario import scenario_paragraphs
from deki_dist.loading.scenario import load_scenario
from tests.loading.pest.projects import write_project

HALF = {"c": "tied relative 2.5 -9 9 g 1 0 1", "ties": "c a"}
FIXED = {"c": "fixed relative 0.5 -1 3 g 1 0 1"}
DRAWS = np.array([[3.0, 1.1, 1.5], [4.0, 1.2, 2.0]])
A = Parameter("a", 1, 1)


def project(folder, **rows):
    folder.mkdir()
    return write_project(folder, weight=3, **rows)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (HALF | {"c": "tied relative 5 -9 9 g 1 0 1"}, [3, 4]),
        (HALF | {"c": "tied relative 2.5000001 -9 9 g 1 0 1"}, [1.5, 2]),
        (HALF | {"c": "tied relative 4 -9 9 g 1 0 1", "ties": "c b"}, [2.2, 2.4]),
        ({"d": "tied relative 10 -9 90 g 1 0 1", "ties": "d a"}, [6, 8]),
        ({}, [1.5, 2]),
        (FIXED, [0.5, 0.5]),
    ],
)
def test_the_scenario_s_own_ties_hold(tmp_path, rows, expected):
    scenario = load_scenario(project(tmp_path / "own", **rows))
    assert scenario.parameters(["a", "b", "c"], DRAWS)[1][:, -1].tolist() == expected


def test_a_pest_scenario_tells_what_it_changes(tmp_path, no_report):
    run = tmp_path / "run"
    result = solve(load_problem(project(tmp_path / "fit", **FIXED)), draws=3, out=run, backend="serial")

    def told(name, **rows):
        file = project(tmp_path / name, **rows)
        found = predict(run, file, labelled=True, backend="serial")
        return found, "\n".join(scenario_paragraphs(file, run, (), twice=False))

    tied, shown = told("tied", **HALF)
    assert tied.outputs[:, 0] == pytest.approx(1.5 * result.draws.parameters[:, 0])
    assert tied.changes_sentence() == "It sets c by a tie." and "sets 1 of 3" in shown
    assert "SCALE" not in shown and "Warning" not in shown
    scaled, shown = told("scaled", a="none relative 5 0 10 g 10 -1 1", **FIXED)
    assert all("gets 10 × a − 1 in place of a." in text for text in (shown, scaled.changes_sentence()))
    freed, shown = told("freed")
    assert all("every run has c = 0.5." in text for text in (shown, freed.warnings[0]))


def test_what_the_calibration_fixed_is_not_freed_in_silence(tmp_path, no_report):
    def problem(rain):
        return Problem(lambda a, rain: [a + rain], [2], 0.1, [A, rain])

    result = solve(fitted := problem(Parameter("rain", 0.1, fixed=True)), draws=19)
    assert not predict(result, fitted, labelled=True).warnings
    predict(result, problem(Parameter("rain", 0.5, 0.1)), out=tmp_path)
    (warning,) = load_prediction(tmp_path).warnings
    assert "every run has rain = 0.1." in warning


@pytest.mark.parametrize(("effect", "noted"), [(0, True), (1, False)])
def test_a_new_parameter_that_moves_no_shared_output_is_noted(effect, noted):
    def model(*, a, pump=0):
        return {"now": a + effect * pump, "later": a + pump}

    result = solve(Problem(lambda x: {"now": x[0]}, {"now": 2}, 0.1, [A]), draws=19)
    pumped = Problem(model, {"now": 0, "later": 0}, 1, [A, Parameter("pump", 1, fixed=True)])
    found = predict(result, pumped, labelled=True)
    assert ("'pump' acts only on the others" in found.changes_sentence()) == noted and not found.warnings


def test_infinite_draws_are_counted():
    result = solve(Problem(lambda x: x, [2], 0.1, [A]), draws=19)
    found = predict(result, lambda x: {"day": np.inf if x[0] > 2 else x[0]}, labelled=True)
    (warning,) = found.warnings
    assert f"infinite in some of the 19 draws: 'day' in {np.sum(result.draws.parameters > 2)}." in warning
