"""The guard: a small process that launches one worker's commands and cleans up even if that worker is killed.

It uses no package but ours. It forks into a session of its own, so that neither a signal to the worker's process
group nor a kill of the worker's children reaches it. On Linux it is a subreaper: whatever a command leaves behind,
daemons too, becomes its child. Elsewhere it can only follow each command's process group.

Its standard input is a socket that carries one JSON object a line. When that closes, the worker is gone.

    guard:  {"scratch", "pid"}
    worker: {"steps", "folder", "env", "timeout", "capture"}
    guard:  {"started": process group} for each step
    guard:  {"step", "status", "trouble", "stdout", "stderr", "printed"}
"""

import contextlib
import json
import math
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import IO, Any

from deki_dist.files.system.changing import remove_tree
from deki_dist.processes.commands import Log

#: Seconds between SIGTERM, on which launchers such as mpiexec end their remote ranks, and SIGKILL.
GRACE = 1.0
#: A run is looked at this often. A gap of more than twice that is a suspension, and counts only as that much.
_TICK = 0.25
_PR_SET_CHILD_SUBREAPER = 36


class Pipe(Log):
    """A pipe from the commands, and the start and end of what came through it."""

    def __init__(self, capture: IO[bytes] | None = None) -> None:
        super().__init__(capture)
        self.source, self.sink = os.pipe()
        os.set_blocking(self.source, False)

    def pump(self) -> bool:
        """Take what is waiting, and tell whether there was anything."""
        try:
            data = os.read(self.source, 1 << 16)
        except BlockingIOError:
            return False
        self.add(data)
        return bool(data)

    def finish(self) -> str:
        """The kept bytes, as Latin-1 text for JSON."""
        for _ in range(64):  # more than a pipe holds, yet an end if an escaped process writes on
            if not self.pump():
                break
        os.close(self.source)
        os.close(self.sink)
        return self.kept().decode("latin-1")


class Guard:
    def __init__(self, line: socket.socket, worker: int) -> None:
        self.line, self.worker = line, worker
        self.adopts = adopt_orphans()
        self.dismissed = False
        self.time_left = math.inf
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self.logs: list[Pipe] = []
        self.alarm, bell = os.pipe()
        os.set_blocking(bell, False)
        signal.set_wakeup_fd(bell, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(self, "dismissed", True))
        signal.pthread_sigmask(signal.SIG_SETMASK, [])

    def serve(self) -> None:
        requests = self.line.makefile("rb")
        while not self.dismissed:
            if self.wait(1.0, listen=True):
                if not (request := requests.readline()).endswith(b"\n"):
                    return
                self.send(self.run(**json.loads(request)))

    def send(self, message: dict[str, Any]) -> None:
        self.line.sendall(json.dumps(message).encode() + b"\n")

    def run(
        self,
        steps: list[list[str]],
        folder: str,
        env: dict[str, str],
        timeout: float | None,
        capture: str | None,
    ) -> dict[str, Any]:
        self.time_left = timeout or math.inf
        with Path(capture).open("wb") if capture else contextlib.nullcontext() as file:
            self.logs = out, err = [Pipe(file), Pipe()]
            try:
                for number, step in enumerate(steps):
                    result = {"step": number, **self.run_step(step, folder, env)}
                    if result["status"] != 0:
                        break
            finally:
                self.sweep()
            self.logs = []
            return {**result, "stdout": out.finish(), "stderr": err.finish(), "printed": out.size}

    def run_step(self, step: list[str], folder: str, env: dict[str, str]) -> dict[str, Any]:
        out, err = (log.sink for log in self.logs)
        try:
            process = subprocess.Popen(
                step,
                cwd=folder,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        except OSError as error:
            return {"status": None, "trouble": error.strerror}
        self.processes[process.pid] = process
        self.send({"started": process.pid})
        looked = time.monotonic()
        while process.returncode is None:
            if self.time_left <= 0:
                return {"status": None, "trouble": "timeout"}
            if self.wait(min(self.time_left, _TICK), listen=True) or self.dismissed:
                raise SystemExit  # during a run, the worker's only message is the end of the line
            self.reap()
            last, looked = looked, time.monotonic()
            self.time_left -= min(looked - last, 2 * _TICK)
        return {"status": process.returncode, "trouble": None}

    def wait(self, seconds: float, *, listen: bool = False) -> bool:
        """Serve the logs until something happens, and tell whether there is word from the worker."""
        sources = [self.alarm, *(log.source for log in self.logs), *([self.line.fileno()] * listen)]
        ready = select.select(sources, [], [], seconds)[0]
        if self.alarm in ready:
            os.read(self.alarm, 4096)
        for log in self.logs:
            if log.source in ready:
                log.pump()
        try:
            os.kill(self.worker, 0)  # a fork of a dead worker could hold the line open
        except ProcessLookupError:
            self.dismissed = True
        return self.line.fileno() in ready

    def reap(self) -> bool:
        """Collect the children that have ended, and tell whether any are left."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if process := self.processes.get(ended[0]):
                    process.returncode = os.waitstatus_to_exitcode(ended[1])
        except ChildProcessError:
            return False
        return True

    def sweep(self) -> None:
        """End every process that the run has left. One that is stuck in the kernel is given up on."""
        if self.signal_all(signal.SIGTERM):
            started = time.monotonic()
            while (waited := time.monotonic() - started) < 10 * GRACE:
                self.wait(0.01)
                if not self.signal_all(signal.SIGKILL if waited > GRACE else 0):
                    break
        self.processes.clear()

    def signal_all(self, number: int) -> bool:
        """Send a signal to what is left of the run, and tell whether there was anything."""
        found = self.reap()
        if self.adopts and not found:
            return False
        for group in self.processes:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(group, number)
                found = True
        for pid, group in descendants() if number else ():
            if group not in self.processes:
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.kill(pid, number)
        return found


def descendants() -> list[tuple[int, int]]:
    """The id and process group of every process below this one. Without /proc, there are none."""
    children: dict[int, list[tuple[int, int]]] = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, ValueError):
            _, parent, group = (entry / "stat").read_bytes().rpartition(b")")[2].split()[:3]
            children.setdefault(int(parent), []).append((int(entry.name), int(group)))
    found = children.pop(os.getpid(), [])
    for pid, _ in found:
        found += children.pop(pid, [])
    return found


def adopt_orphans() -> bool:
    """Become the parent of any descendant whose own parent ends, and tell whether the system allows that."""
    try:
        import ctypes

        return ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0))) == 0
    except (ImportError, AttributeError, OSError):
        return False


def main() -> None:
    worker, temporary_folder, prefix = sys.argv[2:]
    if os.fork():
        os._exit(0)
    os.setsid()
    guard = Guard(socket.socket(fileno=0), int(worker))
    scratch = Path(tempfile.mkdtemp(prefix=prefix, dir=temporary_folder))
    try:
        guard.send({"scratch": str(scratch), "pid": os.getpid()})
        guard.serve()
    finally:
        remove_tree(scratch)
