"""One coordinator at a time, where each node has a `flock` of its own."""

import contextlib
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from deki_dist import InputError, RunError, solve
from deki_dist.store import lease
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_simulators.transport import transport_problem
from tests.conftest import wait_until
from tests.systems import WINDOWS

# It holds the folder, and with it the interpreter, until it is sent a line. Then it tries to write.
HOLDER = """
import ctypes, sys
from deki_dist.store.calibration_folder import CalibrationFolder
folder = CalibrationFolder(sys.argv[1])
with folder.locked(), folder.journal() as journal:
    print(flush=True)
    ctypes.PyDLL("ucrtbase" if sys.platform == "win32" else None).getchar()
    journal.set(intruder=True)
"""


@pytest.fixture
def folder(no_report, tmp_path, monkeypatch):
    """A run folder as another node sees it: no lock and no process of the holder's shows."""
    out = tmp_path / ("a%20b #c" if WINDOWS else "a?b #c")
    solve(transport_problem(4), max_runs=2, out=out)
    monkeypatch.setattr(lease, "try_lock", lambda *_, **__: True)
    monkeypatch.setattr(lease, "process_table", lambda: "elsewhere")
    return CalibrationFolder(out)


@pytest.fixture
def holder(folder):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    hasty = os.environ | {"DEKI_FROZEN_SECONDS": "0.5"}
    with subprocess.Popen(
        [sys.executable, "-c", HOLDER, folder.path], env=hasty, text=True, **pipes
    ) as process:
        process.stdout.readline()
        yield process
        process.kill()


def test_a_live_holder_is_seen_and_respected_until_it_dies(folder, holder, monkeypatch):
    assert folder.is_live()
    with pytest.raises(InputError, match="in use by another coordinator"), folder.locked(0):
        pass
    with monkeypatch.context() as skewed:
        skewed.setattr(time, "time", lambda now=time.time: now() + 600)
        assert folder.is_live()
    holder.kill()
    holder.wait()
    monkeypatch.setenv("DEKI_FROZEN_SECONDS", "0.2")
    assert wait_until(lambda: not folder.is_live())
    with folder.locked(10):
        assert len(list(folder.path.glob(".deki-lease-*"))) == 1
    assert not list(folder.path.glob(".deki-lease-*"))


def test_a_holder_that_wakes_after_a_takeover_writes_nothing(folder, holder, monkeypatch):
    (toucher,) = psutil.Process(holder.pid).children()
    toucher.suspend() if WINDOWS else os.killpg(
        toucher.pid, signal.SIGSTOP
    )  # as when its whole node is suspended
    monkeypatch.setenv("DEKI_FROZEN_SECONDS", "0.2")
    with folder.locked(10), folder.journal() as journal:
        toucher.resume() if WINDOWS else os.killpg(toucher.pid, signal.SIGCONT)
        assert "another coordinator took it over" in holder.communicate("\n")[1]
        assert "intruder" not in journal.settings()
        next(folder.path.glob(".deki-lease-*")).unlink()
        with pytest.raises(RunError, match="took it over"):
            folder.save_status(folder.status())


def test_of_contenders_that_come_together_one_at_a_time_gets_in(folder):
    start, inside = threading.Barrier(6), []

    def contend(number):
        start.wait()
        with CalibrationFolder(folder.path).locked(60):
            inside.append(number)
            time.sleep(0.02)
            return inside.pop() == number and not inside

    with ThreadPoolExecutor(6) as threads:
        assert all(threads.map(contend, range(6)))


def test_a_reader_on_another_node_does_not_roll_back_a_commit_in_progress(folder, holder, monkeypatch):
    file, undo = folder.path / "journal.sqlite", folder.path / "journal.sqlite-journal"
    with contextlib.closing(sqlite3.connect(file)) as db:
        db.execute("PRAGMA cache_size = 1")  # so that the transaction reaches the file before its commit
        db.execute("INSERT INTO settings VALUES ('long', ?)", [f'"{"x" * 200_000}"'])
        halfway = undo.read_bytes()
        db.commit()
    undo.write_bytes(halfway)  # the commit's last step is to remove it, and its locks do not reach the reader

    sleep = time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: undo.unlink(missing_ok=True) or sleep(seconds))
    with folder.journal() as journal:
        assert "long" in journal.settings()


def test_a_copy_of_a_live_folder_is_free_at_once(tmp_path):
    (tmp_path / "live").mkdir()
    with CalibrationFolder(tmp_path / "live").locked():
        assert not CalibrationFolder(shutil.copytree(tmp_path / "live", tmp_path / "copy")).is_live()


def test_a_commit_outlasts_a_power_cut(folder):
    with folder.journal() as journal:
        journal.set(anything=1)
        assert journal._read("PRAGMA synchronous") == [(3,)]  # EXTRA
