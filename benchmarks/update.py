"""The coordinator's own cost as the problem grows: update time and peak memory."""

import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits

from deki_dist import Gaussian, Problem, solve


def measure(method: str, unknowns: int, observations: int, members: int) -> dict[str, float]:
    """Run a few steps in a fresh process, whose peak memory is then this run's alone."""
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(_measure, method, unknowns, observations, members).result()


def _peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(method: str, unknowns: int, observations: int, members: int) -> dict[str, float]:
    at_rest = _peak_bytes()
    stride = unknowns // observations
    problem = Problem(lambda x: x[::stride], np.ones(observations), 0.1, Gaussian(np.zeros(unknowns), 1))
    result = solve(problem, method, ensemble_size=members, max_steps=5)
    peak = _peak_bytes()

    random, products = np.random.default_rng(0), []
    ensemble, mixing = random.standard_normal((members, unknowns)), random.standard_normal((members, members))
    with threadpool_limits(1):  # as the coordinator runs
        for _ in range(5):
            started = time.perf_counter()
            ensemble @ ensemble.T, mixing @ ensemble
            products.append(time.perf_counter() - started)
    return {
        "update": statistics.median(step.update_time for step in result.history),
        "products": statistics.median(products),
        "peak": peak,
        "growth": peak - at_rest,
        "ensemble": ensemble.nbytes,
    }


def main() -> None:
    print("| d_u | update | over `T @ T.T` + `M @ T` | peak memory | over the ensemble's | above rest |")
    print("|---|---|---|---|---|---|")
    for unknowns in (10**5, 10**6):
        found = measure("deki", unknowns, 10**4, 20)
        print(
            f"| {unknowns:,} | {found['update']:.3f} s | {found['update'] / found['products']:.1f} "
            f"| {found['peak'] / 1e6:.0f} MB | {found['peak'] / found['ensemble']:.1f} "
            f"| {found['growth'] / 1e6:.0f} MB |"
        )


if __name__ == "__main__":
    main()
