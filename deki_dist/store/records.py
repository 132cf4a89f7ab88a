"""The records of a calibration: one per simulator run, one per step, and the status of the whole."""

import re
from dataclasses import dataclass, field
from datetime import timedelta
from enum import StrEnum
from typing import Literal

from deki_dist.arrays import Array

#: What stands for the method's name in the folder of a job that runs a table of given parameter sets.
SAMPLE, EXPLANATION, PREDICTION = "sample", "explanation", "prediction"
#: The function and the command that make each of those.
TABLE_JOBS = {SAMPLE: "sample", EXPLANATION: "explain", PREDICTION: "predict"}

# ok: it gave outputs. failed: the simulator's fault. lost: its worker went away. unused: a twin answered
# first, the calibration ended before it did, or it only showed that the code is not broken.
Verdict = Literal["ok", "failed", "lost", "unused"]
_QUERIES_A_STEP = 2**24
_DECIMAL = re.compile(r"-?\d+\.\d+(?:[eE][-+]?\d+)?")
_QUOTED_OR_DECIMAL = re.compile(rf"""(?<!\w)(?P<quote>['"]).*?(?P=quote)(?!\w)|{_DECIMAL.pattern}""")
_COMPUTED = re.compile(r"\d\.\d{9}|\d\.\d{4,}[eE][-+]\d")


class StopReason(StrEnum):
    """Why a calibration ended. Each compares equal to its text."""

    CONVERGED = "converged"
    STALLED = "stalled"
    MAX_RUNS = "max_runs"
    MAX_STEPS = "max_steps"
    MAX_TIME = "max_time"
    STOPPED = "stopped"
    FAILED = "failed"
    UNFINISHED = "unfinished"

    @property
    def advice(self) -> str:
        """What happened, and what usually helps. `Result.verdict` knows more."""
        return _ADVICE[self]

    @property
    def at_rest(self) -> bool:
        """Whether the method ended by itself."""
        return self in (StopReason.CONVERGED, StopReason.STALLED)

    @property
    def headline(self) -> str:
        return _HEADLINES.get(self, "Out of budget before converging")


_HEADLINES = {
    StopReason.CONVERGED: "Converged",
    StopReason.STALLED: "Stalled",
    StopReason.STOPPED: "Stopped before converging",
    StopReason.FAILED: "Failed",
    StopReason.UNFINISHED: "Not finished",
}
_ADVICE = {
    StopReason.CONVERGED: "It converged: more runs would not lower the loss.",
    StopReason.STALLED: (
        "The loss stopped falling, but the method cannot tell that this is a minimum. Check that the simulator "
        "is smooth and repeatable (deki check --twice), or try another method, seed or starting point."
    ),
    StopReason.MAX_RUNS: "It used up its run budget before converging. Resume it with a larger --max-runs.",
    StopReason.MAX_STEPS: "It used up its step budget before converging. Resume it with a larger --max-steps.",
    StopReason.MAX_TIME: "It used up its time budget before converging. Resume it with a larger --max-time.",
    StopReason.STOPPED: "It was stopped on request. Resume it to go on.",
    StopReason.FAILED: "It could not go on. Mend the cause, then resume it.",
    StopReason.UNFINISHED: "It has not finished.",
}


@dataclass(frozen=True, kw_only=True)
class Caller:
    """How a calibration was set up, so that advice can name the settings in the user's own way."""

    source: Literal["python", "file", "pest"] = "file"  # of the problem
    command_line: bool = True
    can_resume: bool = True


@dataclass(frozen=True, slots=True)
class Run:
    """One simulator run that was started. Times are seconds of the calibration's own wall time."""

    step: int
    query: int
    verdict: Verdict
    worker: str
    started: float
    seconds: float
    parameters: Array | None = None
    outputs: Array | None = None
    error: str | None = None
    #: What was doubtful in matching the outputs. The journal keeps each doubt once, and not with its run.
    doubts: tuple[str, ...] = ()
    coarse: bool = False


@dataclass(frozen=True)
class Effort:
    """One model's runs, those of them that failed or were lost, and their time in all."""

    runs: int
    failures: int
    seconds: float


@dataclass(frozen=True)
class Step:
    """One step of the method. `runs` and `wall_time` count from the start of the calibration."""

    step: int
    queries: int
    runs: int
    loss: float  # of the estimate after this step
    current_loss: float  # at the method's current point, which may be worse
    spread: float  # of the queries, in prior standard deviations; no error bar
    wall_time: float
    simulator_time: float  # summed over this step's runs
    waiting_time: float  # from handing out the batch to its last answer
    update_time: float  # in the method's own arithmetic
    phi: float | None = None  # of the estimate, for a PEST project

    def __setstate__(self, state: dict[str, float] | list[float]) -> None:
        """An older pickle lists the values, and has no Φ."""
        vars(self).update(
            state if isinstance(state, dict) else zip(self.__annotations__, state, strict=False)
        )


@dataclass(frozen=True, kw_only=True)
class Status:
    """Where a calibration stands. "dead" means that its coordinator vanished without a word."""

    state: Literal["starting", "running", "finished", "stopped", "failed", "dead"] = "starting"
    method: str
    runs: int = 0
    max_runs: int | None = None
    coarse_runs: int = 0
    steps: int = 0
    loss: float | None = None
    phi: float | None = None
    wall_time: float = 0.0
    time_left: float | None = None  # until a budget ends; convergence may come sooner
    workers: int = 0
    busy_workers: int = 0
    starting_workers: int = 0
    failures: dict[str, int] = field(default_factory=dict)
    stop_reason: str | None = None
    message: str | None = None
    restarts: int = 0  # of the coordinator, by Ray


def job_of(method: str) -> str:
    """What a folder with this method holds, with its article."""
    return f"a{'n' * (method == EXPLANATION)} {method}" if method in TABLE_JOBS else "a calibration"


def ticket_of(step: int, query: int) -> int:
    """One number for a query: the step that asked for it, and its place among that step's, which may be −1."""
    return step * _QUERIES_A_STEP + query


def step_and_query(ticket: int) -> tuple[int, int]:
    step, place = divmod(ticket + 1, _QUERIES_A_STEP)
    return step, place - 1


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 60 else str(timedelta(seconds=round(min(seconds, 1e10))))


def cause_of(error: str) -> str:
    """The first line of an error, less the decimal numbers that differ between runs with one cause.

    A name in quotes, as the site '0.5C', stays whole. A quoted command line or computed value is no name.
    """
    line = error.partition("\n")[0][:300]

    def masked(found: re.Match[str]) -> str:
        is_name = found["quote"] and "Command '" not in line and not _COMPUTED.search(found[0])
        return found[0] if is_name else _DECIMAL.sub("…", found[0])

    return _QUOTED_OR_DECIMAL.sub(masked, line)
