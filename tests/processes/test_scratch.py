import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from deki_dist.processes.owners import is_gone
from deki_dist.processes.scratch import clear_abandoned
from deki_dist.processes.system import Supervisor
from tests.conftest import wait_until

pytestmark = pytest.mark.posix

# It notes its scratch folder, and has its command kill the guard and itself, as a batch system kills a whole job.
KILLED = """
import os
from deki_dist.processes.system import Supervisor
client = Supervisor()
(client.scratch / "large").touch()
print(client.scratch, flush=True)
client.run([["/bin/sh", "-c", f"kill -STOP $PPID; kill -KILL {os.getpid()} $PPID"]], client.scratch, {}, None, None)
"""


def test_a_later_start_clears_the_scratch_of_dead_workers_and_no_other(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    live = Supervisor()
    killed = subprocess.run([sys.executable, "-c", KILLED], capture_output=True, text=True)
    left = Path(killed.stdout.strip())
    *_, table, pid, _ = left.name.split("-")
    assert killed.returncode == -signal.SIGKILL and wait_until(lambda: is_gone(int(pid)))
    others = [tmp_path / left.name.replace(table, "0" * 12), tmp_path / "deki-scratch-older"]
    for other in others:
        other.mkdir()
    (link := tmp_path / f"{left.name}_link").symlink_to(others[0])

    with monkeypatch.context() as another_user:
        another_user.setattr(os, "geteuid", lambda: os.getuid() + 1)
        clear_abandoned()
    assert (left / "large").exists()
    Supervisor().close()
    assert set(tmp_path.iterdir()) == {live.scratch, link, *others}
    live.close()
