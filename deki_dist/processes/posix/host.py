"""What this process can learn of the system and ask of it."""

import contextlib
import math
import os
import resource
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

RUNS_RAY = True
#: The signals that ask for a clean stop.
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
#: The encoding of output that goes to a file or a pipe, if not Python's own choice.
REDIRECTED_ENCODING: str | None = None
#: For messages: what limits the open files, where to look if no process starts, and how a suspended one goes on.
FILE_LIMIT, START_ADVICE, CONTINUING = "ulimit -n", " See ulimit -a.", "fg, or kill -CONT"
_NICENESS = 10


def gpu_count() -> int:
    return len(list(Path("/dev").glob("nvidia[0-9]*")))


def address_space_left() -> float:
    """The bytes that `ulimit` lets this process allocate."""
    if sys.platform != "linux":  # elsewhere these limits are absent, or not enforced
        return math.inf
    process = psutil.Process()
    used = process.memory_info()
    limits = (process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], 0)
    return min((max(limit - taken, 0) for limit, taken in limits if limit >= 0), default=math.inf)


def open_files(more: int) -> tuple[int, float]:
    """The files that are open, and their limit once it has been raised as far as `more` of them need."""
    taken = psutil.Process().num_fds()
    needed, (soft, hard) = taken + more, resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return taken, math.inf
    if soft < needed:
        with contextlib.suppress(ValueError, OSError):  # macOS has a further limit
            wanted = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            soft = wanted
    return taken, soft


def send_stdout_to_stderr() -> None:
    """For compiled code and for children too."""
    os.dup2(2, 1)


def lower_priority() -> None:
    """That of this thread on Linux, and of this process on macOS."""
    os.nice(_NICENESS)


@contextlib.contextmanager
def alarm(seconds: float, ring: Callable[[], None]) -> Iterator[None]:
    """If the block lasts that long, break into the main thread to call `ring`."""
    before = signal.signal(signal.SIGALRM, lambda *_: ring())
    signal.setitimer(signal.ITIMER_REAL, min(seconds, 1e8))
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
