"""A worker as a Ray actor."""

import contextlib
import os
import pickle
import signal
from dataclasses import dataclass
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from deki_dist.problem.simulator import Resources
from deki_dist.processes.groups import GroupWatcher
from deki_dist.runtime.pools.shipping import Parcel
from deki_dist.runtime.pools.worker import Worker, describe
from deki_dist.runtime.ray import model_transfer
from deki_dist.runtime.ray.private_interfaces import session_folder
from deki_dist.runtime.ray.session import restore_user_environment


@dataclass(frozen=True)
class WorkerRecipe:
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
        self._watcher = GroupWatcher(
            os.getpid()
        )  # takes the simulator's own subprocesses down with the worker

    def build(self, recipe: WorkerRecipe, archive: tuple[str, Any] | None) -> Built:
        """`archive` is a digest and a reference to the packed model, which only one worker a node fetches."""
        node, host = ray.get_runtime_context().get_node_id(), ray.util.get_node_ip_address()
        os.environ.update(recipe.needs.thread_variables())
        try:
            simulator, spec = recipe.parcel.open()
            if archive is not None:
                # Under Ray's own files, so that the copy is removed with them.
                target = session_folder() / "deki-models" / f"{node[:8]}-{archive[0]}"
                simulator.folder = model_transfer.unpack_once(target, lambda: ray.get(archive[1]))
            elif node != recipe.home_node and not model_transfer.is_shared(simulator, recipe.stamp):
                return Built(node, host, needs_files=True)
            self._worker = Worker(simulator, spec)
        except (Exception, SystemExit) as error:
            return Built(node, host, error=describe(error))
        threadpool_limits(recipe.needs.cores)
        return Built(node, host)

    def run(self, chunk: bytes) -> bytes:
        """From pickled parameters to pickled outcomes: Ray passes bytes much faster than other objects."""
        return pickle.dumps([outcome for outcome, _ in self._worker.run_chunk(pickle.loads(chunk))])

    def close(self) -> None:
        self._worker.close()
