"""Ending a calibration early: by Ctrl-C, SIGTERM or `deki stop`."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

from deki_dist.processes.system import host
from deki_dist.report.result import Result

#: How long runs in flight get to finish. Slurm and Kubernetes kill 30 seconds after their SIGTERM.
GRACE_SECONDS = 10.0
#: Signals this close together count as one: `timeout` sends its own to the process and again to the group.
_ECHO_SECONDS = 0.1


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the calibration. `result` is the estimate so far, if there is one."""

    def __init__(self, signal_number: int, result: Result | None) -> None:
        super().__init__(signal_number, result)
        self.signal_number, self.result = signal_number, result

    def __str__(self) -> str:
        return f"stopped by {signal.Signals(self.signal_number).name}"


class StopRequest:
    """A request to start no more runs, with a deadline for those in flight."""

    def __init__(self) -> None:
        self.requested = False
        self.signal_number: int | None = None
        self._deadline = self._first_signal = math.inf
        self._interruptible = False

    def request(self, grace: float) -> None:
        self.requested = True
        self._deadline = min(self._deadline, time.monotonic() + grace)

    @property
    def grace_left(self) -> float:
        return self._deadline - time.monotonic()

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """Mark the user's code, which a second signal may break into. It never breaks into ours."""
        self._interruptible = True
        try:
            yield
        finally:
            self._interruptible = False

    @contextlib.contextmanager
    def on_signals(self) -> Iterator[None]:
        """Within the block, a first SIGINT or SIGTERM requests a stop, and a second ends the grace."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = {number: signal.signal(number, self._handle) for number in host.STOP_SIGNALS}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        now, self.signal_number = time.monotonic(), number
        self._first_signal = min(self._first_signal, now)
        again = now > self._first_signal + _ECHO_SECONDS
        self.request(0 if again else GRACE_SECONDS)
        if again and self._interruptible:
            raise KeyboardInterrupt
