"""A worker as a Ray actor."""

import contextlib
import os
import pickle
import signal
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from deki_dist.problem.simulator import Resources
from deki_dist.runtime.lifeline import Lifeline
from deki_dist.runtime.ray import model_files
from deki_dist.runtime.ray.session import restore_user_environment
from deki_dist.runtime.shipping import Parcel
from deki_dist.runtime.worker import Worker, describe


@dataclass(frozen=True)
class Kit:
    """What a worker is built from: (simulator, output spec), and how to tell whether it sees their files."""

    parcel: Parcel
    needs: Resources
    home_node: str
    stamp: str | None


@dataclass(frozen=True)
class Built:
    """The answer to `build`."""

    node: str
    host: str
    error: str | None = None
    needs_files: bool = False


class WorkerActor:
    def __init__(self) -> None:
        restore_user_environment()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})  # a private Ray blocks it in its children
        with contextlib.suppress(PermissionError):
            os.setpgid(0, 0)
        self._lifeline = Lifeline(os.getpid())  # takes the simulator's own subprocesses down with the worker

    def build(self, kit: Kit, archive: tuple[str, Any] | None) -> Built:
        """`archive` is a digest and a reference to the packed model, which only one worker a node fetches."""
        node, host = ray.get_runtime_context().get_node_id(), ray.util.get_node_ip_address()
        os.environ.update(kit.needs.thread_variables())
        try:
            simulator, spec = kit.parcel.open()
            if archive is not None:
                target = _model_cache() / f"{node[:8]}-{archive[0]}"
                simulator.folder = model_files.unpack_once(target, lambda: ray.get(archive[1]))
            elif node != kit.home_node and not model_files.is_shared(simulator, kit.stamp):
                return Built(node, host, needs_files=True)
            self._worker = Worker(simulator, spec)
        except (Exception, SystemExit) as error:
            return Built(node, host, error=describe(error))
        threadpool_limits(kit.needs.cores)
        return Built(node, host)

    def run(self, chunk: bytes) -> bytes:
        """From pickled parameters to pickled outcomes: Ray passes bytes much faster than other objects."""
        return pickle.dumps([outcome for outcome, _ in self._worker.run_chunk(pickle.loads(chunk))])

    def close(self) -> None:
        self._worker.close()


def _model_cache() -> Path:
    """Under this node's session folder, so that shipped models go when Ray's own files do."""
    node: Any = ray._private.worker.global_worker.node
    return Path(node.get_session_dir_path(), "deki-models")
