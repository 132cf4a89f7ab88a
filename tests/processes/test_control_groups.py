import math

import pytest

from deki_dist import InputError, Resources
from deki_dist.processes.control_groups import ControlGroups
from deki_dist.runtime.pools import machine
from tests.models.projects import write

pytestmark = pytest.mark.posix

# The files as the kernel writes them: a Slurm job's step under version 2, and a container under version 1.
VERSION_2 = {
    "proc/cgroup": "0::/job/step\n",
    "proc/mountinfo": "30 23 0:26 / ROOT/fs rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n",
    "fs/job/cpu.max": "150000 100000\n",
    "fs/job/memory.max": "2000000000\n",
    "fs/job/cgroup.freeze": "1\n",
    "fs/job/step/cpu.max": "max 100000\n",
    "fs/job/step/memory.max": "max\n",
    "fs/job/step/cgroup.freeze": "0\n",
}
VERSION_1 = {
    "proc/cgroup": "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n1:freezer:/docker/a\n",
    "proc/mountinfo": "".join(
        f"31 25 0:27 /docker/a ROOT/{name} ro - cgroup cgroup rw,{name}\n"
        for name in ("cpu,cpuacct", "memory", "freezer")
    ),
    "cpu,cpuacct/cpu.cfs_quota_us": "150000\n",
    "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    "memory/memory.limit_in_bytes": "2000000000\n",
    "freezer/freezer.state": "FROZEN\n",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_the_tightest_limit_decides_the_worker_count(tmp_path, monkeypatch, files):
    write(tmp_path, {name: text.replace("ROOT", str(tmp_path)) for name, text in files.items()})
    groups = ControlGroups(tmp_path / "proc")
    assert (groups.cores(), groups.memory(), groups.frozen()) == (1.5, 2e9, True)
    monkeypatch.setattr(machine, "ControlGroups", lambda: groups)
    assert machine.local_workers(Resources(), None) == 1
    with pytest.raises(InputError, match="has 2 to give"):
        machine.local_workers(Resources(memory=3e9), None)


def test_without_control_groups_nothing_is_limited(tmp_path):
    groups = ControlGroups(tmp_path)
    assert (groups.cores(), groups.memory(), groups.frozen()) == (math.inf, math.inf, False)
