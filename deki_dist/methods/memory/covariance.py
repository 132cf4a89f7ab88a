"""The covariance K of the responses along the memory's edges, and the settings under which they are most likely.

`surrogate.py` explains the model. K has four parts: the linear and the quadratic term, a term on the diagonal for the
third order, and the simulator's noise. An edge that crosses a switch fits none of them. It gets a variance of its own,
so that one jump does not pass for curvature or noise everywhere.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array

#: For each setting of `Roughness`: its range, and the least gain in −2 log likelihood for which it is changed.
_LIMITS = {"scale": (1e-6, 1.5, 0.1), "curvature": (1e-7, 1e14, 0.1), "third": (1e-5, 0.5, 0.5)}
#: The same price for changing the noise, and for each jump.
_NOISE_PRICE, _JUMP_PRICE = 1.0, 8.0
#: If short edges are mostly noise, then what passed for curvature was noise too, and κ is at most this.
_SMOOTH = 0.1
#: An edge may be a jump if the others mispredict it by this many times the variance that they expect.
_SURPRISING = 25.0
#: If more than this share of the edges is surprising, the fault lies with κ or the noise.
_MOST_JUMPS = 0.5


@dataclass(frozen=True)
class Roughness:
    """How the simulator departs from a linear map."""

    curvature: float  # κ
    noise: float  # the norm of the error in one run's residual
    third: float = (
        0.1  # the third order's variance, relative to what the second would give if it went on growing
    )
    scale: float = 1.0  # a factor on Θ, which is too large if noise was taken for slope
    jumps: Array | float = 0.0  # each edge's variance from a jump


class Covariance:
    """`relevant` is S Θ Sᵀ and `spacing` is S M Sᵀ. `paths` and `sharing` are as in `RunTree`."""

    def __init__(
        self, relevant: Array, spacing: Array, paths: Array, sharing: Array, responses: Array
    ) -> None:
        # With x_i the near end of edge i and s_i its direction, xs holds x_i · s_j, and so on.
        ss, xs, ss_m, xs_m = relevant, paths @ relevant, spacing, paths @ spacing
        xx, xx_m = xs @ paths.T, xs_m @ paths.T
        self._shortest = np.argsort(np.diag(ss_m))[: (len(ss) + 1) // 2]
        self._linear, self._sharing, self._responses = ss, sharing, responses
        # The kernel's differences along both edges, multiplied out so that nothing large has to cancel.
        self._second = (
            ss * (xx_m + xs_m + xs_m.T + ss_m) + (xx + xs + xs.T) * ss_m + xs * xs_m.T + xs.T * xs_m
        )
        farthest = np.diag(xx_m) + np.maximum(2 * np.diag(xs_m) + np.diag(ss_m), 0)
        # A response far above what Θ allows has left the region where the model holds.
        sizes = np.maximum(np.diag(ss), np.einsum("im,im->i", responses, responses))
        self._third = sizes * np.minimum(farthest, 1e50) ** 2

    def whitener(self, roughness: Roughness) -> Array:
        """L⁻¹, where K = L Lᵀ."""
        from scipy.linalg.lapack import dtrtri

        return dtrtri(self._factor(roughness), lower=True)[0]

    def likeliest(self, guess: Roughness, noises: tuple[float, float]) -> tuple[float, Roughness]:
        """The better of two explanations, without and with jumps, and its −2 log likelihood. `noises` is a range."""
        found = [self._climbed(guess, noises)]
        if (jumps := self._jumps(guess)).any():
            surprise, broken = self._climbed(replace(guess, jumps=jumps), noises)
            found.append((surprise + _JUMP_PRICE * np.count_nonzero(jumps), broken))
        return min(found, key=lambda pair: pair[0])

    def noisy(self, guess: Roughness, least_noise: float) -> tuple[float, Roughness]:
        """The explanation in which short edges are mostly noise.

        It cannot be reached by small changes, since steep slopes in Θ explain such edges nearly as well.
        """
        noise = float(np.sqrt(np.mean(np.sum(self._responses[self._shortest] ** 2, axis=1)) / 2))
        if noise <= 2 * guess.noise:
            return np.inf, guess
        noisy = replace(guess, noise=noise, curvature=min(guess.curvature, _SMOOTH), jumps=0.0)
        noisy = self._climbed(noisy, (least_noise, np.inf), rescale=True)[1]
        return self._climbed(noisy, (least_noise, np.inf), rescale=True)

    def scanned(self, guess: Roughness, least_noise: float) -> Roughness:
        """With no guess to trust, try every decade of the noise, since the likelihood is flat far below the truth."""
        best = self._climbed(replace(guess, noise=least_noise), (least_noise, np.inf))
        noise = float(np.median(np.linalg.norm(self._responses, axis=1)))
        while noise > least_noise:
            for curvature in (_SMOOTH, best[1].curvature):
                candidate = replace(guess, noise=noise, curvature=curvature)
                if (surprise := self._surprise(candidate)) < best[0] - _NOISE_PRICE:
                    best = surprise, candidate
            noise /= 10
        return best[1]

    def _factor(self, roughness: Roughness) -> Array:
        """The Cholesky factor, taken at a unit diagonal because the edges' lengths differ by many decades."""
        covariance = (
            roughness.scale * (self._linear + roughness.curvature**2 * self._second)
            + roughness.noise**2 * self._sharing
        )
        covariance[np.diag_indices_from(covariance)] += (
            roughness.curvature**4 * roughness.third * self._third + roughness.jumps
        )
        scale = np.sqrt(np.abs(np.diag(covariance)))
        correlation = covariance / scale / scale[:, None]
        for jitter in 10.0 ** np.arange(-12, 7, 2):
            try:
                return scale[:, None] * np.linalg.cholesky(correlation + jitter * np.eye(scale.size))
            except np.linalg.LinAlgError:
                continue
        return np.diag(scale)

    def _surprise(self, roughness: Roughness) -> float:
        from scipy.linalg import solve_triangular

        factor = self._factor(roughness)
        whitened = solve_triangular(factor, self._responses, lower=True, check_finite=False)
        return float(2 * np.log(np.diag(factor)).sum() + np.sum(whitened**2))

    def _climbed(
        self, best: Roughness, noises: tuple[float, float], *, rescale: bool = False
    ) -> tuple[float, Roughness]:
        """Double or halve each setting in turn, for as long as the responses become clearly more likely."""
        least = self._surprise(best)
        for name, (lowest, highest, price) in (_LIMITS | {"noise": (*noises, _NOISE_PRICE)}).items():
            if name == "scale" and not rescale:
                continue
            start = best
            for ratio in (2.0, 0.5):
                while lowest <= (value := getattr(best, name) * ratio) < highest:
                    candidate = replace(best, **{name: value})
                    if not (surprise := self._surprise(candidate)) < least - price:
                        break
                    least, best = surprise, candidate
                if best is not start:
                    break
        return least, best

    def _jumps(self, roughness: Roughness) -> Array:
        """Leave each edge out in turn, and discount the worst predicted until none is surprising."""
        whitener = self.whitener(roughness)
        precision, jumps = whitener.T @ whitener, np.zeros(len(whitener))
        weights = whitener.T @ (whitener @ self._responses)
        for _ in range(int(_MOST_JUMPS * jumps.size)):
            diagonal = np.maximum(np.diag(precision), 1e-300)
            scores = np.where(jumps > 0, 0, np.einsum("im,im->i", weights, weights) / diagonal)
            if not scores[worst := int(np.argmax(scores))] > _SURPRISING:
                break
            jumps[worst] = (scores[worst] - 1) / diagonal[worst]
            column = precision[worst] * (1 - 1 / scores[worst]) / diagonal[worst]
            weights, precision = (
                weights - np.outer(column, weights[worst]),
                precision - np.outer(column, precision[worst]),
            )
        return jumps
