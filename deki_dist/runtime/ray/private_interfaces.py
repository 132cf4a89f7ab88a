"""Every use of an interface that Ray does not promise to keep. Check these before raising Ray's upper limit."""

from pathlib import Path
from typing import Any

import ray
from ray._private import ray_constants, state


def init_on_loopback(**arguments: Any) -> None:
    """Call `ray.init` so that this process, and any Ray that it starts, listens on loopback only.

    Unless clusters are switched off, Ray swaps 127.0.0.1 for the machine's outer address and listens everywhere. It
    read that switch when it was imported, so setting the environment variable now would be too late.
    """
    if arguments.get("address") == "local":
        arguments["_node_ip_address"] = "127.0.0.1"
    clusters, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
    try:
        ray.init(**arguments)
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = clusters


def forget_token() -> None:
    """Make this process look for its token afresh. Ray keeps the first one that it finds."""
    compiled: Any = ray._raylet
    compiled.AuthenticationTokenLoader.instance().reset_cache()


def draining_nodes() -> set[str]:
    """The nodes that have been told to go, as on notice of pre-emption. `ray.nodes` lists them as alive."""
    return set(state.state.get_draining_nodes())


def session_folder() -> Path:
    """The folder in which Ray keeps this node's files."""
    node: Any = ray._private.worker.global_worker.node
    return Path(node.get_session_dir_path())
