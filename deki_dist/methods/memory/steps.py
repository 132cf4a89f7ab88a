"""Moves that minimise the expected loss within a trust region.

Averaged over the Jacobians that the runs leave possible, twice the loss after a move x from the point u is

    |r + Â x|² + w xᵀΣx + |u + x|²,

with w the surrogate's `wariness`. The middle term damps the move in just the directions that are unexplored or out of
date, so a move is sound long before the Jacobian is complete. The trust region xᵀMx ≤ radius² adds the damping of
Levenberg and Marquardt.

The surrogate's second order is used twice. Its positive part joins the Hessian, which Gauss-Newton lacks when the
residual stays large. And the move is corrected for the bend that it will meet, so that it follows a curved valley.

With more unknowns than edges, moves are sought in the span of the rows of S Θ and u, each divided by I + Θ. The
normals of any constraints in the way join u.
"""

import copy
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.products import orthonormal
from deki_dist.methods.memory.surrogate import Surrogate
from deki_dist.problem.priors.polyhedra import shortest_move

#: A move is corrected for its bend up to this often, and by up to this share of its length. Beyond that the second
#: order is no longer small, and cannot be trusted.
_BENDS, _MOST_BEND = 2, 0.5


@dataclass(frozen=True)
class Step:
    move: Array
    gain: float  # the fall of the loss that is expected
    doubt: float  # what the Jacobian's uncertainty costs, as a share of the gain
    length: float  # in the metric


class _Space:
    """A basis B for moves, orthonormal under I + Θ, with the products that a step needs."""

    def __init__(self, model: Surrogate, normals: Array) -> None:
        rows, relevance, metric, point = model.directions, model.relevance, model.metric, model.point
        ones = np.ones(point.size)
        self._rows, self._basis = rows, None
        if point.size <= len(rows) + 1:
            self._scale = scale = 1 / np.sqrt(1 + relevance)
            #: B Bᵀ, B Θ Bᵀ and B M Bᵀ.
            self.prior, self.relevant, self.region = (
                np.diag(w * scale**2) for w in (ones, relevance, metric)
            )
            #: S Θ Bᵀ, S M Bᵀ and B u.
            self.along, self.across, self.pull = (
                rows * (relevance * scale),
                rows * (metric * scale),
                point * scale,
            )
            return
        self._scale = scale = relevance / (1 + relevance)
        self._last = last = np.vstack([point, normals]) / (1 + relevance)

        def bordered(products: Array, weights: Array) -> Array:
            return np.column_stack([products, rows @ (weights * last).T])

        squares = [
            np.vstack(
                [
                    top := bordered(products, scale * weights),
                    np.hstack([top[:, len(rows) :].T, last @ (weights * last).T]),
                ]
            )
            for products, weights in zip(model.products[2:5], (ones, relevance, metric), strict=True)
        ]
        self._basis = basis = orthonormal(squares[0] + squares[1]).T
        self.prior, self.relevant, self.region = (basis.T @ square @ basis for square in squares)
        self.along = bordered(model.products[5], relevance) @ basis
        self.across = bordered(model.products[6], metric) @ basis
        self.pull = self.products_with(point)

    def products_with(self, vector: Array) -> Array:
        """B · vector."""
        if self._basis is None:
            return self._scale * vector
        return np.append(self._rows @ (self._scale * vector), self._last @ vector) @ self._basis

    def move(self, coefficients: Array) -> Array:
        if self._basis is None:
            return self._scale * coefficients
        own, others = np.split(self._basis @ coefficients, [len(self._rows)])
        return self._scale * (own @ self._rows) + others @ self._last

    @property
    def is_whole(self) -> bool:
        return self._basis is None


