import csv
import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

from deki_dist import Parameter, Problem, load_result, solve
from deki_dist.analysis.describing import field_spreads
from deki_dist.analysis.forecasts import Outlook, Ranges
from deki_dist.cli.common import to_json
from deki_dist.cli.summary import as_data, as_text
from deki_dist.problem.outcomes import Draws
from deki_dist.report.plots import draws as plots
from deki_dist.report.publish import publish
from deki_dist.report.wording import leading, range_text
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.observed import Observed
from deki_dist.store.packed import Packed
from tests.report.test_published_files import Page

# Two unknowns with the prior N(0, I), a fixed parameter, two data and two forecasts.
MATRIX = np.array([[1.0, 0, 0], [1, 1, 0], [2, -1, 1], [0, 3, 0]])
NAMES = ["a", "b", "=<i>peak</i>", "volume"]
COVARIANCE = np.linalg.inv(np.eye(2) + MATRIX[:2, :2].T @ MATRIX[:2, :2] / 0.1**2)
MEAN = COVARIANCE @ MATRIX[:2, :2].T @ [1, 3] / 0.1**2
FORECAST_MEAN = MATRIX[2:] @ [*MEAN, 5]
FORECAST_SD = np.sqrt(np.diag(MATRIX[2:, :2] @ COVARIANCE @ MATRIX[2:, :2].T))
PROBLEM = Problem(
    lambda x: MATRIX @ x,
    [1, 3, np.nan, 6],
    [0.1, 0.1, 0.3, np.nan],
    [Parameter("x", 0, 1), Parameter("y", 0, 1), Parameter("held", 5, fixed=True)],
    forecast=[False, False, True, True],
    observation_names=NAMES,
    groups=["heads", "flows", "", ""],
    fields={"grid": lambda x: np.outer(x, x), "line": lambda x: 2 * x},
)


def exact_draws(count):
    free = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, count)
    parameters = np.column_stack([free, np.full(count, 5.0)])
    outputs = parameters @ MATRIX.T
    misfit = (PROBLEM.residuals(outputs) ** 2).sum(axis=1)
    return Draws(
        parameters=parameters,
        outputs=outputs,
        misfit=misfit,
        asked=count,
        dropped=0,
        runs=count,
        trust="Exact.",
    )


