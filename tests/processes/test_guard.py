"""No process and no scratch folder outlives its run, however the run or its worker ends."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from deki_dist import SimulatorError
from tests.conftest import is_running, wait_until
from tests.models.projects import built, problem_for, run_once, write

pytestmark = pytest.mark.posix

# A child, a grandchild that ignores SIGTERM, and a daemon in a session of its own. Each notes its id.
FAMILY = """
stubborn='trap "" TERM; echo $$ >> "$0/pids"; exec sleep 600'
echo $PWD > "$1/folder"; echo $PPID > "$1/guard"; echo $$ >> "$1/pids"
sh -c "$stubborn" "$1" &
(setsid sh -c "$stubborn" "$1" > /dev/null 2>&1 &)
until [ $(wc -l < "$1/pids") = 3 ]; do sleep 0.01; done
echo 1 2 3 > out.txt
sleep $2
"""


def family(tmp_path, seconds):
    return write(tmp_path / "model", {"family.sh": FAMILY}), ["sh", "family.sh", str(tmp_path), str(seconds)]


def pids(tmp_path):
    found = (tmp_path / "pids").read_text().split() if (tmp_path / "pids").exists() else []
    return [int(pid) for pid in found] if len(found) == 3 else None


def test_a_time_out_leaves_no_process(tmp_path):
    with built(problem_for(*family(tmp_path, 600), timeout=2)) as forward:
        with pytest.raises(SimulatorError, match=r"^the command timed out after 2 s"):
            forward(np.zeros(2))
        assert not any(map(psutil.pid_exists, pids(tmp_path)))


def test_a_good_run_neither_waits_for_its_stragglers_nor_leaves_them(tmp_path):
    with built(problem_for(*family(tmp_path, 0))) as forward:
        assert forward(np.zeros(2)).values.tolist() == [1, 2, 3]
        assert not any(map(psutil.pid_exists, pids(tmp_path)))


@pytest.mark.parametrize("blow", ["worker", "group", "children too", "interrupt"])
def test_a_killed_worker_leaves_nothing(tmp_path, blow):
    folder, command = family(tmp_path, 600)
    # A shell's background jobs inherit an ignored SIGINT, so the worker asks for Python's usual handler.
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    code += f"from tests.models.projects import run_once; run_once({str(folder)!r}, {command!r})"
    root = Path(__file__).parents[2]
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=root, start_new_session=True, stderr=subprocess.DEVNULL
    ) as worker:
        started = wait_until(lambda: pids(tmp_path))
        if blow == "children too":
            for child in psutil.Process(worker.pid).children(recursive=True):
                child.kill()
        (os.kill if blow == "worker" else os.killpg)(
            worker.pid, signal.SIGINT if blow == "interrupt" else signal.SIGKILL
        )
    guard = int((tmp_path / "guard").read_text())
    wait_until(lambda: not any(map(is_running, [*started, guard])), 30)
    assert not Path((tmp_path / "folder").read_text().strip()).parent.exists()


def test_a_worker_survives_the_loss_of_its_guard(tmp_path):
    mark = tmp_path / "pid"
    first_time = f"echo $$ > {mark}; sleep 0.5; kill -9 $PPID; exec sleep 600"
    command = f"echo 1 2 3 > out.txt; [ -e {mark} ] || {{ {first_time}; }}"
    with built(problem_for(tmp_path, command)) as forward:
        with pytest.raises(SimulatorError, match="ended from outside"):
            forward(np.zeros(2))
        wait_until(lambda: not is_running(int(mark.read_text())), 10)
        assert forward(np.zeros(2)).values.tolist() == [1, 2, 3]


def test_a_gigabyte_of_chatter_takes_little_memory_and_log(tmp_path):
    command = "echo first; yes 'step done' | head -c 1000000000; echo last; grep VmHWM /proc/$PPID/status >&2; exit 1"
    with pytest.raises(SimulatorError) as failure:
        run_once(tmp_path, command)
    log = failure.value.files["deki-stdout.txt"]
    assert log.startswith(b"first\n") and log.endswith(b"last\n") and b"bytes left out" in log
    assert sum(map(len, failure.value.files.values())) < 100_000
    assert int(failure.value.files["deki-stderr.txt"].split()[1]) < 100_000  # kB, a tenth of what was printed


def test_too_much_standard_output_to_read_fails_the_run(tmp_path):
    with pytest.raises(SimulatorError, match="standard output is an output, but has more than"):
        run_once(tmp_path, "yes | head -c 100000000", outputs=["stdout"])


def test_a_model_that_asks_for_input_does_not_hang(tmp_path):
    command = "cat; read answer; cat /dev/tty; echo 1 2 3 > out.txt"
    assert run_once(tmp_path, command, timeout=60).values.tolist() == [1, 2, 3]


@pytest.mark.parametrize("stop", ["kill -STOP $$", "kill -STOP $PPID $$", "sh -c 'kill -STOP $$'"])
def test_a_command_that_stays_stopped_fails_its_run(tmp_path, monkeypatch, stop):
    monkeypatch.setenv("DEKI_FROZEN_SECONDS", "0.3")
    mark = tmp_path / "pids"
    command = f"[ -e {mark} ] || {{ echo $PPID $$ > {mark}; {stop}; }}; echo 1 2 3 > out.txt"
    with built(problem_for(tmp_path, command)) as forward:
        with pytest.raises(SimulatorError, match="the command froze"):
            forward(np.zeros(2))
        wait_until(lambda: not any(is_running(int(pid)) for pid in mark.read_text().split()), 10)
        assert forward(np.zeros(2)).values.tolist() == [1, 2, 3]
