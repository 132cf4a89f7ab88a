"""A curved problem's posterior, by tempering thousands of particles from the prior. It owes nothing to the product."""

import numpy as np

from benchmarks.ground.ranges.curved import Curved, make_curved
from benchmarks.ground.smooth import Array

LEVELS = (0.05, 0.5, 0.95)
_PARTICLES, _SWEEPS, _LAST_SWEEPS = 2000, 40, 400


def reference(name: str) -> dict[str, object]:
    """The forecast's quantiles and sd, and by how many sd two independent chains disagree on a quantile."""
    halves = [_forecasts(make_curved(name), np.random.default_rng(seed)) for seed in (0, 1)]
    first, second = (np.quantile(half, LEVELS) for half in halves)
    sd = float(np.std(halves))
    return {
        "case": name,
        "quantiles": np.quantile(halves, LEVELS).tolist(),
        "sd": sd,
        "disagreement": float(np.abs(first - second).max() / sd),
    }


def _forecasts(problem: Curved, rng: np.random.Generator) -> Array:
    def evaluated(points: Array) -> Array:
        """Each point, then half its χ², then its forecast."""
        with np.errstate(all="ignore"):
            outputs = problem.outputs(points)
            half = np.sum((outputs[:, :-1] - problem.observed) ** 2, axis=1) / (2 * problem.sd**2)
        return np.column_stack([points, np.fmin(half, 1e30), outputs[:, -1]])

    def sweep(heat: float) -> None:
        """Differential evolution, in all coordinates or in a few of them."""
        for moving, others in ((state[::2], state[1::2]), (state[1::2], state[::2])):
            count, size = len(moving), problem.unknowns
            first, second = rng.integers(count, size=(2, count))
            moves = (others[first, :-2] - others[second, :-2]) * 10 ** (-1.5 * rng.random((count, 1)))
            if rng.random() < 0.3:
                moves *= rng.random((count, size)) < 2 / size
            new = evaluated(moving[:, :-2] + moves)
            rise = (
                heat * (new[:, -2] - moving[:, -2])
                + np.sum(new[:, :-2] ** 2 - moving[:, :-2] ** 2, axis=1) / 2
            )
            taken = rise < rng.exponential(size=count)
            moving[taken] = new[taken]

    state, heat, kept = evaluated(rng.standard_normal((_PARTICLES, problem.unknowns))), 0.0, []
    while heat < 1:
        rise = 1 - heat
        while (
            weights := np.exp(-rise * (state[:, -2] - state[:, -2].min()))
        ).sum() ** 2 < 0.6 * _PARTICLES * (weights @ weights):
            rise /= 1.3
        state, heat = state[rng.choice(_PARTICLES, _PARTICLES, p=weights / weights.sum())], heat + rise
        for _ in range(_SWEEPS):
            sweep(heat)
    for number in range(_LAST_SWEEPS):
        sweep(1.0)
        if 2 * number >= _LAST_SWEEPS and number % 20 == 0:
            kept.append(state[:, -1].copy())
    return np.concatenate(kept)
