"""Many Markov chains side by side, moved by Hamiltonian dynamics (Neal 2011), which glides along a thin curved ridge.

The chains' own covariance sets the metric. Steps vary fivefold from chain to chain and over time, so that some suit
each part of the ridge. A chain that meets the box bounces off it.
"""

from collections.abc import Callable

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.box import Box

#: From points to χ² / 2 and its gradient.
Potential = Callable[[Array], tuple[Array, Array]]

#: So many paths of so many steps, of which the last so many are kept.
_PATHS, _STEPS, _KEPT = 16, 16, 8
_ACCEPTANCE, _MOST_BOUNCES = 0.65, 12
#: A straggler's energy exceeds the median by this much plus the dimension. It sits in a mode of no weight.
_STRAGGLING = 8.0


def walked(potential: Potential, box: Box, walkers: Array, heats: Array, rng: np.random.Generator) -> Array:
    """(kept, n, d) places of walkers that follow exp(−potential / heat) times the prior. Most heats are 1."""

    def energy(points: Array) -> tuple[Array, Array]:
        value, gradient = potential(points)
        return value / heats + np.sum(points**2, axis=1) / 2, gradient / heats[:, None] + points

    walkers, kept, (count, size), cold = walkers.copy(), [], walkers.shape, heats == 1
    step, bounded = 0.0, box.bounded
    energies, forces = energy(walkers)
    for path in range(_PATHS):
        if path < _PATHS - _KEPT:
            if path % 3 == 2:
                behind = ~(energies <= np.median(energies[cold]) + _STRAGGLING + size)
                walkers[behind] = walkers[rng.choice(np.flatnonzero(~behind & cold), behind.sum())]
                energies, forces = energy(walkers)
            root = _metric(walkers[cold], forces[cold])
            step = step or 1 / max(float(np.median(np.linalg.norm(forces[cold] @ root, axis=1))), 1)
        steps = (step * np.sqrt(heats) * 5 ** -rng.random(count))[:, None]
        momenta = rng.standard_normal((count, size))
        before, there, pull, value = energies + np.sum(momenta**2, axis=1) / 2, walkers, forces, energies
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_STEPS):
                momenta = momenta - steps / 2 * (pull @ root)
                if bounded:
                    ahead, momenta = _bounced(box, root, there, momenta, steps[:, 0])
                else:
                    ahead = np.clip(there + steps * momenta @ root.T, -1e6, 1e6)
                there, (value, pull) = ahead, energy(ahead)
                momenta = momenta - steps / 2 * (pull @ root)
            taken = value + np.sum(momenta**2, axis=1) / 2 < before + rng.exponential(size=count)
        taken &= box.allows(there)
        walkers[taken], energies[taken], forces[taken] = there[taken], value[taken], pull[taken]
        step = min(step * np.exp(2 * (taken[cold].mean() - _ACCEPTANCE)), 1)
        kept.append(walkers.copy())
    return np.array(kept[-_KEPT:])


def _bounced(box: Box, root: Array, points: Array, momenta: Array, times: Array) -> tuple[Array, Array]:
    """Where free flight leads in these times, and the momenta there. A flight with too many bounces gives NaN."""
    limits = box.faces or box
    matrix = box.faces.matrix if box.faces else np.eye(len(root))
    normals, points, momenta, times = matrix @ root, points.copy(), momenta.copy(), times.copy()
    flying = np.arange(len(points))
    for _ in range(_MOST_BOUNCES):
        heights, rates = points[flying] @ matrix.T, momenta[flying] @ normals.T
        with np.errstate(divide="ignore"):
            waits = np.abs((np.where(rates > 0, limits.upper, limits.lower) - heights) / rates)
        faces, waits = waits.argmin(axis=1), waits.min(axis=1)
        spent = np.minimum(waits * (1 - 1e-9), times[flying])
        points[flying] += spent[:, None] * momenta[flying] @ root.T
        hit = waits < times[flying]
        times[flying] -= spent
        flying, own = flying[hit], normals[faces[hit]]
        if not flying.size:
            break
        momenta[flying] -= 2 * own * (np.sum(own * momenta[flying], axis=1) / np.sum(own**2, axis=1))[:, None]
    momenta[flying] = np.nan
    return points, momenta


def _metric(walkers: Array, forces: Array) -> Array:
    """A root of the geometric mean of the walkers' covariance and the inverse of their forces' covariance.

    For a normal distribution the two agree. On a curved ridge one is too wide across it, and the other too narrow.
    """
    spread = walkers.std(axis=0) + 1e-150
    root = spread[:, None] * np.linalg.cholesky(
        np.corrcoef(walkers.T / spread[:, None]).reshape(spread.size, -1) + 1e-12 * np.eye(spread.size)
    )
    turned = forces @ root
    lengths = np.linalg.norm(turned, axis=1, keepdims=True)
    turned *= np.minimum(3 * np.median(lengths) / (lengths + 1e-300), 1)
    sizes, turn = np.linalg.eigh(turned.T @ turned / len(turned))
    return root @ (turn / np.maximum(sizes, 1) ** 0.25) @ turn.T
