"""The pairs on which the rules and constants for a coarse model are chosen. Each has 20 or more unknowns."""

from functools import partial

import numpy as np
from scipy.linalg import solve_banded

from benchmarks.ground.pairs.family import Family, of_profile, refined
from benchmarks.ground.smooth import Array, Smooth, of_rates
from benchmarks.peers.aquifers import Aquifer, cells_at, lattice


def fins(rng: np.random.Generator) -> Family:
    """A fin of unknown conductivities that radiates, heated at each of three places in turn."""
    places, gauges, loss = rng.uniform(0.15, 0.85, 3), np.linspace(0.05, 0.95, 14), rng.uniform(2, 8)

    def model(
        conductivity: Array, cells: int = 160, tolerance: float = 1e-11, radiation: float = 1.5
    ) -> Array:
        x, faces = (np.arange(cells) + 0.5) / cells, refined(conductivity, cells + 1, edges=True) * cells**2
        faces[[0, -1]] *= 2
        bands, heats = np.array([-faces[:-1], faces[:-1] + faces[1:] + loss, -faces[1:]]), []
        for place in places:
            source, heat = 40 * np.exp(-(((x - place) / 0.08) ** 2)), np.zeros(cells)
            for _ in range(100):  # Picard iteration
                matrix = bands + np.outer([0, 1, 0], radiation * np.abs(heat))
                heat, before = solve_banded((1, 1), matrix, source, check_finite=False), heat
                if np.abs(heat - before).max() < tolerance:
                    break
            heats.append(np.interp(gauges, x, heat))
        return np.concatenate(heats)

    cheaper = {"grid": {"cells": int(rng.integers(20, 41))}, "tolerance": {"tolerance": 0.03}}
    return of_profile(model, cheaper | {"physics": {"radiation": 0.0}}, int(rng.integers(20, 41)), rng)


def tanks(rng: np.random.Generator) -> Family:
    """A pulse passes through a row of tanks that leak and flow back, and whose outlets choke."""
    count = int(rng.integers(7, 12))

    def model(rates: Array, steps: int = 96, choking: float = 0.5) -> Array:
        onward, back, leak = rates.reshape(3, count)
        levels, seen, step = np.eye(1, count)[0], [], 12 / steps
        for _ in range(steps):  # linearly implicit Euler
            out = onward / (1 + choking * levels)
            bands = step * np.array([-back, 1 / step + out + back + leak, -out])
            seen.append(levels := solve_banded((1, 1), bands, levels, check_finite=False))
        return np.log10(0.01 + np.array(seen[steps // 8 - 1 :: steps // 8])).ravel()

    smooth = of_rates(model, np.repeat([1.2, 0.3, 0.08], count), rng)
    cheaper = {"steps": {"steps": 8 * int(rng.integers(2, 5))}, "physics": {"choking": 0.0}}
    return Family(smooth, {kind: partial(_of_logs, partial(model, **how)) for kind, how in cheaper.items()})


def _of_logs(model: partial, logs: Array) -> Array:
    return model(10.0**logs)


def aquifers(rng: np.random.Generator) -> Family:
    """Heads at 25 wells under recharge and under pumping. The unknowns weigh a field's cosine modes."""
    side, pump = int(rng.integers(5, 11)), rng.uniform(0.25, 0.75, 2)
    orders = np.arange(side)
    weights = 1 / (1 + np.add.outer(orders**2, orders**2) / 6)
    weights *= 2 * rng.uniform(0.6, 1.2) / np.linalg.norm(weights)

    def on_grid(size: int, tolerance: float | None = None) -> partial:
        y, x = (np.indices((size, size)).reshape(2, -1) + 0.5) / size
        well = np.exp(-((x - pump[0]) ** 2 + (y - pump[1]) ** 2) / 0.02)
        loads = np.column_stack([np.full(size**2, 10 / size**2), 2 * well / well.sum()])
        aquifer = Aquifer(size, loads, np.tile(cells_at(size, lattice(5)), 2), np.repeat([0, 1], 25))
        waves = np.cos(np.outer(np.arange(size) + 0.5, orders) * np.pi / size)
        solver = partial(aquifer.loosely, tolerance=tolerance) if tolerance else aquifer
        return partial(_of_modes, solver, waves, weights)

    forward, truth = on_grid(24), rng.standard_normal(side**2)
    outputs, zeros = forward(truth), np.zeros(side**2)
    sd = float(outputs.std()) * 10 ** rng.uniform(-2, -1.2)
    observed = outputs + sd * rng.standard_normal(outputs.size)
    prior = {"centre": zeros, "width": zeros + 1, "bounded": False, "near": truth / 2}
    smooth = Smooth(forward=forward, truth=truth, observed=observed, sd=sd, **prior)
    return Family(smooth, {"grid": on_grid(12), "tolerance": on_grid(24, 1e-3)})


def _of_modes(solver: Aquifer, waves: Array, weights: Array, point: Array) -> Array:
    return solver((waves @ (weights * point.reshape(weights.shape)) @ waves.T).ravel())


FAMILIES = {
    fins: ("grid", "tolerance", "physics"),
    tanks: ("steps", "physics"),
    aquifers: ("grid", "tolerance"),
}
