import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from deki_dist import InputError, Parameter, Problem, predict, solve
from deki_dist.cli.inspect_folder import report
from deki_dist.report.page import prediction_page
from deki_dist.report.plots.fans import Band
from deki_dist.report.plots.scenario import fan_charts, in_order
from deki_dist.runtime.prediction.stored import load_prediction
from deki_dist.store.calibration_folder import CalibrationFolder

DAYS = pd.date_range("2030-01-01", periods=12, tz="UTC")


def line(x, days=DAYS):
    return pd.DataFrame({"<weir>": x[0] + x[1] * (days - DAYS[0]).days}, days)


@pytest.fixture(scope="module")
def result():
    prior = [Parameter("a", 0, 1), Parameter("b", 0, 1)]
    return solve(Problem(line, line([1, 0.5], DAYS[:10]), 0.1, prior, validate_after=DAYS[7]), draws=19)


def later(x):
    return line(x, DAYS[10:])


def test_labels_are_given_and_can_be_read_again(result, tmp_path, no_report):
    found = predict(result, later, out=tmp_path, labelled=True)
    exact = result.draws.parameters @ [[1, 1], [10, 11]]
    for each in (found, load_prediction(tmp_path)):
        draws, table = each.draw_table(), each.forecast_table()
        assert list(draws) == list(table.index) == list(each.names) and not each.warnings
        assert draws["<weir> 2030-01-12 00:00Z"].tolist() == pytest.approx(exact[:, 1])
        assert table.time.tolist() == DAYS[10:].tolist() and set(table.site) == {"<weir>"}
        assert table.posterior_95.tolist() == pytest.approx(exact.max(axis=0))
    assert type(predict(result, later)) is np.ndarray


def test_the_fan_follows_on_from_the_history(result):
    found = predict(result, later, labelled=True)
    figure = fan_charts(found.observed, found.outputs, {"<weir>": found.rows}, found.background.history)
    lines = {each.get_label().partition(",")[0]: each.get_ydata() for each in figure.axes[0].lines}
    medians = np.median(result.draws.parameters @ [np.ones(12), np.arange(12)], axis=0)
    assert [*lines["calibration"], *lines["scenario"]] == pytest.approx(medians)
    assert np.isfinite(lines["observed"]).sum() == 8 and lines["held out"][8:].tolist() == [5, 5.5]


def test_an_output_of_another_size_does_not_squash_the_rest():
    draws = np.append(np.arange(30.0), [1e6, np.inf]) + np.linspace(0, 1, 19)[:, None]
    (axes,) = in_order(list(map(str, range(32))), [Band.of_draws("scenario", "blue", draws)]).axes
    assert axes.get_ylim() == pytest.approx((-1.5, 31.5)) and axes.get_title("right") == "1 off the scale"


def test_the_report_has_the_failures_and_is_written_again(result, tmp_path, monkeypatch, caplog):
    def forward(x):
        if x[0] == result.draws.parameters[0, 0]:
            raise ValueError("<dry>")
        return line(x, DAYS[11:])

    with monkeypatch.context() as patch:
        patch.setattr(prediction_page, "draw_pictures", lambda _: 1 / 0)
        assert np.isnan(predict(result, forward, out=tmp_path)).sum() == 1
    assert (
        "pictures could not be made" in caplog.text and "<img" not in (tmp_path / "report.html").read_text()
    )
    table = (tmp_path / "draws.csv").read_text()
    (tmp_path / "draws.csv").unlink()
    report(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == 2 and "1 of 19 draws gave no outputs" in page
    assert "&lt;dry&gt;" in page and "&lt;weir&gt;" in page and "<weir>" not in page
    assert (tmp_path / "draws.csv").read_text() == table


def test_only_a_finished_prediction_is_read(result, tmp_path, no_report):
    predict(result, later, out=tmp_path / "out")
    folder = CalibrationFolder(tmp_path / "out")
    folder.save_status(replace(folder.status(), state="stopped"))
    with pytest.raises(InputError, match="has not finished"):
        load_prediction(folder.path)
    shutil.copytree(folder.path / "first", tmp_path / "begun/first")
    with pytest.raises(InputError, match="has not finished"):
        load_prediction(tmp_path / "begun")


def test_a_prediction_whose_only_run_showed_the_outputs_is_read(result, tmp_path, no_report):
    one = replace(
        result.draws, **{key: getattr(result.draws, key)[:1] for key in ("parameters", "outputs", "misfit")}
    )
    values = predict(replace(result, draws=one), later, out=tmp_path)
    assert load_prediction(tmp_path).outputs.tolist() == values.tolist()


def test_a_faulty_calibration_is_warned_of():
    bad = solve(Problem(lambda x: [x[0], x[0]], [0, 9], 0.1, Parameter("a", 0, 1)), draws=2, force_draws=True)
    assert "calibration that has a fault" in predict(bad, abs, labelled=True).warnings[0]
