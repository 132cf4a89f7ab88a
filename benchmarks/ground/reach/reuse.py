"""The runs that a calibration takes when it reuses a sample, over those that it takes by itself."""

import argparse
import logging
from collections.abc import Callable
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.markdown import table
from deki_dist import Gaussian, Problem, RandomField, sample, solve
from deki_dist.arrays import Array
from deki_dist.problem.priors.prior import Prior

Model = tuple[Prior, Callable[[Array], Array]]
_NOISE = 0.03
#: Losses that differ by less than this count as the same.
_NEAR = 0.1


def dense(
    bend: Callable[[Array], Array], unknowns: int, active: int
) -> Callable[[np.random.Generator], Model]:
    def model(rng: np.random.Generator) -> Model:
        matrix = rng.standard_normal((30, active)) / np.sqrt(active)
        return Gaussian(np.zeros(unknowns), 1), lambda x: bend(matrix @ x[:active])

    return model


def oscillator(_: np.random.Generator) -> Model:
    return Gaussian([1, 3], [0.3, 1]), lambda x: x[0] * np.sin(x[1] * np.linspace(0, 6, 30))


def averages(rng: np.random.Generator, side: int) -> tuple[Array, Array]:
    """The cells of a square, and the weights of 15 local means over them."""
    cells, centres = np.indices((side, side)).reshape(2, -1).T, rng.uniform(0, side, (15, 1, 2))
    weights = np.exp(-30 * np.sum((cells - centres) ** 2, axis=-1) / side**2)
    return cells, weights / weights.sum(axis=1, keepdims=True)


def field(side: int, kernel: str) -> Callable[[np.random.Generator], Model]:
    def model(rng: np.random.Generator) -> Model:
        weights = averages(rng, side)[1]
        prior = RandomField("k", 1, 1, shape=(side, side), length=side / 3, log=True, kernel=kernel)
        return prior, lambda k: np.log(weights @ k)

    return model


def correlated(rng: np.random.Generator) -> Model:
    cells, weights = averages(rng, 12)
    covariance = np.exp(-np.linalg.norm(cells - cells[:, None], axis=-1) / 4)
    return Gaussian(np.zeros(len(cells)), covariance=covariance), lambda x: np.log(weights @ np.exp(x))


MODELS = {
    "oscillator, 2": oscillator,
    "linear, 20": dense(np.positive, 20, 20),
    "saturating, 5": dense(np.tanh, 5, 5),
    "exponential, 20": dense(np.exp, 20, 20),
    "saturating, 8 of 300": dense(np.tanh, 300, 8),
    "correlated, 144": correlated,
    "rough field, 64": field(8, "exponential"),
    "smooth field, 400": field(20, "matern32"),
}


def generated(name: str, seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    prior, forward = MODELS[name](rng)
    clean = forward(prior.to_user(rng.standard_normal(prior.size)))
    return Problem(forward, clean + _NOISE * rng.standard_normal(clean.size), _NOISE, prior)


def compared(problem: Problem, draws: int) -> tuple[float, float]:
    """The ratio of the runs, and the rise of the loss."""
    with TemporaryDirectory() as folder:
        sample(problem, draws, out=folder)
        alone, reusing = solve(problem), solve(problem, reuse=folder)
    return reusing.runs / alone.runs, reusing.loss - alone.loss


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ground.reach.reuse", description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--draws", type=int, default=50)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = []
    for name in MODELS:
        found = [compared(generated(name, seed), options.draws) for seed in range(options.seeds)]
        ratios, rises = zip(*found, strict=True)
        lower, higher = (sum(sign * rise > _NEAR for rise in rises) for sign in (-1, 1))
        rows.append([name, f"{geometric_mean(ratios):.2f}", f"{max(ratios):.2f}", lower, higher])
    print(table(["problem, parameters", "ratio of runs", "worst", "lower loss", "higher loss"], rows))


if __name__ == "__main__":
    main()
