"""Seeded problems whose exact slopes, shares and worth are known without the product.

Each output is `bend`(row · z), where z are the parameters' normal scores. The outputs are the data, then the
candidates, and last the forecasts.
"""

from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np

from deki_dist import Gaussian, Parameter, Parameters, Problem, RandomField
from deki_dist.arrays import Array
from deki_dist.problem.priors.prior import Prior

#: sparse: a few drivers, and nothing else. faint: those, over a background of weak effects. tail: effects that fall
#: off as a power. dense: all alike. correlated: sparse, with a correlated prior. field: a field and a few parameters.
FAMILIES = ("sparse", "faint", "tail", "dense", "correlated", "field")
CANDIDATES, FORECASTS = 6, 2


@dataclass(frozen=True)
class Case:
    prior: Prior
    root: Array  # (parameters, unknowns): the scores from the prior's coordinates
    rows: Array  # (outputs, parameters)
    data: int
    noise: float
    curvature: float
    digits: int | None
    budget: int
    seed: int
    jitter: float = 0.0  # the sd of a solver's own error, which repeats only at the same point

    def __call__(self, scores: Array) -> Array:
        sums = self.rows @ scores
        outputs = sums + self.curvature * (np.sin(sums) + 1 - np.cos(sums))
        if self.jitter:
            outputs += self.jitter * np.random.default_rng(crc32(scores.tobytes())).standard_normal(sums.size)
        return outputs if self.digits is None else np.array([float(f"{y:.{self.digits}g}") for y in outputs])

    def jacobian(self, scores: Array) -> Array:
        sums = self.rows @ scores
        return (1 + self.curvature * (np.cos(sums) + np.sin(sums)))[:, None] * self.rows

    def problem(self) -> Problem:
        rng, count = np.random.default_rng([self.seed, 1]), len(self.rows)
        truth = self.root @ rng.standard_normal(self.root.shape[1])
        places = np.arange(count)
        return Problem(
            self,
            self(truth) + self.noise * rng.standard_normal(count),
            np.where(places < self.data + CANDIDATES, self.noise, np.nan),
            self.prior,
            fitted=places < self.data,
            forecast=places >= self.data + CANDIDATES,
        )


def schur_sd(forecast: Array, data: Array) -> float:
    """A forecast's sd, from its slopes and those of the whitened data, by the prior's coordinates."""
    overlaps = data @ forecast
    return float(
        np.sqrt(forecast @ forecast - overlaps @ np.linalg.solve(np.eye(len(data)) + data @ data.T, overlaps))
    )


def ten_drivers(seed: int, *, curvature: float = 0.2, faint: float = 0.0) -> Case:
    """10 drivers among 1,000 parameters. The data see five of them, and five parameters that drive nothing."""
    rng = np.random.default_rng([seed, 0xD21])
    chosen, rows = rng.permutation(1000)[:15], np.zeros((20 + CANDIDATES + FORECASTS, 1000))
    rows[:20, chosen[5:]] = rng.standard_normal((20, 10)) / 3
    rows[20:-FORECASTS, chosen] = rng.standard_normal((CANDIDATES, 15)) / 4
    rows[-FORECASTS:] = faint * rng.standard_normal((FORECASTS, 1000))
    rows[-FORECASTS:, chosen[:10]] = rng.uniform(0.15, 0.6, (FORECASTS, 10)) * rng.choice(
        [-1, 1], (FORECASTS, 10)
    )
    return Case(Gaussian(np.zeros(1000), 1), np.eye(1000), rows, 20, 0.05, curvature, None, 150, seed)


def generated(family: str, seed: int) -> Case:
    rng = np.random.default_rng([seed, FAMILIES.index(family), 0xE8])
    size, data = int(rng.choice([12, 60, 150, 400])), int(rng.choice([4, 12, 40]))
    count = data + CANDIDATES + FORECASTS
    if family == "field":
        prior, rows = _field(count, rng)
    else:
        prior, rows = _parameters(family, size, rng), _rows(family, size, data, count, rng)
    root = prior.to_user(np.eye(prior.size)).T
    return Case(
        prior,
        root,
        rows / np.linalg.norm(rows @ root, axis=1, keepdims=True),
        data,
        noise=float(rng.choice([0.02, 0.1, 0.5])),
        curvature=float(rng.choice([0, 0.1, 0.4])),
        digits=[None, None, 7, 5][rng.integers(4)],
        budget=int(rng.choice([0, 40, 100, 200])),
        seed=seed,
    )


def noisy(seed: int) -> Case:
    """Any family in turn, with a simulator whose own error is a small share of the data's, and small budgets too."""
    case, rng = generated(FAMILIES[seed % len(FAMILIES)], seed), np.random.default_rng([seed, 0xE9])
    jitter, budget = case.noise * rng.choice([0.001, 0.03]), rng.choice([0, 15, 25, 60, 200])
    return replace(case, jitter=float(jitter), budget=int(budget))


def _parameters(family: str, size: int, rng: np.random.Generator) -> Prior:
    if family != "correlated":
        return Gaussian(np.zeros(size), 1)
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return Gaussian(np.zeros(size), covariance=rng.uniform(0.3, 0.9) ** lags)


def _rows(family: str, size: int, data: int, count: int, rng: np.random.Generator) -> Array:
    """The data are blind to every other parameter. One forecast is much like the data, and one is not."""
    sizes = np.ones(size)
    if family == "tail":
        sizes = np.arange(1, size + 1) ** -rng.uniform(0.6, 1.5)
    elif family != "dense":
        sizes[min(int(rng.integers(2, 25)), size // 2) :] = 0.02 * (family == "faint")
    rows = rng.standard_normal((count, size)) * sizes
    rows[:data, 1::2] = 0
    rows[-1] = 0.4 * rows[-1] + rows[:data].sum(axis=0) / np.sqrt(data)
    return rows[:, rng.permutation(size)]


def _field(count: int, rng: np.random.Generator) -> tuple[Prior, Array]:
    """Each output is a local mean of the field, plus some of three other parameters."""
    side, kernel = int(rng.choice([10, 16])), str(rng.choice(["exponential", "matern32"]))
    field = RandomField("k", 0, 1, shape=(side, side), length=side * rng.uniform(0.1, 0.4), kernel=kernel)
    cells = np.indices((side, side)).reshape(2, -1).T / side
    distances = np.linalg.norm(rng.uniform(0, 1, (count, 1, 2)) - cells, axis=2)
    weights = np.exp(-((distances / rng.uniform(0.05, 0.3, (count, 1))) ** 2))
    others = 0.3 * rng.standard_normal((count, 3)) * rng.integers(2, size=(count, 3))
    prior = Parameters([*(Parameter(name, 0, 1) for name in "abc"), field])
    return prior, np.hstack([others, weights / weights.sum(axis=1, keepdims=True)])
