import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from deki_dist import Gaussian, Problem, Resources, RunError, load_problem, load_result, solve
from deki_dist.runtime.pools.worker import Function
from deki_dist.store.calibration_folder import CalibrationFolder
from tests.conftest import is_running, wait_until
from tests.runtime.coordination.test_durability import SMALL, unbroken
from tests.runtime.project import Project, answer

pytestmark = pytest.mark.ray


def coordinator_of(folder):
    """The process that holds the folder's journal open."""
    for process in psutil.Process().children(recursive=True):
        try:
            if any(file.path == str(folder / "journal.sqlite") for file in process.open_files()):
                return process
        except psutil.Error:
            continue
    return None


def coordinators():
    import ray

    return [
        actor
        for actor in ray.util.list_named_actors(all_namespaces=True)
        if actor["namespace"] == "deki-dist"
    ]


def test_killing_a_worker_actor_and_the_coordinator_actor_leaves_the_answer_unchanged(ray_cluster, tmp_path):
    project = Project(tmp_path, seconds=0.11)
    settings = {"ensemble_size": 3, "max_steps": 12, "backend": "ray", "workers": 2, "out": project.out}
    with ThreadPoolExecutor() as threads:
        job = threads.submit(solve, load_problem(project.file), "deki", **settings)
        project.wait_for_runs(10)
        os.kill(project.ledger()[-1][1], signal.SIGKILL)
        project.wait_for_runs(20)
        workers = {pid for _, pid, _ in project.ledger()}
        coordinator_of(project.out).kill()
        result = job.result()
    assert result.parameters.tolist() == list(unbroken(tmp_path, max_steps=12)[0].values())
    assert "the worker died" in result.failures
    assert not any(is_running(pid) for pid in workers)


def test_a_detached_job_outlives_its_launcher_restarts_by_itself_and_obeys_stop(deki, ray_cluster, tmp_path):
    project = Project(tmp_path, seconds=0.11)
    # Long names make the problem far larger than the 100 KB of arguments that Ray keeps for a restart.
    observations = project.folder / "observations.csv"
    observations.write_text(observations.read_text().replace("\ny", "\n" + 50_000 * "y"))
    launched = deki("run", project.file, "--out", project.out, "--address", ray_cluster, "--detach", *SMALL)
    assert "deki status" in launched.stdout
    project.wait_for_runs(15)
    status = answer(deki("status", project.out, "--json"))
    assert (status["state"], status["workers"] > 0) == ("running", True)
    coordinator_of(project.out).kill()
    project.wait_for_runs(15)
    assert "restarts 1" in deki("status", project.out).stdout
    deki("stop", project.out)
    assert wait_until(lambda: not coordinators())

    steps = load_result(project.out).steps + 2
    deki("resume", project.out, "--max-steps", steps, "--detach")
    project.wait_for_state("finished")
    assert load_result(project.out).parameters.tolist() == list(
        unbroken(tmp_path, max_steps=steps)[0].values()
    )
    assert (project.out / "report.html").exists()
    assert wait_until(lambda: not coordinators())


def test_two_runs_share_a_cluster_and_pending_workers_show_as_demand(ray_cluster, tmp_path):
    from ray.autoscaler.v2.sdk import get_cluster_status

    first, second = (Project(tmp_path / name, seconds=0.11) for name in "ab")
    with ThreadPoolExecutor() as threads:

        def start(project):
            problem = load_problem(project.file)
            return threads.submit(solve, problem, "deki", ensemble_size=3, backend="ray", out=project.out)

        jobs = [start(first)]
        try:
            first.wait_for_runs(1)
            wait_until(lambda: CalibrationFolder(first.out).status().workers == 4)
            demands = wait_until(
                lambda: get_cluster_status(ray_cluster).resource_demands.ray_task_actor_demand
            )
            assert [count.bundle["CPU"] for count in demands[0].bundles_by_count] == [1]
            jobs.append(start(second))
            second.wait_for_runs(8)
            assert CalibrationFolder(first.out).status().state == "running"
        finally:
            for project in (first, second)[: len(jobs)]:
                CalibrationFolder(project.out).request_stop(drain=True)
        assert [job.result().stop_reason for job in jobs] == ["stopped"] * 2


def test_a_request_that_the_cluster_cannot_meet_is_reported(ray_cluster, caplog):
    simulator = Function(lambda x: x)
    simulator.resources = Resources(cores=64)
    with pytest.raises(RunError, match="No worker became ready"):
        solve(Problem(simulator, [1], 1, Gaussian([0], 1)), backend="ray", max_wait=7)
    assert "needs 64 core(s)" in caplog.text


def test_the_cluster_refuses_a_wrong_token(deki, ray_cluster, tmp_path):
    project = Project(tmp_path)
    environment = os.environ | {"RAY_AUTH_TOKEN": "wrong"}
    refused = deki("run", project.file, "--address", ray_cluster, env=environment, status=1)
    assert "token" in refused.stderr
    assert not project.ledger()


@pytest.mark.xdist_group("private ray")
def test_a_private_ray_stays_on_loopback_stops_cleanly_and_leaves_nothing(tmp_path):
    """In a namespace whose default route ends at an empty bridge, any packet for outside needs the gateway."""
    isolate = ["unshare", "--net", "--map-root-user"]
    if subprocess.run([*isolate, "true"], capture_output=True).returncode:
        pytest.skip("network namespaces are not allowed here")
    project = Project(tmp_path, seconds=0.05)
    dead_end = """
        PATH=$PATH:/usr/sbin:/sbin
        ip link set lo up; ip link add eth0 up type bridge; ip address add 10.77.0.2/24 dev eth0
        ip route add default via 10.77.0.1; exec "$@"
    """
    command = [*isolate, "sh", "-ec", dead_end, "sh", sys.executable, "-m", "deki_dist"]
    command += ["run", str(project.file), "--out", str(project.out), "--backend", "ray", "--method", "deki"]
    home, temporary = tmp_path / "home", tmp_path / ("too-long-for-a-socket" * 5)
    home.mkdir()
    temporary.mkdir()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    environment |= {"HOME": str(home), "TMPDIR": str(temporary)}
    with subprocess.Popen(
        command, env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as job:
        try:
            project.wait_for_runs(60)
            family = psutil.Process(job.pid).children(recursive=True)
            assert list(temporary.glob("*/session_*"))
            neighbours = Path(f"/proc/{job.pid}/net/arp").read_text()
            # Of the namespace's TCP sockets, the local addresses: 127.0.0.1 in the kernel's hexadecimal.
            tables = (
                Path(f"/proc/{job.pid}/net/{name}").read_text().splitlines()[1:] for name in ("tcp", "tcp6")
            )
            addresses = {line.split()[1].partition(":")[0][-8:] for table in tables for line in table}
        finally:
            os.killpg(job.pid, signal.SIGINT)
        stderr = job.communicate(timeout=100)[1]
    assert "10.77.0.1" not in neighbours
    assert addresses == {"0100007F"}
    assert (job.returncode, "deki resume" in stderr) == (130, True)
    assert wait_until(lambda: not any(is_running(member.pid) for member in family))
    assert [*temporary.iterdir(), *home.glob(".ray/*"), *project.out.glob(".launch*")] == []


def test_without_ray_its_backend_is_refused_and_the_others_work():
    code = (
        "import sys; sys.modules['ray'] = None; from deki_dist import *; p = Problem(abs, [1], 1, Gaussian([0], 1));"
        "print(solve(p, max_runs=1).runs); solve(p, backend='ray')"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, "InputError: The backend 'ray' needs Ray" in done.stderr) == ("1\n", True)
