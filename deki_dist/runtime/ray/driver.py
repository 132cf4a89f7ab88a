"""Starting the coordinator's actor, and following it from the user's process."""

import contextlib
import time
import uuid
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import ray
from ray.exceptions import ActorUnavailableError, OutOfMemoryError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from deki_dist.errors import RunError
from deki_dist.processes.heartbeat import patience
from deki_dist.report.result import Result
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.progress import Watch
from deki_dist.runtime.coordination.registration import Claim, registered
from deki_dist.runtime.pools.machine import local_workers, within_open_files
from deki_dist.runtime.pools.shipping import Parcel
from deki_dist.runtime.ray.coordinator_actor import CoordinatorActor
from deki_dist.runtime.ray.launch_file import LaunchFile
from deki_dist.runtime.ray.private_ray import grantable_memory, private_ray
from deki_dist.runtime.ray.ray_pool import NAMESPACE
from deki_dist.runtime.ray.session import capacity, joined_ray, live_nodes
from deki_dist.runtime.stop_request import StopRequest

#: The files that a private Ray's busiest process keeps open for each worker, and for all else, with a margin.
_RAYLET_FILES = 5, 80


def run_attached(calibration: Calibration, stop: StopRequest, watch: Watch) -> Result | None:
    with stop.on_signals(), Claim() as claim, _cluster(calibration, claim) as calibration:
        source = _source(calibration)
        actor = _start(source, detached=False)
        try:
            return _follow(actor, stop, claim.ended_by(watch), restartable=isinstance(source, LaunchFile))
        finally:
            # Without an address, the signal may have ended a private Ray too.
            if not stop.requested or calibration.options.address:
                ray.kill(actor)
            if isinstance(source, LaunchFile):
                source.remove()


def run_detached(calibration: Calibration) -> None:
    """Return as soon as the coordinator is at work."""
    with Claim() as claim, _cluster(calibration, claim) as calibration:
        actor = _start(_source(calibration), detached=True)
        _follow(actor, StopRequest(), lambda status: None, restartable=True, until_running=True)


@contextlib.contextmanager
def _cluster(calibration: Calibration, claim: Claim) -> Iterator[Calibration]:
    """Connect to Ray, and give the calibration as registered for that cluster's size."""
    needs, options = calibration.simulator.resources, calibration.options
    Parcel.of(calibration)  # refuse what cannot be pickled before anything is started
    patience()  # and a wrong setting
    if options.address is None and not ray.is_initialized():
        memory = grantable_memory()
        workers = within_open_files(local_workers(needs, options.workers, memory), *_RAYLET_FILES)
        calibration = registered(calibration, workers, claim)
        with private_ray(workers * needs.total_cores, memory):
            yield replace(calibration, options=replace(options, workers=workers))
    else:
        with joined_ray(options.address):
            yield registered(calibration, options.workers or max(capacity(live_nodes(), needs), 1), claim)


def _source(calibration: Calibration) -> LaunchFile | Parcel:
    parcel = Parcel.of(calibration)
    return parcel if calibration.folder is None else LaunchFile.save(calibration.folder, parcel)


def _start(source: LaunchFile | Parcel, *, detached: bool) -> Any:
    # On this node, which is the one sure to see the run folder. Without a folder there is nothing to restart from.
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    actor_class: Any = ray.remote(CoordinatorActor)
    return actor_class.options(
        name=f"coordinator-{uuid.uuid4().hex}",
        namespace=NAMESPACE,
        num_cpus=0,
        scheduling_strategy=here,
        max_restarts=-1 if isinstance(source, LaunchFile) else 0,  # `count_restart` sets the limit
        lifetime="detached" if detached else None,
    ).remote(source, patience(), detached)


def _follow(
    actor: Any, stop: StopRequest, watch: Watch, *, restartable: bool, until_running: bool = False
) -> Result | None:
    while True:
        try:
            call = actor.poll.remote(stop.grace_left if stop.requested else None)
            while not ray.wait([call], timeout=1)[0]:
                if stop.grace_left < -10:  # the signal reached Ray's processes too
                    return None
            status, ended = ray.get(call)
            if status is not None:
                watch(status)
            if ended:
                outcome = ray.get(actor.outcome.remote())
                break
            if until_running and status is not None:
                return None
        except RayError as error:
            restarting = isinstance(error, ActorUnavailableError) or (
                restartable and isinstance(error, OutOfMemoryError)
            )
            if stop.grace_left < 0 or (stop.requested and not restarting):
                return None
            if not restarting:
                raise RunError(
                    f"The coordinator's actor died and could not be restarted.\n{error}"
                ) from error
            time.sleep(0.25)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
