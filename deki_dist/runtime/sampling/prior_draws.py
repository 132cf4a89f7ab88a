"""Draws from a prior that is cut by its bounds and constraints, so that none is piled on an edge.

A draw depends only on the seed and its number, so a larger sample begins with the smaller one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.cut_normal import cut_normals
from deki_dist.methods.method import stream
from deki_dist.problem.priors.constraints.constraints import enforced, region_of
from deki_dist.problem.priors.constraints.region import Region
from deki_dist.problem.priors.prior import Prior
from deki_dist.problem.problem import Problem

#: Draws under faces or constraints are made this many at a time. Rejection has so many tries for each.
_BLOCK, _TRIES = 100, 1000
#: Where rejection finds too few, each walker makes this many moves.
_MOVES = 2000
#: A bound of this size stands for no bound at all, and one that is this many sd away cuts nothing off.
_VAST, _FAR = 1e9, 9.0


@dataclass(frozen=True)
class PriorDraws:
    prior: Prior
    region: Region | None
    seed: int
    #: The sd with which each coordinate is drawn.
    widths: Array
    #: The parameters for which that is less than the prior's.
    narrowed: Mask

    @classmethod
    def of(cls, problem: Problem, seed: int) -> "PriorDraws":
        """PEST takes a prior's width from the bounds, so those of ±1e10 would give draws that no model can run."""
        prior = problem.prior
        widths, narrowed = np.ones(prior.size), np.zeros(len(prior.names), dtype=bool)
        if (scales := prior.scales()) is not None:
            (lower, upper), start = prior.bounds(), prior.to_user(np.zeros(prior.size))
            far = np.where(upper >= _VAST, upper, np.where(lower <= -_VAST, lower, start))
            widths = np.where(prior.to_whitened(far) != 0, scales, 1.0)
            moved = prior.to_user(np.sign(prior.to_whitened(far)) * (widths < 1))
            narrowed = (far != start) & (moved != start)
        return cls(prior, region_of(problem.constraints), seed, widths, narrowed)

    def rows(self, first: int, end: int) -> Array:
        """(end − first, parameters), in the user's units."""
        sets = np.empty((end - first, len(self.prior.names)))
        axes, cut = self._cut()
        inside = np.empty((_BLOCK, 0))
        for row in range(first, end):
            if len(axes) and (row == first or row % _BLOCK == 0):
                inside = cut(stream(self.seed, row // _BLOCK, purpose=0x5B))
            point = self._in_box(stream(self.seed, row, purpose=0x5A))
            point += (inside[row % _BLOCK] - axes @ point) @ axes
            sets[row - first] = enforced(self.region, self.prior.to_user(self.widths * point))
        return sets

    def _in_box(self, rng: np.random.Generator) -> Array:
        from scipy.special import ndtr, ndtri

        if (box := self.prior.box()) is None:
            return rng.standard_normal(self.prior.size)
        low, high = (ndtr(np.clip(end / self.widths, -_FAR, _FAR)) for end in box)
        return np.clip(ndtri(rng.uniform(low, high)), -_FAR, _FAR)

    def _cut(self) -> tuple[Array, Callable[[np.random.Generator], Array]]:
        """Orthonormal axes along which more than a box cuts the prior, and what gives a block of draws on them."""
        if region := self.region:
            axes = np.linalg.qr(region.forms.T)[0].T
            near, inner = replace(region, forms=region.forms @ axes.T), axes @ region.inner
            return axes, lambda rng: _in_region(near, inner, rng)
        if (faces := self.prior.faces()) is None:
            return np.empty((0, self.prior.size)), lambda _: np.empty((_BLOCK, 0))
        matrix, lower, upper = faces
        lengths = np.linalg.norm(matrix := matrix * self.widths, axis=1)
        normals, heights = np.vstack([matrix, -matrix]), np.append(upper, -lower) / np.tile(lengths, 2)
        normals, heights = normals / np.tile(lengths, 2)[:, None], np.minimum(heights, _FAR)
        return np.eye(self.prior.size), lambda rng: _within_faces(normals, heights, rng)


def _by_rejection(allows: Callable[[Array], Mask], size: int, rng: np.random.Generator) -> Array | None:
    kept = np.empty((0, size))
    for tries in range(1, _TRIES + 1):
        points = rng.standard_normal((_BLOCK, size))
        if len(kept := np.vstack([kept, points[allows(points)]])) >= _BLOCK:
            return kept[:_BLOCK]
        if tries >= _TRIES // 10 and not len(kept):
            break
    return None


def _within_faces(normals: Array, heights: Array, rng: np.random.Generator) -> Array:
    def allows(points: Array) -> Mask:
        return np.asarray((points @ normals.T <= heights).all(axis=1))

    exact = _by_rejection(allows, normals.shape[1], rng)
    return cut_normals(normals, heights, _BLOCK, rng) if exact is None else exact


def _in_region(region: Region, inner: Array, rng: np.random.Generator) -> Array:
    """If rejection fails, walkers start within the constraints' tangents, and Metropolis's rule bends them to fit."""
    if (exact := _by_rejection(region.allows, inner.size, rng)) is not None:
        return exact
    normals, heights = region.seen_from(inner)
    points = cut_normals(normals, np.minimum(heights, 2 * _FAR) + normals @ inner, 2 * _BLOCK, rng)
    points = np.array([inner + _share_inside(region, inner, point) * (point - inner) for point in points])
    halves = points.reshape(2, _BLOCK, inner.size)
    for move in range(2 * _MOVES):
        # Differences between the other half's walkers have the region's shape (ter Braak 2006).
        walkers, others = halves[move % 2], halves[1 - move % 2]
        lengths = 10 ** rng.uniform(-1.5, 0.3, (_BLOCK, 1)) / np.sqrt(inner.size)
        proposals = walkers + lengths * (others[rng.permutation(_BLOCK)] - others[rng.permutation(_BLOCK)])
        rise = np.sum(proposals**2 - walkers**2, axis=1) / 2
        taken = region.allows(proposals) & (rise < rng.exponential(size=_BLOCK))
        walkers[taken] = proposals[taken]
    return halves[0]


def _share_inside(region: Region, inner: Array, point: Array) -> float:
    return next(
        (share for share in 0.7 ** np.arange(60) if region.allows(inner + share * (point - inner))), 0
    )
