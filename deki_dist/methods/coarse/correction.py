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
_COMMON, _BLIND = 0.03, 0.01
#: After the first pass, half of the prior goes to where the last one found the difference.
_PASSES = 3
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

    def compact(self) -> "Factored":
        """The same, with no more rows than it needs."""
        is_long = len(self.basis) > min(self.weights.shape[1], self.basis.shape[1])
        return Factored.of(self.weights.T @ self.basis) if is_long else self

    def __matmul__(self, move: Array) -> Array:
        return (self.basis @ move) @ self.weights

    def column_squares(self) -> Array:
        return np.asarray(np.einsum("ij,ij->j", (self.weights @ self.weights.T) @ self.basis, self.basis))


@dataclass(frozen=True, kw_only=True)
class Correction:
    point: Array
    shift: Array
    slopes: Factored

    def at(self, point: Array) -> Array:
        return self.shift + self.slopes @ (point - self.point)

    def applied(self, points: Array, residuals: Array) -> Array:
        """Coarse residuals, corrected. One at a time, so that they round the same way in any batch."""
        rows = zip(points, residuals, strict=True)
        corrected = [residual + self.at(point) for point, residual in rows]
        return np.reshape(corrected, residuals.shape)


class Regression:
    """For the slopes at the root of `runs`. `differences` and `noise`, their norm of error, are in whitened units."""

    def __init__(
        self,
        runs: RunTree,
        differences: Array,
        model: Surrogate,
        noise: float,
        locality: Locality | None,
    ) -> None:
        self._far, self._near = runs.edges()
        self._moves, self._relevance, self._locality = runs.directions(), model.relevance, locality
        middles = (runs.points[self._near] + self._moves / 2 - runs.centre) * (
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
        jacobian = _finite(coarse.weights.T @ coarse.basis)
        variances = shares = self._shares(jacobian)
        jacobian /= np.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-200
        for _ in range(_PASSES - 1):
            variances = (shares + self._shares(_finite(self._each(responses, variances, jacobian)))) / 2
        found = self._each(responses, variances, jacobian)
        whole = Factored.of(_finite(found))
        return Factored(np.where(np.isfinite(found).all(axis=1), whole.weights, np.nan), whole.basis)

    def _shares(self, jacobian: Array) -> Array:
        """(outputs, parameters): how each output's slopes are shared out."""
        squares = self._locality.spread(jacobian) if self._locality else jacobian**2
        shares = squares / (np.sum(jacobian**2, axis=1, keepdims=True) + 1e-200)
        common = shares.mean(axis=0)
        return shares + _COMMON * common + _BLIND * max(common.mean(), 1 / common.size)

    def _each(self, responses: Array, variances: Array, rows: Array) -> Array:
        """D, output by output. `rows` are those of the coarse Jacobian, at unit length."""
        locality, own, factors = self._locality, np.empty_like(variances), np.empty(len(rows))
        moves = self._moves @ locality.loadings if locality else self._moves
        for output, (variance, along) in enumerate(zip(variances, rows @ self._moves.T, strict=True)):
            rooted = moves * np.sqrt(variance)
            weights = self._solved(rooted @ rooted.T + np.outer(along, along), responses[:, [output]])[:, 0]
            own[output], factors[output] = variance * (weights @ moves), weights @ along
        return (own @ locality.loadings.T if locality else own) + factors[:, None] * rows

    def _responses(self, differences: Array) -> Array:
        return differences[self._far] - differences[self._near]

    def _solved(self, covariance: Array, responses: Array) -> Array:
        """Each edge's weight. It is solved at a unit diagonal, since the edges' lengths differ by many decades."""
        sizes = np.sqrt(covariance.diagonal() + 1e-200)[:, None]
        matrix = covariance / sizes / sizes.T * self._alike + self._noise
        return np.linalg.solve(matrix, responses / sizes) * self._fresh[:, None] / sizes


def _finite(values: Array) -> Array:
    """An output that is not fitted may have no value."""
    return np.nan_to_num(values, posinf=0, neginf=0)
