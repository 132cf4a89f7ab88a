"""How well the noise is estimated, and how often the verdict's warnings are wrong.

python -m benchmarks.noise [unknown_sd] [two_groups] [serial] [outlying] [warnings] [darcy] [speed] [--cases N]
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from deki_dist import Gaussian, Noise, Parameter, Problem, Result, solve
from deki_dist.arrays import Array
from deki_dist.problem.outcomes import LinearFit
from deki_dist.problem.priors.prior import Prior

Model = tuple[Callable[[Array], Array], Prior | list[Any]]
#: The errors of one data set, the arguments of `Problem` that estimate their noise, and those that state it.
Errors = tuple[Array, dict[str, Any], dict[str, Any]]

READINGS, SD = 120, 0.03


def decay(times: Array) -> Model:
    return lambda x: x[0] * np.exp(-x[1] * times) + x[2], Gaussian([2, 0.8, 0], [0.5, 0.2, 0.5])


def pulse(times: Array) -> Model:
    """A tracer's breakthrough, with positive and bounded parameters."""
    prior = [
        *(
            Parameter(name, mean, mean / 3, log=True)
            for name, mean in (("mass", 2), ("arrival", 1.5), ("width", 0.6))
        ),
        Parameter("background", lower=0, upper=1),
    ]
    return lambda x: x[0] * np.exp(-(np.log((times + 0.1) / x[1]) ** 2) / (2 * x[2] ** 2)) + x[3], prior


def waves(times: Array, modes: int = 20) -> Model:
    """A positive curve with many modes."""
    basis = np.cos(np.outer(times, np.arange(modes)) * np.pi / 4) / (2 + np.arange(modes))
    return lambda x: np.exp(basis @ x), Gaussian(np.zeros(modes), 1)


def unknown_sd(random: np.random.Generator, times: Array) -> Errors:
    sd = SD * 10 ** random.uniform(-1, 0.5)
    return sd * random.standard_normal(times.size), {"noise": Noise("estimate")}, {"noise": sd}


def two_groups(random: np.random.Generator, times: Array) -> Errors:
    fine = np.arange(times.size) % 2 == 0
    sd, groups = np.where(fine, SD / 10, 10 * SD), {"groups": np.where(fine, "fine", "coarse")}
    return sd * random.standard_normal(times.size), {"noise": Noise("estimate")} | groups, {"noise": sd}


def serial(random: np.random.Generator, times: Array) -> Errors:
    covariance = SD**2 * np.exp(-np.abs(np.subtract.outer(times, times)) / 0.15)
    errors = np.linalg.cholesky(covariance) @ random.standard_normal(times.size)
    return errors, {"noise": Noise("estimate", correlation_time="estimate")}, {"covariance": covariance}


def outlying(random: np.random.Generator, times: Array) -> Errors:
    """One reading in twenty has an sd between 5 and 100 times the others'. The true noise says which."""
    sd = SD * np.where(
        random.permutation(times.size) < times.size / 20, 5 * 20 ** random.random(times.size), 1
    )
    return sd * random.standard_normal(times.size), {"noise": Noise("estimate", outliers=True)}, {"noise": sd}


def synthetic(model: Callable[[Array], Model], seed: int, readings: int = READINGS) -> tuple[Any, ...]:
    """A truth from the prior, with its exact data at irregular times that have a gap."""
    random = np.random.default_rng([seed, 14])
    times = np.sort(random.uniform(0, 3.6, readings))
    times += 0.4 * (times > 2.5)
    forward, prior = model(times)
    prior = Problem(None, [0], 1, prior).prior
    truth = prior.to_user(random.standard_normal(prior.size))
    return random, forward, prior, truth, pd.Series(forward(truth), times)


def held(result: Result, truth: Array) -> float:
    assert result.uncertainty is not None
    return float(np.mean((result.uncertainty.lower < truth) & (truth < result.uncertainty.upper)))


