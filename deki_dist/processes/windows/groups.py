"""Helper processes that end with this one. `posix/groups.py` explains each name."""

import os
import selectors
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import win32console

from deki_dist.processes.scratch import clear_abandoned
from deki_dist.processes.windows.jobs import KILLED, Job, wait_for

# A virtual environment's python.exe only launches this one, as a second process with another id. `multiprocessing`
# goes round it in the same way.
_PYTHON = getattr(sys, "_base_executable", sys.executable)
_LAUNCHER = {} if sys.executable == _PYTHON else {"__PYVENV_LAUNCHER__": sys.executable}


class ProcessGroup:
    def __init__(
        self, command: Sequence[str], environment: Mapping[str, str], line: socket.socket | None = None
    ) -> None:
        # In a group of its own it is deaf to Ctrl-C. It prints to our console, and if we have none it must open none.
        flags = subprocess.CREATE_NEW_PROCESS_GROUP
        flags |= 0 if win32console.GetConsoleCP() else subprocess.CREATE_NO_WINDOW
        self._job = Job()
        try:
            self._popen = self._job.start(
                [_PYTHON, *command[1:]],
                flags,
                stdin=subprocess.PIPE,
                stdout=_stream(1),
                stderr=_stream(2),
                env={**environment, **_LAUNCHER},
            )
            self.pid = self._popen.pid
            assert self._popen.stdin
            with self._popen.stdin as handover:
                handover.write(_without_delay(line).share(self.pid) if line else b"")
        except BaseException:
            self._job.close()
            raise

    def has_ended(self) -> bool:
        return self._popen.poll() is not None

    def end(self, deadline: float = 0.0) -> int:
        wait_for(self._popen, deadline - time.monotonic())
        self._job.close()
        status = self._popen.poll()
        if status != 0:  # it has had no time to clean up
            clear_abandoned()
        return KILLED if status is None else status


def inherited_line(argument: str) -> socket.socket:
    signal.signal(signal.SIGBREAK, signal.SIG_IGN)  # Ctrl-Break reaches every process of the console
    line = socket.fromshare(sys.stdin.buffer.read())
    line.set_inheritable(False)
    return line


def _stream(descriptor: int) -> int:
    """One of ours for a child. Under pythonw or a service there is none."""
    try:
        os.fstat(descriptor)
    except OSError:
        return subprocess.DEVNULL
    return descriptor


def _without_delay(line: socket.socket) -> socket.socket:
    """A pair of sockets is a TCP connection here, which would hold a short message back until the last is answered."""
    line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return line


class Selector(selectors.SelectSelector):
    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if self.get_map():
            return super().select(timeout)
        time.sleep(max(timeout or 0, 0))  # Windows refuses to wait for no socket
        return []


class Toucher:
    _PROGRAM = """
import os, sys, time
while True:
    time.sleep(float(sys.argv[2]))
    try:
        os.utime(sys.argv[1])
    except FileNotFoundError:
        break
    except OSError:
        pass
"""

    def __init__(self, file: Path, seconds: float) -> None:
        self._command = [_PYTHON, "-I", "-S", "-c", self._PROGRAM, str(file), f"{seconds:.3f}"]
        self._job = Job()
        self._popen = self._start()

    def _start(self) -> subprocess.Popen[bytes]:
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        # It works outside the user's folders, since a process's working folder cannot be removed.
        home = os.environ.get("SYSTEMROOT")
        return self._job.start(self._command, subprocess.DETACHED_PROCESS, cwd=home, **quiet)

    def revive(self) -> None:
        if self._popen.poll() is not None:
            self._popen = self._start()

    def close(self) -> None:
        self._job.close()
