import contextlib
import itertools
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from deki_dist import (
    Gaussian,
    InputError,
    Interrupted,
    Problem,
    RunError,
    load_problem,
    load_result,
    resume,
    solve,
)
from deki_dist.runtime.entry.arguments import new_calibration
from deki_dist.runtime.entry.launch import launch
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.journal import GROUP_SECONDS
from deki_simulators.transport import transport_problem
from tests.conftest import is_running, wait_until
from tests.runtime.project import Project, answer
from tests.systems import HOLD_INTERPRETER, WINDOWS, on_posix, press_ctrl_c

pytestmark = pytest.mark.usefixtures("no_report")  # the commands still write theirs

SMALL = ("--method", "deki", "--ensemble-size", 3)


def unbroken(tmp_path, **settings):
    project = Project(tmp_path / "unbroken")
    result = solve(load_problem(project.file), **{"method": "deki", "ensemble_size": 3} | settings)
    return dict(zip(result.names, result.parameters.tolist(), strict=True)), project


def kill_whole_job(process):
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    for member in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.communicate()


@pytest.mark.timeout(900 if WINDOWS else 400)
def test_twenty_kills_at_random_moments_change_nothing_and_repeat_only_the_last_runs(deki, tmp_path):
    expected, reference = unbroken(tmp_path, max_runs=420)
    project, chance, unjournalled = Project(tmp_path, seconds=0.05), random.Random(0), 0
    command = ("run", project.file, "--out", project.out, "--max-runs", 420, "--no-duplicates", *SMALL)
    for _ in range(20):
        job = deki.start(*command, "--backend", chance.choice(["serial", "local"]), "--workers", 2)
        project.wait_for_runs(chance.randint(1, 24))
        time.sleep(chance.random() * 0.05)
        kill_whole_job(job)
        with CalibrationFolder(project.out).journal() as journal:
            missing = len(project.ledger()) - journal.run_count() - unjournalled
        assert missing <= 2 * (1 + 0.5 / 0.05)  # for each worker, one in flight and half a second's worth
        unjournalled += missing
        command = ("resume", project.out)
    final = answer(deki(*command, "--json"))

    assert final["parameters"] == expected
    assert set(project.points()) == set(reference.points())
    assert final["runs"] == len(project.ledger()) - unjournalled == 420


def test_a_slow_run_is_in_the_journal_before_the_next_one_starts(deki, tmp_path):
    project = Project(tmp_path, seconds=GROUP_SECONDS)
    job = deki.start(
        "run", project.file, "--out", project.out, "--max-steps", 1, "--backend", "serial", *SMALL
    )
    project.wait_for_runs(4)
    kill_whole_job(job)
    in_flight = project.ledger()[-1][0]
    assert "dead" in deki("status", project.out).stdout
    deki("resume", project.out)
    assert {point for point, count in project.points().items() if count > 1} <= {in_flight}


def test_cheap_runs_are_committed_while_a_slow_one_holds_the_coordinator(deki, tmp_path):
    project = Project(
        tmp_path, extra=f"time.sleep(500 * (len(open({str(tmp_path / 'ledger')!r}).readlines()) > 2))"
    )
    deki.start("run", project.file, "--out", project.out, "--backend", "serial", *SMALL)
    project.wait_for_runs(2)
    with CalibrationFolder(project.out).journal() as journal:
        assert wait_until(journal.run_count) == 1


@pytest.mark.parametrize("method", ["deki", "naive-deki", "eki", "leki", "auto"])
def test_extending_a_budget_retraces_the_unbroken_run_with_or_without_the_checkpoint(tmp_path, method):
    project = Project(tmp_path)
    problem = load_problem(project.file)
    solve(problem, method, ensemble_size=3, max_steps=2, out=project.out)
    resume(project.out, max_steps=3)
    (project.out / "checkpoint.npz").write_bytes(b"damaged")
    extended = resume(project.out, max_steps=5)
    assert len(project.ledger()) == extended.runs == resume(project.out).runs
    assert (
        extended.parameters.tolist()
        == solve(problem, method, ensemble_size=3, max_steps=5).parameters.tolist()
    )
    assert [step.step for step in extended.history] == list(range(5))


@pytest.mark.parametrize(("method", "budget"), [("auto", 2), ("auto", 9), ("auto", 14), ("deki", 14)])
def test_a_step_that_the_budget_cut_short_is_completed_when_it_is_extended(tmp_path, method, budget):
    def problem():
        calls = itertools.count(1)
        return Problem(
            lambda x: np.tanh(x) if next(calls) != 8 else None, [0.5] * 6, 0.01, Gaussian([0] * 6, 1)
        )

    broken = problem()
    short = solve(broken, method, ensemble_size=3, max_runs=budget, out=tmp_path)
    same = resume(tmp_path, broken)
    assert (same.runs, same.loss, same.history) == (short.runs, short.loss, short.history)
    extended = resume(tmp_path, broken, max_runs=30)
    whole = solve(problem(), method, ensemble_size=3, max_runs=30)
    assert (extended.runs, extended.parameters.tolist()) == (whole.runs, whole.parameters.tolist())


