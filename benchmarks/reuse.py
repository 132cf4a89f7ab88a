"""The second calibration: reusing the runs of a first one, and looking for other minima with several starts."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean, median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.markdown import table
from benchmarks.parts import run_parts
from benchmarks.peers.problems import PROBLEMS, forward_of
from benchmarks.peers.race import NEAR
from benchmarks.peers.rough import Synthetic
from benchmarks.peers.solvers import Enough, Meter, cma_es, least_near
from benchmarks.peers.store import Store
from deki_dist import Gaussian, Problem, Result, solve
from deki_dist.arrays import Array

REUSED = (
    "transport",
    "darcy-1",
    "darcy-rough",
    "lorenz-96",
    "dense-linear",
    "robertson",
    "enzymes",
    "meyer",
    "kowalik",
    "richards",
    "osborne",
    "thurber",
    "eckerle",
)
CHANGES = ("other weights", "corrected data", "twice the sensors", "a wider prior")


def earlier_problem(problem: Problem, change: str) -> Problem:
    """The problem as it was before the change."""
    place, prior = np.arange(problem.observations.size), problem.prior
    observed, sd, fitted = problem.observations, problem.noise_sd, None
    if change == "other weights":
        sd = sd * np.where(place < place.size / 2, 3, 1)
    elif change == "corrected data":
        observed = observed + 10 * sd * (place % 10 == 3)
    elif change == "twice the sensors":
        fitted = place % 2 == 0
    elif prior.covariance is None:
        prior = Gaussian(prior.mean, prior.sd / 2, names=prior.names)
    else:
        prior = Gaussian(prior.mean, covariance=prior.covariance / 4, names=prior.names)
    return Problem(problem.simulator, observed, sd, prior, fitted=fitted)


def reused(name: str, seed: int) -> dict[str, list[float]]:
    """For a fresh start and after each change: the runs to within 0.5 of the least loss, and until the stop."""
    given = PROBLEMS[name](seed)
    problem = Problem(forward_of(given), given.observations, given.noise_sd, given.prior)
    results: dict[str, Result] = {"fresh": solve(problem, seed=seed)}
    for change in CHANGES:
        with TemporaryDirectory() as scratch:
            solve(earlier_problem(problem, change), seed=seed, out=scratch)
            results[change] = solve(problem, seed=seed + 1, reuse=scratch)
    goal = min(result.loss for result in results.values()) + NEAR
    return {
        key: [next((step.runs for step in result.history if step.loss <= goal), math.inf), result.runs]
        for key, result in results.items()
    }


def reuse(store: Store, seeds: int = 1) -> str:
    found = {
        (name, seed): store.get(("reuse", name, seed), partial(reused, name, seed))
        for name in REUSED
        for seed in range(seeds)
    }
    rows = []
    for change in CHANGES:
        ratios = {key: np.divide(each[change], each["fresh"]) for key, each in found.items()}
        worst = max(ratios, key=lambda key: ratios[key].max())
        means = (f"{geometric_mean(each[column] for each in ratios.values()):.2f}" for column in (0, 1))
        rows.append([change, *means, f"{ratios[worst].max():.2f} ({worst[0]})"])
    return table(["After", "Runs to within 0.5, over a fresh start's", "Runs until the stop", "Worst"], rows)


_TIMES = np.linspace(0, 10, 60)


def _oscillator(x: Array) -> Array:
    return x[0] * np.exp(-0.15 * _TIMES) * np.sin(x[1] * _TIMES + x[2])


def _peaks(x: Array) -> Array:
    return x[0] * np.exp(-((_TIMES - x[1]) ** 2) / 2) + x[2] * np.exp(-((_TIMES - x[3]) ** 2) / 0.8)


def _echoes(x: Array) -> Array:
    """Arrivals of a ringing pulse at three receivers, from a source at (x₀, x₁) that went off at x₂."""
    delays = x[2] + np.hypot(x[0] - np.array([-3, 3, 0]), x[1] - np.array([-2, -2, 3]))
    lags = _TIMES[::2] - delays[:, None]
    return x[3] * (np.exp(-(lags**2) / 6) * np.cos(4 * lags)).ravel()


MULTIMODAL: dict[str, Callable[[int], Problem]] = {
    "oscillator": partial(Synthetic, _oscillator, Gaussian([1, 6, 0], [0.2, 1.8, 1]), 0.05),
    "two peaks": partial(Synthetic, _peaks, Gaussian([1, 5, 1, 5], [0.2, 2, 0.2, 2]), 0.05),
    "echoes": partial(Synthetic, _echoes, Gaussian([0, 0, 1.5, 1], [0.7, 0.7, 0.5, 0.2]), 0.05),
}


def started(name: str, seed: int) -> dict[str, Any]:
    """The final loss and the runs of one start, of eight side by side, of eight separate ones, and of CMA-ES."""
    problem, rng = MULTIMODAL[name](seed), np.random.default_rng([seed, 0x57A])
    one, together = solve(problem, seed=seed), solve(problem, seed=seed, starts=8)
    separate = [
        one,
        *(
            solve(problem, seed=seed, start=at)
            for at in problem.prior.to_user(rng.standard_normal((7, problem.prior.size)))
        ),
    ]
    meter = Meter(problem, budget=5000)
    with contextlib.suppress(Enough):
        cma_es(meter, seed)
    return {
        "truth": [least_near(problem, problem.true_point), 0],
        "one start": [one.loss, one.runs],
        "starts=8": [together.loss, together.runs],
        "eight calibrations": [min(each.loss for each in separate), sum(each.runs for each in separate)],
        "CMA-ES": [meter.progress[-1][2], meter.runs],
    }


def starts(store: Store, seeds: int = 15) -> str:
    ways, rows = ("one start", "starts=8", "eight calibrations", "CMA-ES"), []
    for name in MULTIMODAL:
        found = [store.get(("starts", name, seed), partial(started, name, seed)) for seed in range(seeds)]
        hits = {
            way: sum(each[way][0] <= min(loss for loss, _ in each.values()) + NEAR for each in found)
            for way in ways
        }
        rows.append(
            [name, *(f"{hits[way]} in {median(each[way][1] for each in found):.0f} runs" for way in ways)]
        )
    return table([f"Of {seeds} truths, found the best minimum", *ways], rows)


if __name__ == "__main__":
    run_parts("reuse", __doc__, {"reuse": reuse, "starts": starts})
