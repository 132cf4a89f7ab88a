"""A Gaussian-process model of the residual around the current point.

With x the offset from that point, every output's prior covariance is

    k(x, x') = xᵀΘx' (1 + κ² xᵀMx').

The first term is a random Jacobian A whose column j has the squared length θ_j, its `relevance`. The second is a
random Hessian. M is the `metric`, in which distances are measured, and the `curvature` κ says how fast the Jacobian
changes with distance. The data are the edges of the tree of runs: directions S and responses Y, one a row. If K is
their covariance (see `covariance.py`), then

    Â = Yᵀ K⁻¹ S Θ,    and each row of A − Â has a covariance in proportion to Σ = Θ − Θ Sᵀ K⁻¹ S Θ.

That one regression does the work of several rules of thumb. A response measured far away counts for less, by just
as much as the model has turned out to bend. A trial corrects the Jacobian as a secant update would. Noisy
responses are averaged. κ and the noise are chosen by maximum likelihood.

The metric is M = Θ / (I + Θ) + Θ / ρ², with ρ the size of the residual. A unit of length is then one prior sd of a
parameter that matters, or the move that changes the residual by its own size if that is shorter. So a prior that is far
too wide does no harm, and a probe may move thousands of weak parameters by a whole prior sd each and still be short.

Neither Â nor Σ is ever formed: everything is held as n × n matrices on the n edges.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory.covariance import Covariance, Roughness
from deki_dist.methods.memory.products import Products, gram
from deki_dist.methods.memory.relevance import relearnt, revived
from deki_dist.methods.memory.run_tree import RunTree

#: The share of Σ that a step has to reckon with. Θ counts weak patterns of the outputs like strong ones, and so
#: overstates the error in the residual.
_WARINESS = 0.1
#: The same while some directions have never been probed. There, a bold step fits the data with the wrong parameters.
_WARINESS_UNEXPLORED = 0.3
#: So few unknowns are explored within the first cycles, and do without that.
_FEW_UNKNOWNS = 20
#: The same once the data are fitted and every direction is explored. What is left is to follow a valley toward the
#: prior's mean. The gains are small and the next step mends an error in the residual, so caution only slows it.
_WARINESS_IN_VALLEY = 0.01
#: Learning Θ means forming every product anew. Each new run pays for this many multiplications of one product S Θ Sᵀ,
#: and Θ is learnt again once a pass is paid for, or once this share of the memory is new.
_WORK_A_RUN, _STALE_SHARE = 3e8, 0.25
_MOST_PASSES = 4
#: Double precision, after a solver's own arithmetic, is good to about this share of the residual.
ROUND_OFF = 1e-11
#: κ until the runs show otherwise: the Jacobian changes by this share over a unit of length.
_FIRST_CURVATURE = 0.3
#: A line's deviation is one sample of the noise, which may be up to this many times as large.
_CEILING = 4.0
#: However little they seem to matter, a whole draw of all parameters has at least this squared length.
_METRIC_FLOOR = 3.0
#: Once every direction is explored, no θ_j falls below this share of its last value. One that vanishes at a single
#: point, as on a ridge, would otherwise never be probed again.
_FADE = 0.7
#: A fall below this share is taken at once. Then θ_j was far too large, as when some priors are far too wide.
PLUNGE = 1e-5


@dataclass(frozen=True, kw_only=True)
class Beliefs:
    """What has been learnt about the simulator. Each fit starts from here."""

    relevance: Array
    curvature: float = _FIRST_CURVATURE
    third: float = Roughness.third
    noise: float = 0.0  # the norm of the error in one run's residual
    rounding: float = 0.0  # the part of it that follows from the digits of inputs and outputs
    deviations: tuple[float, ...] = ()  # of the latest lines of three runs, which measure the noise
    suspected: float = 0.0  # a noise above their ceiling that would explain the runs better
    unlearnt: int = 0  # runs since Θ was learnt
    # Kept only while it is too costly to learn Θ at every step.
    metric: Array | None = None
    products: Products | None = None

    @property
    def ceiling(self) -> float:
        """The most noise that the lines allow. One line alone cannot raise it, since it may have crossed a jump."""
        latest = sorted(self.deviations)
        return _CEILING * latest[(len(latest) - 1) // 2] if latest else np.inf

    def error(self, misfit: float) -> float:
        return max(self.noise, self.least_error(misfit))

    def least_error(self, misfit: float) -> float:
        return max(self.rounding, ROUND_OFF * misfit, 1e-60)


def fits(misfit: float, observations: int) -> bool:
    """Whether a residual of this norm is roughly what the data's noise would leave."""
    return misfit**2 < 3 * observations + 10


def product_weights(relevance: Array, metric: Array, edges: int) -> list[Array]:
    """The weights of all products S diag(w) Sᵀ. The last five serve `steps.py` when unknowns outnumber edges."""
    if relevance.size <= edges + 1:
        return [relevance, metric]
    damped = relevance / (1 + relevance)
    return [
        relevance,
        metric,
        damped**2,
        damped**2 * relevance,
        damped**2 * metric,
        damped * relevance,
        damped * metric,
    ]


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """The fitted model. With K = L Lᵀ, `whitener` is L⁻¹ (n, n) and `whitened` is L⁻¹ Y (n, m)."""

    point: Array
    observations: int
    residual: Array  # at `point`, less the part that the other runs show to be noise
    directions: Array
    paths: Array
    relevance: Array
    metric: Array
    products: Array  # for the weights of `product_weights`
    curvature: float
    error: float  # the norm of the error in one run's residual, from every source
    loss_error: float  # the standard deviation that this gives the loss
    jumps: Array  # each edge's variance from a jump
    wariness: float
    whitener: Array
    whitened: Array

    def restricted(self, free: Mask, move: Array) -> "Surrogate":
        """The model of the `free` coordinates alone, after the others have made this move."""
        directions, relevance, metric = self.directions[:, free], self.relevance[free], self.metric[free]
        weights = product_weights(relevance, metric, len(directions))
        return replace(
            self,
            point=self.point[free],
            residual=self.residual + self.predict(move)[0],
            directions=directions,
            relevance=relevance,
            metric=metric,
            products=np.array([gram(directions, each) for each in weights]),
        )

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


