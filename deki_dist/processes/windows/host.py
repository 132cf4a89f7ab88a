"""What this process can learn of the system and ask of it. `posix/host.py` explains each name."""

import contextlib
import math
import msvcrt
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator

import win32api
import win32process

RUNS_RAY = False
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGBREAK)
#: Python's choice is the legacy code page, which lacks most of the letters that a path can have.
REDIRECTED_ENCODING: str | None = "utf-8"
FILE_LIMIT, START_ADVICE, CONTINUING = "Python on Windows", "", "by whatever suspended it"
#: Python's `select` takes 512 sockets, and a worker, which has one, is reckoned at two files.
_OPEN_FILES = 1024


def gpu_count() -> int:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        listed = subprocess.check_output(
            ["nvidia-smi", "--list-gpus"], timeout=30, creationflags=subprocess.CREATE_NO_WINDOW
        )
        return sum(line.startswith(b"GPU ") for line in listed.splitlines())
    return 0


def address_space_left() -> float:
    return math.inf


def open_files(more: int) -> tuple[int, float]:
    return 0, _OPEN_FILES


def send_stdout_to_stderr() -> None:
    os.dup2(2, 1)
    win32api.SetStdHandle(
        win32api.STD_OUTPUT_HANDLE, msvcrt.get_osfhandle(1)
    )  # which not every C runtime does


def lower_priority() -> None:
    win32process.SetThreadPriority(win32api.GetCurrentThread(), win32process.THREAD_PRIORITY_LOWEST)


@contextlib.contextmanager
def alarm(seconds: float, ring: Callable[[], None]) -> Iterator[None]:
    """There is no SIGALRM, and only SIGINT wakes a sleeping main thread."""
    is_due = threading.Event()

    def interrupt() -> None:
        is_due.set()
        signal.raise_signal(signal.SIGINT)

    def handle(*_: object) -> None:
        if not is_due.is_set():
            raise KeyboardInterrupt
        ring()

    before = signal.signal(signal.SIGINT, handle)
    timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), interrupt)
    timer.start()
    try:
        yield
    finally:
        try:
            timer.cancel()
            timer.join()
        finally:
            signal.signal(signal.SIGINT, before)
