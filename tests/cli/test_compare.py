import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from deki_dist import InputError, Noise, Parameter, Problem, RandomField, load_result, predict, solve
from deki_dist.cli.compare import compare, comparison_of
from deki_dist.cli.main import app
from deki_dist.report.wording import title_of
from deki_dist.runtime.prediction.stored import load_prediction

PRIOR = [Parameter("a", 0, 1), Parameter("<b>", 0, 1), Parameter("pump", 0, fixed=True)]
DATA = {"near": 1.0, "far": 2.0, "spare": 3.5}


def model(x):
    return {"near": x[0], "far": x[1], "spare": x[0] + x[1], "=level": 10 * x[0] + x[2] * x[1]}


def problem(data=DATA, noise=0.5, prior=PRIOR, **more):
    held_out = [name == "spare" for name in data]
    return Problem(model, data, noise, prior, validate=held_out, forecast=["=level"], **more)


def pumped(rate):
    return Problem(model, {"=level": 0, "near": 0}, 1, [*PRIOR[:2], Parameter("pump", rate, fixed=True)])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("deki_dist.runtime.coordination.recorder.publish", lambda *_, **__: None)
        patch.setattr("deki_dist.report.page.prediction_page.draw_pictures", lambda _: {})
        for name, seed in (("a", 0), ("again", 1)):
            solve(problem(), draws=19, seed=seed, out=folder / name)
        predict(folder / "a", pumped(1), out=folder / "a/predictions/one")
        predict(folder / "a", pumped(3), out=folder / "three")
        predict(folder / "again", pumped(3), out=folder / "other")
    return folder


def rows(comparison, key):
    (table,) = (table for table in comparison.tables if table.key == key)
    return {row["name"]: row for row in table.records()}


def as_an_older_release_left_it(runs, place):
    shutil.copytree(runs, place, ignore=shutil.ignore_patterns("background.npz"))
    return place


@pytest.mark.parametrize("is_older", [False, True])
def test_only_the_same_draws_are_paired(runs, tmp_path, is_older):
    runs = as_an_older_release_left_it(runs, tmp_path / "runs") if is_older else runs
    slopes = load_result(runs / "a").draws.parameters[:, 1]
    for baseline, rate in (("a/predictions/one", 2), ("a", 3)):
        found = comparison_of(runs / baseline, runs / "three")
        level, near = (rows(found, "outputs")[name] for name in ("=level", "near"))
        assert [level[f"difference_{share}"] for share in (5, 50, 95)] == pytest.approx(
            rate * np.quantile(slopes, [0, 0.5, 1])
        )
        assert (level["b_higher"], near["tied"], found.warnings) == ((slopes > 0).sum(), 19, [])
    found = comparison_of(runs / "three", runs / "other")
    assert not found.facts["paired"] and "different parameter values" in found.warnings[0]
    assert "chance" not in rows(found, "outputs")["near"]
    with pytest.raises(InputError, match="cannot be paired"):
        comparison_of(runs / "other", runs / "a")
    assert load_prediction(runs / "a/predictions/one").background.changes == {"pump": 1}


def test_older_folders_without_their_parameters_are_not_taken_on_trust(
    runs, tmp_path, monkeypatch, no_report
):
    monkeypatch.setattr("deki_dist.store.journal.MOST_PARAMETERS", 0)
    predict(runs / "a", pumped(5), out=tmp_path / "five")
    assert comparison_of(runs / "three", tmp_path / "five").facts["paired"]
    (tmp_path / "five/background.npz").unlink()
    assert "does not show which draws" in comparison_of(runs / "three", tmp_path / "five").warnings[0]


def test_a_prediction_that_a_release_began_is_compared(tmp_path, no_report):
    with tarfile.open(Path(__file__).parents[1] / "store/released/format-2/cases.tar.xz") as archive:
        own = [each for each in archive if each.name.startswith(("finished-chain", "prediction"))]
        archive.extractall(tmp_path, own, filter="data")
    run, begun = next(tmp_path.glob("finished-chain*")), tmp_path / "prediction"
    with pytest.raises(InputError, match="has not finished"):
        comparison_of(run, begun)
    predict(run, np.cumsum, outputs=2, out=begun)
    (begun / "background.npz").unlink()
    predict(run, lambda x: np.cumsum(x) + 1, out=tmp_path / "new")
    found = comparison_of(begun, tmp_path / "new")
    assert rows(found, "outputs")["y1"]["difference_50"] == pytest.approx(1)
    assert any("matched by position" in each for each in found.warnings)


def test_two_calibrations_against_the_closed_form(tmp_path, no_report):
    solve(problem(), out=tmp_path / "a")
    solve(problem(noise=1.0, prior=[*PRIOR, Parameter("extra", 0, 1)]), out=tmp_path / "b")
    found = comparison_of(tmp_path / "a", tmp_path / "b")
    shift, scale = 1 / 2 - 1 / 1.25, np.sqrt(1 / 2 + 1 / 5)
    a, level = rows(found, "parameters")["a"], rows(found, "forecasts")["=level"]
    assert (a["shift"], a["shift_in_sd"]) == pytest.approx((shift, shift / scale), rel=0.02)
    assert (level["shift"], level["shift_in_sd"]) == pytest.approx((10 * shift, shift / scale), rel=0.02)
    held = rows(found, "held_out")["all"]
    assert (held["a_rmse"], held["b_rmse"]) == pytest.approx((1.1, 2), rel=0.02)
    assert held["remark"] == "other noise" and "sd differs at 2 of the 2" in found.summary
    assert found.only_sentences() == ["Parameters that only B has: 'extra'."]


