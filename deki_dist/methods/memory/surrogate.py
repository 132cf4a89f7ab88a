"""A Gaussian-process model of the residual around the current point.

With x the offset from that point, every output's prior covariance is

    k(x, x') = xᵀΘx' (1 + κ² xᵀMx').

The first term is a random Jacobian A whose column j has the squared length θ_j, its `relevance`. The second is a
random Hessian. M is the `metric`, in which distances are measured, and the `curvature` κ says how fast the Jacobian
changes with distance. The data are the edges of the tree of runs: directions S and responses Y, one a row. If K is
their covariance, with the simulator's noise and with a term on the diagonal for the third order, then

    Â = Yᵀ K⁻¹ S Θ,    and each row of A − Â has a covariance in proportion to Σ = Θ − Θ Sᵀ K⁻¹ S Θ.

That one regression does the work of several rules of thumb. A response measured far away counts for less, by just
as much as the model has turned out to bend. A trial corrects the Jacobian as a secant update would. Noisy
responses are averaged. κ is chosen by maximum likelihood.

The metric is M = I + Θ / ρ², with ρ the size of the residual. A unit of length is then one prior sd, or the move that
changes the residual by its own size if that is shorter. So a prior that is far too wide does no harm.

Neither Â nor Σ is ever formed: everything is held as n × n matrices on the n edges.
"""

from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.relevance import relearnt, revived
from deki_dist.methods.memory.runs import Runs, gram

#: The share of Σ that a step has to reckon with. Θ counts weak patterns of the outputs like strong ones, and so
#: overstates the error in the residual.
_WARINESS = 0.3
#: The same once the data are fitted and every direction is explored. What is left is to follow a valley toward the
#: prior's mean. The gains are small and the next step mends an error in the residual, so caution only slows it.
_WARINESS_IN_VALLEY = 0.01
_THIRD_ORDER = 0.1
_CURVATURES = (1e-7, 1e14)
#: Relevance is relearnt up to this often in a step, as far as this many multiplications allow.
_MOST_PASSES, _PASS_WORK = 4, 4e9


@dataclass(frozen=True)
class Surrogate:
    """The fitted model. With K = L Lᵀ, `whitener` is L⁻¹ (n, n) and `whitened` is L⁻¹ Y (n, m)."""

    point: Array
    residual: Array  # at `point`, less the part that the other runs show to be noise
    directions: Array
    paths: Array
    relevance: Array
    metric: Array
    curvature: float
    wariness: float
    whitener: Array
    whitened: Array

    @property
    def loss(self) -> float:
        return float(self.residual @ self.residual + self.point @ self.point) / 2

    def length(self, move: Array) -> float:
        return float(np.sqrt(move**2 @ self.metric))

    def predict(self, move: Array) -> tuple[Array, float]:
        """Â · move, and the squared error that is to be expected in it."""
        known = self._known(move)
        return known @ self.whitened, self.wariness * max(
            float(move**2 @ self.relevance - known @ known), 0.0
        )

    def gradient(self, move: Array) -> Array:
        """The gradient of the expected loss at `move`, to first order in the residual."""
        known = self._known(move)
        weights = (
            self.whitened @ (self.residual + known @ self.whitened) - self.wariness * known
        ) @ self.whitener
        return self.relevance * (weights @ self.directions + self.wariness * move) + self.point + move

    def bend(self, along: Array, across: Array) -> Array:
        """The residual's second-order change for a move x, given along = S Θ x and across = S M x."""
        covariance = (self.paths @ along + along) * across + along * (self.paths @ across)
        return self.curvature**2 * (self.whitener @ covariance) @ self.whitened

    def hessian(self, residual: Array, along: Array, across: Array) -> Array:
        """The Hessian of residual · bend, on a basis whose vectors give the columns of `along` and `across`."""
        weights = self.curvature**2 * (self.whitened @ residual) @ self.whitener
        half = ((self.paths @ along + along).T * weights) @ across + (along.T * weights) @ (
            self.paths @ across
        )
        return half + half.T

    def _known(self, move: Array) -> Array:
        return self.whitener @ (self.directions @ (self.relevance * move))


