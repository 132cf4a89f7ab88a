"""What every method is: settings, an immutable state, and `ask` and `tell` on whitened arrays.

In whitened coordinates the prior is N(0, I) and the noise is N(0, I), so the loss at u is
(|r(u)|² + |u|²) / 2, where r is the residual. A method knows nothing of files, processes, names or units.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array, Indices
from deki_dist.methods.posterior import Posterior
from deki_dist.problem.priors.constraints.region import Region

# A frozen dataclass whose fields are numbers, None, arrays, such dataclasses or tuples of them, so that it can be
# saved without pickle. Field names are part of the run folder's format.
State = TypeVar("State")
Verdict = Literal["converged", "stalled"] | None


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What a method may know at the start. It is recorded, so a resumed calibration sees the same values."""

    unknowns: int
    observations: int
    seed: int
    workers: int = 1
    #: Hard limits on the whitened coordinates, if the prior has any. A method may ignore them.
    lower: Array | None = None
    upper: Array | None = None
    #: As `Prior.faces`.
    faces: tuple[Array, Array, Array] | None = None
    #: Where the constraints hold, if there are any. A query outside is run at another point, which is inside.
    region: Region | None = None
    #: For a prior far too wide to say: whitened lengths over which the simulator plausibly changes.
    scales: Array | None = None
    #: How much the prior expects each coordinate to matter, at most 1, if they differ.
    strengths: Array | None = None
    #: Where to begin, if not at the prior's mean.
    start: Array | None = None


@dataclass(frozen=True)
class Batch:
    """One step's answers.

    queries: (n, d_u), as `ask` gave them. residuals: (n, d_y), with a row of NaN for each run that failed
    for good. rounding: the typical norm of the error that the simulator's few printed digits put into one
    row of residuals, or 0 if it gives full precision.
    """

    queries: Array
    residuals: Array
    rounding: float = 0.0
    #: For each coordinate, the step to which the simulator's input is rounded near the estimate.
    grain: Array | None = None
    #: For a method that takes answers in any order: the rows of `ask` that these are, if not the leading ones.
    rows: Indices | None = None
    #: Asynchronous work: how many queries should be out once the method has planned. The unanswered ones stay out.
    slots: int | None = None
    #: How many of the `slots` are for runs that will end while the method plans, and so are not out at once.
    spares: int = 0
    #: For draws: (n, f) outputs that are to be forecast, which may be infinite or NaN.
    forecasts: Array | None = None
    #: With a coarse model: what one of its runs costs in real runs, which is infinite if it may make no more.
    coarse_cost: float = 0.0
    #: As `rounding`, which is then the real simulator's alone.
    coarse_rounding: float = 0.0

    @property
    def succeeded(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.residuals[:, 0])

    def loss(self, row: int) -> float:
        return 0.5 * float(self.residuals[row] @ self.residuals[row] + self.queries[row] @ self.queries[row])


@dataclass(frozen=True, kw_only=True)
class Info:
    """What a step found."""

    #: The row of the batch that is the estimate from now on, or None to keep the estimate as it is.
    estimate: int | None
    #: The loss at the method's current point.
    loss: float
    #: How far the queries lie from that point, as a root mean square per coordinate. It is no error bar.
    spread: float
    #: Set once more runs would not help: "stalled" if the method cannot tell that it is at a minimum.
    verdict: Verdict = None


@dataclass(frozen=True, kw_only=True)
class Method(ABC, Generic[State]):
    """A method's settings: numbers, texts, None or arrays. They never change during a calibration."""

    name: ClassVar[str]
    state_type: ClassVar[type]
    #: True if `tell` takes any leading rows of a batch, so that the last of a run budget can be spent.
    divisible: ClassVar[bool] = False

    ensemble_size: int | None = None

    @abstractmethod
    def start(self, setup: Setup) -> State:
        """The state before any run. Raises `InputError` if the settings do not suit the problem."""

    @abstractmethod
    def ask(self, state: State) -> Array:
        """The (n, d_u) points to run next. The same state always gives the same points."""

    @abstractmethod
    def tell(self, state: State, batch: Batch) -> tuple[State, Info]:
        """The next state. Any rows of the batch, or all of them, may have failed."""

    def posterior(self, state: State) -> Posterior | None:
        """The Gaussian approximation of the posterior, if the method has one."""
        return None


def stream(seed: int, step: int, purpose: int = 0) -> np.random.Generator:
    """The random numbers of one step, independent of other steps and of the user's `default_rng(seed)`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0xDE41, step, purpose)))