def fit(
    runs: RunTree,
    beliefs: Beliefs,
    strengths: Array | None = None,
    *,
    doubting: bool = False,
    anew: bool = False,
) -> tuple[Surrogate, Beliefs]:
    """The model of at least two runs. Given the prior's `strengths`, the beliefs are revised, and otherwise kept.

    `doubting` and `anew` widen the search for the roughness: see `Covariance`.
    """
    directions, (responses, residual) = runs.directions(), runs.responses()
    paths, sharing, edges = runs.paths(), runs.sharing(), runs.edge_names()
    relevance, metric, products = beliefs.relevance, beliefs.metric, beliefs.products
    roughness, work = (
        Roughness(beliefs.curvature, beliefs.error(runs.misfit), beliefs.third),
        edges.size * directions.size,
    )
    passes, suspected = 0, 0.0
    if strengths is not None:
        due = products is None or beliefs.unlearnt >= _STALE_SHARE * edges.size
        passes = int(np.clip(beliefs.unlearnt * _WORK_A_RUN // work, due, _MOST_PASSES))
    if passes and relevance.sum() < runs.misfit**2:
        relevance = revived(relevance, directions, responses, roughness.noise)
    if passes or metric is None:
        metric, products = _metric(relevance, np.sqrt(2 * runs.loss) + roughness.noise), None

    if passes and strengths is not None:
        spacing, least_error = gram(directions, metric), beliefs.least_error(runs.misfit)
        for done in range(passes):
            covariance = Covariance(gram(directions, relevance), spacing, paths, sharing, responses)
            if done == 0:
                guess = covariance.scanned(roughness, least_error) if anew else roughness
                roughness, suspected = _explained(
                    covariance, guess, least_error, beliefs.ceiling, doubting=doubting
                )
                beliefs = replace(beliefs, relevance=roughness.scale * beliefs.relevance)
            whitener = covariance.whitener(roughness)
            relevance = relearnt(
                roughness.scale * relevance, strengths, directions, whitener, whitener @ responses
            )
            roughness = replace(roughness, scale=1.0)

    if passes and edges.size > relevance.size:
        faded = np.maximum(relevance, _FADE * beliefs.relevance)
        relevance = np.where(relevance < PLUNGE * beliefs.relevance, relevance, faded)
    weights = product_weights(relevance, metric, edges.size)
    if products is None or len(products.matrices) != len(weights):
        products = Products.of(edges, directions, weights)
    else:
        products = products.updated(edges, directions, weights)
    covariance = Covariance(products.matrices[0], products.matrices[1], paths, sharing, responses)
    if not passes and strengths is not None:
        roughness, suspected = _explained(
            covariance, roughness, beliefs.least_error(runs.misfit), beliefs.ceiling, doubting=False
        )
    whitener, error, observations = covariance.whitener(roughness), roughness.noise, runs.residuals.shape[1]
    whitened = whitener @ responses
    residual = residual + error**2 * (whitener @ (runs.edges()[1] == runs.root)) @ whitened
    in_valley = fits(float(np.linalg.norm(residual)), observations) and edges.size > relevance.size
    model = Surrogate(
        point=runs.centre.copy(),
        observations=observations,
        residual=residual,
        directions=directions,
        paths=paths,
        relevance=relevance,
        metric=metric,
        products=products.matrices,
        curvature=roughness.curvature,
        error=error,
        loss_error=error * (runs.misfit + error) / np.sqrt(observations),
        jumps=np.broadcast_to(roughness.jumps, edges.size),
        wariness=_WARINESS_IN_VALLEY
        if in_valley
        else _WARINESS
        if relevance.size <= max(edges.size - 1, _FEW_UNKNOWNS)
        else _WARINESS_UNEXPLORED,
        whitener=whitener,
        whitened=whitened,
    )
    costly = work > _WORK_A_RUN
    return model, replace(
        beliefs,
        relevance=relevance,
        curvature=roughness.curvature,
        third=roughness.third,
        noise=error if error > beliefs.least_error(runs.misfit) else 0.0,
        suspected=suspected,
        unlearnt=0 if passes else beliefs.unlearnt,
        metric=metric if costly else None,
        products=products if costly else None,
    )


def _explained(
    covariance: Covariance, guess: Roughness, least: float, ceiling: float, *, doubting: bool
) -> tuple[Roughness, float]:
    """The likeliest roughness within the ceiling, and the noise above it that is suspected, or 0."""
    ceiling = max(ceiling, 2 * least)
    surprise, found = covariance.likeliest(replace(guess, noise=min(guess.noise, ceiling)), (least, ceiling))
    if doubting and (noisy := covariance.noisy(guess, least))[0] < surprise:
        return (noisy[1], 0.0) if noisy[1].noise <= ceiling else (found, noisy[1].noise)
    pressing = found.noise > guess.noise and 2 * found.noise >= ceiling
    return found, _CEILING * found.noise if pressing else 0.0


def _metric(relevance: Array, size: float) -> Array:
    damped = relevance / (1 + relevance)
    return np.maximum(damped, min(_METRIC_FLOOR / relevance.size, 1)) + relevance / size**2
