"""Workers as processes on this machine.

They start as fresh interpreters: forking is unsafe with threads and MPI, and `multiprocessing` would run the
user's script again. Each leads a process group that is killed when the worker or the coordinator ends.
"""

import contextlib
import selectors
import socket
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass

from deki_dist.arrays import Array
from deki_dist.problem.simulator import Simulator
from deki_dist.processes.commands import python_command
from deki_dist.processes.environment import environment
from deki_dist.processes.heartbeat import Heartbeat, is_frozen, patience
from deki_dist.processes.system import ProcessGroup, Selector, host, shell
from deki_dist.runtime.pools import machine
from deki_dist.runtime.pools.channel import Channel
from deki_dist.runtime.pools.pool import CLOSING_SECONDS, FROZE, Done, Event, Lost, Pool, Ready
from deki_dist.runtime.pools.shipping import Parcel
from deki_dist.runtime.pools.worker import OutputSpec

_PROGRAM = "deki_dist.runtime.pools.local_worker"


@dataclass(frozen=True)
class _Process:
    group: ProcessGroup
    channel: Channel
    gpus: list[str]


class LocalPool(Pool):
    def __init__(self, simulator: Simulator, spec: OutputSpec, workers: int) -> None:
        self._parcel = Parcel.of((simulator, spec))
        self._needs = simulator.resources
        self._gpus = machine.gpus() if self._needs.gpus else []
        self._limit = workers
        self._processes: dict[int, _Process] = {}
        self._unstarted: dict[int, str] = {}
        self._heartbeat: Heartbeat[int] = Heartbeat(patience())

    def limit(self) -> int:
        return self._limit

    def start(self, worker: int) -> None:
        try:
            self._start(worker)
        except (OSError, subprocess.SubprocessError) as error:  # as when processes or open files run out
            self._unstarted[worker] = f"its process could not be started: {error}.{host.START_ADVICE}"

    def _start(self, worker: int) -> None:
        taken = {gpu for process in self._processes.values() for gpu in process.gpus}
        gpus = [gpu for gpu in self._gpus if gpu not in taken][: self._needs.gpus]
        variables = environment(self._needs, {"CUDA_VISIBLE_DEVICES": ",".join(gpus)} if gpus else {})
        ours, theirs = socket.socketpair()
        with theirs, contextlib.ExitStack() as unless_started:
            unless_started.callback(ours.close)
            command = python_command(_PROGRAM, str(theirs.fileno()), self._parcel.import_path)
            group = ProcessGroup(command, variables, theirs)
            unless_started.pop_all()
        self._processes[worker] = _Process(group, Channel(ours, blocking=False), gpus)
        self._processes[worker].channel.send(self._parcel)

    def submit(self, worker: int, chunk: Sequence[Array]) -> None:
        self._processes[worker].channel.send(chunk)

    def wait(self, timeout: float) -> list[Event]:
        events: list[Event] = [Lost(*failure) for failure in self._unstarted.items()]
        self._unstarted.clear()
        deadline = time.monotonic() + timeout
        while not events:  # a long message takes many rounds
            events += filter(None, map(self._serve, self._ready(deadline - time.monotonic())))
            if time.monotonic() >= deadline:
                break
        if not events:  # a forked child may hold a dead worker's socket open
            ended = [worker for worker, process in self._processes.items() if process.group.has_ended()]
            events += [self._serve(worker) or Lost(worker, self._end(worker)) for worker in ended]
        if self._heartbeat.due():
            frozen = (worker for worker, process in self._processes.items() if is_frozen(process.group.pid))
            for worker in self._heartbeat.beat(frozen):
                self._end(worker)
                events.append(Lost(worker, FROZE))
        return events

    def arrived(self) -> list[Event]:
        events: list[Event] = []
        while more := [event for worker in self._ready(0) if (event := self._serve(worker))]:
            events += more
        return events

    def _ready(self, timeout: float) -> list[int]:
        with Selector() as selector:
            for worker, process in self._processes.items():
                writing = selectors.EVENT_WRITE if process.channel.has_unsent else 0
                selector.register(process.channel, selectors.EVENT_READ | writing, worker)
            return [key.data for key, _ in selector.select(timeout)]

    def _serve(self, worker: int) -> Event | None:
        channel = self._processes[worker].channel
        try:
            channel.flush()
            message = channel.receive()
        except BlockingIOError:
            return None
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
            self._processes[worker].channel.send(None)
        for worker in busy:
            if self._unstarted.pop(worker, None) is None:
                self._end(worker)
        deadline = time.monotonic() + CLOSING_SECONDS
        for worker in idle:
            self._end(worker, deadline)

    def _end(self, worker: int, deadline: float = 0.0) -> str:
        """Kill a worker's process group, at `deadline` if the worker has not ended. Says how it died."""
        process = self._processes.pop(worker)
        status = process.group.end(deadline)
        process.channel.close()
        if status < 0:
            return f"the worker died of {shell.signal_name(-status)}"
        if status > 255:  # a crash on Windows
            return f"the worker died with status {status} ({shell.meaning(status)})"
        return f"the worker exited with status {status}"
