"""Folders written by releases must open, report and resume in every later one. Never regenerate them."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from deki_dist import AskTell, InputError, load_problem, load_result, resume

RELEASED = Path(__file__).parent / "released"
FOLDERS = sorted(
    journal.parent.relative_to(RELEASED).as_posix() for journal in RELEASED.glob("*/runs/*/journal.sqlite")
)


@pytest.fixture
def released(tmp_path):
    return Path(shutil.copytree(RELEASED, tmp_path / "released"))


def test_every_format_is_kept():
    assert {"format-1/runs/deki", "format-1/runs/deki-memory", "format-2/runs/reused"} <= set(FOLDERS)


@pytest.mark.parametrize("name", FOLDERS)
def test_a_released_folder_opens_reports_and_resumes(deki, released, name):
    folder = released / name
    printed = json.loads(folder.with_suffix(".json").read_text())  # by `deki run --json`, when it was made
    result = load_result(folder)
    assert dict(zip(result.names, result.parameters.tolist(), strict=True)) == printed["parameters"]
    for key in ("loss", "runs", "steps", "method", "stop_reason", "failures"):
        assert getattr(result, key) == printed[key]
    deki("report", folder)
    assert "Out of budget" in (folder / "report.html").read_text(encoding="utf-8")

    extended = resume(folder, max_runs=2000, backend="serial")
    assert extended.history[: result.steps] == result.history
    np.testing.assert_allclose(extended.parameters, [2, 0.5], rtol=1e-3)


@pytest.mark.parametrize("method", ["deki", "deki-memory"])
def test_a_folder_killed_in_the_middle_of_a_step_resumes_without_a_repeat(released, monkeypatch, method):
    folder, ledger = released / "format-1/interrupted/killed" / method, released / "ledger"
    with closing(sqlite3.connect(folder / "journal.sqlite")) as db:
        finished = {blob.hex() for (blob,) in db.execute("SELECT parameters FROM runs")}
    assert load_result(folder).stop_reason == "unfinished"
    monkeypatch.setenv("MODEL_LEDGER", str(ledger))
    result, unbroken = resume(folder), json.loads(folder.with_suffix(".json").read_text())
    made = ledger.read_text().split()
    assert finished.isdisjoint(made)
    assert result.runs == len(finished) + len(made) <= unbroken["unbroken runs"]
    assert result.loss == pytest.approx(unbroken["unbroken loss"], abs=0.01)


def test_draws_that_a_budget_cut_short_are_completed(released):
    folder = released / "format-2/drawing/asynchronous"
    before = load_result(folder)
    result = resume(folder, max_runs=500, backend="serial")
    assert (len(before.minima), result.loss, len(result.draws)) == (1, before.loss, 30)
    assert 0 < len(before.draws) < 30
    assert result.runs - before.runs < 30


def test_a_saved_ask_tell_goes_on(released):
    problem = load_problem(released / "format-2/problem.toml")
    search = AskTell.load(released / "format-2/ask_tell.npz", problem)
    while not search.done:
        search.tell([x[0] * np.exp(-x[1] * np.arange(4)) for x in search.ask()])
    np.testing.assert_allclose(search.result().parameters, [2, 0.5], rtol=1e-3)


def test_a_folder_from_a_later_release_is_refused(released):
    folder = released / FOLDERS[0]
    with closing(sqlite3.connect(folder / "journal.sqlite")) as db, db:
        db.execute("UPDATE settings SET value = '99' WHERE key = 'format'")
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        load_result(folder)
