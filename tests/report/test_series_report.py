import csv
import functools
import http.server
import subprocess
import threading
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray

from deki_dist import Gaussian, Problem, solve
from deki_dist.analysis.forecasts import Ranges
from deki_dist.report.page import html as page
from deki_dist.report.page import live, reporter
from deki_dist.report.plots import progress, series
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.observed import Observed
from deki_dist.store.records import Step
from tests.conftest import is_running, wait_until

DAYS = pd.date_range("2024-01-01", periods=30)
SITES = ["good", "=<b>bad</b>"]


def model(x):
    return pd.DataFrame(np.outer(np.exp(-x[1] * np.arange(30)), [x[0], 1]), DAYS, columns=SITES)


def problem_of(simulator=model):
    observed = model([2, 0.1]) + np.random.default_rng(0).normal(0, [0.02, 0.1], (30, 2))
    return Problem(simulator, observed, 0.02, Gaussian([1, 0], 1.0), validate_after="2024-01-20")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return solve(problem_of(), out=tmp_path_factory.mktemp("series") / "run")


def in_browser(folder, profile, seconds, after_first=lambda: None):
    """The page as Chromium has it after so many of its own seconds, and the paths that it asked for."""
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            content = (folder / "report.html").read_bytes()
            after_first()
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(content)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        flags = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-background-networking",
            "--no-proxy-server",
        ]
        flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--user-data-dir={profile}"]
        flags += [
            f"--virtual-time-budget={1000 * seconds}",
            "--dump-dom",
            f"http://127.0.0.1:{server.server_port}/",
        ]
        try:
            done = subprocess.run(
                ["chromium", *flags], capture_output=True, text=True, timeout=200, check=True
            )
        finally:
            server.shutdown()
    return done.stdout, [path for path in asked if path != "/favicon.ico"]


@pytest.mark.linux_program
def test_a_browser_follows_a_live_report_to_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr(reporter, "_FIRST_SECONDS", 0)
    report, pages = tmp_path / "run/report.html", []

    def watching(x):
        """It holds the coordinator's thread until the page has been written twice."""
        wait_until(
            lambda: pages.extend([report.read_bytes()] if report.exists() else []) or len(set(pages)) > 1
        )
        return model(x)

    solve(problem_of(watching), out=report.parent)
    assert len(set(pages)) > 1 and b"Still running" in pages[-1]
    final = report.read_bytes()
    report.write_bytes(pages[-1])
    replace_it = functools.partial(report.write_bytes, final)
    shown, asked = in_browser(report.parent, tmp_path / "profile", 4 * page.RELOAD_SECONDS, replace_it)
    assert asked == ["/", "/"]  # it reloads once, then stays, and needs no other file
    assert "Still running" not in shown and 'alt="Observed and simulated series at each site"' in shown
    assert "<td>=&lt;b&gt;bad&lt;/b&gt;</td>" in shown and "<td>held out</td>" in shown


def test_a_stop_ends_the_reporter_and_leaves_a_still_page_with_its_pictures(tmp_path, monkeypatch):
    monkeypatch.setattr(reporter, "_FIRST_SECONDS", 0)
    monkeypatch.delattr("deki_dist.report.page.pictures.draw_pictures")  # the coordinator must not draw
    folder, reporters, start = CalibrationFolder(tmp_path), [], reporter.ProcessGroup
    monkeypatch.setattr(
        reporter, "ProcessGroup", lambda *given: reporters.append(start(*given)) or reporters[-1]
    )

    def stopping(x):
        wait_until((tmp_path / "report.html").exists)
        (tmp_path / live.PICTURES).write_text('{"loss": "the-last-picture"}')
        if (tmp_path / "estimate.npz").exists():
            folder.request_stop(drain=True)
            time.sleep(0.3)
        return model(x)

    assert solve(problem_of(stopping), out=tmp_path).stop_reason == "stopped"
    shown = (tmp_path / "report.html").read_text("utf-8")
    assert "the-last-picture" in shown and "reloads itself" not in shown
    assert [is_running(each.pid) for each in reporters] == [False]
    assert not (tmp_path / live.PICTURES).exists()


def test_the_live_report_keeps_to_its_share_of_the_time(finished, monkeypatch):
    now, spent = [0.0], []

    def taking(seconds):
        def work(*_):
            now[0] += seconds
            spent.append(seconds)
            return {}

        return work

    monkeypatch.setattr("deki_dist.report.page.html.write_page", taking(0.1))
    monkeypatch.setattr("deki_dist.report.page.pictures.draw_pictures", taking(3))
    folder = CalibrationFolder(finished.folder)
    report = live.LiveReport(folder, clock=lambda: now[0], work=lambda: now[0])
    status = replace(folder.status(), state="running")
    while now[0] < 3600:
        now[0] += 1
        if now[0] >= report.next_page:
            report.refresh(replace(status, runs=int(now[0])))
    assert 0.015 < sum(spent) / now[0] < 0.02 and spent.count(3) > 10


def test_the_tables_give_each_row_s_place_and_each_group_s_scores(finished):
    result = finished
    held = result.observation_table().query("site == 'good' and use == 'validate'")
    errors = held.simulated - held.observed
    score = result.group_table().set_index(["group", "use"]).loc["good", "validate"]
    nse = 1 - (errors**2).sum() / ((held.observed - held.observed.mean()) ** 2).sum()
    model_sd = result.linear_outputs.sd[result.observation_table().index.get_indexer(held.index)]
    inside = errors.abs() < 1.645 * np.hypot(0.02, model_sd)
    assert score.tolist() == pytest.approx(
        [10, ((errors / 0.02) ** 2).sum(), (errors**2).mean() ** 0.5, errors.mean(), nse, inside.mean()]
    )
    assert result.group_table().query("use == 'fit'").in_range.isna().all()
    assert result.group_table().query("use == 'fit'").chi2.sum() == pytest.approx(result.misfit)
    assert held.time.tolist() == DAYS[20:].tolist() and len(result.history_table()) == result.steps
    with (finished.folder / "observations.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert (last["site"], last["time"], last["use"]) == ("'" + SITES[1], "2024-01-30", "validate")
    with xarray.open_dataset(finished.folder / "result.nc") as data:
        assert data.time[-1] == DAYS[-1]
    shown = result._repr_html_()
    assert "misfit is too large" in shown and shown.count("<img") == 2


def test_the_worst_sites_come_first_with_their_band(finished):
    outputs = finished.outputs
    figure = series.series(
        Observed.of(problem_of()), outputs, Ranges("draws", outputs, outputs - 1, outputs, outputs + 2)
    )
    assert [axes.get_title("left") for axes in figure.axes] == SITES[::-1]
    band = next(part for part in figure.axes[1].collections if part.get_label() == "90%, draws")
    heights = band.get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((outputs[::2].min() - 1, outputs[::2].max() + 2))
    many = Problem(None, pd.DataFrame(np.zeros((2, 50)), [0.5, 1]), 1, Gaussian([0], 1))
    assert len(series.series(Observed.of(many), np.arange(100.0)).axes) == series.MOST_SITES


@pytest.mark.parametrize("losses", [(10.2, 10.1), (95, 11), (180, 12), (900, 2), (1e9, 3)])
def test_a_loss_axis_has_several_labelled_ticks(losses):
    axes = progress.loss(
        [Step(k, 1, k + 1, loss, loss, 0, k, 0, 0, 0) for k, loss in enumerate(losses)], 20
    ).axes[0]
    low, high = axes.get_ylim()
    assert (
        len({label.get_text() for label in axes.get_yticklabels() if low <= label.get_position()[1] <= high})
        > 2
    )
