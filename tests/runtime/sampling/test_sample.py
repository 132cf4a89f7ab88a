import os

import numpy as np
import pandas as pd
import pytest

from deki_dist import Gaussian, InputError, Parameter, Problem, RandomField, RunError, sample
from deki_dist.report.sample import Sample
from deki_dist.runtime.sampling.prior_draws import PriorDraws
from deki_dist.store.calibration_folder import CalibrationFolder
from tests.runtime.project import Project, answer


@pytest.fixture
def no_files(monkeypatch):
    monkeypatch.setattr(Sample, "publish", lambda *_: None)


def counting(sd=1.0, observed=(0.1, 0.2, 0.3), **keywords):
    calls = []

    def forward(x):
        calls.append(x)
        return [x[0], x[1], x[0] + x[1]]

    return Problem(forward, observed, 0.1, Gaussian([0, 0], sd, names=["a", "b"]), **keywords), calls


def test_a_sample_gives_labelled_parameters_and_outputs():
    problem, calls = counting(observation_names=["u", "v", "w"])
    found = sample(problem)
    assert len(found) == len(calls) == 50 and not found.warnings
    assert found.parameter_table().sum(axis=1).tolist() == found.output_table()["w"].tolist()
    assert found.run_table()["misfit"].tolist() == pytest.approx(
        np.sum((found.outputs - problem.observations) ** 2, axis=1) / 0.01
    )
    row = found.observation_table().loc["u"]
    assert row["least"] < row["prior_5"] < 0 < row["prior_95"] and row["outside"] == "no"
    assert repr(found).startswith("Sample(50 draws, 0 failed)")
    assert not np.isin(sample(problem, 5, seed=1).parameters, found.parameters).any()


def test_more_draws_fewer_draws_and_other_data_repeat_no_run(tmp_path, no_files):
    problem, calls = counting()
    few, more, fewer = (sample(problem, draws, out=tmp_path) for draws in (10, 30, 4))
    for found in (few, more, fewer):
        assert found.outputs[:, :2].tolist() == more.parameters[: len(found)].tolist()
    assert len(calls) == 30
    problem, calls = counting(observed=[0.1, 40, 0.3])
    assert sample(problem, 30, out=tmp_path).outside == ["y1"] and not calls
    problem, calls = counting(observed=[0.1, 40, 0.3], fitted=[True, False, True])
    assert not sample(problem, 30, out=tmp_path).warnings and not calls


def test_the_rows_in_the_folder_hold_on_a_processor_that_would_draw_others(tmp_path, monkeypatch, no_files):
    problem, _ = counting()
    first, rows = sample(problem, 5, out=tmp_path), PriorDraws.rows
    monkeypatch.setattr(PriorDraws, "rows", lambda *arguments: rows(*arguments) + 1e-3)
    later = sample(problem, 9, out=tmp_path)
    assert later.parameters[:5].tolist() == first.parameters.tolist()
    assert later.outputs[:, :2].tolist() == later.parameters.tolist()


@pytest.mark.parametrize(
    ("problem", "arguments", "words"),
    [
        ({"sd": 2}, {}, "another prior"),
        ({"constraints": ["a <= b"]}, {}, "other constraints"),
        ({}, {"seed": 3}, "with the seed 0"),
        ({}, {"table": {"a": [1, 2]}}, "a sample of the prior"),
        ({"observation_names": ["u", "v", "w"]}, {}, "other outputs"),
    ],
)
def test_a_folder_is_not_taken_for_another_sample(tmp_path, no_files, problem, arguments, words):
    sample(counting()[0], 3, out=tmp_path)
    other, calls = counting(**problem)
    with pytest.raises(InputError, match=words):
        sample(other, out=tmp_path, **arguments)
    assert not calls


def test_a_table_may_get_more_rows_but_no_other_ones(tmp_path, no_files):
    problem, calls = counting()
    sample(problem, table={"b": [1, 2]}, out=tmp_path)
    found = sample(problem, table=pd.DataFrame({"b": [1, 2, 3]}, ["low", "mid", "high"]), out=tmp_path)
    assert found.output_table().loc["high"].tolist() == [0, 3, 3] and len(calls) == 3
    assert not found.warnings and "prior" not in found.headline + found.summary
    with pytest.raises(InputError, match="differs in set 2"):
        sample(problem, table={"b": [1, 5, 3]}, out=tmp_path)