def test_a_stop_in_the_budgets_last_batch_discards_no_finished_run(tmp_path):
    problem = transport_problem(10)
    solve(problem, ensemble_size=4, max_steps=1, out=tmp_path)
    (tmp_path / "checkpoint.npz").unlink()
    with contextlib.closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db, db:
        db.execute("DELETE FROM steps")
        db.execute("UPDATE runs SET verdict = 'unused', outputs = NULL WHERE query = 1")
    assert resume(tmp_path, problem, max_runs=4).history[0].queries == 4


def test_a_run_that_the_stop_signal_ends_has_not_failed(tmp_path):
    def forward(x):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)  # an echo, as from `timeout`, is no second Ctrl-C
        raise ChildProcessError("interrupted too")

    with pytest.raises(Interrupted):
        solve(Problem(forward, [1], 1, Gaussian([0], 1)), retries=0, out=tmp_path)
    with CalibrationFolder(tmp_path).journal() as journal:
        assert [run.verdict for run in journal.last_runs(9)] == ["lost"]


def test_an_open_query_on_the_journal_neither_halts_the_job_nor_costs_a_run(deki, tmp_path):
    project = Project(tmp_path, seconds=0.05)
    job = deki.start("run", project.file, "--out", project.out, "--max-steps", 1000, *SMALL)
    project.wait_for_runs(20)
    with contextlib.closing(sqlite3.connect(project.out / "journal.sqlite")) as db:
        wait_until(lambda: len(db.execute("SELECT id FROM runs").fetchall()) > 2)
        cursor = db.execute("SELECT id FROM runs")
        wait_until(lambda: "Another program" in deki("status", project.out).stdout)
        project.wait_for_runs(20)
        press_ctrl_c(job) if WINDOWS else job.terminate()
        cursor.close()
    job.communicate(timeout=60)
    assert (job.returncode, load_result(project.out).runs) == (130 if WINDOWS else 143, len(project.ledger()))


@pytest.mark.posix
def test_a_simulators_forked_child_does_not_keep_the_folder_locked(deki, tmp_path):
    project = Project(tmp_path, extra="os.fork(); note('fork', x); time.sleep(100)")
    job = deki.start("run", project.file, "--out", project.out, "--backend", "serial")
    wait_until(lambda: len(project.ledger("fork")) == 2)
    job.kill()
    job.wait()
    try:
        assert CalibrationFolder(project.out).status().state == "dead"
    finally:
        os.killpg(job.pid, signal.SIGKILL)


@pytest.mark.parametrize("simulator", ['python = "model.py:forward"', 'command = "sh model.py"'])
def test_a_new_worker_refuses_a_model_that_was_edited_since_the_job_began(tmp_path, simulator):
    project = Project(tmp_path)
    project.file.write_text(project.file.read_text().replace('python = "model.py:forward"', simulator))
    calibration = new_calibration(load_problem(project.file), {"backend": "local", "workers": 1})
    with (project.folder / "model.py").open("a") as model:
        model.write("MATRIX *= 2\n")
    with pytest.raises(RunError, match=r"model\.py was edited while the job ran"):
        launch(calibration, progress=False)
    assert not project.ledger()


@pytest.mark.parametrize("name", ["problem.npz", "estimate.npz"])
def test_a_damaged_file_is_named_and_a_resume_writes_it_again(tmp_path, name):
    problem = transport_problem(4)
    first = solve(problem, max_runs=6, out=tmp_path)
    os.truncate(tmp_path / name, 300)
    with pytest.raises(InputError, match=f"{name} is missing or damaged"):
        load_result(tmp_path)
    resume(tmp_path, problem)
    assert (load_result(tmp_path).loss, load_result(tmp_path).runs) == (first.loss, 6)


def test_an_answer_is_never_taken_for_another_point(tmp_path):
    problem = transport_problem(10)
    first = solve(problem, "deki", ensemble_size=3, max_steps=4, out=tmp_path)
    (tmp_path / "checkpoint.npz").unlink()
    with contextlib.closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db, db:
        db.execute(
            "UPDATE runs SET signature = signature + 1e-6, outputs = zeroblob(80) WHERE step = 2 AND query = 1"
        )
    again = resume(tmp_path, problem)
    assert (again.loss, again.runs) == (first.loss, first.runs + 1)


