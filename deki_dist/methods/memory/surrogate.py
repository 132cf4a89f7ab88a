"""A Gaussian-process model of the residual around the current point.

With x the offset from that point, the residual changes by A(x) x. The slope A(x) is a smooth random function, which
gives every output the prior covariance

    k(x, x') = xᵀΘx' / (1 + κ² |x − x'|² / 2).

Column j of A has the squared length θ_j, its `relevance`, and the `curvature` κ says how fast A changes with distance.
The data are the edges of the tree of runs: directions S and responses Y, one a row. If K is their covariance (see
`covariance.py`), and C weighs each edge's ends by their nearness, then the Jacobian A(0) has the estimate

    Â = Yᵀ K⁻¹ C S Θ,    and each row of its error has a covariance in proportion to Σ = Θ − Θ Sᵀ Cᵀ K⁻¹ C S Θ.

That one regression does the work of several rules of thumb. A response measured far away counts for less, by just
as much as the model has turned out to bend. A trial corrects the Jacobian as a secant update would, and shows how a
valley turns. Noisy responses are averaged.

Distances are measured in the `metric` M = D + Θ / ρ², with D = Θ / (I + Θ). A unit of length is then one prior sd of a
parameter that matters, or the move that changes the residual by the `span` ρ if that is shorter. So a prior that is far
too wide does no harm, and a probe may move thousands of weak parameters by a whole prior sd each and still be short.
ρ stands for the size of the signal, and is a few times the first misfit. κ is chosen by maximum likelihood. The noise
is not, since curvature would pass for it: see `roughness.py`.

Neither Â nor Σ is ever formed: everything is held as n × n matrices on the n edges.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory.covariance import Covariance, Shape
from deki_dist.methods.memory.products import Products, gram
from deki_dist.methods.memory.relevance import relearnt
from deki_dist.methods.memory.run_tree import Paths, RunTree

#: The share of Σ that a step reckons with, when no direction has been probed and when all have. It is well below 1
#: because the next step mends most of an error. In unexplored directions a bold step fits the wrong parameters.
_WARINESS = (0.3, 0.05)
#: Learning Θ means forming every product anew. Each new run pays for this many multiplications of one product S Θ Sᵀ,
#: and Θ is learnt again once a pass is paid for, or once this share of the memory is new.
_WORK_A_RUN, _STALE_SHARE = 3e8, 0.25
_MOST_PASSES = 4
#: Double precision, after a solver's own arithmetic, is good to about this share of the residual.
ROUND_OFF = 1e-11
#: κ until the runs show otherwise: the Jacobian changes by this share over a unit of length.
FIRST_CURVATURE = 0.3
#: The most κ, without and with measured noise, whose fine steps would else pass for bends and spoil the Jacobian.
_MOST_CURVATURE = (1e14, 10.0)
#: Noise below this share of the misfit is of no account.
FAINT = 1e-4
#: ρ over the first misfit, and its most over the present one, since a wild start says nothing of the signal.
_SPANS = (3.0, 300.0)
#: However little they seem to matter, a whole draw of all parameters has at least this squared length.
_METRIC_FLOOR = 3.0
#: Once every direction is explored, no θ_j falls below this share of its last value. One that vanishes at a single
#: point, as on a ridge, would otherwise never be probed again.
_FADE = 0.7
#: A fall below this share is taken at once. Then θ_j was far too large, as when some priors are far too wide.
_PLUNGE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Beliefs:
    """What has been learnt about the simulator. Each fit starts from here."""

    relevance: Array
    curvature: float = FIRST_CURVATURE
    span: float | None = None  # ρ
    #: The noise that each of the latest lines showed, as the norm of the error in one run's residual.
    deviations: tuple[float, ...] = ()
    rounding: float = 0.0  # the error that follows from the digits of inputs and outputs
    unlearnt: int = 0  # runs since Θ was learnt
    # Kept only while it is too costly to learn Θ at every step.
    metric: Array | None = None
    products: Products | None = None

    @property
    def noise(self) -> float:
        """The lines' lower median. One line alone cannot raise it, since it may have crossed a jump."""
        return sorted(self.deviations)[(len(self.deviations) - 1) // 2] if self.deviations else 0.0

    def error(self, misfit: float) -> float:
        return max(self.noise, self.rounding, ROUND_OFF * misfit, 1e-60)


def product_weights(relevance: Array, metric: Array, edges: int) -> list[Array]:
    """The weights of all products S diag(w) Sᵀ. The last five serve `steps.py` when unknowns outnumber edges."""
    if relevance.size <= edges + 1:
        return [relevance, metric]
    damped, both = relevance / (1 + relevance), (relevance, metric)
    return [*both, damped**2, *(damped**2 * each for each in both), *(damped * each for each in both)]


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """The fitted model. With K = L Lᵀ, `whitener` is L⁻¹ (n, n) and `whitened` is L⁻¹ Y (n, m)."""

    point: Array
    observations: int
    residual: Array  # at `point`, less the part that the other runs show to be noise
    directions: Array
    paths: Paths
    distances: tuple[Array, Array]  # as `Covariance.distances`
    relevance: Array
    metric: Array
    products: Array  # for the weights of `product_weights`
    curvature: float
    error: float  # the norm of the error in one run's residual, from every source
    loss_error: float  # the standard deviation that this gives the loss
    wariness: float
    whitener: Array
    whitened: Array

    @cached_property
    def slopes(self) -> Array:
        """L⁻¹ C."""
        return _slopes(self.whitener, self.paths, self.curvature, self.distances)

    @property
    def loss(self) -> float:
        return float(self.residual @ self.residual + self.point @ self.point) / 2

    @property
    def surprise(self) -> float:
        """−2 log likelihood of the responses, but for a constant."""
        return float(np.sum(self.whitened**2) - 2 * np.log(self.whitener.diagonal()).sum())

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

    def length(self, move: Array) -> float:
        return float(np.sqrt(move**2 @ self.metric))

    def predict(self, move: Array) -> tuple[Array, float]:
        """Â · move, and the squared error that is to be expected in it."""
        known = self._known(move)
        unknown = max(float(move**2 @ self.relevance - known @ known), 0.0)
        return known @ self.whitened, self.wariness * unknown

    def gain(self, move: Array, *, bent: bool = False) -> float:
        """The fall of the loss that is expected. Unless `bent`, that is to first order in the residual."""
        change, variance = self.predict(move)
        if bent:
            along, across = (self.directions @ (each * move) for each in (self.relevance, self.metric))
            change = self.weights(along, across, self.length(move)) @ self.whitened
        return -float(change @ (self.residual + change / 2) + move @ (self.point + move / 2) + variance / 2)

    def gradient(self, move: Array) -> Array:
        """The gradient of that expected loss at `move`."""
        known = self._known(move)
        weights = self.whitened @ (self.residual + known @ self.whitened) - self.wariness * known
        return (
            self.relevance * (weights @ self.slopes @ self.directions + self.wariness * move)
            + self.point
            + move
        )

    def weights(self, along: Array, across: Array, length: float) -> Array:
        """The weights of `whitened` in the residual's change, for a move x with along = S Θ x and across = S M x."""
        near, added = self.distances
        far, change = _nearness(
            self.curvature, near + length**2 - 2 * (self.paths @ across), added - 2 * across
        )
        return self.whitener @ (far * along + change * (self.paths @ along))

    def hessian(self, residual: Array, along: Array, across: Array) -> Array:
        """The Hessian of residual · r(x), on a basis whose vectors give the columns of `along` and `across`."""
        weights = self.curvature**2 * (self.whitened @ residual) @ self.whitener
        far, change = _nearness(self.curvature, *self.distances)
        near_along, near_across = self.paths @ along, self.paths @ across
        half = ((near_along + along).T * (weights * far**2)) @ across
        half += (
            along.T * (weights * far**2) + near_along.T * (weights * change * (2 * far - change))
        ) @ near_across
        return half + half.T

    def _known(self, move: Array) -> Array:
        return self.slopes @ (self.directions @ (self.relevance * move))


def _nearness(curvature: float, near: Array, added: Array) -> tuple[Array, Array]:
    """The kernel's second factor at each edge's far end, and its change along the edge, from squared distances."""
    rate = curvature**2 / 2
    far = 1 / (1 + rate * np.maximum(near + added, 0))
    return far, -rate * added * far / (1 + rate * np.maximum(near, 0))


def _slopes(whitener: Array, paths: Paths, curvature: float, distances: tuple[Array, Array]) -> Array:
    far, change = _nearness(curvature, *distances)
    slopes = whitener * far
    slopes[:, paths.inner] += whitener @ (change[:, None] * paths.marks)
    return slopes


def fit(runs: RunTree, beliefs: Beliefs, strengths: Array | None = None) -> tuple[Surrogate, Beliefs]:
    """The model of at least two runs. Given the prior's `strengths`, Θ is learnt again, and otherwise only κ."""
    directions, (responses, residual) = runs.directions(), runs.responses()
    paths, edges, error = runs.paths(), runs.edge_names(), beliefs.error(runs.misfit)
    relevance, metric, products = beliefs.relevance, beliefs.metric, beliefs.products
    most = _MOST_CURVATURE[len(beliefs.deviations) > 1 and beliefs.noise > FAINT * runs.misfit]
    noise, shape = error**2 * runs.sharing(), Shape(min(beliefs.curvature, most), most)
    size = float(np.sqrt(2 * runs.loss)) + error
    span = min(beliefs.span or _SPANS[0] * size, _SPANS[1] * size)
    work, passes, explored = edges.size * directions.size, 0, min(edges.size / relevance.size, 1)

    if strengths is not None:
        due = products is None or beliefs.unlearnt >= _STALE_SHARE * edges.size
        limit = _MOST_PASSES if edges.size <= relevance.size + 1 else 1
        passes = int(np.clip(beliefs.unlearnt * _WORK_A_RUN // work, due, limit))
    if passes and strengths is not None:
        spacing, metric = gram(directions, _metric(relevance, span)), None
        for done in range(passes):
            covariance = Covariance(gram(directions, relevance), spacing, paths, noise, responses)
            shape = shape if done else covariance.likeliest(shape)
            whitener = covariance.whitener(shape)
            slopes = _slopes(whitener, paths, shape.curvature, covariance.distances)
            relevance = relearnt(relevance, strengths, directions, slopes, whitener @ responses)
        if edges.size > relevance.size:
            faded = np.maximum(relevance, _FADE * beliefs.relevance)
            relevance = np.where(relevance < _PLUNGE * beliefs.relevance, relevance, faded)

    if metric is None:
        metric, products = _metric(relevance, span), None
    weights = product_weights(relevance, metric, edges.size)
    if products is None or len(products.matrices) != len(weights):
        products = Products.of(edges, directions, weights)
    else:
        products = products.updated(edges, directions, weights)
    covariance = Covariance(products.matrices[0], products.matrices[1], paths, noise, responses)
    shape = shape if passes else covariance.likeliest(shape)
    whitener, observations = covariance.whitener(shape), runs.residuals.shape[1]
    whitened = whitener @ responses
    model = Surrogate(
        point=runs.centre.copy(),
        observations=observations,
        residual=residual + error**2 * (whitener @ (runs.edges()[1] == runs.root)) @ whitened,
        directions=directions,
        paths=paths,
        distances=covariance.distances,
        relevance=relevance,
        metric=metric,
        products=products.matrices,
        curvature=shape.curvature,
        error=error,
        loss_error=error * (runs.misfit + error) / np.sqrt(observations),
        wariness=float(np.interp(explored, (0, 1), _WARINESS)),
        whitener=whitener,
        whitened=whitened,
    )
    return model, replace(
        beliefs,
        relevance=relevance,
        curvature=shape.curvature,
        span=span,
        unlearnt=0 if passes else beliefs.unlearnt,
        metric=metric if work > _WORK_A_RUN else None,
        products=products if work > _WORK_A_RUN else None,
    )


def _metric(relevance: Array, span: float) -> Array:
    damped = relevance / (1 + relevance)
    return np.maximum(damped, min(_METRIC_FLOOR / relevance.size, 1)) + relevance / span**2
