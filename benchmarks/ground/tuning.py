"""The families on which the default method's rules and constants are chosen.

Differential equations are solved exactly or with fixed steps, so that every model is smooth down to round-off.
"""

import math

import numpy as np
from scipy.linalg import expm
from scipy.special import expit

from benchmarks.ground.smooth import Array, Smooth, of_field, of_guesses, of_rates


def networks(rng: np.random.Generator) -> Smooth:
    """A random network of first-order reactions, of which two species are seen on a log scale in two experiments."""
    species = int(rng.integers(3, 7))
    pairs = {(each, each + 1) for each in range(species)}  # the last leads out of the system
    pairs |= {(int(rng.integers(species)), int(rng.integers(species + 1))) for _ in range(species + 2)}
    sources, targets = np.array(sorted(pair for pair in pairs if pair[0] != pair[1])).T
    seen, fed = [int(rng.integers(1, species - 1)), species - 1], [0, int(rng.integers(1, species))]

    def model(rates: Array) -> Array:
        matrix = np.zeros((species + 1, species + 1))
        matrix[targets, sources] = rates[3:]
        step, amounts = expm(0.05 * (matrix - np.diag(matrix.sum(axis=0)))), []
        for _ in range(10):
            amounts.append(step[seen][:, fed])
            step = step @ step
        return np.log10(rates[0] + rates[1:3, None] * np.array(amounts)).ravel()

    return of_rates(model, np.r_[0.02, 1, 1, 10 ** rng.uniform(-0.8, 0.5, sources.size)], rng)


def circuits(rng: np.random.Generator) -> Smooth:
    """Two to five genes, each switched on or off through a Hill function by a pulse or by an earlier gene."""
    genes = int(rng.integers(2, 6))
    regulators = [int(rng.integers(max(gene - 1, 0), gene + 1)) for gene in range(genes)]
    signs = rng.choice([-1, 1], genes).tolist()
    pulse = (3 * np.exp(-(((np.arange(36) - 12) / 7) ** 2)) + 0.02).tolist()

    def model(rates: Array) -> Array:
        courses = [pulse]
        for (most, half, decay, hill), regulator, sign in zip(
            rates.reshape(genes, 4).tolist(), regulators, signs, strict=True
        ):
            level, kept, course = 0.1, math.exp(-0.5 * decay), []
            for signal in courses[regulator]:
                active = (1 + math.tanh(sign * hill * math.log(signal / half) / 2)) / 2
                course.append(level := level * kept + (0.01 + most * active) * (1 - kept) / decay)
            courses.append(course)
        return np.log10(np.array(courses[1:])[:, 1::3]).ravel()

    return of_rates(model, np.tile([1, 0.8, 0.6, 2], genes), rng)


def oscillators(rng: np.random.Generator) -> Smooth:
    """A damped oscillation on a rising base, seen through a response that saturates."""
    times = np.linspace(0.2, rng.uniform(8, 20), 50)

    def model(rates: Array) -> Array:
        size, frequency, damping, base, rise, half, hill, gain, floor = rates
        state = size * np.exp(-damping * times) * np.sin(frequency * times) + base * -np.expm1(-rise * times)
        return np.log10(floor + gain * expit(hill * (state - half)))

    return of_rates(model, np.array([1, 0.6, 0.1, 1, 0.3, 1, 2, 2, 0.1]), rng)


def curves(rng: np.random.Generator) -> Smooth:
    """A sum of one to four decays, peaks and steps, in the units in which they were measured."""
    x, kinds = np.linspace(0, 10, int(rng.integers(30, 70))), rng.integers(3, size=rng.integers(1, 5))
    shapes = (
        lambda place, width: np.exp(-x / place) * (1 + width * x),
        lambda place, width: np.exp(-(((x - place) / width) ** 2) / 2),
        lambda place, width: expit((x - place) / width),
    )

    def forward(values: Array) -> Array:
        terms = zip(kinds, values[1:].reshape(-1, 3), strict=True)
        return values[0] + sum(height * shapes[kind](*rest) for kind, (height, *rest) in terms)

    places = 10 * (np.arange(kinds.size) + rng.uniform(0.3, 0.7, kinds.size)) / kinds.size
    truth = np.column_stack([rng.uniform(1, 5, kinds.size), places, rng.uniform(0.6, 1.5, kinds.size)])
    return of_guesses(forward, np.r_[1, truth.ravel()], rng)


def columns(rng: np.random.Generator) -> Smooth:
    """Steady flow through a column of unknown conductivities, with a well at each of three places in turn."""
    cells = int(rng.integers(12, 41))
    beyond = np.arange(cells) >= rng.integers(2, cells - 1, 3)[:, None]
    gauges = np.linspace(0, cells - 2, 10).astype(int)

    def model(conductivity: Array) -> Array:
        inflow = beyond @ (1 / conductivity) / np.sum(1 / conductivity)
        return np.cumsum((inflow[:, None] - beyond) / conductivity, axis=1)[:, gauges].ravel()

    return of_field(model, cells, rng)


FAMILIES = {family.__name__: family for family in (networks, circuits, oscillators, curves, columns)}
