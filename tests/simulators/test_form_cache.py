import os
import subprocess
import sys

import pytest

from tests.conftest import wait_until

pytestmark = pytest.mark.dolfinx


def test_a_kill_during_the_first_compilation_does_not_spoil_the_cache(tmp_path):
    command = [sys.executable, "-c", "from deki_simulators.darcy_solver import DarcySolver; DarcySolver(2)"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen(command, env=environment, start_new_session=True) as first:
        wait_until(lambda: list(tmp_path.rglob("*.c")))
        os.killpg(first.pid, 9)
    assert len(list(tmp_path.rglob("*.c.cached"))) < 2
    subprocess.run(command, env=environment, check=True)
    assert len(list(tmp_path.rglob("*.c.cached"))) == 2
