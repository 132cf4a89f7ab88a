"""Ending a process group: now, or when this process ends."""

import contextlib
import os
import signal
import subprocess

# The watcher is orphaned and in a session of its own, out of reach of whatever kills its parent's children or
# group. It needs no Python, so a simulator that hangs while holding the interpreter cannot block it.
_WATCHER = 'exec 3<&0; (read -r line <&3 || kill -s KILL -- "-$0") &'


def kill_group(group: int) -> None:
    """Kill whatever is left of a process group."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


class GroupWatcher:
    """Kills a process group when this process ends, even by `kill -9`."""

    def __init__(self, group: int) -> None:
        watched, self._held = os.pipe()
        quiet = subprocess.DEVNULL
        command = ["/bin/sh", "-c", _WATCHER, str(group)]
        subprocess.run(command, stdin=watched, stdout=quiet, stderr=quiet, start_new_session=True, check=True)
        os.close(watched)

    def release(self) -> None:
        """Let the watcher go without killing anything."""
        try:
            os.write(self._held, b"\n")
        except BrokenPipeError:
            pass
        finally:
            os.close(self._held)
