import re

import pytest

from deki_dist import InputError, load_problem, solve
from deki_dist.cli.check_scenario import scenario_paragraphs
from deki_dist.loading.scenario import is_only_a_scenario
from tests.models.projects import write
from tests.systems import native

FILES = {
    "problem.toml": """
        parameters = { k = { mean = 1, sd = 1 }, rain = { mean = 2, fixed = true } }
        observations = { values = { level = 3 }, sd = 1 }
        simulator = { python = "model.py:forward" }
    """,
    "model.py": "def forward(x): return {'level': x[0]}\ndef wet(x): return {'level': x[0], 'flow': x[0] * x[1]}",
    "deck": "flow {{k}}\nrain {{rain}}\n",
    "wet.toml": """
        parameters = { rain = { mean = 7, fixed = true } }
        observations = { forecasts = ["flow", "rain"] }
        simulator = { command = "COPY", templates = ["deck"], outputs = "out" }
    """.replace("COPY", native("cp deck out")),
}


def account(file, calibration=None, new=()):
    return "\n".join(scenario_paragraphs(file, calibration, new, twice=True))


def test_a_scenario_takes_its_values_from_the_problem_beside_it(deki, tmp_path):
    shown = deki("check", write(tmp_path, FILES) / "wet.toml").stdout
    assert "Wrote deck:\n  1: flow 1.0\n  2: rain 7.0" in shown and "Read out:" in shown
    assert re.search(r"rain +7 +2\n", shown) and "One run took" in shown and "Warning" not in shown


def test_without_a_problem_it_is_read_and_not_run(tmp_path):
    write(tmp_path, {name: FILES[name] for name in ("wet.toml", "deck")})
    assert "It was not run" in (shown := account(tmp_path / "wet.toml")) and "--calibration DIR" in shown
    (tmp_path / "deck").unlink()
    with pytest.raises(InputError, match="deck"):
        account(tmp_path / "wet.toml")


def test_it_is_run_at_a_calibration_s_estimate_with_the_checks_of_predict(tmp_path, no_report):
    model, run = write(tmp_path / "model", FILES), tmp_path / "run"
    solve(load_problem(model), out=run)

    def scenario(name, function):
        text = f"parameters.{name} = {{ mean = 7, fixed = true }}\nsimulator.python = 'model.py:{function}'"
        return write(model, {"own.toml": text}) / "own.toml"

    shown = account(scenario("rain", "wet"), run)
    assert float(re.search(r"flow +(\S+)", shown)[1]) == pytest.approx(14, rel=0.01)
    assert "is repeatable" in shown and "has no draws" in shown and "Warning" not in shown
    with pytest.raises(InputError, match=r"'Rain' is new.*--new-parameter"):
        account(scenario("Rain", "forward"), run)
    assert "every output is the same" in account(scenario("Rain", "forward"), run, ["Rain"])


def test_a_problem_with_a_fault_is_not_taken_for_a_scenario(tmp_path):
    write(
        tmp_path, FILES | {"fit.toml": FILES["problem.toml"].replace("observations", "#"), "torn.toml": "["}
    )
    assert [is_only_a_scenario(tmp_path / f"{name}.toml") for name in ("wet", "fit", "torn")] == [
        True,
        False,
        False,
    ]
