"""A worker runs commands by sending them to its guard, a helper process that `guard.py` describes."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from deki_dist.errors import SimulatorError
from deki_dist.files.system.changing import remove_tree
from deki_dist.processes.commands import Exit, ShellStep
from deki_dist.processes.heartbeat import Heartbeat, is_held_up, patience
from deki_dist.processes.posix import shell
from deki_dist.processes.posix.groups import kill_group
from deki_dist.processes.scratch import clear_abandoned, own_prefix

#: The guard starts without site-packages, and is told where this package lies.
_GUARD = "import sys; sys.path.append(sys.argv[1]); from deki_dist.processes.posix.guard import main; main()"
_ROOT = str(Path(__file__).parents[3])
#: How often a worker that waits for a command sees whether a heartbeat is due.
_LOOK_SECONDS = 0.1


class GuardClient:
    """Runs commands through a guard of its own, which also owns the folder `scratch`."""

    def __init__(self) -> None:
        temporary = tempfile.gettempdir()
        clear_abandoned()
        self._line, theirs = socket.socketpair()
        self._line.settimeout(None)
        theirs.settimeout(None)
        self._unread = b""
        self.close = weakref.finalize(self, _dismiss, self._line, os.getpid())
        with theirs:
            subprocess.run(
                [sys.executable, "-I", "-S", "-c", _GUARD, _ROOT, str(os.getpid()), temporary, own_prefix()],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
                check=False,
            )
        if not (greeting := self._receive()):
            self.close()
            raise SimulatorError(
                f"no scratch folder could be made in {temporary}\nSet TMPDIR to a writable folder."
            )
        self.scratch, self._pid = Path(greeting["scratch"]), greeting["pid"]

    def run(
        self,
        steps: Sequence[ShellStep],
        folder: Path,
        env: Mapping[str, str],
        timeout: float | None,
        capture: Path | None,
    ) -> Exit:
        """Run the steps in `folder` until one fails. On return, none of their processes is left."""
        request = {
            "steps": [shell.arguments(step) for step in steps],
            "folder": str(folder),
            "env": {**env, "PWD": str(folder)},
            "timeout": timeout,
            "capture": capture and str(capture),
        }
        groups: list[int] = []
        try:
            with contextlib.suppress(ConnectionError):
                self._line.sendall(json.dumps(request).encode() + b"\n")
            while "started" in (reply := self._receive(self._pid)):
                groups.append(reply["started"])
        except BaseException:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGCONT)  # if it is stopped, it must still clean up
            self.close()
            raise
        if not reply:
            for group in groups:
                kill_group(group)
            self.close()
            remove_tree(self.scratch)
            raise SimulatorError("the process that supervises the command was ended from outside")
        return Exit(**{**reply, **{key: reply[key].encode("latin-1") for key in ("stdout", "stderr")}})

    def _receive(self, watched: int | None = None) -> dict[str, Any]:
        """The guard's next message, which is empty if the guard is gone. A freeze at or below `watched` is an error."""
        seconds = patience()
        heartbeat: Heartbeat[int] = Heartbeat(seconds)
        next_look = time.monotonic() + seconds / 2
        self._line.settimeout(_LOOK_SECONDS)
        while b"\n" not in self._unread:
            try:
                if not (data := self._line.recv(1 << 18)):
                    return {}
                self._unread += data
            except ConnectionError:
                return {}
            except TimeoutError:
                if watched is None or time.monotonic() < next_look or not heartbeat.due():
                    continue
                if heartbeat.beat([watched] * (held_up := is_held_up(watched))):
                    raise SimulatorError("the command froze") from None
                next_look = 0.0 if held_up else time.monotonic() + seconds / 2  # a look is costly
        self._line.settimeout(None)
        line, _, self._unread = self._unread.partition(b"\n")
        return json.loads(line)


def _dismiss(line: socket.socket, owner: int) -> None:
    """Hang up, and wait until the guard has cleaned up and gone."""
    with line, contextlib.suppress(OSError):
        if os.getpid() == owner:
            line.shutdown(socket.SHUT_WR)
            line.settimeout(30)
            while line.recv(1 << 16):
                pass
