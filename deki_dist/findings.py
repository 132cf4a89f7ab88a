"""What a calibration has to tell its user, as records. `analysis/verdict.py` chooses the verdict from them."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum, StrEnum, auto

_MOST_NAMED = 5


class Gravity(IntEnum):
    NOTE = 0  # worth knowing, and the result stands
    DOUBT = 1  # some of the result is unsure
    FAULT = 2  # the result should not be used


class Kind(StrEnum):
    """Causes come before their symptoms, since the verdict takes its next step from the first."""

    MATCHING = auto()
    NO_RESPONSE = auto()
    SIMULATOR_NOISE = auto()
    WALL = auto()
    UNEVEN_ERRORS = auto()
    WRONG_READINGS = auto()
    UNFINISHED = auto()
    MISSED_SIGNAL = auto()
    WEIGHTS = auto()
    DOMINANT_GROUP = auto()
    MISFIT = auto()
    STALLED = auto()
    PHIMLIM = auto()
    PRIOR_CONFLICT = auto()
    BOUND = auto()
    OTHER_MINIMA = auto()
    CORRELATION = auto()
    HELD_OUT = auto()
    NOISE_ESTIMATE = auto()
    DISCOUNTED = auto()
    DRAWS_WAIT = auto()
    FEW_DRAWS = auto()
    POOR_DRAWS = auto()
    NO_RANGE = auto()
    NOT_FINITE = auto()
    REGULARISATION = auto()
    UNEXPLORED = auto()
    COARSE_MODEL = auto()
    BAD_WORKER = auto()
    IDLE_WORKERS = auto()
    REMARK = auto()


class Urge(StrEnum):
    """What a remedy asks for, where another could ask for the opposite."""

    MORE_RUNS = auto()
    NO_MORE_RUNS = auto()
    ESTIMATED_SD = auto()
    STATED_SD = auto()
    DRAWS = auto()
    NO_DRAWS = auto()


OPPOSITES = (
    {Urge.MORE_RUNS, Urge.NO_MORE_RUNS},
    {Urge.ESTIMATED_SD, Urge.STATED_SD},
    {Urge.DRAWS, Urge.NO_DRAWS},
)


@dataclass(frozen=True)
class Finding:
    """Until the verdict words it, a remedy names settings as fields, such as {max_runs}: see `analysis/voice.py`.

    So a remedy never holds the user's own text. The fields and the enumerations' values are part of the format.
    """

    kind: Kind
    gravity: Gravity
    sentence: str
    remedy: str = ""
    urges: tuple[Urge, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", Kind(self.kind))
        object.__setattr__(self, "gravity", Gravity(self.gravity))

    def __str__(self) -> str:
        return f"{self.sentence} {self.remedy}".strip()

    @classmethod
    def of_older_release(cls, warning: str) -> "Finding":
        """Those stored a warning as one text."""
        futile = "More runs would not help" in warning
        return cls(Kind.REMARK, Gravity.DOUBT, warning, urges=(Urge.NO_MORE_RUNS,) * futile)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(texts: Iterable[str], count: int, most: int = _MOST_NAMED) -> str:
    """The first few of `count` texts."""
    shown = ", ".join(text for _, text in zip(range(most), texts, strict=False))
    return f"{shown} and {count - most:,} more" if count > most else shown
