"""A worker runs commands by sending them to its guard, a helper process that `guard.py` describes."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from deki_dist.errors import SimulatorError
from deki_dist.processes import guard
from deki_dist.processes.groups import kill_group

#: The most that a command may print when its standard output is to be read.
MAX_CAPTURE = 64 * 2**20


@dataclass(frozen=True)
class Exit:
    """How the last step that was started ended.

    `status` is negative for a signal. It is None if there was `trouble`: "timeout", or why it could not start.
    `stdout` and `stderr` hold the start and end of what all steps wrote; `printed` is the full size of the first.
    """

    step: int
    status: int | None
    trouble: str | None
    stdout: bytes
    stderr: bytes
    printed: int


class GuardClient:
    """Runs commands through a guard of its own, which also owns the folder `scratch`."""

    def __init__(self) -> None:
        self._line, theirs = socket.socketpair()
        self._line.settimeout(None)
        theirs.settimeout(None)
        self._replies = self._line.makefile("rb")
        self.close = weakref.finalize(self, _dismiss, self._line, self._replies, os.getpid())
        with theirs:
            subprocess.run(
                [sys.executable, "-I", "-S", guard.__file__, str(os.getpid()), tempfile.gettempdir()],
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
                f"no scratch folder could be made in {tempfile.gettempdir()}\nSet TMPDIR to a writable folder."
            )
        self.scratch = Path(greeting["scratch"])

    def run(
        self,
        steps: Sequence[Sequence[str]],
        folder: Path,
        env: Mapping[str, str],
        timeout: float | None,
        capture: Path | None,
    ) -> Exit:
        """Run the steps in `folder` until one fails. On return, none of their processes is left."""
        request = {
            "steps": steps,
            "folder": str(folder),
            "env": {**env, "PWD": str(folder)},
            "timeout": timeout,
            "capture": capture and str(capture),
            "capture_limit": MAX_CAPTURE,
        }
        groups = []
        try:
            with contextlib.suppress(ConnectionError):
                self._line.sendall(json.dumps(request).encode() + b"\n")
            while "started" in (reply := self._receive()):
                groups.append(reply["started"])
        except BaseException:
            self.close()
            raise
        if not reply:
            for group in groups:
                kill_group(group)
            self.close()
            guard.remove_tree(self.scratch)
            raise SimulatorError("the process that supervises the command was ended from outside")
        return Exit(**{**reply, **{key: reply[key].encode("latin-1") for key in ("stdout", "stderr")}})

    def _receive(self) -> dict[str, Any]:
        """The guard's next message, which is empty if the guard is gone."""
        try:
            line = self._replies.readline()
        except ConnectionError:
            return {}
        return json.loads(line) if line.endswith(b"\n") else {}


def _dismiss(line: socket.socket, replies: IO[bytes], owner: int) -> None:
    """Hang up, and wait until the guard has cleaned up and gone."""
    with line, replies, contextlib.suppress(OSError):
        if os.getpid() == owner:
            line.shutdown(socket.SHUT_WR)
            line.settimeout(30)
            while line.recv(1 << 16):
                pass
