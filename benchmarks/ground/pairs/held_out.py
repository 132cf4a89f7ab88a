"""The pairs that give the final figures. No rule or constant may be chosen by its effect on these."""

from functools import partial

import numpy as np
from scipy.linalg import solve_banded

from benchmarks.ground.pairs.family import Family, of_profile, refined
from benchmarks.ground.smooth import Array, Smooth


def plumes(rng: np.random.Generator) -> Family:
    """A tracer that decays is carried down a river of unknown cross-sections, past five gauges."""
    gauges, mixing = np.linspace(0.25, 0.95, 5), rng.uniform(0.01, 0.03)

    def model(area: Array, cells: int = 120, steps: int = 60, decay: float = 0.15) -> Array:
        x, step = (np.arange(cells) + 0.5) / cells, 1.2 / steps
        held, inflow = refined(area, cells) / step, np.eye(1, cells)[0] * cells
        down, up = mixing * cells**2 + cells / 2, mixing * cells**2 - cells / 2
        middle = np.r_[down, np.full(cells - 2, down + up), up + cells] + decay * step * held
        bands = np.array([np.full(cells, -up), middle + 2 * held, np.full(cells, -down)])
        tracer, seen = np.zeros(cells), []
        for now in (np.arange(steps) + 0.5) * step:  # the implicit midpoint rule
            source = inflow * np.exp(-(((now - 0.2) / 0.12) ** 2))
            tracer = 2 * solve_banded((1, 1), bands, 2 * held * tracer + source, check_finite=False) - tracer
            seen.append(np.interp(gauges, x, tracer))
        return np.ravel(seen[steps // 12 - 1 :: steps // 12])

    cheaper = {
        "grid": {"cells": int(rng.integers(20, 41))},
        "steps": {"steps": 12},
        "physics": {"decay": 0.0},
    }
    return of_profile(model, cheaper, int(rng.integers(20, 51)), rng)


def strings(rng: np.random.Generator) -> Family:
    """The first twelve frequencies of a stiff string of unknown densities, with its far end held and free."""

    def model(density: Array, cells: int = 96, bending: float = 1e-4) -> Array:
        roots, found = np.sqrt(refined(density, cells)), []
        for end in (3, 1):
            second = (
                np.diag(np.r_[3, np.full(cells - 2, 2), end]) - np.eye(cells, k=1) - np.eye(cells, k=-1)
            ) * cells**2
            found.append(
                np.linalg.eigvalsh((second + bending * second @ second) / np.outer(roots, roots))[:12]
            )
        return np.log(np.concatenate(found) / np.tile(np.arange(1, 13), 2) ** 2) / 2

    cheaper = {"grid": {"cells": int(rng.integers(32, 49))}, "physics": {"bending": 0.0}}
    return of_profile(model, cheaper, int(rng.integers(20, 33)), rng)


def weather(rng: np.random.Generator) -> Family:
    """The initial state of Lorenz's 1996 model, of which every second variable is seen at four times."""
    size = 2 * int(rng.integers(10, 31))

    def advanced(x: Array, steps: int, span: float, drag: float) -> Array:
        def slope(x: Array) -> Array:
            return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8 - drag * x * np.abs(x)

        for _ in range(steps):  # the midpoint rule
            x = x + span / steps * slope(x + span / steps / 2 * slope(x))
        return x

    def forward(x: Array, steps: int = 10, drag: float = 0.03) -> Array:
        return np.concatenate([(x := advanced(x, steps, 0.1, drag))[::2] for _ in range(4)])

    centre = advanced(8 + rng.standard_normal(size), 500, 5.0, 0.03)
    truth, sd = centre + rng.standard_normal(size), 10 ** rng.uniform(-1.3, -0.7)
    observed = forward(truth) + sd * rng.standard_normal(2 * size)
    prior = {"centre": centre, "width": np.ones(size), "bounded": False, "near": (truth + centre) / 2}
    smooth = Smooth(forward=forward, truth=truth, observed=observed, sd=sd, **prior)
    return Family(smooth, {"steps": partial(forward, steps=2), "physics": partial(forward, drag=0.0)})


def grids(rng: np.random.Generator) -> Family:
    """A random network of resistors that leak to the ground, fed at three nodes in turn and solved by relaxation."""
    count = int(rng.integers(24, 61))
    nodes = count // 2
    ends = np.column_stack(
        [
            np.arange(count) % nodes,
            (np.arange(count) + 1 + (np.arange(count) >= nodes) * rng.integers(1, nodes - 1, count)) % nodes,
        ]
    )
    joins, feeds = (
        np.eye(nodes)[ends[:, 0]] - np.eye(nodes)[ends[:, 1]],
        np.eye(nodes)[:, rng.permutation(nodes)[:3]],
    )

    def model(conductance: Array, tolerance: float | None = None, leak: float = 0.05) -> Array:
        matrix = joins.T * conductance @ joins + np.diag(leak + (np.arange(nodes) % 3 == 0))
        if tolerance is None:
            return np.linalg.solve(matrix, feeds).ravel()
        sweep, volts = np.linalg.inv(np.tril(matrix)), np.zeros(feeds.shape)
        for _ in range(1000):  # Gauss-Seidel
            volts += (change := sweep @ (feeds - matrix @ volts))
            if np.abs(change).max() < tolerance:
                break
        return volts.ravel()

    return of_profile(model, {"tolerance": {"tolerance": 2e-3}, "physics": {"leak": 0.0}}, count, rng)


FAMILIES = {
    plumes: ("grid", "steps", "physics"),
    strings: ("grid", "physics"),
    weather: ("steps", "physics"),
    grids: ("tolerance", "physics"),
}
