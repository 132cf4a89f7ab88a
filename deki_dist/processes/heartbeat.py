"""Telling a frozen process from a busy one.

A process is looked at from outside, and is never asked to answer. A run that holds Python's interpreter lock for
hours, or that gets little of a loaded machine, therefore counts as alive.
"""

import contextlib
import math
import os
import time
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Generic, TypeVar

import psutil

from deki_dist.errors import InputError
from deki_dist.processes.control_groups import ControlGroups

Key = TypeVar("Key", bound=Hashable)

PATIENCE_VARIABLE = "DEKI_FROZEN_SECONDS"
#: With the beat that finds the silence and the one that ends the wait, a freeze is noticed within 15 seconds.
_PATIENCE = 12.0
_BEATS = 12


def patience() -> float:
    """For how many seconds a worker or a node may give no sign of life."""
    return seconds_in(PATIENCE_VARIABLE, _PATIENCE)


def seconds_in(variable: str, default: float) -> float:
    text = os.environ.get(variable) or str(default)
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{variable} must be a positive number of seconds, but is {text!r}.")


def is_frozen(pid: int) -> bool:
    """Whether a process is stopped by a signal or by its control group. One that a debugger holds is not."""
    process = Path(f"/proc/{pid}")
    with contextlib.suppress(psutil.Error, OSError):
        if psutil.Process(pid).status() == psutil.STATUS_STOPPED:
            return True
        if not psutil.LINUX:
            return False
        # Our own groups are not frozen, and that is much quicker to find out.
        apart = (process / "cgroup").read_bytes() != Path("/proc/self/cgroup").read_bytes()
        return apart and ControlGroups(process).frozen()
    return False


def is_held_up(pid: int) -> bool:
    """Whether some of a process and its descendants are frozen, and none is at work. It reads all processes."""
    with contextlib.suppress(psutil.Error):
        family = [(parent := psutil.Process(pid)), *parent.children(recursive=True)]
        frozen = {each for each in family if is_frozen(each.pid)}
        return bool(frozen) and all(each.status() != psutil.STATUS_RUNNING for each in set(family) - frozen)
    return False


class Heartbeat(Generic[Key]):
    """Counts the beats that each of several things has missed in a row.

    It counts beats and not seconds, so that time in which the watcher itself was suspended, starved or busy is
    held against nobody.
    """

    def __init__(self, patience: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._interval, self._clock = patience / _BEATS, clock
        self._next = clock()
        self._missed: dict[Key, int] = {}

    def due(self) -> bool:
        return self._clock() >= self._next

    def beat(self, silent: Iterable[Key]) -> list[Key]:
        """Take those that give no sign of life now, and return those that have given none for too long."""
        self._next = max(self._next + self._interval, self._clock() + self._interval / 2)
        self._missed = {key: self._missed.get(key, 0) + 1 for key in silent}
        return [key for key, missed in self._missed.items() if missed > _BEATS]
