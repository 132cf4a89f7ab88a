"""Workers as processes on this machine.

They start as fresh interpreters: forking is unsafe with threads and MPI, and `multiprocessing` would run the
user's script again. Each leads a process group that is killed when the worker or the coordinator ends.
"""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait

from deki_dist.arrays import Array
from deki_dist.problem.simulator import Simulator
from deki_dist.processes.groups import GroupWatcher, kill_group
from deki_dist.runtime.pools import machine
from deki_dist.runtime.pools.pool import CLOSING_SECONDS, Done, Event, Lost, Pool, Ready
from deki_dist.runtime.pools.shipping import Parcel
from deki_dist.runtime.pools.worker import OutputSpec

# The import path travels as arguments: in PYTHONPATH it would reach the simulator's own Python programs.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[2:]; from deki_dist.runtime.pools.local_worker import main; main()"
)


@dataclass(frozen=True)
class _Process:
    popen: subprocess.Popen[bytes]
    connection: Connection
    watcher: GroupWatcher
    gpus: list[str]


class LocalPool(Pool):
    def __init__(self, simulator: Simulator, spec: OutputSpec, workers: int) -> None:
        self._parcel = Parcel.of((simulator, spec))
        self._needs = simulator.resources
        self._limit = workers
        self._processes: dict[int, _Process] = {}

    def limit(self) -> int:
        return self._limit

    def start(self, worker: int) -> None:
        environment = os.environ | self._needs.thread_variables()
        taken = {gpu for process in self._processes.values() for gpu in process.gpus}
        gpus = [gpu for gpu in machine.gpus() if gpu not in taken][: self._needs.gpus]
        if gpus:
            environment["CUDA_VISIBLE_DEVICES"] = ",".join(gpus)
        ours, theirs = socket.socketpair()
        with theirs:
            popen = subprocess.Popen(
                [sys.executable, "-u", "-c", _PROGRAM, str(theirs.fileno()), *self._parcel.import_path],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=environment,
                start_new_session=True,
            )
        self._processes[worker] = _Process(popen, Connection(ours.detach()), GroupWatcher(popen.pid), gpus)
        self._send(worker, self._parcel)

    def submit(self, worker: int, chunk: Sequence[Array]) -> None:
        self._send(worker, chunk)

    def _send(self, worker: int, message: object) -> None:
        with contextlib.suppress(ConnectionError):  # `wait` will find the worker lost
            self._processes[worker].connection.send(message)

    def wait(self, timeout: float) -> list[Event]:
        readable = set(wait([process.connection for process in self._processes.values()], timeout))
        events: list[Event] = []
        for worker, process in list(self._processes.items()):
            if process.connection in readable:
                events.append(self._receive(worker))
            elif not readable and process.popen.poll() is not None and not process.connection.poll():
                events.append(Lost(worker, self._end(worker)))  # a forked child holds its socket open
        return events

    def _receive(self, worker: int) -> Event:
        try:
            message = self._processes[worker].connection.recv()
        except (EOFError, OSError):
            return Lost(worker, self._end(worker, time.monotonic() + 1))
        if isinstance(message, str):
            self._end(worker)
            return Lost(worker, message)
        if message is None:
            return Ready(worker, "local")
        outcome, more = message
        return Done(worker, [outcome], more)

    def dismiss(self, idle: Sequence[int] = (), busy: Sequence[int] = ()) -> None:
        for worker in idle:
            self._send(worker, None)
        for worker in busy:
            self._end(worker)
        deadline = time.monotonic() + CLOSING_SECONDS
        for worker in idle:
            self._end(worker, deadline)

    def _end(self, worker: int, deadline: float = 0.0) -> str:
        """Kill a worker's process group, at `deadline` if the worker has not ended. Says how it died."""
        process = self._processes.pop(worker)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.popen.wait(max(deadline - time.monotonic(), 0))
        kill_group(process.popen.pid)
        process.watcher.release()
        process.connection.close()
        if (status := process.popen.wait()) < 0:
            return f"the worker died of signal {-status} ({signal.strsignal(-status)})"
        return f"the worker exited with status {status}"