def fit(runs: Runs, relevance: Array, curvature: float, noise: float, *, learn: bool) -> Surrogate:
    """The model of at least two runs. With `learn`, the given Θ and κ are only where their search starts."""
    from scipy.linalg.lapack import dtrtri

    directions, (responses, residual), paths = runs.directions(), runs.responses(), runs.paths()
    point, shared_noise = runs.points[runs.root], noise**2 * runs.sharing()
    passes = int(np.clip(_PASS_WORK // (len(directions) * directions.size), 1, _MOST_PASSES)) if learn else 0
    if learn:
        relevance = revived(relevance, directions, responses, noise)
    metric = 1 + relevance / (np.sqrt(2 * runs.loss(runs.root)) + noise) ** 2
    spacing = _products(gram(directions, metric), paths)
    for done in range(passes + 1):
        covariance = _Covariance(
            _products(gram(directions, relevance), paths), spacing, shared_noise, responses
        )
        if learn and done == 0:
            curvature = covariance.likeliest(curvature)
        whitener = dtrtri(covariance.factor(curvature), lower=True)[0]
        whitened = whitener @ responses
        if done < passes:
            relevance = relearnt(relevance, directions, whitener, whitened)
    residual = residual + noise**2 * (whitener @ (runs.edges()[1] == runs.root)) @ whitened
    fitted = residual @ residual < 3 * runs.residuals.shape[1] + 10
    wariness = _WARINESS_IN_VALLEY if fitted and len(directions) > point.size else _WARINESS
    return Surrogate(
        point.copy(), residual, directions, paths, relevance, metric, curvature, wariness, whitener, whitened
    )


def _products(edges: Array, paths: Array) -> tuple[Array, Array, Array]:
    """Given s_i · s_j for the edges, also x_i · s_j and x_i · x_j, where x_i is the near end of edge i."""
    mixed = paths @ edges
    return edges, mixed, mixed @ paths.T


class _Covariance:
    """K as a function of κ."""

    def __init__(
        self,
        relevant: tuple[Array, Array, Array],
        spacing: tuple[Array, Array, Array],
        noise: Array,
        responses: Array,
    ) -> None:
        (ss, xs, xx), (ss_m, xs_m, xx_m) = relevant, spacing
        self._responses = responses
        self._linear = ss + noise
        # The kernel's differences along both edges, multiplied out so that nothing large has to cancel.
        self._second = (
            ss * (xx_m + xs_m + xs_m.T + ss_m) + (xx + xs + xs.T) * ss_m + xs * xs_m.T + xs.T * xs_m
        )
        farthest = np.diag(xx_m) + np.maximum(2 * np.diag(xs_m) + np.diag(ss_m), 0)
        # A response far above what Θ allows has left the region where the model holds.
        sizes = np.maximum(np.diag(ss), np.einsum("im,im->i", responses, responses))
        self._third = _THIRD_ORDER * sizes * np.minimum(farthest, 1e50) ** 2

    def factor(self, curvature: float) -> Array:
        """The Cholesky factor, taken at a unit diagonal because the edges' lengths differ by many decades."""
        covariance = self._linear + curvature**2 * self._second + np.diag(curvature**4 * self._third)
        scale = np.sqrt(np.abs(np.diag(covariance)))
        correlation = covariance / scale / scale[:, None]
        for jitter in 10.0 ** np.arange(-12, 7, 2):
            try:
                return scale[:, None] * np.linalg.cholesky(correlation + jitter * np.eye(scale.size))
            except np.linalg.LinAlgError:
                continue
        return np.diag(scale)

    def likeliest(self, curvature: float) -> float:
        """Double or halve κ for as long as the responses become clearly more likely."""
        least, start = self._surprise(curvature), curvature
        for ratio in (2.0, 0.5):
            while _CURVATURES[0] < curvature * ratio < _CURVATURES[1]:
                if not (surprise := self._surprise(curvature * ratio)) < least - 0.1:
                    break
                least, curvature = surprise, curvature * ratio
            if curvature != start:
                break
        return curvature

    def _surprise(self, curvature: float) -> float:
        from scipy.linalg import solve_triangular

        factor = self.factor(curvature)
        whitened = solve_triangular(factor, self._responses, lower=True, check_finite=False)
        return float(2 * np.log(np.diag(factor)).sum() + np.sum(whitened**2))
