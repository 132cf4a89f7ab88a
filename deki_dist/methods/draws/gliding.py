"""A move along a curved ridge whose length does not depend on how thin the ridge is.

The pairs (u, r(u)) form a surface, on which the posterior is the standard normal density over a volume factor (Au,
Graham and Thiery 2023). A move is a normal step in the tangent plane, brought back to the surface along the normals,
and then accepted or not by Metropolis's rule (Zappa, Holmes-Cerfon and Goodman 2018).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Mask

#: From (n, d) points to their (n, k) residuals, or to the (n, k, d) Jacobians of those.
Map = Callable[[Array], Array]

#: A step has landed once it is within this many noise sd of the surface, and has this many tries.
_LANDED, _MOST_TRIES = 0.02, 14


@dataclass(frozen=True)
class _Places:
    """Residuals and Jacobians are multiplied by `weights`. I + JᵀJ is the inverse of root · rootᵀ."""

    points: Array
    weights: Array
    residuals: Array
    jacobians: Array
    root: Array

    @classmethod
    def of(cls, points: Array, weights: Array, residual: Map, jacobian: Map) -> "_Places":
        jacobians = weights[:, None, None] * jacobian(points)
        identity = np.broadcast_to(np.eye(points.shape[1]), (len(points), points.shape[1], points.shape[1]))
        triangles = np.asarray(np.linalg.qr(np.concatenate([jacobians, identity], axis=1), mode="r"))
        return cls(points, weights, weights[:, None] * residual(points), jacobians, np.linalg.inv(triangles))

    def __getitem__(self, rows: Mask) -> "_Places":
        return _Places(*(part[rows] for part in vars(self).values()))

    @property
    def energy(self) -> Array:
        volume = -np.log(np.abs(np.einsum("nii->ni", self.root))).sum(axis=1)
        return (np.sum(self.points**2, axis=1) + np.sum(self.residuals**2, axis=1)) / 2 + volume

    def towards(self, other: "_Places") -> Array:
        """The step that leads there, in units of the local posterior."""
        pull = (
            other.points
            - self.points
            + np.einsum("nkd,nk->nd", self.jacobians, other.residuals - self.residuals)
        )
        return np.einsum("ndi,nd->ni", self.root, pull)

    def landing(self, steps: Array, residual: Map) -> tuple[Array, Mask]:
        """Where these steps lead, by Newton's method with the Jacobians here, and whether they have landed."""
        moves = np.einsum("ndi,ni->nd", self.root, steps)
        points, aims = self.points + moves, self.residuals + np.einsum("nkd,nd->nk", self.jacobians, moves)
        gains = self.root @ (self.jacobians @ self.root).transpose(0, 2, 1)
        landed, rows, before = (
            np.zeros(len(points), dtype=bool),
            np.arange(len(points)),
            np.full(len(points), np.inf),
        )
        for _ in range(_MOST_TRIES):
            gaps = self.weights[rows, None] * residual(points[rows]) - aims[rows]
            sizes = np.linalg.norm(gaps, axis=1)
            landed[rows] = sizes < _LANDED
            going = (sizes >= _LANDED) & (sizes < before)
            if not going.any():
                break
            rows, gaps, before = rows[going], gaps[going], sizes[going]
            change = np.einsum("ndk,nk->nd", gains[rows], gaps)
            points[rows] -= change
            aims[rows] += gaps - np.einsum("nkd,nd->nk", self.jacobians[rows], change)
        return points, landed


def glided(
    residual: Map, jacobian: Map, points: Array, heats: Array, lengths: Array, rng: np.random.Generator
) -> tuple[Array, Mask]:
    """Each walker's proposal, and whether it is accepted. `lengths` are in units of the local posterior."""
    here = _Places.of(points, heats**-0.5, residual, jacobian)
    normals, luck = rng.standard_normal(points.shape), rng.exponential(size=len(points))
    proposals, taken = here.landing(lengths[:, None] * normals, residual)
    if not taken.any():
        return proposals, taken
    start, there = here[taken], _Places.of(proposals[taken], here.weights[taken], residual, jacobian)
    back = there.towards(start)
    rise = (np.sum(back**2, axis=1) / lengths[taken] ** 2 - np.sum(normals[taken] ** 2, axis=1)) / 2
    passed = there.energy - start.energy + rise < luck[taken]
    if passed.any():  # the move must be one that could be taken back
        again, landed = there[passed].landing(back[passed], residual)
        gaps = np.linalg.solve(start.root[passed], (again - start.points[passed])[..., None])
        passed[passed] = landed & (np.linalg.norm(gaps, axis=(1, 2)) < 5 * _LANDED)
    taken[taken] = passed
    return proposals, taken
