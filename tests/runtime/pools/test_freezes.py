import ctypes
import json
import os
import signal
import time

import numpy as np
import psutil
import pytest

from deki_dist import solve
from deki_dist.runtime.pools.local_pool import LocalPool
from deki_dist.runtime.pools.pool import Lost
from deki_dist.runtime.pools.worker import Function, OutputSpec
from tests.conftest import is_running, wait_until
from tests.runtime.project import Project
from tests.runtime.scheduling.test_failures import SETTINGS, TRANSPORT, transport_with


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setenv("DEKI_FROZEN_SECONDS", "0.3")


@pytest.mark.parametrize("backend", ["local", "ray"])
@pytest.mark.posix
def test_a_frozen_worker_is_replaced_but_one_that_holds_the_interpreter_is_not(
    ray_cluster, tmp_path, backend
):
    def hazard(x):
        if not (tmp_path / "frozen").exists():
            (tmp_path / "frozen").write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGSTOP)
        elif not (tmp_path / "held").exists():
            (tmp_path / "held").touch()
            ctypes.PyDLL(None).sleep(2)

    result = solve(transport_with(hazard), backend=backend, workers=1, **SETTINGS)
    assert result.failures == {"the worker froze": 1}
    assert result.parameters.tolist() == solve(TRANSPORT, **SETTINGS).parameters.tolist()
    assert wait_until(lambda: not is_running(int((tmp_path / "frozen").read_text())))


@pytest.mark.posix
def test_a_long_message_arrives_whole_and_never_blocks_on_a_frozen_worker():
    pool = LocalPool(Function(lambda x: [os.getpid(), x.sum()]), OutputSpec(["a", "b"], np.ones(2, bool)), 1)
    pool.start(1)
    wait_until(lambda: pool.wait(0.1))
    pool.submit(1, [np.arange(500_000.0)])
    pid, total = wait_until(lambda: pool.wait(0.1))[0].outcomes[0].values
    assert total == 499_999 * 250_000
    os.kill(int(pid), signal.SIGSTOP)
    pool.submit(1, [np.arange(500_000.0)])
    assert wait_until(lambda: pool.wait(0.1)) == [Lost(1, "the worker froze")]


@pytest.mark.parametrize("kind", ["python", "command"])
def test_a_suspension_of_the_whole_job_is_no_run_time(deki, tmp_path, monkeypatch, kind):
    monkeypatch.delenv("DEKI_FROZEN_SECONDS")
    go = tmp_path / "go"
    project = Project(tmp_path, extra=f"while not os.path.exists({str(go)!r}): time.sleep(0.02)")
    if kind == "command":
        script = "import model, numpy; numpy.savetxt('out.txt', model.forward(numpy.zeros(6)))"
        simulator = f'command = ["{{python}}", "-c", "{script}"]\noutputs = ["out.txt"]'
        project.file.write_text(project.file.read_text().replace('python = "model.py:forward"', simulator))
    settings = ["--timeout", 6, "--max-runs", 1, "--workers", 1, "--json"]
    job = deki.start("run", project.file, "--out", project.out, *settings)
    project.wait_for_runs(1)
    run = psutil.Process(project.ledger()[0][1])
    whole = {psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True), run, run.parent()}
    for process in whole:
        process.suspend()
    time.sleep(6.5)
    for process in whole:
        process.resume()
    time.sleep(0.6)
    go.touch()
    stdout, stderr = job.communicate(timeout=90)
    assert job.returncode == 0 and json.loads(stdout)["failures"] == {}, stderr
