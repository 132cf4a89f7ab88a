"""A disk that is full or out of order, for a moment or for good."""

import contextlib
import errno
import os
import random
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from deki_dist import Gaussian, Problem, RunError, load_result, solve
from deki_dist.problem.simulator import Outputs
from deki_dist.runtime.coordination import recorder
from deki_dist.store import kept_files, lease, outage, saving
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.journal import Journal
from deki_dist.store.records import Run, Status
from deki_dist.store.reserve import Reserve
from tests.conftest import wait_until
from tests.runtime.project import Project

pytestmark = pytest.mark.usefixtures("no_report")


def on_a_small_disk(root, script, **variables):
    """Run a script that has a disk of 3 MB at ./disk, and the function `deki`."""
    unshare = ["unshare", "--mount", "--map-root-user"]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("mount namespaces are not allowed here")
    (root / "disk").mkdir()
    setup = 'mount -t tmpfs -o size=3m tmpfs disk; deki() { "$0" -m deki_dist "$@"; }'
    command = [*unshare, "sh", "-c", f"{setup}\n{script}", sys.executable]
    return subprocess.run(
        command, cwd=root, env=os.environ | variables, capture_output=True, text=True, timeout=200
    )


def verdicts(folder):
    with CalibrationFolder(folder).journal() as journal:
        return [run.verdict for run in journal.last_runs(1000)]


#: Two runs are in flight when the disk fills. One of them then ends, and the script goes on when the job has noticed.
FILLING = """
    deki run model/problem.toml --out disk/out --method deki --ensemble-size 3 --max-steps 1 --workers 2 > log 2>&1 &
    until [ "$(grep -c start ledger)" = 2 ]; do sleep 0.05; done
    cat /dev/zero > disk/filler 2> /dev/null
    touch "go-$(awk 'NR == 1 { print $3 }' ledger)"
    until grep -q "cannot be written" log || ! kill -0 $!; do sleep 0.05; done
    deki status disk/out
    grep -c start ledger
"""


def gated(root):
    gates = f"os.path.exists('{root}/go') or os.path.exists('{root}/go-%d' % os.getpid())"
    lines = [
        f"while not ({gates}): time.sleep(0.02)",
        "from deki_dist.problem.simulator import Outputs",
        "return Outputs(np.tanh(MATRIX @ x / 3), {'output': bytes(20_000)})",
    ]
    return Project(root, extra="\n    ".join(lines))


@pytest.mark.posix
def test_a_disk_that_is_full_for_a_while_holds_back_new_runs_and_ends_nothing(tmp_path):
    project = gated(tmp_path)
    ending = "rm disk/filler; touch go; wait $!; status=$?; cp -r disk/out out; exit $status"
    job = on_a_small_disk(tmp_path, FILLING + ending)
    assert job.returncode == 0, (tmp_path / "log").read_text()
    assert "cannot be written" in job.stdout and job.stdout.endswith("\n2\n")
    assert verdicts(project.out) == ["ok"] * len(project.ledger()) and len(project.ledger()) > 2


@pytest.mark.posix
def test_a_disk_that_stays_full_ends_the_job_once_the_runs_in_flight_are_saved(tmp_path):
    project = gated(tmp_path)
    ending = "sleep 1; touch go; wait $!; status=$?; cp -r disk/out out; exit $status"
    job = on_a_small_disk(tmp_path, FILLING + ending, DEKI_DISK_SECONDS="0.25")
    log = (tmp_path / "log").read_text()
    assert (job.returncode, "Traceback" in log, "If the disk is full" in log) == (1, False, True)
    assert verdicts(project.out) == ["ok", "ok"] and len(project.ledger()) == 2
    assert CalibrationFolder(project.out).status().state == "failed"


@pytest.mark.posix
def test_a_disk_that_fills_at_the_netcdf_file_gives_an_error_and_no_crash(tmp_path):
    solve(problem_with_files([]), max_runs=8, out=tmp_path / "out")
    script = """
        cp -r out disk; head -c 30000 /dev/zero > disk/room
        cat /dev/zero > disk/filler 2> /dev/null; rm disk/room
        deki report disk/out; status=$?; ls disk/out; exit $status
    """
    job = on_a_small_disk(tmp_path, script)
    assert "observations.csv" in job.stdout and "result.nc" not in job.stdout
    assert (job.returncode, job.stderr.count("\n"), "If the disk is full" in job.stderr) == (1, 1, True)


def problem_with_files(made, after_run=lambda: None):
    def forward(x):
        made.append(x.tobytes())
        after_run()
        return Outputs(None if len(made) == 3 else np.tanh(x), {"input": x.tobytes(), "more": b"."})

    return Problem(forward, [0.5, -0.2], 0.01, Gaussian([0, 0], 1))


