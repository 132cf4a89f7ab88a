import shutil
import subprocess
import sys
import time
from importlib.util import find_spec

import psutil
import pytest

from tests.systems import APART, WINDOWS

NOT_ON_WINDOWS = ("posix", "ray", "dolfinx", "linux_program")

if WINDOWS:  # Wine 8 aborts in this function, which `shutil` can do without
    vars(sys.modules["_winapi"]).pop("CopyFile2", None)


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if WINDOWS or not item.get_closest_marker("windows")]
    for item in items:
        if "ray_cluster" in item.fixturenames:
            # The tests on the shared Ray stay in one test process, since Ray is slow to start.
            item.add_marker(pytest.mark.xdist_group("ray"))
            # Ray leaves its log files and finished subprocesses to the garbage collector.
            item.add_marker(pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"))
            if not hasattr(item, "callspec") or item.callspec.params.get("backend", "ray") == "ray":
                item.add_marker(pytest.mark.ray)
        for mark in item.iter_markers() if WINDOWS else ():
            if mark.name in NOT_ON_WINDOWS or (mark.name == "package" and not find_spec(mark.args[0])):
                item.add_marker(pytest.mark.skip(reason=" ".join(["needs", mark.name, *mark.args])))
                break


@pytest.fixture(scope="session")
def ray_cluster():
    """A private Ray that `backend="ray"` in this process uses. Gives its address, for `--address`."""
    if WINDOWS:  # where only the cases for other backends are run
        yield None
        return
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
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        self._started.append(subprocess.Popen(command, **APART | pipes | keywords))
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
    for name in (
        "awk",
        "cat",
        "cp",
        "echo",
        "false",
        "grep",
        "mkdir",
        "mv",
        "rm",
        "sh",
        "sleep",
        "test",
        "true",
    ):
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