@pytest.fixture(scope="module")
def linearised(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:  # `drawn` publishes this folder
        patch.setattr("deki_dist.runtime.coordination.recorder.publish", lambda *_, **__: None)
        return solve(PROBLEM, out=tmp_path_factory.mktemp("forecasts"))


@pytest.fixture(scope="module")
def drawn(linearised):
    """The same folder, with draws from the closed form."""
    folder, draws = CalibrationFolder(linearised.folder), exact_draws(4000)
    found = {"draws": draws, "field_spreads": field_spreads(PROBLEM, draws.parameters)}
    folder.save_snapshot(replace(folder.snapshot(folder.description()), **found))
    publish(folder, folder.status(), pictures=True)
    return load_result(folder.path)


@pytest.mark.parametrize(
    ("kind", "basis", "error"), [("linearised", "linearised", 1e-3), ("drawn", "draws", 0.02)]
)
def test_ranges_match_the_closed_form_and_say_where_they_come_from(request, kind, basis, error):
    result = request.getfixturevalue(kind)
    table = result.forecast_table()
    assert table.index.tolist() == NAMES[2:] and set(table.basis) == {basis}
    for share in (5, 50, 95):
        expected = stats.norm.ppf(share / 100, FORECAST_MEAN, FORECAST_SD)
        assert table[f"posterior_{share}"].to_numpy() == pytest.approx(expected, abs=error)
    peak, volume = table.iloc[0], table.iloc[1]
    measured = stats.norm.interval(0.9, FORECAST_MEAN[0], np.hypot(FORECAST_SD[0], 0.3))
    assert (peak.measurement_5, peak.measurement_95) == pytest.approx(measured, abs=error)
    assert (peak.prior_5, peak.prior_95) == pytest.approx(stats.norm.interval(0.9, 5, 5**0.5))
    assert np.isnan([peak.truth, volume.measurement_5]).all() and volume.truth == 6

    text, data = as_text(result, result.folder), json.loads(to_json(as_data(result)))
    assert range_text(peak.posterior_5, peak.posterior_95) in text
    assert ("linearised at the estimate, from runs" in " ".join(text.split())) == (basis == "linearised")
    assert data["forecasts"][NAMES[2]] == peak.to_dict() | {"truth": None}
    assert sum(group["chi2"] for group in data["groups"]) == pytest.approx(result.misfit)
    assert "heads" in text and "flows" in text


def test_a_range_from_few_draws_holds_one_more_draw_nine_times_in_ten():
    values = np.random.default_rng(0).lognormal(size=(31, 20_000))
    ranges = Ranges.of_draws(values[1:])
    assert np.mean((ranges.lower <= values[0]) & (values[0] <= ranges.upper)) == pytest.approx(0.9, abs=0.012)
    assert ranges.upper == pytest.approx(np.quantile(values[1:], 0.95, axis=0, method="weibull"))


@pytest.mark.parametrize("noise", [0.01, 0.3, 1, 10])
def test_a_skewed_forecast_s_measurement_range_is_close_to_that_of_noisy_draws(noise):
    random = np.random.default_rng(0)
    values = random.lognormal(0, 0.7, (100_000, 1))
    measured = values + random.normal(0, noise, values.shape)
    low, high = Ranges.of_draws(values).with_noise(np.array([noise]))
    assert np.mean((low <= measured) & (measured <= high)) == pytest.approx(0.9, abs=0.02)


def test_infinities_keep_their_order_and_missing_values_are_left_out():
    values = np.tile(np.arange(1.0, 40)[:, None], 5)
    values[15:, 0], values[:5, 1], values[19:, 2], values[18:, 3], values[:, 4] = (
        np.inf,
        -np.inf,
        *[np.nan] * 3,
    )
    ranges = Ranges.of_draws(values)
    assert ranges.lower == pytest.approx([2, -np.inf, 1, np.nan, np.nan], nan_ok=True)
    assert ranges.median == pytest.approx([np.inf, 20, 10, 9.5, np.nan], nan_ok=True)
    assert ranges.upper == pytest.approx([np.inf, 38, 19, np.nan, np.nan], nan_ok=True)
    assert ranges.sd == pytest.approx(
        [np.inf, np.inf, np.arange(19).std(ddof=1), np.nan, np.nan], nan_ok=True
    )
    assert range_text(ranges.lower[0], ranges.upper[0]) == "2.00000 to inf"


def test_a_method_with_no_ranges_still_gives_the_estimate(tmp_path):
    result = solve(PROBLEM, "eki", max_steps=2)
    table = result.forecast_table()
    assert table.estimate.tolist() == result.outputs[2:].tolist() and table.posterior_5.isna().all()
    assert "There are no ranges" in as_text(result, tmp_path)


@pytest.mark.package("arviz")
def test_the_files_hold_the_forecasts_and_arviz_reads_the_draws(drawn):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its notes on its own future
        import arviz
    table, path = drawn.forecast_table(), drawn.folder / "result.nc"
    with (drawn.folder / "forecasts.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["'" + NAMES[2], "volume"] and rows[0]["basis"] == "draws"
    assert [float(row["posterior_95"]) for row in rows] == table.posterior_95.tolist()
    with xarray.open_datatree(path) as tree:
        summary = arviz.summary(tree, kind="stats", round_to="none")
        assert tree.forecast_posterior_5.sel(forecast="volume") == table.posterior_5["volume"]
        assert (tree.draw_outputs == drawn.draws.outputs).all() and "not been run" in tree.samples.comment
        assert tree.line_sd.values == pytest.approx([*2 * np.sqrt(np.diag(COVARIANCE)), 0], rel=0.03)
    assert summary["mean"][["parameters[x]", "parameters[y]"]].tolist() == pytest.approx(MEAN, abs=0.01)
    assert summary["sd"]["forecasts[volume]"] == pytest.approx(FORECAST_SD[1], rel=0.03)
    with xarray.open_dataset(path, group="posterior") as posterior:
        assert posterior.adjustable.values.tolist() == ["x", "y"]
        assert posterior.forecast.values.tolist() == NAMES[2:]


def test_the_report_shows_forecasts_and_draws(drawn):
    page = Page(drawn.folder)
    assert "i" not in page.tags and NAMES[2] in page.text and "4,000 posterior draws" in page.text
    html = (drawn.folder / "report.html").read_text(encoding="utf-8")
    for picture in ("The forecasts and", "misfits against", "in pairs"):
        assert picture in html
    assert html.count('alt="grid"') == html.count('alt="line"') == 2


def test_a_placeholder_for_the_truth_does_not_squash_the_picture():
    draws, observed = exact_draws(20), Observed.of(PROBLEM)
    observed = replace(observed, observations=np.array([1, 3, 1e30, 6]))
    for axes in plots.forecasts(Outlook(observed, draws.outputs[0], draws, None)).axes:
        assert np.ptp(axes.get_xlim()) < 3


def test_of_many_forecasts_the_single_ones_and_some_of_each_series_are_shown():
    series = pd.Series([1, np.nan, np.nan, np.nan], [0.5, 3, 2, 1])
    problem = Problem(
        None, {"a": series, "b": series, "c": np.nan}, 1, PROBLEM.prior, forecast=np.arange(9) > 0
    )
    observed = Observed.of(problem)
    assert observed.names_of(leading(observed, np.arange(1, 9), 5)) == ["c", "a 2", "a 3", "b 1", "b 3"]


def test_fixed_parameters_are_not_stored_for_each_sample_or_draw(tmp_path):
    fixed = np.random.default_rng(0).random(1000)
    prior = [Parameter("x", 0, 1), Parameter("held", fixed, fixed=True), Parameter("y", 0, 1)]
    result = solve(Problem(lambda x: x[[0, -1]], [1, 2], 0.1, prior), draws=40, out=tmp_path)
    assert len(pickle.dumps(result.uncertainty)) < 2e5  # the samples have 8 MB
    assert (tmp_path / "estimate.npz").stat().st_size < 2e5 and (tmp_path / "result.nc").stat().st_size < 6e5
    loaded, samples = load_result(tmp_path), result.uncertainty.samples
    assert (samples[:, 1:-1] == fixed).all() and samples[:, [0, -1]].std(axis=0) == pytest.approx(
        0.1, rel=0.1
    )
    assert np.array_equal(loaded.draws.parameters, result.draws.parameters)
    with xarray.open_dataset(tmp_path / "result.nc") as data:
        assert np.array_equal(data.samples, samples) and np.array_equal(loaded.uncertainty.samples, samples)


def test_packing_loses_nothing_where_columns_vary_only_in_some_blocks(monkeypatch):
    monkeypatch.setattr("deki_dist.store.packed._BLOCK_NUMBERS", 90)
    rows = (np.random.default_rng(0).random((20, 30)) < 0.05).astype(float)
    packed = Packed.of(rows)
    assert packed.varying.tolist() == np.flatnonzero(np.ptp(rows, axis=0)).tolist()
    assert np.array_equal(packed.columns(), rows) and np.array_equal(packed.columns(7, 99), rows[:, 7:])


def test_a_range_has_the_digits_that_tell_its_ends_apart():
    assert range_text(1204.0312, 1204.0587) == "1204.031 to 1204.059"
