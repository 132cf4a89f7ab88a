"""The files by which a command gets its parameters and gives its outputs. Subclass these for a new format.

Both kinds are pickled to the workers, so they hold what they have parsed and no path of the model's folder.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from deki_dist.arrays import Array
from deki_dist.notes import Notes
from deki_dist.problem.simulator import ProblemLayout


class InputFile(ABC):
    """A file that is written before each run."""

    #: Where the command looks for it, relative to the model's folder.
    path: str

    def for_problem(self, problem: ProblemLayout) -> "InputFile":
        """This object, or a copy that has learnt the problem's names. Wrong names are an InputError."""
        return self

    @abstractmethod
    def render(self, parameters: Array) -> bytes:
        """The file's content for parameters in the user's units."""

    def filled_lines(self, parameters: Array) -> list[int] | None:
        """The lines of the content that hold parameters, counted from 1, or None if it is made of nothing else."""
        return None

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of what decides the content."""


class Noted(dict[str, Any]):
    """Values or series by name, with what their reader has to say of how it read them."""

    def __init__(self, values: Mapping[str, Any], notes: Notes) -> None:
        super().__init__(values)
        self.notes = notes


class OutputFile(ABC):
    """A file that each run must write."""

    #: Where the command writes it, relative to the model's folder.
    path: str

    def for_problem(self, problem: ProblemLayout) -> "OutputFile":
        """This object, or a copy that has learnt the problem's names. Wrong names are an InputError."""
        return self

    def for_worker(self, folder: Path) -> "OutputFile":
        """This object, or a copy for one worker, on whose host the model's folder is `folder`."""
        return self

    def locate(self, folder: Path) -> Path:
        """Where the file should be in a finished run's folder."""
        return folder / self.path

    def advice_if_absent(self) -> str:
        """What to try if a run does not write the file."""
        return ""

    def companion_patterns(self) -> list[str]:
        """Glob patterns for the companions' paths. A run starts without such files, so that it reads no stale one."""
        return []

    def companions(self, file: Path) -> list[Path]:
        """The other files that `file` is read with, which are kept beside it."""
        return []

    @abstractmethod
    def read(self, file: Path) -> Mapping[str, Any] | ArrayLike:
        """The values in `file`, which exists, by name, in the observations' order, or as series by site.

        A SimulatorError should speak of `self.path`, since `file` lies in a scratch folder.
        """

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of what decides the values read."""
