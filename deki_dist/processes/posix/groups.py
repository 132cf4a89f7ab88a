"""Process groups that end with this process, and other work that must be done even after `kill -9`."""

import contextlib
import os
import selectors
import signal
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

#: How long a killed process is waited for. One that is stuck in the kernel is then given up on.
_DYING_SECONDS = 5.0

#: Waits for any number of sockets.
Selector = selectors.PollSelector


def kill_group(group: int) -> None:
    """Kill whatever is left of a process group."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


class _Watcher:
    """Runs a line of shell, with `argument` as $0, when this process ends.

    The watcher is orphaned and in a session of its own, out of reach of whatever kills its parent's children or
    group. It needs no Python, so a simulator that hangs while holding the interpreter cannot block it.
    """

    def __init__(self, action: str, argument: str) -> None:
        watched, self._held = os.pipe()
        quiet = subprocess.DEVNULL
        command = ["/bin/sh", "-c", f"exec 3<&0; (read -r line <&3 || {{ {action}; }}) &", argument]
        try:
            subprocess.run(
                command, stdin=watched, stdout=quiet, stderr=quiet, start_new_session=True, check=True
            )
        except BaseException:
            os.close(self._held)
            raise
        finally:
            os.close(watched)

    def release(self) -> None:
        """Let the watcher go without doing anything."""
        try:
            os.write(self._held, b"\n")
        except BrokenPipeError:
            pass
        finally:
            os.close(self._held)


class GroupWatcher(_Watcher):
    """Kills a process group when this process ends."""

    def __init__(self, group: int) -> None:
        super().__init__('kill -s KILL -- "-$0"', str(group))


class FolderWatcher(_Watcher):
    """Removes a temporary folder when this process ends, once the processes that die with it have stopped writing."""

    def __init__(self, folder: Path) -> None:
        super().__init__('sleep 5; rm -rf -- "$0"', str(folder))


class ProcessGroup:
    """A `python_command` that leads a process group, all of which ends with it or with this process.

    It gets `line` from `inherited_line`, if the command's argument is that socket's number.
    """

    def __init__(
        self, command: Sequence[str], environment: Mapping[str, str], line: socket.socket | None = None
    ) -> None:
        descriptors = [line.fileno()] if line else []
        self._popen = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, pass_fds=descriptors, env=environment, start_new_session=True
        )
        self.pid = self._popen.pid
        try:
            self._watcher = GroupWatcher(self.pid)
        except BaseException:
            kill_group(self.pid)
            self._popen.wait()
            raise

    def has_ended(self) -> bool:
        return self._popen.poll() is not None

    def end(self, deadline: float = 0.0) -> int:
        """Kill the group, at `deadline` if its leader has not ended. Returns the status, negative for a signal."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._popen.wait(max(deadline - time.monotonic(), 0))
        kill_group(self.pid)
        self._watcher.release()
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self._popen.wait(_DYING_SECONDS)
        return -signal.SIGKILL


def inherited_line(argument: str) -> socket.socket:
    """The socket that `ProcessGroup` has given to this process. Its children do not get it."""
    os.set_inheritable(int(argument), False)
    return socket.socket(fileno=int(argument))


class Toucher:
    """Renews a file's modification time for as long as this process and the file exist, whatever Python is doing."""

    _PROGRAM = 'trap "" TERM; while sleep "$1"; kill -0 "$2" && [ -e "$0" ]; do touch -c -- "$0"; done'

    def __init__(self, file: Path, seconds: float) -> None:
        self._command = ["/bin/sh", "-c", self._PROGRAM, str(file), f"{seconds:.3f}", str(os.getpid())]
        self._popen = self._start()

    def _start(self) -> subprocess.Popen[bytes]:
        quiet, path = subprocess.DEVNULL, {"PATH": f"{os.defpath}:{os.environ.get('PATH', '')}"}
        return subprocess.Popen(
            self._command, stdin=quiet, stdout=quiet, stderr=quiet, env=path, start_new_session=True
        )

    def revive(self) -> None:
        """Start again if something has killed it."""
        if self._popen.poll() is not None:
            self._popen = self._start()

    def close(self) -> None:
        if self._popen.poll() is None:
            kill_group(self._popen.pid)
            self._popen.wait()
