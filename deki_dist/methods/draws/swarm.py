"""Many Markov chains side by side.

They take turns at two moves. A Hamiltonian path (Neal 2011) soon finds a ridge and bounces off bounds, and its metric
comes from the chains' own covariance. `gliding.py` then carries them along the ridge. The lengths of both vary fivefold
from chain to chain and over time, so that some suit each part of the posterior. Constraints add a third move, in
`skirting.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.draws.gliding import Map, glided
from deki_dist.methods.draws.skirting import Skirting
from deki_dist.methods.memory.box import Box

#: A turn is a path of so many steps, and so many glides, and so many moves along any constraints.
_STEPS, _GLIDES, _SKIRTINGS = 10, 2, 8
#: Walkers spread out over so many turns at a time, and at the end so many turns are kept.
_TURNS, _KEPT = 9, 6
#: They spread out again, up to so many times, until no coordinate's sd changes by this share.
_MOST_SPREADINGS, _STEADY = 6, 0.15
#: The lengths are set so that these shares of the paths and of the glides are accepted.
_ACCEPTANCES, _MOST_BOUNCES = (0.65, 0.45), 12
#: A straggler's energy exceeds the median by this much plus the dimension. It sits in a mode of no weight.
_STRAGGLING = 8.0


@dataclass(frozen=True)
class Landscape:
    #: From points to χ² / 2 and its gradient.
    potential: Callable[[Array], tuple[Array, Array]]
    #: The residual and its Jacobian, unless that is constant.
    curved: tuple[Map, Map] | None = None


def walked(landscape: Landscape, box: Box, walkers: Array, heats: Array, rng: np.random.Generator) -> Array:
    """(kept, n, d) places of walkers that follow exp(−potential / heat) times the prior. Most heats are 1."""
    swarm = _Swarm(landscape, box, walkers.copy(), heats, rng)
    for _ in range(_MOST_SPREADINGS):
        before = swarm.sd
        for turn in range(_TURNS):
            if turn % 3 == 2:
                swarm.cull()
            swarm.turn(adapting=True)
        if np.allclose(swarm.sd, before, rtol=_STEADY, atol=0):
            break
    return np.array([swarm.turn(adapting=False).copy() for _ in range(_KEPT)])


class _Swarm:
    def __init__(
        self, landscape: Landscape, box: Box, points: Array, heats: Array, rng: np.random.Generator
    ) -> None:
        self._landscape, self._box, self._points, self._heats, self._rng = landscape, box, points, heats, rng
        self._cold, self._root = heats == 1, np.eye(points.shape[1])
        self._step, self._length = 0.0, 1.0
        self._skirting = Skirting(box.region) if box.region else None

    @property
    def sd(self) -> Array:
        return self._points[self._cold].std(axis=0)

    def cull(self) -> None:
        """Replace stragglers by copies of other walkers."""
        points, energies = self._points, self._energy(self._points)[0]
        behind = ~(energies <= np.median(energies[self._cold]) + _STRAGGLING + points.shape[1])
        points[behind] = points[self._rng.choice(np.flatnonzero(~behind & self._cold), behind.sum())]

    def turn(self, *, adapting: bool) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            self._follow_a_path(adapting=adapting)
            for _ in range(_GLIDES):
                if curved := self._landscape.curved:
                    there, taken = glided(
                        *curved, self._points, self._heats, self._varied(self._length), self._rng
                    )
                    self._length = min(self._length * np.exp(self._take(there, taken) - _ACCEPTANCES[1]), 3)
            if self._skirting and self._skirting.is_possible:
                self._skirt(self._skirting)
        return self._points

    def _skirt(self, skirting: Skirting) -> None:
        """Each half of the walkers moves by the differences of the other."""
        points, energies = self._points, self._energy(self._points)[0]
        for turn in range(2 * _SKIRTINGS):
            moving = np.arange(len(points)) % 2 == turn % 2
            there, rise = skirting.proposed(points[moving], points[~moving & self._cold], self._rng)
            found = self._energy(there, moving)[0]
            taken = found + rise < energies[moving] + self._rng.exponential(size=len(there))
            taken &= self._box.allows(there)
            rows = np.flatnonzero(moving)[taken]
            points[rows], energies[rows] = there[taken], found[taken]

    def _follow_a_path(self, *, adapting: bool) -> None:
        there, cold = self._points, self._cold
        (value, force), momenta = self._energy(there), self._rng.standard_normal(there.shape)
        root = self._root = _metric(there[cold], force[cold]) if adapting else self._root
        self._step = self._step or 1 / max(float(np.median(np.linalg.norm(force[cold] @ root, axis=1))), 1)
        steps, before = (
            (self._varied(self._step) * np.sqrt(self._heats))[:, None],
            value + np.sum(momenta**2, axis=1) / 2,
        )
        for _ in range(_STEPS):
            momenta = momenta - steps / 2 * (force @ root)
            if self._box.bounded:
                there, momenta = _bounced(self._box, root, there, momenta, steps[:, 0])
            else:
                there = np.clip(there + steps * momenta @ root.T, -1e6, 1e6)
            value, force = self._energy(there)
            momenta = momenta - steps / 2 * (force @ root)
        taken = value + np.sum(momenta**2, axis=1) / 2 < before + self._rng.exponential(size=len(there))
        self._step = min(self._step * np.exp(2 * (self._take(there, taken) - _ACCEPTANCES[0])), 1)

    def _energy(self, points: Array, walkers: Mask | slice = slice(None)) -> tuple[Array, Array]:
        (value, gradient), heats = self._landscape.potential(points), self._heats[walkers]
        return value / heats + np.sum(points**2, axis=1) / 2, gradient / heats[:, None] + points

    def _varied(self, longest: float) -> Array:
        return longest * 5 ** -self._rng.random(len(self._points))

    def _take(self, there: Array, taken: Mask) -> float:
        """Gives the share of the cold walkers that moved."""
        taken = taken & self._box.allows(there)
        self._points[taken] = there[taken]
        return float(taken[self._cold].mean())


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
