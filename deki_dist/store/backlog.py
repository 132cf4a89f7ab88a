"""Writes that must be made in order, but need not hold up the coordinator while the disk refuses them."""

from collections import deque
from collections.abc import Callable

from deki_dist.store.outage import is_disk_fault


class Backlog:
    def __init__(self) -> None:
        self._writes: deque[Callable[[], None]] = deque()
        #: Why writes are waiting, if any are.
        self.fault: OSError | None = None

    def add(self, write: Callable[[], None]) -> None:
        """Write at once, unless others are waiting. A write that has failed halfway must be safe to repeat."""
        self._writes.append(write)
        if self.fault is None:
            self.try_clear()

    def try_clear(self) -> None:
        try:
            self.clear()
        except OSError as error:
            if not is_disk_fault(error):
                self._writes.popleft()
                raise
            self.fault = error

    def clear(self) -> None:
        while self._writes:
            self._writes[0]()
            self._writes.popleft()
        self.fault = None
