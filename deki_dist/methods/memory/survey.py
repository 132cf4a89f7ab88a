"""Find a length at which a probe gives a clean derivative, and measure the simulator's noise."""

import numpy as np

from deki_dist.problem.checks import Array

LENGTHS = 10.0 ** np.arange(0, -21, -2)
FIRST = 2
INNER = 0.382
CLEAN = 0.02


def blank() -> Array:
    return np.full((LENGTHS.size, 2), np.nan)


def measure(outer: Array, inner: Array) -> tuple[float, float]:
    return float(np.linalg.norm(outer)), float(np.linalg.norm(inner - INNER * outer) / 1.236)


def errors(table: Array) -> Array:
    response, deviation = table.T
    usable = np.isfinite(response) & (response > 0)
    return np.where(usable, deviation, np.inf) / np.where(usable, response, 1)


def next_rungs(table: Array, misfit: float, rounding: float) -> list[int]:
    response, deviation = table.T
    if errors(table).min() < CLEAN:
        return []
    untried = np.isnan(response)
    if untried.all():
        return [FIRST]
    floor = max(rounding, deviation[-1] if np.isfinite(deviation[-1]) else 0.0)
    drowned = np.flatnonzero((response == 0) | (deviation <= 4 * floor))
    if drowned.size:
        untried[drowned[0] :] = False
    excessive = np.flatnonzero(np.isfinite(response) & (response > 1e3 * misfit) & (response > 100 * floor))
    if excessive.size:
        untried[: excessive[-1]] = False
    candidates, tried = np.flatnonzero(untried), np.flatnonzero(~np.isnan(response))
    distance = np.abs(candidates[:, None] - tried).min(axis=1)
    return candidates[np.argsort(-distance, kind="stable")].tolist()
