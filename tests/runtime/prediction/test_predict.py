import csv
import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray

from deki_dist import (
    Command,
    InputError,
    Parameter,
    Problem,
    RunError,
    Simulator,
    load_problem,
    predict,
    solve,
)
from deki_dist.problem.names import Indexed, grids_in
from tests.models.projects import write
from tests.runtime.project import Project, answer
from tests.systems import native

PRIOR = [Parameter("k", 0, 1, shape=2), Parameter("rate", 3, fixed=True)]


@pytest.fixture(scope="module")
def result():
    return solve(Problem(lambda x: x[:2], {"a": 1, "b": 2}, 0.1, PRIOR), draws=6)


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("deki_dist.report.page.pictures.draw_pictures", lambda *_: {})
    monkeypatch.setattr("deki_dist.report.page.prediction_page.draw_pictures", lambda _: {})


class Counted(Simulator):
    def __init__(self, forward):
        self.forward, self.calls = forward, []

    def build(self):
        return lambda x: self.calls.append(x) or self.forward(x)


@pytest.mark.parametrize(
    ("forward", "outputs"),
    [
        (lambda x: np.cumsum(x), None),
        (lambda x: np.cumsum(x), 3),
        (lambda x: dict(zip("zyx", np.cumsum(x), strict=True)), None),
        (lambda x: dict(zip("zyxw", [0, *np.cumsum(x)[::-1]], strict=True)), ["w", "x", "y"]),
        (lambda x: pd.Series(np.cumsum(x)), None),
        (lambda x: pd.DataFrame({"weir": np.cumsum(x)}, pd.date_range("2030-01-01", periods=3)), None),
        (lambda x: pd.Series([*np.cumsum(x), 0], [0.5, 1, 2, 3]), pd.Series(np.nan, [0.5, 1, 2])),
    ],
)
def test_each_draw_is_run_once_whatever_the_form_of_the_outputs(result, forward, outputs):
    simulator = Counted(forward)
    predicted = predict(result, simulator, outputs=outputs)
    assert predicted.tolist() == np.cumsum(result.draws.parameters, axis=1).tolist()
    assert len(simulator.calls) == 6


@pytest.mark.parametrize("outputs", [None, 2])
def test_an_event_that_never_comes_is_no_failure(result, tmp_path, outputs):
    middle = np.sort(result.draws.parameters[:, 0])[1]
    simulator = Counted(lambda x: [np.inf if x[0] > middle else 1.0, -np.inf])
    predicted = predict(result, simulator, outputs=outputs, out=tmp_path)
    assert sorted(predicted[:, 0]) == [1, 1, *[np.inf] * 4] and len(simulator.calls) == 6
    assert pd.read_csv(tmp_path / "forecasts.csv").posterior_50.tolist() == [np.inf, -np.inf]


def test_failed_draws_keep_their_rows_and_are_told_of(result, tmp_path, caplog):
    draws = result.draws.parameters

    def forward(x):
        return np.nan if x[0] in draws[[0, 3], 0] else x[0]

    simulator = Counted(forward)
    predicted = predict(result, simulator, out=tmp_path)
    assert predicted[:, 0] == pytest.approx(np.where([0, 1, 1, 0, 1, 1], draws[:, 0], np.nan), nan_ok=True)
    assert "2 of 6 draws gave no outputs" in caplog.text and len(simulator.calls) == 8
    np.testing.assert_array_equal(predict(result, simulator, out=tmp_path), predicted)
    assert len(simulator.calls) == 8 and "cannot be checked" in caplog.text
    with pytest.raises(RunError, match=r"Every simulator run failed(?s:.*)ZeroDivisionError"):
        predict(result, lambda x: 1 / 0, outputs=1)


@pytest.mark.parametrize("outputs", [None, 1])
def test_failed_draws_can_be_tried_again(result, tmp_path, caplog, outputs):
    draws = result.draws.parameters
    failing = {draws[row].tobytes() for row in (0, 1, 4)}
    simulator = Counted(lambda x: 1 / 0 if x.tobytes() in failing else x[:1])
    settings = {"outputs": outputs, "out": tmp_path / "out", "retries": 0}
    assert np.isnan(predict(result, simulator, **settings)).sum() == 3 and "--retry-failed" in caplog.text
    for mended, still_failing in ((0, 2), (4, 1), (1, 0)):
        failing.remove(draws[mended].tobytes())
        simulator.calls.clear()
        predicted = predict(result, simulator, retry_failed=True, **settings)
        assert (np.isnan(predicted).sum(), len(simulator.calls)) == (still_failing, still_failing + 1)
    simulator.calls.clear()
    for again in (False, True):
        assert predict(result, simulator, retry_failed=again, **settings).tolist() == draws[:, :1].tolist()
    assert not simulator.calls


