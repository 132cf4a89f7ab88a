"""Commands as `/bin/sh` takes them, and what their statuses mean."""

import shlex
import shutil
import signal
from collections.abc import Sequence

from deki_dist.processes.commands import ShellStep, with_python
from deki_dist.processes.posix.advice import remedy as remedy

RUNS_BATCH_FILES = False


def quote(word: str) -> str:
    """A word as one would type it."""
    return shlex.quote(word)


def is_on_path(name: str) -> bool:
    return shutil.which(name) is not None


def objection(step: ShellStep) -> str | None:
    """Why this system would not run the step as it is written."""
    return None


def arguments(step: ShellStep) -> Sequence[str]:
    step = with_python(step, quote)
    return ["/bin/sh", "-c", step] if isinstance(step, str) else step


def meaning(status: int) -> str:
    """Of an exit status that is no signal, if it has a known one."""
    return {126: "not executable", 127: "program not found"}.get(status, "")


def signal_name(number: int) -> str:
    return f"signal {number} ({signal.strsignal(number)})"
