"""One worker in the coordinator's own thread, where a debugger can follow it."""

import logging
import time
from collections.abc import Iterator, Sequence

from deki_dist.arrays import Array
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.pools.pair import parts_of
from deki_dist.runtime.pools.pool import Done, Event, Lost, Pool, Ready
from deki_dist.runtime.pools.worker import OutputSpec, Worker, describe
from deki_dist.runtime.stop_request import StopRequest


class SerialPool(Pool):
    def __init__(self, simulator: Simulator, spec: OutputSpec, stop: StopRequest) -> None:
        self._simulator, self._spec, self._stop = simulator, spec, stop
        self._workers: dict[int, Worker] = {}
        self._events: Iterator[Event] = iter(())

    @staticmethod
    def suits(simulator: Simulator) -> bool:
        """False if runs may have to be killed or need more than one core. They then get a process."""
        may_be_killed = any(each.timeout or each.enforces_timeout for each in parts_of(simulator))
        return not may_be_killed and simulator.resources.total_cores == 1

    def limit(self) -> int:
        return 1

    def start(self, worker: int) -> None:
        try:
            with self._stop.interruptible():
                self._workers[worker] = Worker(self._simulator, self._spec)
            self._events = iter([Ready(worker, "serial")])
        except (Exception, SystemExit) as error:
            self._events = iter([Lost(worker, describe(error))])

    def submit(self, worker: int, chunk: Sequence[Array]) -> None:
        runs = self._workers[worker].run_chunk(chunk)
        self._events = (Done(worker, [outcome], more) for outcome, more in runs)

    def wait(self, timeout: float) -> list[Event]:
        with self._stop.interruptible():
            event = next(self._events, None)  # this makes the run
        if event is None:
            time.sleep(timeout)
        return [event] if event else []

    def dismiss(self, idle: Sequence[int] = (), busy: Sequence[int] = ()) -> None:
        for worker in (*idle, *busy):
            if worker in self._workers:
                try:
                    self._workers.pop(worker).close()
                except Exception:  # as in a worker process, where it cannot cost the user the result
                    logging.getLogger("deki_dist").exception("The simulator could not be closed.")
