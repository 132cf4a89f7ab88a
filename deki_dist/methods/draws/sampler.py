"""What the ways of making draws have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.algebra import svd
from deki_dist.methods.cut_posterior import CutPosterior
from deki_dist.methods.memory.box import Box
from deki_dist.methods.method import Batch, Info, Setup, State
from deki_dist.methods.posterior import Posterior
from deki_dist.methods.remembering import Remembering

#: Directions with a smaller singular value lose under 0.1% of their prior variance, and are left to the prior.
_INFORMATIVE = 0.03


@dataclass(frozen=True, kw_only=True)
class Tangent:
    """The fit, linearised: r(u) ≈ residual + patternsᵀ diag(values) directions (u − point)."""

    seed: int
    width: int
    box: Box
    point: Array
    residual: Array
    directions: Array  # (k, d_u), orthonormal
    values: Array  # (k,)
    patterns: Array  # (k, d_y), orthonormal
    error: float = 0.0  # as in `Linearisation`
    #: The χ² at the posterior's mode, if that is not `point`.
    misfit: float | None = None

    @classmethod
    def of(
        cls, setup: Setup, width: int, point: Array, residual: Array, directions: Array, slopes: Array
    ) -> "Tangent":
        """`slopes` is the residual's change along each of the orthonormal `directions`."""
        turn, values, patterns = svd(slopes)
        kept = values > _INFORMATIVE
        return cls(
            seed=setup.seed,
            width=width,
            box=Box.of(setup),
            point=point,
            residual=residual,
            directions=turn[:, kept].T @ directions,
            values=values[kept],
            patterns=patterns[kept],
        )

    @property
    def bounded(self) -> bool:
        return self.box.bounded

    @property
    def least_misfit(self) -> float:
        return float(self.residual @ self.residual) if self.misfit is None else self.misfit

    @property
    def misfit_gradient(self) -> Array:
        """That of χ² / 2 at the point."""
        return (self.values * (self.patterns @ self.residual)) @ self.directions

    @cached_property
    def cut(self) -> CutPosterior | None:
        """The linearised posterior, if constraints cut it."""
        uncut = Posterior(self._free_optimum(), self.directions, 1 / (1 + self.values**2), explored=1.0)
        return CutPosterior.of(self.box.region, uncut, self.point, self.seed) if self.box.region else None

    def optimum(self) -> Array:
        """The point of least loss, brought into the box."""
        return self.box.nearest(self._free_optimum())

    def _free_optimum(self) -> Array:
        data = self.values * (self.directions @ self.point) - self.patterns @ self.residual
        return (self.values * data / (1 + self.values**2)) @ self.directions

    def linear_draws(self, count: int, rng: np.random.Generator) -> Array:
        """Exact draws. With a box or constraints they are only a start for Markov chains, and are folded into it."""
        directions, values, box = self.directions, self.values, self.box
        normals = rng.standard_normal((count, self.point.size))
        moves = normals - (normals @ directions.T * (1 - 1 / np.sqrt(1 + values**2))) @ directions
        if self.bounded:
            room = np.maximum(box.upper - self.point, self.point - box.lower)
            return self.point + box.turned(
                self.point, moves / np.maximum(np.abs(moves).max(axis=0) / room, 1)
            )
        draws = self.cut.transform(normals) if self.cut else self.optimum() + moves
        return np.array([box.nearest(draw) for draw in draws]) if box.region else draws

    def predicted(self, point: Array) -> Array:
        return self.residual + (self.values * (self.directions @ (point - self.point))) @ self.patterns

    def most_variance_over(self, other: "Tangent") -> float:
        """The largest ratio, in any direction, of the posterior's variance to that under another Jacobian."""
        both = np.linalg.qr(np.vstack([self.directions, other.directions]).T)[0]
        own, others = self.directions @ both, other.directions @ both
        root = np.eye(both.shape[1]) - own.T * (1 - 1 / np.sqrt(1 + self.values**2)) @ own
        stretched = np.vstack([root, other.values[:, None] * others @ root])
        return float(svd(stretched)[1].max(initial=1.0)) ** 2

    @property
    def freedom(self) -> float:
        """The effective number of parameters that the data determine."""
        return float(np.sum(self.values**2 / (1 + self.values**2)))


@dataclass(frozen=True)
class Points:
    """`predicted` is the χ² of the surrogate that proposed each, or NaN for one that is no candidate for a draw."""

    ids: Indices
    points: Array
    predicted: Array

    @classmethod
    def none(cls, unknowns: int) -> "Points":
        return cls(np.empty(0, dtype=np.int64), np.empty((0, unknowns)), np.empty(0))

    def __getitem__(self, rows: Indices | Mask | slice) -> "Points":
        return Points(self.ids[rows], self.points[rows], self.predicted[rows])

    def __add__(self, other: "Points") -> "Points":
        return Points(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True, kw_only=True)
class Harvest:
    """The draws so far."""

    ids: Indices
    points: Array
    dropped: int
    trust: str
    doubt: str | None = None  # a warning
    lost: int | None = None  # if some were dropped by design: those that failed, in proportion to the draws
    out_of_runs: bool = False  # whether a larger budget would mend the doubt


def summary(batch: Batch, tangent: Tangent) -> Info:
    """A step of draws has no current point, so it gives its runs' median loss."""
    losses = [batch.loss(int(row)) for row in np.flatnonzero(batch.succeeded)]
    spread = np.sqrt(np.mean((batch.queries - tangent.point) ** 2)) if len(batch.queries) else 0.0
    return Info(estimate=None, loss=float(np.median(losses)) if losses else np.inf, spread=float(spread))


@dataclass(frozen=True, kw_only=True)
class Sampler(Remembering[State]):
    """It asks for nothing more once it has its draws. `runs` is how many more it may ask for."""

    def start(self, setup: Setup) -> State:
        raise TypeError("Draws start from a fit: use `begun`.")

    @abstractmethod
    def begun(self, tangent: Tangent, count: int, runs: float) -> State: ...

    @abstractmethod
    def extended(self, state: State, count: int, runs: float) -> State:
        """The same draws, on their way to another count or with another budget."""

    @abstractmethod
    def harvest(self, state: State) -> Harvest: ...

    def draw_of(self, run_id: int) -> int:
        """The number of the candidate that a run belongs to."""
        return run_id
