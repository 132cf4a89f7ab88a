"""Measurements of the default method that need no race: rough outputs, equal budgets and error bars."""

from collections.abc import Callable

import numpy as np

from benchmarks.peers.problems import PROBLEMS, Forward, error_of, forward_of
from benchmarks.peers.solvers import Meter, es_mda
from deki_dist import AskTell, Problem, Result
from deki_dist.arrays import Array

BUDGETS = (100, 400, 1600)


def calibrate(problem: Problem, forward: Forward, seed: int, max_runs: int | None = None) -> Result:
    search = AskTell(problem, seed=seed, max_runs=max_runs)
    while not search.done:
        search.tell([forward(parameters) for parameters in search.ask()])
    return search.result()


def rough_outputs(kind: str, seed: int) -> float:
    """The exact loss at the estimate after at most 4 d_u runs of Darcy setup 1, "rounded" or "noisy"."""
    problem, rng = PROBLEMS["darcy-1"](seed), np.random.default_rng([seed, 0x0153])
    exact = forward_of(problem)
    spoil: dict[str, Callable[[Array], Array]] = {
        "rounded": lambda outputs: np.array([float(f"{value:.4e}") for value in outputs]),
        "noisy": lambda outputs: outputs + 0.3 * problem.noise_sd * rng.standard_normal(outputs.size),
    }
    estimate = calibrate(problem, lambda p: spoil[kind](exact(p)), seed, 4 * problem.prior.size).parameters
    return float(np.sum(problem.residuals(exact(estimate)) ** 2) + estimate @ estimate) / 2


def darcy_budget(budget: int, seed: int) -> dict[str, float]:
    """Field errors on Darcy setup 1, with the runs that we used and how often our 90% intervals held the truth.

    ES-MDA gets the better of two ways to spend the budget, judged by the truth.
    """
    problem = PROBLEMS["darcy-1"](seed)
    result = calibrate(problem, forward_of(problem), seed, budget)
    means = [es_mda(budget, Meter(problem, -np.inf, budget, np.inf), seed, count) for count in (2, 5)]
    covered = (result.uncertainty.lower <= problem.truth) & (problem.truth <= result.uncertainty.upper)
    return {
        "ours": error_of(problem, result.parameters),
        "ES-MDA": min(error_of(problem, mean) for mean in means),
        "runs": result.runs,
        "coverage": float(covered.mean()),
    }


def closed_form(seed: int) -> dict[str, float]:
    """The largest errors of the posterior's mean and sd on the dense linear problem, as shares of the exact sd."""
    problem = PROBLEMS["dense-linear"](seed)
    forward, size = forward_of(problem), problem.prior.size
    matrix = np.array([forward(unit) / problem.noise_sd for unit in np.eye(size)]).T
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(size))
    mean, sd = covariance @ matrix.T @ (problem.observations / problem.noise_sd), np.sqrt(np.diag(covariance))
    result = calibrate(problem, forward, seed)
    return {
        "mean": float(np.abs((result.parameters - mean) / sd).max()),
        "sd": float(np.abs(result.uncertainty.sd / sd - 1).max()),
    }
