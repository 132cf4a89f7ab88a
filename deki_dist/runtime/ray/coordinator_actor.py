"""The coordinator as a Ray actor.

The work starts in `__init__`, which is all that Ray calls when it restarts a dead actor. So a restart resumes
from the journal whether or not anyone is watching.
"""

import threading
import time
import warnings

import ray

from deki_dist.problem.simulator import Resources
from deki_dist.processes.environment import adopt_environment
from deki_dist.report.result import Result
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.coordinator import Coordinator
from deki_dist.runtime.coordination.restarts import count_restart
from deki_dist.runtime.pools.shipping import Parcel
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.runtime.ray.launch_file import LaunchFile
from deki_dist.runtime.ray.ray_pool import RayPool
from deki_dist.runtime.stop_request import StopRequest
from deki_dist.store.records import Status


class CoordinatorActor:
    def __init__(self, source: LaunchFile | Parcel, patience: float, detached: bool) -> None:
        """`source` holds the calibration, and `patience` is the launcher's for heartbeats."""
        adopt_environment(Resources())  # unpickling the simulator may start MPI
        self._source, self._patience = source, patience
        self._stop = StopRequest()
        self._status: Status | None = None
        self._outcome: Result | Exception | None = None
        self._ended = threading.Event()
        context = ray.get_runtime_context()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Ray warns of a deprecated call that it makes itself
            arguments = (context.was_current_actor_reconstructed, context.current_actor if detached else None)
        threading.Thread(target=self._run, args=arguments, daemon=True).start()

    def _open(self, restarted: bool) -> Calibration:
        if isinstance(self._source, Parcel):
            return self._source.open()
        parcel = self._source.load()
        if restarted:
            count_restart(self._source.folder)
            parcel = self._source.load()  # a resume may have had the folder meanwhile
        return parcel.open()

    def _run(self, restarted: bool, own_handle: "ray.actor.ActorHandle[CoordinatorActor] | None") -> None:
        try:
            calibration = self._open(restarted)
            spec = OutputSpec.of(calibration.problem)
            pool = RayPool(calibration.simulator, spec, calibration.options.workers, self._patience)
            self._outcome = Coordinator(calibration, pool, self._stop, self._note).run()
        except Exception as error:
            self._outcome = error
        self._ended.set()
        if own_handle is not None:  # detached, so nobody else will
            if isinstance(self._source, LaunchFile):
                self._source.remove()
            time.sleep(2)  # lets a launcher that is still there collect an early error
            ray.kill(own_handle)

    def _note(self, status: Status) -> None:
        self._status = status

    def poll(self, grace: float | None) -> tuple[Status | None, bool]:
        """The status, and whether the run has ended. Given `grace`, it is asked to stop."""
        if grace is not None:
            self._stop.request(grace)
        ended = self._ended.wait(0.25)
        return self._status, ended

    def outcome(self) -> Result | Exception | None:
        return self._outcome
