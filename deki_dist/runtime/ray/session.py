"""Connecting to Ray: a cluster that exists, or a private one that makes no outside connection."""

import contextlib
import json
import logging
import os
import signal
import socket
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import psutil
import ray

from deki_dist.errors import InputError, RunError
from deki_dist.problem.simulator import Resources
from deki_dist.runtime.pools import machine
from deki_dist.runtime.ray.private_interfaces import init_on_loopback

_USER_ENVIRONMENT = "DEKI_USER_ENVIRONMENT"
# A Ray head asks cloud metadata addresses for the provider's name even with usage statistics off. A proxy at a
# closed loopback port stops that. The last variable turns clusters off, which keeps Ray on loopback.
_OFFLINE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "http_proxy": "http://127.0.0.1:9",
    "no_proxy": "127.0.0.1,localhost",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}


@contextlib.contextmanager
def private_ray(cores: int) -> Iterator[None]:
    """A Ray of this process's own, on loopback, with token authentication."""
    theirs = {name: os.environ.get(name) for name in _OFFLINE}
    with contextlib.ExitStack() as stack:
        stack.callback(ray.shutdown)
        try:
            _set_environment(_OFFLINE | {_USER_ENVIRONMENT: json.dumps(theirs)})
            _init(
                loopback_only=True,
                address="local",
                num_cpus=cores,
                num_gpus=len(machine.gpus()),
                include_dashboard=False,
            )
        finally:
            _set_environment(theirs | {_USER_ENVIRONMENT: None})
        yield


def restore_user_environment() -> None:
    """In a private Ray's worker, give the simulator back the user's own proxy settings."""
    _set_environment(json.loads(os.environ.pop(_USER_ENVIRONMENT, "{}")))


def _set_environment(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextlib.contextmanager
def joined_ray(address: str | None) -> Iterator[None]:
    """The Ray that this process is already connected to, or else the cluster at `address`."""
    if ray.is_initialized():
        yield
        return
    if address != "auto":
        _check_reachable(str(address))
    try:
        _init(loopback_only=_listens_on_loopback_only(str(address)), address=address)
    except (ConnectionError, ValueError, RuntimeError) as error:
        ray.shutdown()
        raise RunError(
            f"Cannot join the Ray cluster at {address}: {error}\nRun this on one of its nodes, with its token in "
            "~/.ray/auth_token or RAY_AUTH_TOKEN."
        ) from error
    try:
        yield
    finally:
        ray.shutdown()


def _check_reachable(address: str) -> None:
    """Ray itself would keep trying for minutes."""
    host, _, port = address.rpartition(":")
    if not (host and port.isdigit() and int(port) < 65536):
        raise InputError(f"address must be host:port, as 10.0.0.1:6379, or 'auto', but got {address!r}.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise InputError(
            f"No Ray head answers at {address}: {error}. Check the address, or choose another --backend."
        ) from error


def _listens_on_loopback_only(address: str) -> bool:
    host, _, port = address.rpartition(":")
    if host not in ("127.0.0.1", "localhost"):
        return False
    with contextlib.suppress(psutil.AccessDenied):
        listeners = [
            each.laddr for each in psutil.net_connections("tcp") if each.status == psutil.CONN_LISTEN
        ]
        return all(local[0].endswith("127.0.0.1") for local in listeners if local and local[1] == int(port))
    return False


def _init(*, loopback_only: bool, **arguments: Any) -> None:
    handler = signal.getsignal(signal.SIGTERM)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Ray's notes on its own future, and files that it leaves open
        (init_on_loopback if loopback_only else ray.init)(logging_level=logging.ERROR, **arguments)
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)  # Ray installs one that exits at once


def live_nodes() -> dict[str, dict[str, float]]:
    """Each live node's resources, by node id."""
    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


def capacity(nodes: Mapping[str, Mapping[str, float]], needs: Resources) -> int:
    """How many workers would fit on these nodes if they were empty."""
    asked = {"CPU": needs.total_cores, "GPU": needs.gpus, "memory": needs.memory}
    return sum(
        min(int(has.get(name, 0) // amount) for name, amount in asked.items() if amount)
        for has in nodes.values()
    )