def test_a_second_launcher_changes_nothing(tmp_path, no_files):
    problem, calls = counting()
    sample(problem, 3, out=tmp_path)
    (file,) = tmp_path.glob("sets-*.npz")
    before = file.read_bytes()
    with CalibrationFolder(tmp_path).locked(), pytest.raises(InputError, match="in use by another"):
        sample(problem, 6, out=tmp_path)
    assert file.read_bytes() == before and len(calls) == 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"draws": 0}, "draws"),
        ({"draws": 2.5}, "draws"),
        ({"draws": 10**13}, "GB of memory"),
        ({"seed": -1}, "seed"),
        ({"workers": 0}, "workers"),
        ({"draws": 5, "table": [[0, 0]]}, "not both"),
    ],
)
def test_bad_arguments_are_refused_before_a_folder_is_made(tmp_path, arguments, words):
    problem, calls = counting()
    with pytest.raises(InputError, match=words):
        sample(problem, out=tmp_path / "out", **arguments)
    assert not calls and not (tmp_path / "out").exists()


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "parameters.csv").write_text("mine")
    with pytest.raises(InputError, match="something else"):
        sample(counting()[0], out=tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["parameters.csv"]


def test_failures_are_rows_of_nan_and_can_be_tried_again(tmp_path, no_files):
    is_mended = False
    prior = Gaussian([0, 0], 1, names=["a", "b"])
    problem = Problem(lambda x: x if is_mended or x[1] < 0.7 else [0, np.inf], [0, 0], 0.1, prior)
    found = sample(problem, out=tmp_path)
    assert found.failed.tolist() == np.isnan(found.outputs).all(axis=1).tolist()
    assert found.failed.tolist() == (found.parameters[:, 1] >= 0.7).tolist()
    assert "not finite" in found.warnings[0] and found.warnings[1].startswith("'b' goes with the failures")
    is_mended = True
    again = sample(problem, out=tmp_path, retry_failed=True)
    assert again.runs == found.runs + found.failed.sum() and not again.warnings


def test_it_is_an_error_if_all_runs_fail_and_the_folder_is_then_free(tmp_path, no_files):
    with pytest.raises(RunError, match="Every simulator run failed"):
        sample(Problem(lambda x: [np.nan], [0], 1, Gaussian([0], 1)), 10, out=tmp_path)
    assert not sample(counting()[0], 4, out=tmp_path).failed.any()


def test_too_few_draws_give_no_all_clear():
    found = sample(counting(observed=[0, 99, 0])[0], 3)
    assert "could not be judged" in found.headline and "Ask for more draws" in found.warnings[0]


def test_the_folder_has_tables_and_a_page_in_which_names_stay_text(tmp_path):
    times = pd.date_range("2024-01-01", periods=20)

    def forward(x):
        if x[-1] > 0.8:
            raise RuntimeError("<i>dry</i>")
        return pd.DataFrame({"=<b>$x^$": x[:16].mean() * np.arange(1, 21)}, times)

    observed = forward(np.full(17, 0.7))
    observed.iloc[4] = -50
    prior = [RandomField("k", 1, 1, shape=(4, 4), length=2, log=True), Parameter("c", lower=0, upper=1)]
    problem = Problem(forward, observed, 0.1, prior)
    found = sample(problem, out=tmp_path)
    assert found.outside == ["=<b>$x^$ 2024-01-05"]
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == 3 and "&lt;i&gt;dry" in page and "=&lt;b&gt;$x^$ 2024-01-05" in page
    assert "<b>" not in found._repr_html_()
    assert pd.read_csv(tmp_path / "observations.csv").query("outside == 'yes'")["name"].tolist() == [
        "'=<b>$x^$ 2024-01-05"
    ]
    written = pd.read_csv(tmp_path / "outputs.csv", index_col=0).to_numpy()
    np.testing.assert_allclose(written, found.outputs)
    np.testing.assert_array_equal(sample(problem, table=tmp_path / "parameters.csv").outputs, found.outputs)


@pytest.mark.parametrize("size", [3, 90])
def test_data_that_are_no_series_are_drawn_even_from_one_set_with_endless_forecasts(tmp_path, size):
    def forward(x):
        return [*np.full(size - 2, x[0]), np.inf, np.nan]

    problem = Problem(forward, np.ones(size), 1, Gaussian([0], 1), fitted=np.arange(size) < size - 2)
    sample(problem, table=[[2.0]], out=tmp_path)
    assert (tmp_path / "report.html").read_text().count("<img") == 1


def test_on_ray(ray_cluster):
    problem = Problem(lambda x: [x[0], os.getpid()], [0, 0], 1, Gaussian([0], 1), fitted=[True, False])
    found = sample(problem, 6, backend="ray", workers=1)
    assert found.outputs[:, 0].tolist() == sample(problem, 6).parameters[:, 0].tolist()
    assert os.getpid() not in found.outputs[:, 1]


def test_a_killed_sample_goes_on_and_repeats_only_the_run_in_flight(deki, tmp_path):
    project = Project(tmp_path, seconds=0.3)
    command = ("sample", project.file, "--draws", 5, "--workers", 1, "--json")
    job = deki.start(*command)
    project.wait_for_runs(3)
    job.kill()
    job.communicate()
    data = answer(deki(*command, "--backend", "serial"))
    matrix = np.random.default_rng(0).standard_normal((8, 6))
    np.testing.assert_allclose(data["outputs"], np.tanh(np.array(data["parameters"]) @ matrix.T / 3))
    assert len(project.points()) == 5 and project.points().total() <= 6
    assert data["folder"] == str(project.folder / "runs/prior")
