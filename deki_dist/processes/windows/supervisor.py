"""Running a worker's commands. Each run has a job, which does what the guard does on other systems."""

import contextlib
import os
import subprocess
import tempfile
import threading
import time
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path

from deki_dist.errors import SimulatorError
from deki_dist.files.system.changing import remove_tree
from deki_dist.processes.awake import AwakeClock
from deki_dist.processes.commands import Exit, Log, ShellStep
from deki_dist.processes.scratch import clear_abandoned, own_prefix
from deki_dist.processes.windows import shell
from deki_dist.processes.windows.jobs import Job, wait_for

#: A run is looked at this often, since Ctrl-C cannot break into the wait.
_TICK = 0.1
#: How long the end of the output is waited for, in case a process outside the job has been handed the pipe.
_DRAINING_SECONDS = 5.0


class _Pipe(Log):
    """Windows cannot wait for several pipes at once, so each has a thread."""

    def open(self) -> int:
        source, self._sink = os.pipe()
        self._fault: OSError | None = None
        self._reader = threading.Thread(target=self._pump, args=(source,), daemon=True)
        self._reader.start()
        return self._sink

    def _pump(self, source: int) -> None:
        with os.fdopen(source, "rb", buffering=0) as pipe:
            while data := pipe.read(1 << 16):
                try:
                    self.add(data)
                except OSError as error:
                    self._fault = error

    def close(self) -> None:
        os.close(self._sink)
        self._reader.join(_DRAINING_SECONDS)
        if self._fault:
            raise SimulatorError(f"standard output could not be kept: {self._fault.strerror}")


class Supervisor:
    """Runs commands, and owns the folder `scratch`."""

    def __init__(self) -> None:
        clear_abandoned()
        try:
            self.scratch = Path(tempfile.mkdtemp(prefix=own_prefix()))
        except OSError as error:
            raise SimulatorError(
                f"no scratch folder could be made: {error.strerror}\nSet TMPDIR to a writable folder."
            ) from None
        self.close = weakref.finalize(self, remove_tree, self.scratch)

    def run(
        self,
        steps: Sequence[ShellStep],
        folder: Path,
        env: Mapping[str, str],
        timeout: float | None,
        capture: Path | None,
    ) -> Exit:
        """Run the steps in `folder` until one fails. On return, none of their processes is left."""
        env = {name.upper(): value for name, value in env.items()}  # so that the user's Path replaces PATH
        clock, status, trouble, number = AwakeClock(time.monotonic), None, None, 0
        with contextlib.ExitStack() as stack:
            out, err = _Pipe(stack.enter_context(capture.open("wb")) if capture else None), _Pipe()
            streams = {"stdin": subprocess.DEVNULL}
            for name, pipe in (("stdout", out), ("stderr", err)):
                streams[name] = pipe.open()
                stack.callback(pipe.close)
            job = stack.enter_context(contextlib.closing(Job()))
            for number, step in enumerate(steps):  # noqa: B007
                try:
                    # With a hidden console of its own, it hears no Ctrl-C, and its cls or chcp leave ours alone.
                    line = shell.command_line(step, folder, env)
                    process = job.start(line, subprocess.CREATE_NO_WINDOW, cwd=folder, env=env, **streams)
                except OSError as error:
                    status, trouble = None, error.strerror
                    break
                while process.poll() is None and not (timeout and clock() >= timeout):
                    wait_for(process, _TICK)
                if (status := process.returncode) != 0:
                    trouble = "timeout" if status is None else None
                    break
        return Exit(number, status, trouble, out.kept(), err.kept(), out.size)
