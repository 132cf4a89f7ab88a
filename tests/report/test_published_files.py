import csv
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray

from deki_dist import Gaussian, Parameter, Parameters, Problem, RunError, load_result, solve
from tests.runtime.project import Project

NAMES = ["<script>alert(1)</script>", "=1+1", "$\\frac$ 漢", "a'; DROP TABLE runs; --"]


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.links, self.anchors = [], []
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        for name, value in attributes:
            if name == "href" and value.startswith("#"):
                self.links.append(value[1:])
            elif name in ("src", "href"):
                self.sources.append(value)
            elif name == "id":
                self.anchors.append(value)

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    calls = []

    def forward(x):
        calls.append(x)
        if len(calls) == 3:
            raise ValueError("<iframe> broke")
        return x

    prior = Parameters(
        [*(Parameter(name, 0, 1) for name in NAMES[:3]), Parameter(NAMES[3], lower=0, upper=1)]
    )
    problem = Problem(
        forward, [0.5, -0.5, 1, 1.2], 0.01, prior, observation_names=NAMES, fields={"<b>": np.diag}
    )
    return solve(problem, out=tmp_path_factory.mktemp("run"), max_runs=200)


def test_the_report_is_self_contained_and_names_stay_text(finished):
    page = Page(finished.folder)
    assert not page.tags & {"script", "iframe"}
    assert all(text in page.text for text in [*NAMES, "<iframe> broke"])
    assert len(page.sources) == 5
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert page.links and all(page.anchors.count(link) == 1 for link in page.links)


def test_the_report_opens_with_a_verdict_and_flags_a_bound(finished):
    text = Page(finished.folder).text
    assert "misfit is too large for the noise" in text or "not yet within the noise" in text
    assert f"{NAMES[3]} at a bound" in text
    assert f"{NAMES[0]} at a bound" not in text


def test_csv_netcdf_and_the_loaded_folder_agree_with_the_result(finished):
    with (finished.folder / "parameters.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == [NAMES[0], "'=1+1", *NAMES[2:]]
    assert [float(row["estimate"]) for row in rows] == finished.parameters.tolist()

    with xarray.open_dataset(finished.folder / "result.nc") as data:
        assert data.estimate.sel(parameter=NAMES[2]) == finished.parameters[2]
        assert data.simulated.sel(observation="=1+1") == finished.outputs[1]
        assert data.loss.values.tolist() == [step.loss for step in finished.history]

    loaded = load_result(finished.folder)
    for name in ("loss", "misfit", "runs", "method", "stop_reason", "history", "failures", "warnings"):
        assert getattr(loaded, name) == getattr(finished, name)
    assert loaded.uncertainty.samples.tolist() == finished.uncertainty.samples.tolist()
    assert loaded.uncertainty.ranking == finished.uncertainty.ranking


def test_a_running_job_can_be_reported_and_loaded(deki, tmp_path):
    project = Project(tmp_path, seconds=0.1)
    deki.start(
        "run", project.file, "--out", project.out, "--method", "deki", "--ensemble-size", 2, "--workers", 1
    )
    project.wait_for_runs(12)
    deki("report", project.out)
    assert "Still running" in Page(project.out).text
    assert load_result(project.out).stop_reason == "unfinished"


def test_a_job_that_never_had_an_estimate_can_be_reported(deki, tmp_path):
    with pytest.raises(RunError):
        solve(Problem(lambda x: 1 / 0, [1], 1, Gaussian([0], 1)), out=tmp_path)
    deki("report", tmp_path)
    assert all(text in Page(tmp_path).text for text in ("Failed", "no estimate", "ZeroDivisionError"))


def test_the_report_stays_small_with_many_parameters(tmp_path):
    size = 10**5
    noise = np.random.default_rng(0).standard_normal(size)
    prior = Parameters([Parameter("k", 0, 1, shape=(250, 400))])
    solve(
        Problem(lambda x: x, noise, 0.5, prior, truth=noise),
        "deki",
        ensemble_size=3,
        max_steps=2,
        out=tmp_path,
    )
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert "30 of 100,000" in Page(tmp_path).text
