"""The rounds that a fit and its draws take on many workers, and how good the draws are, beside ES-MDA.

    python -m benchmarks.peers.rounds

A round is one wave of at most as many runs as there are workers.
"""

import argparse
import math

import numpy as np

from benchmarks.markdown import table
from benchmarks.peers.problems import PROBLEMS, forward_of
from benchmarks.peers.solvers import Meter, smoothed
from deki_dist import Problem, solve
from deki_dist.arrays import Array

WORKERS, DRAWS = 200, 100
#: Each problem's seeds. The method's own arithmetic takes over a minute on wells.
SEEDS = {"wells": 3, "lorenz-96": 9, "darcy-1": 9}
#: ES-MDA's assimilations. One more round runs its last ensemble.
ASSIMILATIONS = (4, 8)

Figures = tuple[float, ...]


def quality(problem: Problem, parameters: Array, outputs: Array) -> Figures:
    """The draws' median χ², their sd, and the share of the parameters whose 90% interval holds the truth."""
    lower, upper = np.quantile(parameters, [0.05, 0.95], axis=0, method="weibull")
    return (
        float(np.median(np.sum(problem.residuals(outputs) ** 2, axis=1))),
        float(np.sqrt(parameters.var(axis=0, ddof=1).mean())),
        float(np.mean((lower <= problem.truth) & (problem.truth <= upper))),
    )


def ours(problem: Problem, seed: int) -> Figures:
    result = solve(problem, workers=WORKERS, draws=DRAWS, seed=seed, backend="serial")
    rounds = sum(math.ceil(step.queries / WORKERS) for step in result.history)
    print(f"seed {seed}: {rounds} rounds, {result.stop_reason} at {result.loss:.2f}", *result.warnings)
    return rounds, result.runs, *quality(problem, result.draws.parameters, result.draws.outputs)


def es_mda(problem: Problem, seed: int, assimilations: int) -> Figures:
    parameters = problem.prior.to_user(smoothed(WORKERS, Meter(problem), seed, assimilations).T)
    outputs = np.array(list(map(forward_of(problem), parameters)))
    return assimilations + 1, WORKERS * (assimilations + 1), *quality(problem, parameters, outputs)


def row(name: str, solver: str, figures: list[Figures]) -> list[str]:
    rounds, runs, misfit, sd, held = np.transpose(figures)
    spread = f" ({rounds.min():.0f} to {rounds.max():.0f})" if np.ptp(rounds) else ""
    means = [f"{runs.mean():,.0f}", f"{misfit.mean():.1f}", f"{sd.mean():.3f}", f"{held.mean():.0%}"]
    return [name, solver, f"{np.median(rounds):g}{spread}", *means]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers.rounds", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(SEEDS), help="these problems")
    parser.add_argument("--seeds", type=int, help="default: 3 for wells, and 9 for the others")
    options, rows = parser.parse_args(), []
    for name in options.only:
        print(name)
        cases = [(PROBLEMS[name](seed), seed) for seed in range(options.seeds or SEEDS.get(name, 9))]
        rows.append(row(name, "deki-dist", [ours(*case) for case in cases]))
        rows += [row(name, "ES-MDA", [es_mda(*case, count) for case in cases]) for count in ASSIMILATIONS]
    print(
        table(["Problem", "Solver", "Rounds", "Runs", "Median χ²", "Spread", "Truth in 90% interval"], rows)
    )


if __name__ == "__main__":
    main()
