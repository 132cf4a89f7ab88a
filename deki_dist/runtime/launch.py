"""Carry out a plan on its backend."""

from deki_dist.errors import RunError
from deki_dist.runs.result import Result
from deki_dist.runtime.coordinator import Coordinator
from deki_dist.runtime.local_pool import LocalPool
from deki_dist.runtime.machine import local_workers
from deki_dist.runtime.plan import Plan, prepare
from deki_dist.runtime.pool import Pool
from deki_dist.runtime.progress import Watch, watching
from deki_dist.runtime.serial_pool import SerialPool
from deki_dist.runtime.stopping import Interrupted, Stop
from deki_dist.runtime.worker import OutputSpec


class NoEstimate(RunError):
    """`deki stop` came before the first step's end."""


def launch(plan: Plan, *, progress: bool) -> Result:
    stop = Stop()
    with watching(show=progress) as watch:
        if plan.options.backend == "ray":
            from deki_dist.runtime.ray.driver import run_attached

            result = run_attached(plan, stop, watch)
        else:
            result = _run_here(plan, stop, watch)
    if stop.signal_number is not None:
        raise Interrupted(stop.signal_number, result)
    if result is None:
        raise NoEstimate("The run was stopped before its first estimate.")
    return result


def _run_here(plan: Plan, stop: Stop, watch: Watch) -> Result | None:
    simulator, spec, serial = plan.simulator, OutputSpec.of(plan.problem), plan.options.backend == "serial"
    workers = local_workers(simulator.resources, 1 if serial else plan.options.workers)
    pool: Pool
    if serial and SerialPool.suits(simulator):
        pool = SerialPool(simulator, spec, stop)
    else:
        pool = LocalPool(simulator, spec, workers)
    with stop.on_signals():
        # A serial run plans for the workers it was given, so that it can retrace a parallel one.
        return Coordinator(prepare(plan, plan.options.workers or workers), pool, stop, watch).run()
