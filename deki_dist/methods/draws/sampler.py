"""What the two ways of making draws have in common."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.algebra import svd
from deki_dist.methods.memory.box import Box
from deki_dist.methods.method import Batch, Info, Setup, State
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
        return bool(np.isfinite(self.box.lower).any() or np.isfinite(self.box.upper).any())

    @property
    def freedom(self) -> float:
        """The effective number of parameters that the data determine."""
        return float(np.sum(self.values**2 / (1 + self.values**2)))


@dataclass(frozen=True, kw_only=True)
class Harvest:
    """The draws so far."""

    ids: Indices
    points: Array
    dropped: int
    trust: str
    doubt: str | None = None  # a warning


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
