"""Start a calibration's coordinator on the chosen backend, and wait for its result."""

from deki_dist.errors import RunError
from deki_dist.report.result import Result
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.coordinator import Coordinator
from deki_dist.runtime.coordination.progress import Watch, watching
from deki_dist.runtime.coordination.registration import Claim, registered
from deki_dist.runtime.entry.sizes import within_memory
from deki_dist.runtime.pools.local_pool import LocalPool
from deki_dist.runtime.pools.machine import local_workers, within_open_files
from deki_dist.runtime.pools.pool import Pool
from deki_dist.runtime.pools.serial_pool import SerialPool
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.runtime.stop_request import Interrupted, StopRequest


class NoEstimate(RunError):
    """`deki stop` came before the first step's end."""


def launch(calibration: Calibration, *, progress: bool) -> Result:
    stop = StopRequest()
    with watching(show=progress) as watch, within_memory():
        if calibration.options.backend == "ray":
            from deki_dist.runtime.ray.driver import run_attached

            result = run_attached(calibration, stop, watch)
        else:
            result = _run_here(calibration, stop, watch)
    if stop.signal_number is not None:
        raise Interrupted(stop.signal_number, result)
    if result is None:
        raise NoEstimate("The calibration was stopped before its first estimate.")
    return result


def _run_here(calibration: Calibration, stop: StopRequest, watch: Watch) -> Result | None:
    simulator, spec, serial = (
        calibration.simulator,
        OutputSpec.of(calibration.problem),
        calibration.options.backend == "serial",
    )
    workers = local_workers(simulator.resources, 1 if serial else calibration.options.workers)
    pool: Pool
    if serial and SerialPool.suits(simulator):
        pool = SerialPool(simulator, spec, stop)
    else:
        workers = within_open_files(workers)
        pool = LocalPool(simulator, spec, workers)
    with stop.on_signals(), Claim() as claim:
        # A serial calibration plans for the workers it was given, so that it can retrace a parallel one.
        calibration = registered(calibration, calibration.options.workers or workers, claim)
        return Coordinator(calibration, pool, stop, claim.ended_by(watch)).run()
