"""Seeded problems whose truth is drawn from the prior, and the same with one datum moved out of reach."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from deki_dist import Gaussian, Noise, Problem
from deki_dist.arrays import Array

#: Each output is one of these functions of a standard normal mixture of the parameters, and of a strength of 0.5 to 2.
SHAPES: dict[str, Callable[[Array, Array], Array]] = {
    "linear": lambda z, strength: strength * z,
    "log-normal": lambda z, strength: np.exp(strength * z),
    "saturating": lambda z, strength: np.tanh(strength * z),
    "threshold": lambda z, strength: np.maximum(z - strength + 1, 0),
    "squared": lambda z, strength: (z + strength) ** 2,
    "heavy-tailed": lambda z, strength: np.sinh(strength * z),
}
FAMILIES = (*SHAPES, "mixed")
NOISES = ("stated", "stated", "relative", "estimated", "one-sided", "held out")
#: A datum is moved as far as the parameters would take it at this many prior sd, and further for a bounded output.
_FAR = 10.0


@dataclass(frozen=True)
class Case:
    forward: Callable[[Array], Array]
    prior: Gaussian
    observed: Array
    keywords: dict[str, Any]
    #: Values for the first datum that the prior cannot give, by kind.
    faults: dict[str, float]

    def problem(self, fault: str | None = None) -> Problem:
        observed = self.observed.copy()
        observed[0] = self.faults[fault] if fault else observed[0]
        return Problem(self.forward, observed, prior=self.prior, **self.keywords)


def case(family: str, seed: int) -> Case:
    """1 to 2,000 data, of 1 to 300 parameters. The noise is 0.3% to 30% of each output's spread."""
    rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
    noise, unknowns = NOISES[seed % len(NOISES)], round(300 ** rng.uniform())
    count = max(round(2000 ** rng.uniform()), 10 if noise == "estimated" else 1)
    mixing = rng.standard_normal((count, unknowns))
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    strengths = rng.uniform(0.5, 2, count)
    shapes = rng.choice(list(SHAPES), count) if family == "mixed" else np.full(count, family)

    def shaped(z: Array) -> Array:
        return np.select([shapes == name for name in SHAPES], [f(z, strengths) for f in SHAPES.values()])

    def at(z: float) -> Array:
        return shaped(np.full(count, z))

    truth, share = shaped(mixing @ rng.standard_normal(unknowns)), 0.3 * 10 ** rng.uniform(-2, 0)
    spread = np.maximum(np.abs(at(1) - at(-1)) / 2, 0.3)
    sd = np.full(count, share) if noise == "estimated" else share * spread
    keywords: dict[str, Any] = {"noise": Noise("estimate") if noise == "estimated" else sd}
    errors = rng.standard_normal(count) * np.hypot(sd, 0.1 * truth * (noise == "relative"))
    others = np.arange(count) % 2 == 1
    if noise == "relative":
        keywords["relative_noise"] = 0.1
    elif noise == "held out":
        keywords["validate"] = others
    elif noise == "one-sided":
        keywords["inequality"] = others * rng.choice([-1, 1], count)
        errors -= keywords["inequality"] * 20 * spread * rng.uniform(size=count)

    faults = {"far above": max(at(_FAR)[0], at(0)[0] + _FAR * spread[0]) + 5 * sd[0]}
    if shapes[0] in ("log-normal", "threshold", "squared"):
        faults["negative"] = -max(at(0)[0], spread[0]) - 8 * sd[0]
    prior = Gaussian(np.zeros(unknowns), 1)
    return Case(lambda parameters: shaped(mixing @ parameters), prior, truth + errors, keywords, faults)
