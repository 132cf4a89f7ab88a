"""Seeded problems with constraints. A case's name is its family and its seed, as ordered/3.

The priors' maps are written out here, so that the oracles need nothing of the product.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

FAMILIES = ("ordered", "shares", "slanted", "band", "many")


@dataclass(frozen=True)
class Case:
    """matrix · parameters < limits. `model` maps (..., parameters) to the observations and then one forecast."""

    kinds: list[str]
    matrix: np.ndarray
    limits: np.ndarray
    model: Callable[[np.ndarray], np.ndarray]
    observed: np.ndarray
    noise: float
    inside: np.ndarray  # a whitened point that keeps to the constraints

    def residuals(self, whitened: np.ndarray) -> np.ndarray:
        return (self.model(to_user(self.kinds, whitened))[..., :-1] - self.observed) / self.noise

    def slack(self, whitened: np.ndarray) -> np.ndarray:
        return self.limits - to_user(self.kinds, whitened) @ self.matrix.T

    def loss(self, whitened: np.ndarray) -> np.ndarray:
        return (np.sum(self.residuals(whitened) ** 2, axis=-1) + np.sum(whitened**2, axis=-1)) / 2

    @property
    def texts(self) -> list[str]:
        return [
            " + ".join(f"{weight!r} * x{at}" for at, weight in enumerate(row) if weight) + f" < {limit!r}"
            for row, limit in zip(self.matrix.tolist(), self.limits.tolist(), strict=True)
        ]


#: For each kind of prior, the arguments of its `Parameter` and its map from a standard normal.
PRIORS: dict[str, tuple[dict[str, Any], Callable[[np.ndarray], np.ndarray]]] = {
    "normal": ({"mean": 0.5, "sd": 0.3}, lambda z: 0.5 + 0.3 * z),
    "uniform": ({"lower": 0, "upper": 1}, ndtr),
    "log-normal": (
        {"mean": 0.5, "sd": 0.5, "log": True},
        lambda z: 0.5 / 2**0.5 * np.exp(np.log(2) ** 0.5 * z),
    ),
    "log-uniform": ({"lower": 0.01, "upper": 3, "log": True}, lambda z: 0.01 * 300 ** ndtr(z)),
}


def to_user(kinds: list[str], whitened: np.ndarray) -> np.ndarray:
    values, each = np.empty(whitened.shape), np.array(kinds)
    for kind in set(kinds):
        values[..., each == kind] = PRIORS[kind][1](whitened[..., each == kind])
    return values


def names(seeds: range) -> list[str]:
    return [f"{family}/{seed}" for seed, family in itertools.product(seeds, FAMILIES)]


def case_of(name: str) -> Case:
    """In every other seed the truth breaks a constraint, so that the least loss is likely to lie on one.

    A name that ends in /free has a constraint that cuts nothing off, in place of its own.
    """
    if name.endswith("/free"):
        case = case_of(name.removesuffix("/free"))
        return replace(case, matrix=case.matrix[:1], limits=np.array([1e9]))
    family, seed = name.split("/")
    rng = np.random.default_rng([FAMILIES.index(family), int(seed)])
    size = int(rng.integers(24, 60) if family == "many" else rng.integers(2, 7))
    kinds = rng.choice(list(PRIORS), size if rng.random() < 0.5 else 1).tolist() * size
    kinds = ["uniform"] * size if family == "shares" else kinds[:size]
    matrix, limits = _constraints(family, to_user(kinds, 0.7 * rng.standard_normal(size)), rng)

    worst = np.zeros(0)
    while not (worst > 0).any():
        draws = rng.standard_normal((20_000, size))
        worst = (limits - to_user(kinds, draws) @ matrix.T).min(axis=1)
    inside = draws[np.argmax(worst > 0)]
    truth = draws[np.argmax((worst > -0.2) & (worst < 0))] if int(seed) % 2 else inside
    count = int(rng.integers(1, 9) if family == "many" else rng.integers(max(size - 2, 1), 3 * size))
    weights, bend = rng.standard_normal((size, count + 1)) / size**0.5, rng.choice([0, 0.5])

    def model(parameters: np.ndarray) -> np.ndarray:
        return (linear := parameters @ weights) + bend * np.sin(linear)

    noise = float(10 ** rng.uniform(-2.3, -0.7))
    observed = model(to_user(kinds, truth))[:-1] + noise * rng.standard_normal(count)
    return Case(kinds, matrix, limits, model, observed, noise, inside)


def _constraints(family: str, middle: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    size = middle.size
    if family == "ordered":
        return -np.diff(np.eye(size), axis=0), np.zeros(size - 1)
    if family == "shares":
        return np.ones((1, size)), np.ones(1)
    rows = np.zeros((1 if family == "band" else rng.integers(1, 5), size))
    for row in rows:
        places = rng.permutation(size)[: rng.integers(2, 5)]
        row[places] = rng.choice([-2, -1, 0.5, 1], places.size)
    if family == "band":
        return np.vstack([rows, -rows]), np.append(rows @ middle, -rows @ middle) + 10 ** rng.uniform(-2, -1)
    return rows, rows @ middle + 0.1