def test_a_folder_is_not_taken_for_another_prediction(result, tmp_path):
    with pytest.raises(RunError, match="shape"):
        predict(result, abs, outputs=4, out=tmp_path)
    assert predict(result, abs, outputs=3, out=tmp_path).shape == (6, 3)  # a folder with no results is free
    other = replace(result, draws=replace(result.draws, parameters=result.draws.parameters + 1))
    for given, outputs, message in ((other, 3, "other draws"), (result, ["a", "b", "c"], "other outputs")):
        with pytest.raises(InputError, match=message):
            predict(given, abs, outputs=outputs, out=tmp_path)
    with pytest.raises(InputError, match="holds a prediction"):
        predict(tmp_path, abs)
    with pytest.raises(InputError, match=r"no posterior draws.*draws=100"):
        predict(replace(result, draws=None), abs)


def test_a_scenario_file_fixes_parameters_and_names_its_outputs(result, tmp_path):
    scenario = """
        observations = "wanted.csv"
        parameters = { rate = { mean = 5, fixed = true }, new = { mean = 7, fixed = true } }
        [simulator]
        command = "cp in.csv out.csv"
        templates = [{ template = "in.tpl", file = "in.csv" }]
        outputs = ["out.csv"]
    """
    scenario = scenario.replace("cp in.csv out.csv", native("cp in.csv out.csv"))
    template = "time,weir,gate\n0,0,{{rate}}\n2,{{k[1]}},{{new}}\n"
    write(tmp_path, {"wet.toml": scenario, "in.tpl": template, "wanted.csv": "site,time\nweir,1\ngate,1\n"})
    predicted = predict(result, tmp_path / "wet.toml", out=tmp_path / "out")
    assert predicted == pytest.approx(np.column_stack([result.draws.parameters[:, 1] / 2, np.full(6, 6)]))
    with (tmp_path / "out/forecasts.csv").open() as file:
        assert [(row["name"], row["time"]) for row in csv.DictReader(file)] == [
            ("weir 1", "1.0"),
            ("gate 1", "1.0"),
        ]
    with xarray.open_dataset(tmp_path / "out/result.nc", group="posterior") as data:
        assert data.forecasts.sel(forecast="weir 1").values.tolist() == [predicted[:, 0].tolist()]
    write(tmp_path, {"in.tpl": template + "3,0,0\n"})
    with pytest.raises(InputError, match="accept-model-change"):
        predict(result, tmp_path / "wet.toml", out=tmp_path / "out")


def test_a_problem_takes_the_draws_by_name(result):
    prior = [Parameter("rate", 9, fixed=True), Parameter("k[1]", 0, 1)]
    predicted = predict(result, Problem(lambda x: x, [0, 0], 1, prior))
    assert predicted.tolist() == [[9, k] for k in result.draws.parameters[:, 1]]
    with pytest.raises(InputError, match=r"'rat' is not fixed.*'rate'"):
        predict(result, Problem(abs, [0], 1, [Parameter("rat", 0, 1)]))


@pytest.mark.posix
def test_a_command_gives_the_calibration_s_own_series(tmp_path):
    observed = pd.Series([1.0, 1.0], pd.to_datetime(["2024-01-01 06:00", "2024-01-01 18:00"]))
    matching = {"start_date": "2024-01-01", "time_unit": "h", "interpolation": "step"}
    calibrated = solve(
        Problem(lambda x: x[:2], observed, 0.1, PRIOR, **matching), draws=2, out=tmp_path / "run"
    )
    write(tmp_path, {"given": "time,value\n0,4\n12,5\n24,6\n"})
    command = Command(
        "grep -q '\"k\": \\[' parameters.json && cp given out", folder=tmp_path, outputs=["out"]
    )
    assert predict(calibrated.folder, command).tolist() == [[4, 5]] * 2


def test_grids_are_known_by_their_names():
    names = ["a", *Indexed("k", (2, 3)), "b[1]", "c[0]", "c[2]", *Indexed("d[x]", (1,))]
    assert grids_in(names) == {"k": (slice(1, 7), (2, 3)), "d[x]": (slice(10, 11), (1,))}


def test_on_ray(result, ray_cluster):
    predicted = predict(result, lambda x: [x[0], os.getpid()], backend="ray", workers=1, outputs=2)
    assert predicted[:, 0].tolist() == result.draws.parameters[:, 0].tolist()
    assert os.getpid() not in predicted[:, 1]


def test_a_killed_prediction_goes_on_and_repeats_only_the_run_in_flight(deki, tmp_path):
    model = Project(tmp_path / "fit")
    calibrated = solve(load_problem(model.file), draws=5, max_runs=150, out=model.out)
    scenario = Project(tmp_path / "scenario", seconds=0.3)
    scenario.file.write_text('[simulator]\npython = "model.py:forward"\n[run]\nworkers = 1\nmax_runs = 1\n')
    command = ("predict", model.out, scenario.file, "--json")
    job = deki.start(*command)
    scenario.wait_for_runs(3)
    job.kill()
    job.communicate()
    data = answer(deki(*command, "--backend", "serial"))
    assert data["outputs"] == calibrated.draws.outputs.tolist()
    assert len(scenario.points()) == 5 and scenario.points().total() <= 6
    assert data["forecasts"]["y0"]["posterior_50"] == np.median(calibrated.draws.outputs[:, 0])
    assert data["folder"] == str(model.out / "predictions/model")
    assert "repeat deki predict" in deki("resume", data["folder"], status=2).stderr
