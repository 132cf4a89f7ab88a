"""Connecting to Ray: joining a cluster that exists, and what its nodes have room for."""

import contextlib
import logging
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
from deki_dist.runtime.ray.private_interfaces import init_on_loopback


@contextlib.contextmanager
def joined_ray(address: str | None) -> Iterator[None]:
    """The Ray that this process is already connected to, or else the cluster at `address`."""
    if ray.is_initialized():
        yield
        return
    if address != "auto":
        _check_reachable(str(address))
    try:
        connect(loopback_only=_listens_on_loopback_only(str(address)), address=address)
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


def connect(*, loopback_only: bool, **arguments: Any) -> None:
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
