"""Ray's own memory monitor at work. It reads a control group that the test keeps, so no memory is really used."""

import contextlib
import json
import os
import subprocess
import sys
import time

import pytest

from deki_dist import Gaussian, InputError, Problem, Resources, solve
from deki_dist.runtime.pools import machine
from deki_dist.runtime.pools.worker import Function
from deki_dist.store.calibration_folder import CalibrationFolder
from tests.conftest import is_running
from tests.runtime.project import Project

pytestmark = pytest.mark.ray

LIMIT = 4 * 10**9


def test_a_cluster_is_planned_for_the_runs_that_fit_on_each_node():
    from deki_dist.runtime.ray.session import capacity

    nodes = {"a": {"CPU": 20, "memory": 10e9}, "b": {"CPU": 20, "memory": 5e9}}
    assert capacity(nodes, Resources(ranks=8)) == 4
    assert capacity(nodes, Resources(ranks=2, cores=2, memory=3e9)) == 4
    assert capacity(nodes, Resources(gpus=1)) == 0


def test_memory_that_a_private_ray_cannot_grant_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("ray.is_initialized", lambda: False)  # other tests share one
    simulator = Function(lambda x: x)
    simulator.resources = Resources(memory=0.9 * machine.memory())
    with pytest.raises(InputError, match="GB of memory each"):
        solve(Problem(simulator, [1], 1, Gaussian([0], 1)), backend="ray", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.xdist_group("private ray")
def test_a_point_that_takes_all_memory_is_blamed_even_if_the_coordinator_dies_of_it(tmp_path):
    isolate = ["unshare", "--net", "--mount", "--map-root-user"]
    if subprocess.run([*isolate, "true"], capture_output=True).returncode:
        pytest.skip("namespaces are not allowed here")
    group, greedy = tmp_path / "group", tmp_path / "greedy"
    group.mkdir()
    greedy.touch()
    # Its memory is in no worker's process, as a command's is not. So Ray kills every actor in search of it.
    hog = f"x.any() or (print(os.getpid(), file=open({str(greedy)!r}, 'w'), flush=True), time.sleep(1000))"
    project = Project(tmp_path, extra=hog)

    def account():
        used = 2 * LIMIT if any(is_running(int(pid)) for pid in greedy.read_text().split()) else LIMIT // 4
        for name, text in {
            "memory.max": LIMIT,
            "memory.current": used,
            "memory.stat": f"anon {used}\nshmem 0\ninactive_file 0\nactive_file 0",
        }.items():
            (group / "new").write_text(f"{text}\n")
            (group / "new").replace(group / name)

    account()
    script = f'PATH=$PATH:/usr/sbin:/sbin; ip link set lo up; mount --bind {group} /sys/fs/cgroup; exec "$@"'
    command = [
        *isolate,
        "sh",
        "-ec",
        script,
        "sh",
        sys.executable,
        "-m",
        "deki_dist",
        "run",
        str(project.file),
    ]
    command += ["--out", str(project.out), "--backend", "ray", "--workers", "1", "--retries", "0", "--json"]
    command += ["--method", "deki", "--ensemble-size", "3", "--max-steps", "2"]
    environment = os.environ | {"RAY_memory_monitor_refresh_ms": "500"}
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=log) as job,
        contextlib.ExitStack() as stack,
    ):
        stack.callback(job.kill)
        while job.poll() is None:
            account()
            time.sleep(0.02)
        printed = job.stdout.read()
    said = (tmp_path / "log").read_text()
    assert job.returncode == 0, said
    assert json.loads(printed)["steps"] == 2
    with CalibrationFolder(project.out).journal() as journal:
        assert [(run.step, run.query) for run in journal.last_runs(99) if run.verdict == "failed"] == [(0, 0)]
        assert all("memory" in cause.cause for cause in journal.causes())
    assert CalibrationFolder(project.out).status().restarts > 0
    assert "Ray made restart" in said
