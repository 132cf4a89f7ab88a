"""The covariance K of the responses along the memory's edges, and the settings under which they are most likely.

`surrogate.py` explains the kernel. An edge's response is a difference of two runs, so an entry of K is a double
difference of the kernel. It is multiplied out here, since a probe can be 10⁸ times shorter than its distance from the
current point, and subtracting would lose all its digits.

An edge that the others mispredict wildly, as when a run blows up, is an *outlier*. It gets a variance of its own, so
that it does not pass for curvature everywhere.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.run_tree import Paths

_LEAST_CURVATURE = 1e-5
#: The least gains in −2 log likelihood for which κ is doubled or halved, and for which an edge is an outlier.
_CURVATURE_PRICE, _OUTLIER_PRICE = 0.1, 8.0
#: An edge may be an outlier if the others mispredict it by this many times the variance that they expect.
_SURPRISING = 25.0
#: The kernel is worked out for about this many entries at a time, which stay in the processor's cache.
_BLOCK = 2**14


@dataclass(frozen=True)
class Shape:
    """How the simulator departs from a linear map."""

    curvature: float  # κ
    most: float  # that κ may be raised to
    outliers: Array | float = 0.0  # each edge's own variance


class Covariance:
    """`relevant` is S Θ Sᵀ and `spacing` is S M Sᵀ. `noise` is the noise's part of K."""

    def __init__(self, relevant: Array, spacing: Array, paths: Paths, noise: Array, responses: Array) -> None:
        # With x_i the near end of edge i and s_i its direction, xs holds x_i · s_j, and so on.
        self._relevant, (xx, xs, ss) = ((paths @ (xs := paths @ ss).T, xs, ss) for ss in (relevant, spacing))
        near, added = xx.diagonal(), 2 * xs.diagonal() + ss.diagonal()
        #: The squared distance of each edge's near end from the current point, and what the edge adds to it.
        self.distances = near.copy(), added
        # Half the squared distance between two near ends, its change along the second edge, and that along both.
        self._apart = np.maximum((near[:, None] + near) / 2 - xx, 0), added / 2 - xs, -ss
        self._noise, self._responses = noise, responses
        #: The likeliest shape so far, with its surprise and its factor.
        self._best: tuple[Shape, float, Array] | None = None

    def whitener(self, shape: Shape) -> Array:
        """L⁻¹, where K = L Lᵀ."""
        from scipy.linalg.lapack import dtrtri

        return dtrtri(self._factor(shape), lower=True)[0]

    def likeliest(self, guess: Shape) -> Shape:
        """The better of two explanations, without and with outliers."""
        surprise, shape = self._climbed(guess)
        if (outliers := self._outliers(guess)).any():
            other_surprise, other = self._climbed(replace(guess, outliers=outliers))
            if other_surprise + _OUTLIER_PRICE * np.count_nonzero(outliers) < surprise:
                return other
        return shape

    def _kernel(self, shape: Shape, rows: slice) -> Array:
        """Rows up to the diagonal, by the rule for a reciprocal's differences, and then a product's."""
        block, mirrored, rate = (rows, slice(rows.stop)), (slice(rows.stop), rows), shape.curvature**2
        value, along, both = (rate * each[block] for each in self._apart)
        across = rate * self._apart[1][mirrored].T
        value += 1
        g = 1 / value
        g_along, g_across = (-each * g / np.maximum(value + each, 1) for each in (along, across))
        g_both = -(g * both + g_across * (along + both) + g_along * (across + both))
        g_both /= np.maximum(value + along + across + both, 1)
        xx, xs, ss = self._relevant
        halves = xs[block] * (g_across + g_both) + xs[mirrored].T * (g_along + g_both)
        return xx[block] * g_both + halves + ss[block] * (g + g_along + g_across + g_both)

    def _factor(self, shape: Shape) -> Array:
        """The Cholesky factor, taken at a unit diagonal because the edges' lengths differ by many decades."""
        from scipy.linalg.lapack import dpotrf

        if self._best and self._best[0] is shape:
            return self._best[2]
        size = len(self._noise)
        lower, scale, height = np.zeros((size, size)), np.empty(size), max(_BLOCK // size, 1)
        outliers = np.broadcast_to(shape.outliers, size)
        for first in range(0, size, height):
            rows = slice(first, end := min(first + height, size))
            part = self._kernel(shape, rows) + self._noise[rows, :end]
            scale[rows] = np.sqrt(np.abs(part.diagonal(first)) + outliers[rows])
            lower[rows, :end] = part / scale[:end] / scale[rows, None]
        for jitter in (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1, 1e2):
            np.fill_diagonal(lower, 1 + jitter)
            factor, failed = dpotrf(lower, lower=True)
            if not failed:
                factor *= scale[:, None]
                return factor
        return np.diag(scale)

    def _surprise(self, shape: Shape) -> float:
        """−2 log likelihood, but for a constant."""
        from scipy.linalg.lapack import dtrtrs

        factor = self._factor(shape)
        whitened = dtrtrs(factor, self._responses, lower=True)[0].ravel("K")
        surprise = float(2 * np.log(factor.diagonal()).sum() + whitened @ whitened)
        if not self._best or surprise < self._best[1]:
            self._best = shape, surprise, factor
        return surprise

    def _climbed(self, best: Shape) -> tuple[float, Shape]:
        """Double or halve κ for as long as the responses become clearly more likely."""
        least, start = self._surprise(best), best
        for ratio in (2.0, 0.5):
            while _LEAST_CURVATURE < ratio * best.curvature <= best.most:
                other = replace(best, curvature=ratio * best.curvature)
                if not (surprise := self._surprise(other)) < least - _CURVATURE_PRICE:
                    break
                least, best = surprise, other
            if best is not start:
                break
        return least, best

    def _outliers(self, shape: Shape) -> Array:
        """Leave each edge out in turn, and discount the worst predicted until none is surprising, or half are."""
        whitener = self.whitener(shape)
        weights, variances = whitener.T @ (whitener @ self._responses), np.zeros(len(whitener))
        # The precision is whitenerᵀ whitener less takenᵀ taken. Only its diagonal and a few columns are needed.
        diagonal, taken = np.einsum("ij,ij->j", whitener, whitener), np.empty((0, len(whitener)))
        for _ in range(variances.size // 2):
            diagonal = np.maximum(diagonal, 1e-200)
            scores = np.where(variances > 0, 0, np.einsum("im,im->i", weights, weights) / diagonal)
            if not scores[worst := int(np.argmax(scores))] > _SURPRISING:
                break
            variances[worst] = (scores[worst] - 1) / diagonal[worst]
            precision = whitener[:, worst] @ whitener - taken[:, worst] @ taken
            share = (1 - 1 / scores[worst]) / diagonal[worst]
            weights -= np.outer(share * precision, weights[worst])
            diagonal, taken = diagonal - share * precision**2, np.vstack([taken, np.sqrt(share) * precision])
        return variances
