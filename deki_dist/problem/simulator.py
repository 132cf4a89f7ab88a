"""What a worker needs to know about a simulator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from numpy.typing import ArrayLike

from deki_dist.arrays import Array, Mask
from deki_dist.checks import positive_number, whole_number
from deki_dist.errors import InputError
from deki_dist.notes import Note
from deki_dist.problem.by_name import Layout, checked_function
from deki_dist.problem.observations.schedule import Schedule
from deki_dist.problem.priors.prior import Prior


class ProblemLayout(Protocol):
    """What a simulator may learn from its problem: which parameters it gets, and which outputs are wanted."""

    prior: Prior
    observation_names: Sequence[str]
    fitted: Mask
    schedule: Schedule | None


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What one run needs. `cores` is per MPI rank, and `memory` is in bytes."""

    cores: int = 1
    ranks: int = 1
    gpus: int = 0
    memory: float | None = None

    def __post_init__(self) -> None:
        whole_number("cores", self.cores, 1)
        whole_number("ranks", self.ranks, 1)
        whole_number("gpus", self.gpus, 0)
        positive_number("memory", self.memory)

    @property
    def total_cores(self) -> int:
        return self.cores * self.ranks

    def thread_variables(self) -> dict[str, str]:
        """The environment that limits numerical libraries to `cores` threads."""
        libraries = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "JULIA")
        names = [*(f"{library}_NUM_THREADS" for library in libraries), "VECLIB_MAXIMUM_THREADS"]
        return dict.fromkeys(names, str(self.cores))


@dataclass(frozen=True)
class Outputs:
    """A run's output values, with the files (relative path to content) to keep if it is the best run."""

    values: Array
    files: Mapping[str, bytes] = field(default_factory=dict)
    #: If `values` are interpolated, some of the values that the model itself gave.
    printed: Array | None = None
    #: What was done to the model's series to match them to the observations.
    notes: tuple[Note, ...] = ()


# Parameters in the user's units -> outputs in the observations' order, by name, or as series. Any exception
# fails the run. If the object has a `close` method, its worker calls that when it ends. The parameters are one array,
# or arguments by name, as `by_name.py` decides.
Forward = Callable[..., ArrayLike | Mapping[str, Any] | Outputs]


class Simulator(ABC):
    """A recipe for a simulator. It is pickled to each worker, which builds it once and then serves many runs.

    Subclass it when set-up is costly or cannot be pickled: a mesh, compiled forms, a licence.
    """

    resources: Resources = Resources()
    #: Seconds after which a run is killed and counts as failed.
    timeout: float | None = None
    #: True if the built simulator keeps to `timeout` by itself. Otherwise the scheduler kills its worker.
    enforces_timeout: bool = False
    #: The folder that holds `files()`. On a host without it, this is set to a copy before `build` is called.
    folder: Path | None = None

    @abstractmethod
    def build(self) -> Forward:
        """Do the set-up and return the function from parameters to outputs."""

    def for_problem(self, problem: ProblemLayout) -> "Simulator":
        """What `problem` will hold: this simulator, or a copy that has learnt the problem's names."""
        return self

    def files(self) -> list[Path]:
        """The files and empty folders that a worker needs, relative to `folder`."""
        return []

    def fingerprint(self) -> dict[str, str]:
        """Digests of what decides the outputs, keyed by words for the user, as "the file model.py"."""
        return {}


def checked_simulator(simulator: Any, prior: Prior, name: str = "simulator") -> Forward | Simulator | None:
    """The argument of `Problem` that has this name, as that problem holds it."""
    if simulator is None or isinstance(simulator, Simulator):
        return simulator
    if not callable(simulator):
        raise InputError(f"{name} must be a function or a Simulator, but got {simulator!r:.60}.")
    return checked_function(simulator, Layout(prior), name)