class Steps:
    """The best move for any radius, from one factorisation. `radius` is the one that matters most."""

    def __init__(self, model: Surrogate, radius: float, across: Array | None = None) -> None:
        self.model, self._radius = model, radius
        self._space = space = _Space(model, np.empty((0, model.point.size)) if across is None else across)
        #: Moves keep to normals · move ≤ heights.
        self.normals, self.heights = np.empty((0, model.point.size)), np.empty(0)
        self._normals = np.empty((0, len(space.pull)))  # the same, on the modes
        known = model.slopes @ space.along
        self._jacobian = model.whitened.T @ known
        self._doubt = model.wariness * (space.relevant - known.T @ known)
        hessian = self._jacobian.T @ self._jacobian + space.prior + self._doubt
        values, vectors = np.linalg.eigh(hessian)
        self._adopt(vectors / np.sqrt(np.maximum(np.abs(values), 1e-14)))

        left = model.residual + self._jacobian @ self._solve(model.residual, self._shrinkage(radius))
        values, vectors = np.linalg.eigh(
            self._modes.T @ model.hessian(left, space.along, space.across) @ self._modes
        )
        values, modes = np.maximum(values, 0), self._modes @ vectors
        self._second_root = hessian @ modes * np.sqrt(values)
        self._adopt(modes / np.sqrt(1 + values))

    def across(self, normals: Array) -> "Steps":
        """The same steps, in a space that also has these directions."""
        if self._space.is_whole:
            return self
        return Steps(self.model, self._radius, normals).inside(self.normals, self.heights)

    def inside(self, normals: Array, heights: Array) -> "Steps":
        """The same steps, with these further limits."""
        kept, finite = copy.copy(self), np.isfinite(heights)
        rows = [self._space.products_with(normal) @ self._modes for normal in normals[finite]]
        kept.normals = np.vstack([self.normals, normals[finite]])
        kept._normals = np.vstack([self._normals, *rows])
        kept.heights = np.append(self.heights, heights[finite])
        return kept

    def within(self, radius: float) -> Step:
        residual, shrinkage = self.model.residual, self._shrinkage(radius)
        plain = best = self._solve(residual, shrinkage)
        gain = self._gain(plain, residual) - float(np.sum((plain @ self._second_root) ** 2)) / 2
        length, bend = self._length(plain), self._bend(plain)
        to_beat = self._gain(plain, residual + bend)
        for _ in range(_BENDS):
            bent = self._solve(residual + bend, shrinkage)
            if self._length(bent - plain) > _MOST_BEND * length:
                break
            bend = self._bend(bent)
            if (bent_gain := self._gain(bent, residual + bend)) <= to_beat:
                break
            best, to_beat = bent, bent_gain
        doubt = float(best @ self._doubt @ best) / (2 * gain) if gain > 0 else 1.0
        return Step(self._space.move(best), gain, doubt, length)

    def _adopt(self, root: Array) -> None:
        """Given columns in which the Hessian is the identity, turn them so that the metric is diagonal too."""
        stiffness, turn = np.linalg.eigh(root.T @ self._space.region @ root)
        self._modes, self._stiffness = root @ turn, np.maximum(stiffness, 1e-15 * stiffness.max(initial=0))

    def _slope(self, residual: Array) -> Array:
        return (residual @ self._jacobian + self._space.pull) @ self._modes

    def _limited(self, slope: Array, shrinkage: Array) -> Array:
        """The damped move on the modes, within the limits."""
        move = -shrinkage * slope
        if ((room := self.heights - self._normals @ move) < 0).any():
            move += np.sqrt(shrinkage) * shortest_move(self._normals * np.sqrt(shrinkage), room)
        return move

    def _solve(self, residual: Array, shrinkage: Array) -> Array:
        return self._modes @ self._limited(self._slope(residual), shrinkage)

    def _shrinkage(self, radius: float) -> Array:
        """What is left of each mode under the damping that fits the radius, by Newton's method on 1 / length."""
        slope, damping = self._slope(self.model.residual), 0.0
        for _ in range(50):
            shrinkage = 1 / (1 + damping * self._stiffness)
            squares = self._stiffness * self._limited(slope, shrinkage) ** 2
            if (length := np.sqrt(squares.sum())) <= 1.01 * radius or shrinkage.max() < 1e-100:
                break
            damping += (length / radius - 1) / ((squares / squares.sum()) @ (shrinkage * self._stiffness))
        return shrinkage

    def _length(self, move: Array) -> float:
        return float(np.sqrt(abs(move @ self._space.region @ move)))

    def _bend(self, move: Array) -> Array:
        weights = self.model.weights(self._space.along @ move, self._space.across @ move, self._length(move))
        return weights @ self.model.whitened - self._jacobian @ move

    def _gain(self, move: Array, residual: Array) -> float:
        here = self.model.residual
        change = residual - here + self._jacobian @ move
        penalty = move @ (self._space.pull + (self._space.prior @ move + self._doubt @ move) / 2)
        return -float(change @ (here + change / 2) + penalty)
