"""The difference between the two models: exact at one pair, and linear around it.

Its Jacobian D is a regression on the edges of the tree of pairs. An edge's response is taken as the slope at its
middle, and two such slopes are correlated by 1 / (1 + κ² d² / 2), with the curvature κ and the distance d of the coarse
model's own `Surrogate`.

What spares real runs is the prior. Each of an output's slopes is expected to be wrong by a share of its own size, and
all of them together by a common factor. So each output has its own few parameters to learn about, and every pair
teaches all outputs at once. If the coarse Jacobian is too large to form, the outputs share one prior, the relevance.
"""

from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.coarse.locality import Locality
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.surrogate import Surrogate

#: The most entries of a Jacobian whose outputs each get a prior of their own.
_MOST_ENTRIES = 2**22
#: Shares of an output's prior that go to the parameters that matter to any output, and to all alike. The latter finds
#: those that the coarse model leaves out.
_COMMON, _BLIND = 0.1, 0.01
#: The variance of the common factor, over that of the single slopes.
_FACTOR = 1.0
#: No edge is trusted to better than this share of its variance.
_NUGGET = 1e-6


@dataclass(frozen=True)
class Factored:
    """The Jacobian `weights`ᵀ `basis`, from a (k, outputs) and a (k, d_u) matrix."""

    weights: Array
    basis: Array

    @classmethod
    def of(cls, matrix: Array) -> "Factored":
        rows, columns = matrix.shape
        return cls(np.eye(rows), matrix) if rows < columns else cls(matrix.T, np.eye(columns))

    def __matmul__(self, move: Array) -> Array:
        return (self.basis @ move) @ self.weights

    def __add__(self, other: "Factored") -> "Factored":
        return Factored(np.vstack([self.weights, other.weights]), np.vstack([self.basis, other.basis]))


@dataclass(frozen=True, kw_only=True)
class Correction:
    point: Array
    shift: Array
    slopes: Factored

    def applied(self, points: Array, residuals: Array) -> Array:
        """Coarse residuals, corrected. One at a time, so that they round the same way in any batch."""
        rows = zip(points, residuals, strict=True)
        corrected = [residual + self.shift + self.slopes @ (point - self.point) for point, residual in rows]
        return np.reshape(corrected, residuals.shape)


class Regression:
    """For the slopes at the point `at`. `differences` and `noise`, their norm of error, are in whitened units."""

    def __init__(
        self,
        runs: RunTree,
        differences: Array,
        model: Surrogate,
        *,
        at: Array,
        noise: float,
        locality: Locality | None,
    ) -> None:
        self._far, self._near = runs.edges()
        self._moves, self._relevance, self._locality = runs.directions(), model.relevance, locality
        middles = (runs.points[self._near] + self._moves / 2 - at) * (
            model.curvature * np.sqrt(model.metric / 2)
        )
        products = middles @ middles.T
        away = products.diagonal()
        self._fresh = 1 / (1 + away)
        self._alike = 1 / (1 + np.maximum(away[:, None] + away - 2 * products, 0))
        expected, seen = self._moves**2 @ model.relevance, np.sum(self._responses(differences) ** 2, axis=1)
        share = np.median(np.maximum(seen - 2 * noise**2, seen / 10) / expected) if seen.size else 0.0
        blur = noise / np.sqrt(share * expected + 1e-12 * noise**2 + 1e-200)
        self._noise = np.outer(blur, blur) * runs.sharing() + _NUGGET * np.eye(blur.size)

    def slopes(self, differences: Array, coarse: Factored) -> Factored:
        """D, from a row of differences for each pair, and the coarse Jacobian in the same units."""
        responses, moves = self._responses(differences), self._moves
        if not len(moves):
            return Factored(responses, moves)
        if responses.shape[1] * moves.shape[1] > _MOST_ENTRIES:
            basis = moves * self._relevance
            return Factored(self._solved(basis @ moves.T, responses), basis)
        jacobian, locality = (
            np.nan_to_num(coarse.weights.T @ coarse.basis, posinf=0, neginf=0),
            self._locality,
        )
        local = moves @ locality.loadings if locality else moves
        variances = _evened(locality.spread(jacobian) if locality else jacobian**2)
        jacobian *= np.sqrt(_FACTOR)
        own, factors = np.empty_like(variances), np.empty(len(jacobian))
        for output, (variance, along) in enumerate(zip(variances, jacobian @ moves.T, strict=True)):
            rooted = local * np.sqrt(variance)
            weights = self._solved(rooted @ rooted.T + np.outer(along, along), responses[:, [output]])[:, 0]
            own[output], factors[output] = variance * (weights @ local), weights @ along
        return Factored.of((own @ locality.loadings.T if locality else own) + factors[:, None] * jacobian)

    def _responses(self, differences: Array) -> Array:
        return differences[self._far] - differences[self._near]

    def _solved(self, covariance: Array, responses: Array) -> Array:
        """Each edge's weight. It is solved at a unit diagonal, since the edges' lengths differ by many decades."""
        sizes = np.sqrt(covariance.diagonal() + 1e-200)[:, None]
        matrix = covariance / sizes / sizes.T * self._alike + self._noise
        return np.linalg.solve(matrix, responses / sizes) * self._fresh[:, None] / sizes


def _evened(variances: Array) -> Array:
    sizes = variances.sum(axis=1, keepdims=True) + 1e-100
    return variances + sizes * (_COMMON * np.mean(variances / sizes, axis=0) + _BLIND / variances.shape[1])
