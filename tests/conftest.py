import shutil
import subprocess
import sys
import time

import psutil
import pytest


def pytest_collection_modifyitems(items):
    """Keep the tests on the shared Ray in one test process, since Ray is slow to start."""
    for item in items:
        if "ray_cluster" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("ray"))
            # Ray leaves its log files and finished subprocesses to the garbage collector.
            item.add_marker(pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"))


@pytest.fixture(scope="session")
def ray_cluster():
    """A private Ray that `backend="ray"` in this process uses. Gives its address, for `--address`."""
    import ray

    from deki_dist.runtime.ray.private_ray import private_ray

    with private_ray(cores=4):
        yield ray.get_runtime_context().gcs_address


class Deki:
    """The real command, in a process group of its own."""

    def __init__(self):
        self._started = []

    def start(self, *arguments, **keywords):
        command = [sys.executable, "-m", "deki_dist", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self._started.append(subprocess.Popen(command, start_new_session=True, **pipes | keywords))
        return self._started[-1]

    def __call__(self, *arguments, status=0, **keywords):
        process = self.start(*arguments, **keywords)
        stdout, stderr = process.communicate(timeout=300)
        assert process.returncode == status, stderr
        return subprocess.CompletedProcess(process.args, status, stdout, stderr)

    def close(self):
        for process in self._started:
            with process:
                process.kill()


@pytest.fixture
def deki():
    command = Deki()
    yield command
    command.close()


@pytest.fixture(scope="session")
def standard_tools(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tools")
    for name in ("awk", "cat", "cp", "echo", "false", "grep", "mv", "rm", "sh", "sleep", "test", "true"):
        (folder / name).symlink_to(shutil.which(name))
    return folder


@pytest.fixture
def bare_path(standard_tools, monkeypatch):
    """A PATH with only a few standard tools, for tests in which a name must not mean an installed program."""
    monkeypatch.setenv("PATH", str(standard_tools))


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture
def no_report(monkeypatch):
    """For tests of many run folders, in which drawing the reports would take most of the time."""
    monkeypatch.setattr("deki_dist.runtime.coordination.recorder.publish", lambda *_, **__: None)
    monkeypatch.setattr("deki_dist.report.page.prediction_page.draw_pictures", lambda _: {})