@pytest.mark.parametrize(
    ("changes", "misfits", "losses", "words"),
    [
        ({"data": dict(reversed(DATA.items()))}, True, True, "same data, noise and prior"),
        ({"prior": [Parameter("a", 0, 2), *PRIOR[1:]]}, True, False, "priors"),
        ({"data": DATA | {"far": 2.1}}, False, False, "with 1 in common"),
        ({"inequality": [-1, 0, 0]}, False, False, "with 1 in common"),
        ({"inequality": [1, 0, 0]}, False, False, "1 one-sided in only one"),
        ({"constraints": ["a < 0.5"]}, True, False, "constraints differ"),
        ({"prior": [PRIOR[1], PRIOR[0], PRIOR[2]]}, True, False, "another order"),
    ],
)
def test_it_says_what_is_not_comparable(runs, tmp_path, no_report, changes, misfits, losses, words):
    solve(problem(**changes), out=tmp_path)
    found = comparison_of(runs / "a", tmp_path)
    assert (found.facts["misfits_comparable"], found.facts["losses_comparable"]) == (misfits, losses)
    assert words in found.summary


def test_the_command_prints_tables_and_writes_files(runs, tmp_path, capsys):
    app(["compare", str(runs / "a"), str(runs / "three"), "--out", str(tmp_path)], standalone_mode=False)
    shown = capsys.readouterr().out
    assert "It sets pump = 3" in shown and "19 of 19" in shown and "85 to 100%" in shown
    assert pd.read_csv(tmp_path / "compared_outputs.csv").name.tolist() == ["'=level", "near"]
    assert (tmp_path / "comparison.html").read_text().count("<img") == 1


def test_the_page_of_two_calibrations_has_maps_and_series(tmp_path, no_report, capsys, caplog):
    def level(x):
        return pd.Series(np.log(x), [0.5, 1, 2, 3], name="<weir>")

    field = RandomField("<k>", 1, 2, log=True, shape=(2, 2), length=1)
    for name, time in (("a", None), ("b", 2.0)):
        solve(
            Problem(level, level([0.02, 1, 3, 9]), Noise(0.2, correlation_time=time), field),
            out=tmp_path / name,
        )
    compare(tmp_path / "a", tmp_path / "b", as_json=True)
    data = json.loads(capsys.readouterr().out)
    assert (
        data["page"] == str(tmp_path / "b/comparisons/a/comparison.html") and not data["misfits_comparable"]
    )
    assert "correlations" in data["summary"]
    page = Path(data["page"]).read_text()
    assert "do not add up to the total" in page
    assert page.count("<img") == 3 and "&lt;k&gt;[0,1]" in page and "<weir>" not in page
    assert len(data["parameters"]) == 4 and "could not be made" not in caplog.text


def test_anything_else_is_refused(runs, tmp_path, no_report):
    predict(runs / "a", lambda x: {"tide": x[0]}, out=tmp_path / "tide")
    for other, message in (
        (runs / "a", "both"),
        (tmp_path, "not a run folder"),
        (tmp_path / "tide", "no output in common"),
    ):
        with pytest.raises(InputError, match=message):
            comparison_of(runs / "a", other)


def test_an_array_is_not_matched_with_named_outputs_and_the_remedy_works(runs, tmp_path, no_report):
    def array(x):
        return list(model(x).values())

    predict(runs / "a", array, out=tmp_path / "bare")
    with pytest.raises(InputError, match=r"Only one has names.*outputs=\["):
        comparison_of(runs / "a", tmp_path / "bare")
    predict(runs / "a", array, outputs=[*DATA, "=level"], out=tmp_path / "named")
    assert rows(comparison_of(runs / "a", tmp_path / "named"), "outputs")["far"]["tied"] == 19


@pytest.mark.parametrize(("count", "last"), [(8, "y7"), (13, "A and B at the other 7 outputs")])
def test_every_panel_has_a_title_and_a_constant_difference_few_digits(runs, tmp_path, no_report, count, last):
    for name, more in (("a", 0), ("b", 0.1)):
        predict(runs / "a", lambda x, more=more: 1e3 * x[0] + np.arange(count) + more, out=tmp_path / name)
    (table,) = comparison_of(tmp_path / "a", tmp_path / "b").tables
    titles = [axes.get_title("left") for figure in table.figures() for axes in figure.axes]
    assert all(titles) and titles[-2] == last
    assert {row[3] for row in table.cells(20)[1:]} == {"0.100000"}


def test_a_path_on_a_page_is_whole_or_marked_as_cut():
    paths = ["/data/runs/1", "runs/1", "/home/me/runs/1"]
    assert [title_of(Path(path)) for path in paths] == ["/data/runs/1", "runs/1", "…/me/runs/1"]