@pytest.mark.parametrize(
    ("how", "status"), [(signal.SIGINT, 130), on_posix(signal.SIGTERM, 143), ("stop", 0)]
)
def test_a_stop_is_clean_and_says_how_to_go_on(deki, tmp_path, how, status):
    project = Project(tmp_path, seconds=0.11)
    job = deki.start("run", project.file, "--out", project.out, "--max-steps", 1000, "--workers", 2, *SMALL)
    project.wait_for_runs(10)
    if how == "stop":
        assert "another coordinator" in deki("resume", project.out, status=2).stderr
        assert answer(deki("status", project.out, "--json"))["workers"] == 2
        assert "deki resume" in deki("stop", project.out).stdout
    elif how == signal.SIGINT:
        press_ctrl_c(job)
    else:
        os.killpg(job.pid, how)
    _, stderr = job.communicate(timeout=60)
    assert (job.returncode, "Traceback" in stderr) == (status, False)
    assert f"deki resume {project.out}" in stderr
    assert not any(is_running(pid) for _, pid, _ in project.ledger())

    steps = load_result(project.out).steps + 1
    final = answer(deki("resume", project.out, "--max-steps", steps, "--json"))
    assert final["parameters"] == unbroken(tmp_path, max_steps=steps)[0]
    assert final["runs"] == len(project.ledger())


@pytest.mark.parametrize("backend", ["serial", "local"])
def test_a_second_ctrl_c_abandons_the_runs_in_flight(deki, tmp_path, backend):
    project = Project(tmp_path, seconds=500)
    job = deki.start("run", project.file, "--out", project.out, "--backend", backend)
    project.wait_for_runs(1)
    for _ in range(2):
        press_ctrl_c(job)
        time.sleep(0.3)
    assert "deki resume" in job.communicate(timeout=60)[1]
    assert job.returncode == 130


def test_workers_die_with_a_killed_coordinator_even_if_they_hold_the_interpreter(deki, tmp_path):
    project = Project(tmp_path, extra=HOLD_INTERPRETER.format(1000))
    job = deki.start("run", project.file, "--out", project.out, "--workers", 2, *SMALL)
    project.wait_for_runs(2)
    job.kill()
    assert wait_until(lambda: not any(is_running(pid) for _, pid, _ in project.ledger()))


def test_a_folder_is_never_overwritten(tmp_path):
    problem = transport_problem(4)
    solve(problem, max_runs=2, out=tmp_path / "run")
    for taken, message in [(tmp_path / "run", "already holds a run"), (tmp_path, "something else")]:
        with pytest.raises(InputError, match=message):
            solve(problem, out=taken)
    with pytest.raises(InputError, match=r"resume\(folder, problem\)"):
        resume(tmp_path / "run")
    with pytest.raises(InputError, match="not a run folder"):
        resume(tmp_path)


def test_a_changed_problem_is_noticed_and_explained(tmp_path):
    project = Project(tmp_path / "before")
    solve(load_problem(project.file), max_runs=3, out=project.out)
    changed = Problem(lambda x: x, [1.0] * 6, 0.01, Gaussian([0] * 6, 2))
    with pytest.raises(InputError, match=r"Changed: the observations.*the prior"):
        resume(project.out, changed)

    moved = tmp_path / "after"
    for name in ("model", "out"):
        shutil.move(tmp_path / "before" / name, moved / name)
    with (moved / "model/model.py").open("a") as model:
        model.write("# a comment\n")
    with pytest.raises(InputError, match=r"model\.py.*--accept-model-change"):
        resume(moved / "out", max_runs=5)
    assert resume(moved / "out", max_runs=5, accept_model_change=True).runs == 5


@pytest.mark.posix
def test_a_full_disk_gives_a_clear_error_and_a_folder_that_resumes(deki, tmp_path):
    if subprocess.run(["unshare", "--mount", "--map-root-user", "true"], capture_output=True).returncode:
        pytest.skip("mount namespaces are not allowed here")
    project, disk = Project(tmp_path, seconds=0.01), tmp_path / "disk"
    disk.mkdir()
    script = """
        mount -t tmpfs -o size=3m tmpfs disk
        export DEKI_DISK_SECONDS=0.5
        "$0" -m deki_dist run model/problem.toml --out disk/out --method deki --ensemble-size 3 --max-steps 60 &
        until [ "$(wc -l < ledger)" -gt 60 ]; do sleep 0.05; done
        cat /dev/zero > disk/filler 2> /dev/null
        wait $!; status=$?
        cp -r disk/out out; exit $status
    """
    command = ["unshare", "--mount", "--map-root-user", "sh", "-c", script, sys.executable]
    failed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (failed.returncode, "Traceback" in failed.stderr) == (1, False)
    assert "disk is full" in failed.stderr
    with CalibrationFolder(project.out).journal() as journal:
        assert journal.run_count() >= len(project.ledger("end"))
    assert answer(deki("resume", project.out, "--json"))["parameters"] == unbroken(tmp_path, max_steps=60)[0]