def coverage(errors_of: Callable[[np.random.Generator, Array], Errors], cases: int) -> None:
    """How often 90% intervals hold the truth, and the runs taken, with the noise estimated and with it stated."""
    for model in (decay, pulse, waves):
        rows = []
        for seed in range(cases):
            random, forward, prior, truth, exact = synthetic(model, seed)
            errors, *ways = errors_of(random, exact.index.to_numpy())
            found, told = (solve(Problem(forward, exact + errors, prior=prior, **way)) for way in ways)
            rows.append(
                [
                    held(found, truth),
                    held(told, truth),
                    found.runs,
                    told.runs,
                    found.stop_reason != "converged",
                ]
            )
        mean = np.mean(rows, axis=0)
        print(
            f"{errors_of.__name__}, {model.__name__}: held {mean[0]:.1%} (told: {mean[1]:.1%}), "
            f"{mean[2]:.1f} runs, or {mean[2] / mean[3]:.2f} times as many; {mean[4] * cases:.0f} did not converge",
            flush=True,
        )


def clean_problems(seed: int) -> Iterator[tuple[str, Problem]]:
    for model, readings in ((decay, 12), (pulse, READINGS), (waves, 15), (waves, READINGS)):
        random, forward, prior, _, exact = synthetic(model, seed, readings)
        observed = exact + SD * random.standard_normal(readings)
        groups, name = [f"g{row % 3}" for row in range(readings)], f"{model.__name__}, {readings} readings"
        yield name, Problem(forward, observed, SD, prior, groups=groups)
        if model is pulse:
            noise = Noise("estimate", correlation_time="estimate", outliers=True)
            yield f"{name}, all estimated", Problem(forward, observed, noise, prior, groups=groups)


def warnings(cases: int) -> None:
    warned: dict[str, Counter[str]] = {}
    for seed in range(cases):
        for name, problem in clean_problems(seed):
            found = solve(problem).warnings
            warned.setdefault(name, Counter()).update(["any"] * bool(found) + [text[:28] for text in found])
    for name, counts in warned.items():
        print(f"{name}: {counts.pop('any', 0)} of {cases} have a warning", dict(counts))


def darcy(cases: int) -> None:
    from deki_simulators.darcy import NOISE, SETUPS, darcy_problem, field_error

    print(
        "Field error and runs: clean data; 3 of 64 sensors off by 30 sd; the same with outliers; with sd estimated"
    )
    rows = []
    for seed in range(max(cases // 20, 1)):
        clean, random = darcy_problem(1, seed=seed), np.random.default_rng(seed)
        wrong = clean.observations + 30 * NOISE * (random.permutation(64) < 3) * random.choice([-1, 1], 64)
        noises = (NOISE, Noise(NOISE, outliers=True), Noise("estimate", outliers=True))
        results = [
            solve(clean),
            *(solve(Problem(clean.simulator, wrong, noise, clean.prior)) for noise in noises),
        ]
        rows.append([field_error(SETUPS[1], result.parameters, clean.truth) for result in results])
        named = any("contradict" in text for text in results[1].warnings)
        discounted = [result.scoring["discounted"].size for result in results[2:]]
        print(
            np.round(rows[-1], 3), [result.runs for result in results], f"{named=} {discounted=}", flush=True
        )
    print(
        "Mean field error over that of clean data:",
        np.round(np.mean(rows, axis=0) / np.mean(rows, axis=0)[0], 3),
    )


def speed(cases: int) -> None:
    for size in (10**4, 10**5):
        random, point = np.random.default_rng(0), np.zeros(20)
        gain = random.standard_normal((20, size))
        errors = lfilter([0.6], [1, -0.8], random.standard_normal(size)) + 20 * (random.random(size) < 0.05)
        noise = Noise("estimate", correlation_time="estimate", outliers=True)
        scoring = Problem(
            None, errors, noise, Gaussian(point, 1), groups=np.arange(size) * 10 // size
        ).scoring
        residuals = scoring.residuals(outputs := np.zeros(size))
        response = scoring.residuals(gain) - residuals
        fit = LinearFit(point=point, outputs=outputs, residuals=residuals, response=response, position=point)
        started = time.process_time()
        scoring.revised(fit, at_rest=True)
        print(
            f"{size:,} readings in 10 groups, 20 parameters: {time.process_time() - started:.2f} s for all of the noise"
        )


if __name__ == "__main__":
    studies: dict[str, Callable[[int], None]] = {
        **{kind.__name__: partial(coverage, kind) for kind in (unknown_sd, two_groups, serial, outlying)},
        **{study.__name__: study for study in (warnings, darcy, speed)},
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="|".join(studies))
    parser.add_argument("--cases", type=int, default=100)
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"there is no study {min(unknown)!r}")
    for name in arguments.studies or studies:
        studies[name](arguments.cases)
