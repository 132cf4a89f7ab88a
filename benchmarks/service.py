"""The runtime's speed: on real solves, on many sleeping workers, with stragglers, and over many steps.

python -m benchmarks.service [darcy] [sleeping] [stragglers] [dispatch] [memory]
"""

import itertools
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from deki_dist import Deki, Gaussian, Problem, solve
from deki_dist.runtime.ray.private_ray import private_ray
from deki_dist.runtime.scheduling import run_times
from deki_dist.store.records import Step
from deki_simulators.darcy import darcy_problem

WORKERS = 32


def sleeping_problem(seconds: float, slow_share: float = 0.0) -> Problem:
    """Each run sleeps, and by chance ten times as long. The chance is the host's, not the parameters'."""

    def forward(x: np.ndarray) -> np.ndarray:
        time.sleep(seconds * (10 if random.SystemRandom().random() < slow_share else 1))
        return x

    return Problem(forward, np.ones(100), 0.1, Gaussian(np.zeros(100), 1))


def steady_steps(
    problem: Problem, steps: int, warm_up: int, members: int = 15, **options: Any
) -> Sequence[Step]:
    """The steps after a warm-up, in which workers start. Every run is journalled, as in real use."""
    with tempfile.TemporaryDirectory() as out:
        method = Deki(ensemble_size=members, tolerance=0)
        return solve(problem, method, max_steps=warm_up + steps + 1, out=out, **options).history[warm_up:]


def seconds_a_step(steps: Sequence[Step]) -> float:
    return (steps[-1].wall_time - steps[0].wall_time) / (len(steps) - 1)


def darcy() -> None:
    for cells, steps in ((32, 50), (64, 15)):
        problem, ratios = darcy_problem(cells=cells), {"local": [], "ray": []}
        for _ in range(5):
            serial = seconds_a_step(steady_steps(problem, steps, 5))
            for backend, found in ratios.items():
                parallel = steady_steps(problem, steps, steps // 3, backend=backend, workers=2)
                found.append(serial / seconds_a_step(parallel))
        speeds = ", ".join(f"{backend} {statistics.median(found):.2f}" for backend, found in ratios.items())
        print(f"Darcy {cells} × {cells}, {1e3 * serial / 31:.1f} ms a run; two workers over serial: {speeds}")


def sleeping() -> None:
    step = seconds_a_step(steady_steps(sleeping_problem(1), 20, 10, backend="ray", workers=WORKERS))
    print(f"{WORKERS} Ray workers, 31 runs of 1 s a step: {1 / step:.1%} of the ideal speed")


def stragglers() -> None:
    problem, found = sleeping_problem(1, slow_share=0.05), {}
    for duplicates in (False, True):
        steps = steady_steps(problem, 30, 6, backend="ray", workers=WORKERS, duplicates=duplicates)
        found[duplicates] = seconds_a_step(steps)
    extra = (steps[-1].runs - steps[0].runs) / (31 * (len(steps) - 1)) - 1
    print(
        f"5% of runs ten times slower: {found[False]:.2f} s a step without duplicates, {found[True]:.2f} s with, "
        f"a gain of {found[False] / found[True]:.2f} for {extra:.1%} more runs"
    )


def dispatch() -> None:
    """Runs that take no time and travel singly, as slow runs do, so that only the runtime's cost is left."""
    chunk_size, run_times.RunTimes.chunk_size = run_times.RunTimes.chunk_size, lambda self: 1
    try:
        for backend in ("local", "ray"):
            print(f"{backend}: {1e3 * _seconds_a_dispatch(backend):.2f} ms a dispatch")
    finally:
        run_times.RunTimes.chunk_size = chunk_size
    with tempfile.TemporaryDirectory() as out:
        result = solve(sleeping_problem(0.25), "deki", ensemble_size=10, max_steps=2, out=out)
    commit = statistics.mean(
        (step.waiting_time - step.simulator_time) / step.queries for step in result.history
    )
    print(f"a slow run's own commit: {1e3 * commit:.2f} ms")


def _seconds_a_dispatch(backend: str) -> float:
    """With the coordinator in this process, where the chunk size is patched."""
    from deki_dist.processes.heartbeat import patience
    from deki_dist.runtime.coordination.coordinator import Coordinator
    from deki_dist.runtime.coordination.registration import registered
    from deki_dist.runtime.entry.arguments import new_calibration
    from deki_dist.runtime.pools.local_pool import LocalPool
    from deki_dist.runtime.pools.worker import OutputSpec
    from deki_dist.runtime.ray.ray_pool import RayPool
    from deki_dist.runtime.stop_request import StopRequest

    with tempfile.TemporaryDirectory() as out:
        settings = {"method": Deki(ensemble_size=50, tolerance=0), "max_steps": 80, "out": out}
        calibration = registered(new_calibration(sleeping_problem(0), settings), 8)
        arguments = (calibration.simulator, OutputSpec.of(calibration.problem), 8)
        pool = RayPool(*arguments, patience()) if backend == "ray" else LocalPool(*arguments)
        steps = Coordinator(calibration, pool, StopRequest(), lambda status: None).run().history[50:]
    return statistics.median(step.waiting_time / step.queries for step in steps)


def memory() -> None:
    process, sizes = psutil.Process(), []

    def forward(x: np.ndarray) -> np.ndarray:
        if next(calls) % 11_000 == 0:
            sizes.append(process.memory_info().rss / 1e6)
        return np.sin(x)

    calls = itertools.count(1)
    problem = Problem(forward, np.full(100, 0.5), 0.1, Gaussian(np.zeros(100), 1))
    with tempfile.TemporaryDirectory() as out:
        solve(problem, Deki(ensemble_size=5, tolerance=0), max_steps=10_000, out=Path(out))
    print(
        "The coordinator's memory after each 1,000 of 10,000 steps, MB:", *(f"{size:.1f}" for size in sizes)
    )


def main() -> None:
    # Each gets a Ray of just the size that it needs, since idle workers take time from two cores.
    parts = {"darcy": (darcy, 2), "sleeping": (sleeping, WORKERS), "stragglers": (stragglers, WORKERS)}
    parts |= {"dispatch": (dispatch, 8), "memory": (memory, 1)}
    for name in sys.argv[1:] or parts:
        measure, cores = parts[name]
        with private_ray(cores):
            measure()


if __name__ == "__main__":
    main()