@pytest.fixture
def faulty(monkeypatch):
    """Makes every kind of write fail when `strikes()` says so, before or after it has taken effect."""
    monkeypatch.setattr(outage, "pause", lambda: None)
    monkeypatch.setattr(recorder, "RETRY_SECONDS", 0)
    monkeypatch.setattr("deki_dist.runtime.pools.serial_pool.time", SimpleNamespace(sleep=float))

    def arrange(strikes, chance):
        def failing(write):
            def attempt(*arguments):
                if not strikes():
                    return write(*arguments)
                if chance.random() < 0.3:
                    write(*arguments)
                number = chance.choice([errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.ESTALE])
                raise OSError(number, os.strerror(number))

            return attempt

        for owner, name in (
            (Journal, "_transact"),
            (Reserve, "_write"),
            (Path, "replace"),
            (Path, "rename"),
            (kept_files, "write_files"),
            (lease, "_last_beat"),
        ):
            monkeypatch.setattr(owner, name, failing(getattr(owner, name)))

    return arrange


@pytest.mark.parametrize(("seed", "asynchronous"), [(0, False), (1, False), (2, False), (3, True)])
def test_passing_faults_of_any_write_change_nothing(tmp_path, faulty, monkeypatch, seed, asynchronous):
    monkeypatch.setattr(recorder, "_CHECKPOINT_SECONDS", 0)
    expected, made, chance = solve(problem_with_files([]), asynchronous=asynchronous), [], random.Random(seed)
    faulty(lambda: made and chance.random() < 0.4, chance)
    result = solve(problem_with_files(made), asynchronous=asynchronous, out=tmp_path)
    monkeypatch.undo()
    stored = load_result(tmp_path)
    assert stored.parameters.tolist() == result.parameters.tolist() == expected.parameters.tolist()
    assert (stored.stop_reason, stored.runs, len(made)) == ("converged", expected.runs, expected.runs)
    assert (tmp_path / "best/input").read_bytes() == result.parameters.tobytes()
    assert (
        len(list(tmp_path.glob("failures/*/deki-error.txt"))) == len(list(tmp_path.glob("failures/*"))) == 1
    )


def test_a_lasting_fault_of_every_write_ends_the_job_and_starts_no_more_runs(tmp_path, faulty, monkeypatch):
    monkeypatch.setenv("DEKI_DISK_SECONDS", "2")
    made = []
    faulty(lambda: len(made) >= 5, random.Random(0))
    with pytest.raises(RunError, match="Cannot write to"):
        solve(problem_with_files(made), out=tmp_path)
    assert len(made) == 5


def test_a_second_ctrl_c_ends_the_wait_for_the_disk(tmp_path, faulty, monkeypatch):
    made = []
    faulty(lambda: made, random.Random(0))
    monkeypatch.setenv("DEKI_DISK_SECONDS", "1e9")
    monkeypatch.setattr(outage, "pause", lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(RunError, match="Cannot write to"):
        solve(problem_with_files(made, lambda: signal.raise_signal(signal.SIGINT)), out=tmp_path)


def test_a_lasting_fault_at_the_final_files_fails_the_job_in_time_and_keeps_its_result(tmp_path, monkeypatch):
    now, tries = [0.0], []

    def slow_to_fail(*_, **__):
        tries.append(now[0])
        now[0] += 100
        raise OSError(errno.EIO, "the disk is on fire")

    monkeypatch.setattr(outage, "time", SimpleNamespace(monotonic=lambda: now[0], sleep=float))
    monkeypatch.setattr(recorder, "publish", slow_to_fail)
    with pytest.raises(RunError, match="on fire"):
        solve(problem_with_files([]), out=tmp_path)
    assert tries == [0, 100, 200, 300] and "on fire" in CalibrationFolder(tmp_path).status().message
    assert load_result(tmp_path).uncertainty is not None


def test_a_transaction_that_sqlite_rolls_back_by_itself_is_made_again(tmp_path):
    with contextlib.closing(Journal(tmp_path / "journal", create=True)) as journal:
        journal._db.execute("PRAGMA max_page_count = 1")  # for this connection, which a fault replaces
        with journal._db_lock:
            for query in range(3):
                journal.add_run(Run(0, query, "ok", "", 0, 0, outputs=np.zeros(300)), 0)
        wait_until(lambda: journal.try_commit() or journal.fault)
        assert journal.fault.sqlite_errorcode == sqlite3.SQLITE_FULL
        assert journal.try_commit() and [run.query for run in journal.last_runs(9)] == [0, 1, 2]


def test_the_status_is_saved_seldom_unless_there_is_news():
    def is_news(**changes):
        return recorder._is_news(Status(method="deki", **changes), Status(method="deki"))

    assert is_news(message="Waiting") and is_news(runs=1, wall_time=1) and is_news(wall_time=5)
    assert not is_news(runs=1, wall_time=0.5) and not is_news(wall_time=4, time_left=9)


@pytest.mark.posix
def test_what_is_synced_leaves_the_drive_s_cache_on_macos(tmp_path, monkeypatch):
    import fcntl

    with contextlib.closing(Journal(tmp_path / "journal", create=True)) as journal:
        journal.set(anything=1)
        assert journal._read("PRAGMA fullfsync") == [(1,)]
    asked = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, request: asked.append(request))
    saving.save_tree(tmp_path / "tree", {})
    assert asked == [51]
