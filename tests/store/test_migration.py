"""Calibrations that a release left at every stage must go on, whatever steps the default method takes today.

Each `cases.tar.xz` has run folders and `AskTell`s of the problems beside it, and in `cases.json` how they would have
ended. Never regenerate one.
"""

import json
import pickle
import runpy
import shutil
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from deki_dist import AskTell, InputError, load_result, predict, resume, solve
from deki_dist.store.calibration_folder import FORMAT, CalibrationFolder
from deki_dist.store.journal import Journal

pytestmark = pytest.mark.usefixtures("no_report")

RELEASED = Path(__file__).parent / "released"
AMPLE = 3000


def listed(archive):
    with tarfile.open(archive) as opened:
        return json.load(opened.extractfile("cases.json"))


CASES = {archive.parent.name: listed(archive) for archive in sorted(RELEASED.glob("*/cases.tar.xz"))}


def cases(kind, *beginnings):
    names = [
        f"{version}/{name}"
        for version, each in CASES.items()
        for name in each[kind]
        if name.startswith(beginnings or "")
    ]
    assert names
    return pytest.mark.parametrize("case", names, indirect=True)


class Case:
    """`made` has the parameters of the runs that its problem makes."""

    def __init__(self, name, place):
        version, self.name = name.split("/")
        with tarfile.open(RELEASED / version / "cases.tar.xz") as archive:
            own = [member for member in archive if member.name.startswith((self.name, "prediction"))]
            archive.extractall(place, own, filter="data")
        self.facts = (CASES[version]["folders"] | CASES[version]["ask_tell"])[self.name]
        self.path, self.made, self.is_older = place / self.name, [], version != f"format-{FORMAT}"
        problems = runpy.run_path(str(RELEASED / version / "problems.py"))
        self.forward = problems[self.facts["problem"]]
        self.problem = problems["make"](self.facts["problem"], lambda x: self.made.append(x.copy()))

    def journalled(self, path=None):
        with closing(sqlite3.connect((path or self.path) / "journal.sqlite")) as db:
            rows = db.execute("SELECT parameters FROM runs WHERE verdict = 'ok'").fetchall()
        return [np.frombuffer(blob) for (blob,) in rows]

    def resume(self, **options):
        """Every run so far stays in the journal, and none is made again."""
        before = self.journalled()
        self.made.clear()
        result = resume(self.path, self.problem, **options)
        assert not shared(self.made, before)
        assert len(self.journalled()) == len(before) + len(self.made)
        return result

    def lose_checkpoint(self):
        (self.path / "checkpoint.npz").unlink(missing_ok=True)

    def check_end(self, result):
        unbroken = self.facts["unbroken"]
        assert result.stop_reason in ("converged", "stalled")
        assert len(result.draws or ()) == self.facts.get("draws", len(unbroken["draws"]))
        if self.facts["problem"] in ("noise", "pest"):  # the loss depends on what was learnt
            np.testing.assert_allclose(result.parameters, unbroken["parameters"], atol=0.03)
        else:
            assert result.loss < unbroken["loss"] + 0.2
        if unbroken["minima"]:
            assert sorted(round(each.parameters[0]) for each in result.minima) == [-1, 1]
            assert sum(each.starts for each in result.minima) == 5
        if result.draws:
            assert len(np.unique(result.draws.parameters, axis=0)) == len(result.draws)
            outputs = [self.forward(x) for x in result.draws.parameters]
            np.testing.assert_allclose(result.draws.outputs, outputs, atol=1e-5)


@pytest.fixture
def case(request, tmp_path):
    return Case(request.param, tmp_path)


def shared(these, those, tolerance=1e-13):
    """How many of these points are among those."""
    return sum(any(np.abs(np.subtract(x, y)).max() <= tolerance for y in those) for x in these)


def check_same(result, before):
    assert (result.runs, result.stop_reason) == (before.runs, before.stop_reason)
    np.testing.assert_allclose(result.parameters, before.parameters, atol=1e-6)
    np.testing.assert_allclose(result.loss, before.loss, rtol=1e-6)
    np.testing.assert_allclose(result.observed.noise_sd, before.observed.noise_sd, rtol=1e-9)
    assert [(each.starts, each.at_rest) for each in result.minima] == [
        (each.starts, each.at_rest) for each in before.minima
    ]
    for now, then in zip(result.minima, before.minima, strict=True):
        np.testing.assert_allclose(now.parameters, then.parameters, atol=1e-6)
    assert len(result.draws or ()) == len(before.draws or ())
    if before.draws:
        np.testing.assert_allclose(result.draws.parameters, before.draws.parameters, atol=1e-5)
        np.testing.assert_array_equal(result.draws.outputs, before.draws.outputs)


with_and_without_checkpoint = pytest.mark.parametrize("lost", [False, True], ids=["whole", "no checkpoint"])


