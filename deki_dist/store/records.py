"""The records of a calibration: one per simulator run, one per step, and the status of the whole."""

import re
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Literal

from deki_dist.arrays import Array

#: What stands for the method's name in the folder of a prediction.
PREDICTION = "prediction"

# ok: it gave outputs. failed: the simulator's fault. lost: its worker went away. unused: a twin answered
# first, the calibration ended before it did, or it only showed that the code is not broken.
Verdict = Literal["ok", "failed", "lost", "unused"]
_QUERIES_A_STEP = 2**24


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


@dataclass(frozen=True, slots=True)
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


@dataclass(frozen=True, kw_only=True)
class Status:
    """Where a calibration stands. "dead" means that its coordinator vanished without a word."""

    state: Literal["starting", "running", "finished", "stopped", "failed", "dead"] = "starting"
    method: str
    runs: int = 0
    max_runs: int | None = None
    steps: int = 0
    loss: float | None = None
    wall_time: float = 0.0
    time_left: float | None = None  # until a budget ends; convergence may come sooner
    workers: int = 0
    busy_workers: int = 0
    starting_workers: int = 0
    failures: dict[str, int] = field(default_factory=dict)
    stop_reason: str | None = None
    message: str | None = None
    restarts: int = 0  # of the coordinator, by Ray


def ticket_of(step: int, query: int) -> int:
    """One number for a query: the step that asked for it, and its place among that step's, which may be −1."""
    return step * _QUERIES_A_STEP + query


def step_and_query(ticket: int) -> tuple[int, int]:
    step, place = divmod(ticket + 1, _QUERIES_A_STEP)
    return step, place - 1


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 60 else str(timedelta(seconds=round(min(seconds, 1e10))))


def cause_of(error: str) -> str:
    """The first line of an error, less the decimal numbers that differ between runs with one cause."""
    return re.sub(r"-?\d+\.\d+(?:[eE][-+]?\d+)?", "…", error.partition("\n")[0][:300])
