"""Hosts on one machine: each has its own network, mount and process namespaces, and no route out."""

import os
import subprocess
import sys
from pathlib import Path

import psutil

from tests.conftest import wait_until

UNSHARE = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
HOSTS_SCRIPT = Path(__file__).parents[2] / "deploy/hosts.sh"
# Stands in for ssh: finds the host's first process by its address, and enters its namespaces.
REMOTE = """#!/bin/sh
host=$(dirname "$0")/$1; shift
HOME=$host exec nsenter --target "$(cat "$host/pid")" --net --mount --pid "$@"
"""


def namespaces_allowed():
    return subprocess.run([*UNSHARE, "true"], capture_output=True).returncode == 0


class Network:
    """The first host holds the bridge that joins the others."""

    def __init__(self, root, ray_folder):
        self._root, self._ray_folder, self._holders = root, ray_folder, {}
        root.mkdir()
        self.remote = root / "remote"
        self.remote.write_text(REMOTE)
        self.remote.chmod(0o755)
        self.environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin",
            "REMOTE": str(self.remote),
            "RAY_TMPDIR": str(ray_folder),
            "DEKI_FROZEN_SECONDS": "8",
            "RAY_raylet_start_wait_time_s": "120",
            # The head's look for a cloud provider goes nowhere.
            "http_proxy": "http://127.0.0.1:9",
            "no_proxy": "127.0.0.1,localhost," + ",".join(f"10.77.0.{number}" for number in range(1, 9)),
        }

    def add_host(self, hidden=None):
        number = len(self._holders) + 1
        address = f"10.77.0.{number}"
        # A shell as first process, since that one must reap orphans.
        self._holders[address] = holder = subprocess.Popen([*UNSHARE, "sh", "-c", "sleep 900 & wait"])
        init = wait_until(psutil.Process(holder.pid).children)[0]
        wait_until(init.children)
        (self._root / address).mkdir()
        (self._root / address / "pid").write_text(str(init.pid))
        self.shell(address, f"ip link set lo up; mount -t tmpfs tmpfs {self._ray_folder}")
        if number == 1:
            self.shell(address, "ip link add eth0 type bridge")
        else:
            link = f"ip link add to{number} master eth0 up type veth peer name eth0 netns {init.pid}"
            head = (self._root / "10.77.0.1/pid").read_text()
            subprocess.run(
                ["nsenter", "--target", head, "--net", *link.split()], env=self.environment, check=True
            )
        self.shell(address, f"ip address add {address}/24 dev eth0; ip link set eth0 up")
        if hidden:
            self.shell(address, f"mount -t tmpfs tmpfs '{hidden}'")
        return address

    def shell(self, address, script):
        command = [self.remote, address, "sh", "-ec", script]
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def hosts_script(self, *arguments, **settings):
        subprocess.run([HOSTS_SCRIPT, *arguments], env=self.environment | settings, check=True, timeout=200)

    def kill(self, address):
        with self._holders[address] as holder:
            holder.kill()

    def cut_off(self, address):
        self.shell("10.77.0.1", f"ip link set to{address.rpartition('.')[2]} nomaster")

    def close(self):
        for address in self._holders:
            self.kill(address)