@with_and_without_checkpoint
@cases("folders", "finished")
def test_a_finished_folder_gives_the_same_result_with_no_run(case, lost):
    before = load_result(case.path)
    for lose in (lost, False, True):
        if lose:
            case.lose_checkpoint()
        result = case.resume()
        assert not case.made
        check_same(result, before)
        assert result.history == before.history
        np.testing.assert_allclose(result.uncertainty.sd, before.uncertainty.sd, rtol=0.25)


@with_and_without_checkpoint
@cases("folders", "budget", "killed")
def test_an_unfinished_folder_goes_on_from_its_runs(case, lost):
    if lost:
        case.lose_checkpoint()
    result = case.resume(max_runs=AMPLE)
    case.check_end(result)
    assert not any("could not be recovered" in warning for warning in result.warnings)
    for lose in (False, True):
        if lose:
            case.lose_checkpoint()
        check_same(case.resume(), result)
        assert not case.made


@with_and_without_checkpoint
@cases("folders", "budget")
def test_a_folder_with_no_more_budget_stays_as_it_is(case, lost):
    before = load_result(case.path)
    if lost:
        case.lose_checkpoint()
    check_same(case.resume(), before)


@with_and_without_checkpoint
@cases(
    "folders", "budget-curve", "budget-starts", "killed-curve", "killed-asy", "killed-pest", "killed-starts"
)
def test_the_method_is_given_every_run_with_its_own_outputs(case, lost):
    if not case.is_older:
        pytest.skip("needs no migration")
    if lost:
        case.lose_checkpoint()
    before = case.journalled()
    case.resume(max_runs=len(before))
    origin = CalibrationFolder(case.path).origin()
    assert shared(before, origin.parameters, 1e-9) == len(before)
    assert set(np.concatenate([each.rows for each in origin.searches])) == set(range(len(before)))
    np.testing.assert_allclose(origin.outputs, [case.forward(x) for x in origin.parameters], atol=1e-9)


@cases("folders", "killed-pest")
def test_what_the_scoring_had_learnt_is_kept(case):
    before, runs = load_result(case.path), len(case.journalled())
    assert before.scoring["weight_factor"] != 1
    if case.is_older:
        assert case.resume(max_runs=runs).scoring["weight_factor"] == before.scoring["weight_factor"]


@cases("folders", "killed-fits", "killed-chain")
def test_draws_that_were_killed_go_on_as_they_would_have(case):
    before, unbroken = case.journalled(), case.facts["unbroken"]
    kept = [x for x in unbroken["draws"] if shared([x], before, 1e-9)]
    assert kept
    assert shared(kept, case.resume().draws.parameters, 1e-9) == len(kept)


@cases("folders", "killed-draws-unsaved")
def test_draws_that_no_checkpoint_has_begin_again_with_a_warning(case):
    assert any("begun again" in warning for warning in case.resume().warnings) == case.is_older


@with_and_without_checkpoint
@cases("folders", "finished-chain", "finished-field", "budget-chain", "budget-fits-unsaved")
def test_more_draws_are_added_to_the_earlier_ones(case, lost):
    before = load_result(case.path).draws
    if lost:
        case.lose_checkpoint()
    case.facts = case.facts | {"draws": (count := case.facts["draws"] + 8)}
    result = case.resume(draws=count, max_runs=AMPLE)
    case.check_end(result)
    # A sampler that goes on may still improve a draw, or reject it.
    assert shared(before.parameters, result.draws.parameters, 1e-5) >= len(before) / 2
    check_same(case.resume(), result)


@cases("folders", "killed-reused", "budget-curve")
def test_reused_runs_outlast_the_migration(case):
    before = CalibrationFolder(case.path).origin()
    case.resume(max_runs=AMPLE)
    if before:
        after = CalibrationFolder(case.path).origin()
        np.testing.assert_array_equal(after.points[: len(before.points)], before.points)
        np.testing.assert_allclose(after.outputs[: len(before.points)], before.outputs, atol=1e-12)


@pytest.mark.parametrize("committed", [False, True])
@cases("folders", "killed-reused", "killed-fits", "finished-starts")
def test_a_kill_within_the_migration_changes_nothing(case, committed, monkeypatch, tmp_path):
    if not case.is_older:
        pytest.skip("needs no migration")
    unbroken = resume(shutil.copytree(case.path, tmp_path / "twin"), case.problem)
    files = {path: path.read_bytes() for path in case.path.glob("*.npz")}
    upgrade = Journal.upgrade

    def killed(journal, version):
        if committed:
            upgrade(journal, version)
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "upgrade", killed)
        with pytest.raises(SystemExit):
            case.resume()
    assert all(path.read_bytes() == content for path, content in files.items())
    check_same(case.resume(), unbroken)
    assert not list(case.path.glob(".origin*"))


