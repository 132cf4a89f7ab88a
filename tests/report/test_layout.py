"""What the page and `Result.plot` show first, and how they draw it."""

import io
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm

from deki_dist import Gaussian, InputError, Parameter, Problem, RandomField, load_result, solve
from deki_dist.analysis.forecasts import Outlook, Ranges
from deki_dist.problem.outcomes import PriorOutputs
from deki_dist.report.contents import Contents
from deki_dist.report.page import figures
from deki_dist.report.page.html import write_page
from deki_dist.report.parameter_choice import field_cells
from deki_dist.report.plots import draws, fields, series
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.observed import Observed
from tests.store.test_old_pickles import unpickled

SINGLES = ["recharge", "$\\frac$ <b>"]


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """A log-normal field that the data inform better than the two single parameters, and the ranges' rows."""
    prior = [
        Parameter(SINGLES[0], 80_000, 4000),
        RandomField("k", 1e-4, 4e-4, log=True, shape=(5, 8), length=3),
        Parameter(SINGLES[1], 0, 1),
    ]
    problem = Problem(
        lambda x: [np.log(x[1]), np.log(x[40]), x[0] / 4000, x[0]],
        [-13, -8, 20.5, np.nan],
        [0.01, 0.01, 0.1, np.nan],
        prior,
        forecast=[False, False, False, True],
    )
    ranged, ranges = [], figures.ranges
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures, "ranges", lambda *given: ranged.extend(given[2]) or ranges(*given))
        return solve(problem, draws=20, out=tmp_path_factory.mktemp("field")), ranged


def page_with(result, path, **changes):
    folder = CalibrationFolder(result.folder)
    contents = Contents.read(folder, folder.status())
    write_page(replace(contents, snapshot=replace(contents.snapshot, **changes)), path, {})
    return (path / "report.html").read_text(encoding="utf-8")


def table_in(html, name):
    rows = re.findall(r"<tr>(.*?)</tr>", re.search(rf'id="{name}">(.*?)</table>', html, re.S)[1], re.S)
    return [re.findall(r"<t[dh]>(.*?)</t[dh]>", row) for row in rows]


def test_the_answers_come_before_the_diagnostics(calibrated, tmp_path):
    html = (calibrated[0].folder / "report.html").read_text(encoding="utf-8")
    answers = ["Forecasts", "Fields", "Parameters", "Fit to the observations"]
    assert re.findall("<h2>(.*?)</h2>", html) == [*answers, "Posterior draws", "Loss", "Workers", "Failures"]
    html = page_with(calibrated[0], tmp_path, phi={"": 2.0})
    assert html.index("<th>Φ</th>") < html.index("<h2>Parameters")


def test_a_field_s_cells_crowd_out_no_single_parameter(calibrated):
    result, ranged = calibrated
    html = (result.folder / "report.html").read_text(encoding="utf-8")
    _, recharge, other = table_in(html, "parameters")
    assert ranged == [0, 41] and other[0] == "$\\frac$ &lt;b&gt;" and "30 of 40" in html
    assert [axes.get_xlabel() for axes in result.plot("parameters").axes[-2:]] == SINGLES
    for numbers in (recharge[1:-1], table_in(html, "forecasts")[1][1:]):
        assert re.fullmatch(r"\d+( (to )?\d+)+", " ".join(numbers))


def test_only_a_large_array_of_parameters_counts_as_cells():
    names = ["a", *(f"k[{i}]" for i in range(13)), "m[0]", "m[1]", "own[0]"]
    images = {"m": np.ones(2), "own": np.ones(20), "k": np.ones(13)}
    assert np.flatnonzero(field_cells(names, images)).tolist() == list(range(1, 14))


@pytest.mark.parametrize(
    ("values", "logarithmic"),
    [
        (np.geomspace(1e-6, 1e-3, 24), True),
        (np.r_[np.geomspace(1, 100, 23), np.nan], True),
        (np.linspace(0.001, 1, 24), False),
        (np.geomspace(1, 5, 24), False),
        (np.r_[0, np.geomspace(1, 1e4, 23)], False),
        (np.full(24, np.nan), False),
    ],
)
def test_a_field_gets_a_log_scale_if_its_values_call_for_one(values, logarithmic):
    assert (fields.field("k", values).axes[0].get_yscale() == "log") == logarithmic
    axes = fields.field("k", values.reshape(1, 4, 6)).axes[0]
    assert isinstance(axes.images[0].norm, LogNorm) == logarithmic
    assert axes.get_xticks().size > 1 and axes.get_yticks().size > 1


def test_the_loss_plot_marks_the_runs_of_the_draws(calibrated):
    result = calibrated[0]
    (span,) = result.plot("loss").axes[0].patches
    assert (span.get_x(), span.get_width()) == (result.runs - result.draws.runs, result.draws.runs)


def test_a_result_plots_alike_from_memory_its_folder_and_a_pickle(calibrated):
    result = calibrated[0]
    for each in (result, load_result(result.folder), pickle.loads(pickle.dumps(result))):
        _, field, _, _ = each.plot().subfigs
        assert np.array_equal(field.axes[0].images[0].get_array().ravel(), result.parameters[1:41])
    assert result.plot("parameters")._repr_png_().startswith(b"\x89PNG")  # though a name is bad TeX
    with pytest.raises(InputError, match=r"no plot 'series'\. It has 'forecasts', 'fields', 'parameters'"):
        result.plot("series")


def test_an_old_pickle_plots_what_it_has():
    result, file = unpickled("result"), io.BytesIO()
    result.plot().savefig(file, format="svg")
    assert b"simulator runs" in file.getvalue() and result._repr_html_().count("<img") == 1
    assert len(result.plot("parameters").axes) == 3


def dated():
    """A well with a history and one later forecast, and a spring with only that forecast."""
    days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03", "2024-03-01"])
    data = {"well": pd.Series([1, 2, 3, np.nan], days), "spring": pd.Series([np.nan], days[-1:])}
    return Observed.of(Problem(None, data, 0.1, Gaussian([0], 1), forecast=np.arange(5) > 2))


def test_a_forecast_for_one_date_is_a_mark_and_gets_no_panel_of_its_own():
    outputs = np.arange(1.0, 6)
    (axes,) = series.series(dated(), outputs, Ranges.of_normal(outputs, np.ones(5))).axes
    lines = {line.get_label(): line.get_ydata().tolist() for line in axes.lines}
    assert lines["simulated"] == [1, 2, 3] and lines["forecast for one time"] == [4]


def test_a_sampled_prior_is_named_so_and_does_not_squash_the_series(calibrated, tmp_path):
    def wide(size):
        return PriorOutputs(
            lower=np.full(size, -1e6), median=np.zeros(size), upper=np.full(size, 1e6), draws=50
        )

    (axes,) = series.series(dated(), np.arange(1.0, 6), None, wide(5)).axes
    assert "prior, 90%" in axes.get_legend_handles_labels()[1] and np.ptp(axes.get_ylim()) < 6
    result = calibrated[0]
    for prior, label in ((None, "linearised prior, 90%"), (wide(4), "prior, 90%")):
        outlook = Outlook(result.observed, result.outputs, None, result.linear_outputs, sampled_prior=prior)
        assert label in draws.forecasts(outlook).axes[0].get_legend_handles_labels()[1]
        assert label in table_in(page_with(result, tmp_path, prior_outputs=prior), "forecasts")[0]
