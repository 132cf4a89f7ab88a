"""What is run and how it ended, in the same terms on every system. The guard imports this too."""

import re
import sys
from collections.abc import Callable, Sequence
from typing import IO, NamedTuple

#: A line for the shell, or a program and its arguments.
ShellStep = str | Sequence[str]

#: As a word of a step, this stands for the Python that runs deki-dist, which has no one name on all systems.
PYTHON = "{python}"
#: The most that a command may print when its standard output is to be read.
MAX_CAPTURE = 64 * 2**20
#: Bytes kept from the start of a stream, and again from its end.
LOG_PART = 32 * 1024


class Exit(NamedTuple):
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


class Log:
    """The start and end of what a run prints. All of it goes to `capture`, up to `MAX_CAPTURE`."""

    def __init__(self, capture: IO[bytes] | None = None) -> None:
        self._head, self._tail, self._capture = b"", b"", capture
        self.size = 0

    def add(self, data: bytes) -> None:
        self.size += len(data)
        if self._capture and self.size <= MAX_CAPTURE:
            self._capture.write(data)
        room = LOG_PART - len(self._head)
        self._head += data[:room]
        self._tail = (self._tail + data[room:])[-LOG_PART:]

    def kept(self) -> bytes:
        gap = self.size - len(self._head) - len(self._tail)
        return self._head + (b"\n[%d bytes left out]\n" % gap if gap else b"") + self._tail


def with_python(step: ShellStep, quote: Callable[[str], str]) -> ShellStep:
    if isinstance(step, str):
        return re.sub(rf"(?<!\S){re.escape(PYTHON)}(?!\S)", lambda _: quote(sys.executable), step)
    return [sys.executable if word == PYTHON else word for word in step]


def python_command(module: str, argument: str, import_path: Sequence[str]) -> list[str]:
    """Calls a module's `main` in a fresh interpreter.

    The import path travels as arguments: in PYTHONPATH it would reach the simulator's own Python programs.
    """
    program = f"import sys; sys.path[:] = sys.argv[2:]; from {module} import main; main()"
    return [sys.executable, "-u", "-c", program, argument, *import_path]