@pytest.mark.parametrize("migrated", [False, True])
@cases("folders", "finished-curve", "finished-chain", "finished-starts", "killed-curve", "killed-asy")
def test_the_runs_can_be_reused(case, migrated, tmp_path):
    if migrated:
        case.resume(max_runs=max(len(case.journalled()), case.facts["draws"] + 1))
    before, loss = case.journalled(), load_result(case.path).loss
    case.made.clear()
    result = solve(case.problem, reuse=case.path, out=tmp_path / "again")
    assert shared(case.made[1:], before) == 0  # the first checks the simulator
    assert result.loss <= loss + 1e-6
    origin = CalibrationFolder(tmp_path / "again").origin()
    assert shared(origin.parameters, before, 1e-9) == len(origin.points) > 5


@cases("folders", "budget-curve")
def test_the_files_of_a_better_run_in_the_last_step_become_the_best(case):
    if not case.is_older:
        pytest.skip("needs no migration")
    with closing(sqlite3.connect(case.path / "journal.sqlite")) as db:
        runs = db.execute("SELECT step, query, parameters FROM runs").fetchall()
    case.lose_checkpoint()
    for step, query, parameters in runs:
        (staged := case.path / f".staged/{step}-{query}").mkdir(parents=True)
        (staged / "input").write_bytes(parameters)
    result = case.resume()
    np.testing.assert_allclose(np.frombuffer((case.path / "best/input").read_bytes()), result.parameters)
    assert not (case.path / ".staged").exists()


@cases("folders", "finished-chain")
def test_a_prediction_is_made_and_an_interrupted_one_goes_on(case):
    draws, begun = load_result(case.path).draws.parameters, case.path.with_name("prediction")
    np.testing.assert_allclose(predict(case.path, np.cumsum), np.cumsum(draws, axis=1))
    before, made = case.journalled(begun), []
    case.resume()
    outputs = predict(case.path, lambda x: made.append(x) or np.cumsum(x), outputs=2, out=begun)
    np.testing.assert_allclose(outputs, np.cumsum(draws, axis=1))
    assert 0 < len(made) == len(draws) - len(before)


def opened(case, suffix):
    path = case.path.with_suffix(suffix)
    return AskTell.load(path, case.problem) if suffix == ".npz" else pickle.loads(path.read_bytes())


@pytest.mark.parametrize("suffix", [".npz", ".pickle"])
@cases("ask_tell")
def test_an_ask_tell_takes_the_answers_that_it_was_waiting_for_and_goes_on(case, suffix):
    search, facts = opened(case, suffix), case.facts
    out, made = [(ticket, np.array(x)) for ticket, x in facts["out"]], []
    assert search.done == facts["done"]
    if then := facts["then"]:
        result = search.result()
        assert (result.runs, result.stop_reason) == (then["runs"], then["stop_reason"])
        np.testing.assert_allclose([result.loss, *result.parameters], [then["loss"], *then["parameters"]])
        assert [[each.starts, each.at_rest] for each in result.minima] == [
            each[1:] for each in then["minima"]
        ]
        np.testing.assert_allclose(result.draws.parameters if result.draws else [], then["draws"])
    if out and not facts["asynchronous"]:
        np.testing.assert_allclose(search.ask(), [x for _, x in out], atol=1e-12)
    while not search.done or (out and facts["asynchronous"]):
        if len(made) < 12 and suffix == ".pickle":
            search = pickle.loads(pickle.dumps(search)) if made else search
        if facts["asynchronous"]:
            ticket, x = out.pop(0) if out else search.ask_one()
            search.tell_one(ticket, case.forward(x))
            made.append(x)
            while len(out) < 4 and (job := search.ask_one()):
                out.append(job)
        else:
            made += list(search.ask())
            search.tell([case.forward(x) for x in search.ask()])
    result = search.result()
    assert not shared(made, facts["answered"])
    assert result.runs == len(facts["answered"]) + len(made)
    if facts["max_runs"]:
        assert result.runs == facts["max_runs"]
        assert result.loss <= then["loss"]
    else:
        case.check_end(result)


@cases("ask_tell", "steps-fitting")
def test_a_no_data_code_in_an_awaited_answer_is_a_failed_run(case):
    search = opened(case, ".npz")
    search.tell([case.forward(x) + 1e30 * (row == 0) for row, x in enumerate(search.ask())])
    assert np.abs(search.__getstate__()["progress"]["checkpoint"]["outputs"]).max() < 10
    assert sum(search.result().failures.values()) == 1


@cases("ask_tell", "steps-fitting")
def test_a_pickle_from_a_later_release_is_refused(case):
    state = opened(case, ".pickle").__getstate__()
    state["progress"]["format"] = 99
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        AskTell.__new__(AskTell).__setstate__(state)
