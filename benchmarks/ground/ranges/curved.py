"""Small nonlinear problems whose data leave a curved ridge, and one forecast each.

A model takes (points, unknowns) and gives (points, outputs), so that a long chain is quick. Its last output is the
forecast.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from benchmarks.ground.smooth import Array, Forward


@dataclass(frozen=True, kw_only=True)
class Curved:
    """Each parameter is uniform on ± `width` if `bounded`, and otherwise normal with that sd."""

    model: Forward
    unknowns: int
    width: float
    bounded: bool
    observed: Array
    sd: float

    def outputs(self, whitened: Array) -> Array:
        return self.model(self.width * (2 * ndtr(whitened) - 1 if self.bounded else whitened))


def _with_data(model: Forward, size: int, rng: np.random.Generator, width: float, *, bounded: bool) -> Curved:
    """The noise is 1% to 8% of the signal. A truth at which the data are flat is drawn again."""
    while True:
        truth = width * (rng.uniform(-1, 1, (1, size)) if bounded else rng.standard_normal((1, size)))
        if (exact := model(truth)[0, :-1]).std() > 0.1 * np.abs(exact).mean():
            break
    sd = float(np.sqrt(np.mean(exact**2))) * 10 ** rng.uniform(-2, -1.1)
    observed = exact + sd * rng.standard_normal(exact.size)
    return Curved(model=model, unknowns=size, width=width, bounded=bounded, observed=observed, sd=sd)


def _lumps(size: int, count: int, rng: np.random.Generator) -> Callable[[Array], Array]:
    """From decimal logarithms to `count` quantities near 1, each a sum of products and ratios of some of them."""
    terms = max(count, round(size / 1.5))
    powers = np.zeros((size, terms))
    powers[np.arange(size), rng.permutation(size) % terms] = rng.choice([1, 1, -1], size)
    sums = np.arange(terms)[:, None] % count == np.arange(count)
    return lambda logs: 10.0 ** (logs @ powers) @ (sums / sums.sum(axis=0))


def growth(size: int, rng: np.random.Generator) -> Curved:
    """Logistic growth, whose rate, level and seed are lumped from many constants. The forecast lies beyond the data."""
    lumps, times = _lumps(size, 3, rng), np.r_[np.linspace(0.3, rng.uniform(3, 6), 12), 9]

    def model(logs: Array) -> Array:
        rate, level, seed = lumps(logs).T[..., None]
        return level / (1 + level) / (1 + (1 + 20 / seed) * np.exp(-2 * rate / (1 + rate) * times))

    return _with_data(model, size, rng, rng.uniform(0.7, 1.5), bounded=True)


def decays(size: int, rng: np.random.Generator) -> Curved:
    """A sum of decays that the data cannot tell apart, and its value at twice the last time."""
    count, times = size // 2, np.r_[np.geomspace(0.05, 3, 9), 6]
    usual = np.geomspace(0.2, 5, count + 1)[:count]

    def model(logs: Array) -> Array:
        sizes, rates = np.exp(logs[:, :count]), usual * np.exp(logs[:, count : 2 * count])
        base = 0.2 * logs[:, 2 * count :].sum(axis=1, keepdims=True)
        return np.einsum("nk,nkt->nt", sizes, np.exp(-rates[..., None] * times)) + base

    return _with_data(model, size, rng, rng.uniform(0.4, 0.9), bounded=False)


def quadrics(size: int, rng: np.random.Generator) -> Curved:
    """Fewer data than unknowns, each a random polynomial of the second degree, as is the forecast."""
    count = int(rng.integers(2, min(size, 7))) + 1
    linear, first, second = rng.standard_normal((3, size, count)) / np.sqrt(size)
    bend = rng.uniform(0.15, 0.5)
    return _with_data(lambda x: x @ linear + bend * (x @ first) * (x @ second), size, rng, 1.0, bounded=False)


def layers(size: int, rng: np.random.Generator) -> Curved:
    """Heads in a layered column with recharge, and the head at its closed end."""
    gauges = np.unique(np.linspace(0, size - 2, int(rng.integers(2, 6))).astype(int))
    below = np.arange(size)[:, None] <= np.r_[gauges, size - 1]
    flows = below * (size - np.arange(size)[:, None]) / size
    return _with_data(lambda logs: np.exp(-logs) @ flows, size, rng, rng.uniform(0.5, 1.1), bounded=False)


def doses(size: int, rng: np.random.Generator) -> Curved:
    """A dose-response curve with lumped constants, and the response to a dose above all that were given."""
    lumps, given = _lumps(size, 3, rng), np.log(np.r_[np.geomspace(0.05, rng.uniform(1, 4), 8), 10])

    def model(logs: Array) -> Array:
        most, half, hill = lumps(logs).T[..., None]
        return np.sqrt(most) * expit((0.5 + 2 * hill / (1 + hill)) * (given - np.log(half)))

    return _with_data(model, size, rng, rng.uniform(0.5, 1.1), bounded=True)


def neurons(size: int, rng: np.random.Generator) -> Curved:
    """The unknowns are the inputs of a random network with one hidden layer."""
    count, hidden = int(rng.integers(2, 9)) + 1, int(rng.integers(4, 12))
    inner = rng.uniform(0.5, 1) * rng.standard_normal((size, hidden)) / np.sqrt(size)
    shifts, outer = 0.5 * rng.standard_normal(hidden), rng.standard_normal((hidden, count))
    return _with_data(lambda x: np.tanh(x @ inner + shifts) @ outer, size, rng, 1.0, bounded=False)


def ladders(size: int, rng: np.random.Generator) -> Curved:
    """The impedance of a ladder of resistors and capacitors, and its value below the lowest measured frequency."""
    frequencies = np.r_[np.geomspace(0.1, 10, 6), 0.02] * 4 / size

    def model(logs: Array) -> Array:
        parts, impedance = np.exp(logs).T[..., None], np.ones((1, 1))
        for place in reversed(range(size)):
            impedance = (
                1 / (1 / impedance + frequencies * parts[place]) if place % 2 else impedance + parts[place]
            )
        return impedance

    return _with_data(model, size, rng, rng.uniform(0.5, 1), bounded=False)


def plumes(size: int, rng: np.random.Generator) -> Curved:
    """A tracer's arrival by one to five paths, and the concentration after the last sample."""
    count, times = size // 3, np.log(np.r_[np.linspace(0.5, 3, 10), 4])
    usual = np.log(np.linspace(1, 3, count + 2)[1:-1])[:, None]

    def model(logs: Array) -> Array:
        mass, delay, spread = (logs[:, part : 3 * count : 3, None] for part in range(3))
        peaks = np.exp(mass - ((times - usual - 0.4 * delay) / (0.5 * np.exp(0.5 * spread))) ** 2 / 2)
        return peaks.sum(axis=1) + 0.1 * np.exp(logs[:, 3 * count :].sum(axis=1, keepdims=True))

    return _with_data(model, size, rng, rng.uniform(0.3, 0.7), bounded=False)


HALVES = {"tuning": (growth, decays, quadrics, layers), "held-out": (doses, neurons, ladders, plumes)}
FAMILIES = {family.__name__: family for half in HALVES.values() for family in half}


def make_curved(name: str) -> Curved:
    """`name` is family/seed, such as "growth/3"."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    return FAMILIES[name.split("/")[0]](int(rng.integers(3, 16)), rng)


def curved_names(half: str, seeds: int) -> list[str]:
    return [f"{family.__name__}/{seed}" for seed in range(seeds) for family in HALVES[half]]
