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
from deki_dist.processes.environment import adopt_environment
from deki_dist.processes.posix.groups import GroupWatcher
from deki_dist.runtime.pools.shipping import Parcel
from deki_dist.runtime.pools.worker import Worker, describe
from deki_dist.runtime.ray import model_transfer
from deki_dist.runtime.ray.node_watch import Place
from deki_dist.runtime.ray.private_interfaces import session_folder
from deki_dist.runtime.ray.private_ray import restore_user_environment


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

    place: Place
    error: str | None = None
    needs_files: bool = False


class WorkerActor:
    def __init__(self) -> None:
        self._worker: Worker | None = None
        restore_user_environment()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})  # a private Ray blocks it in its children
        with contextlib.suppress(PermissionError):
            os.setpgid(0, 0)
        # This takes the simulator's own subprocesses down with the worker.
        self._watcher = GroupWatcher(os.getpid())

    def locate(self) -> Place:
        return Place(ray.get_runtime_context().get_node_id(), ray.util.get_node_ip_address(), os.getpid())

    def build(self, recipe: WorkerRecipe, archive: tuple[str, Any] | None) -> Built:
        """`archive` is a digest and a reference to the packed model, which only one worker a node fetches."""
        place = self.locate()
        adopt_environment(recipe.needs)
        try:
            simulator, spec = recipe.parcel.open()
            if archive is not None:
                # Under Ray's own files, so that the copy is removed with them.
                target = session_folder() / "deki-models" / f"{place.node[:8]}-{archive[0]}"
                model_transfer.move(
                    simulator, model_transfer.unpack_once(target, lambda: ray.get(archive[1]))
                )
            elif place.node != recipe.home_node and not model_transfer.is_shared(simulator, recipe.stamp):
                return Built(place, needs_files=True)
            self._worker = Worker(simulator, spec)
        except (Exception, SystemExit) as error:
            return Built(place, error=describe(error))
        threadpool_limits(recipe.needs.cores)
        return Built(place)

    def run(self, chunk: bytes) -> bytes | None:
        """From pickled parameters to pickled outcomes: Ray passes bytes much faster than other objects."""
        if self._worker is None:  # it died while idle, and Ray has restarted it
            return None
        return pickle.dumps([outcome for outcome, _ in self._worker.run_chunk(pickle.loads(chunk))])

    def close(self) -> None:
        if self._worker is not None:
            self._worker.close()
