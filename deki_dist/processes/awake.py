"""A clock that stands still while its process is suspended."""

from collections.abc import Callable

#: No more than this many seconds count between two readings.
LONGEST_TICK = 1.0


class AwakeClock:
    """Read it more often than `LONGEST_TICK`. A longer gap is taken for a suspension."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._last, self._awake = clock, clock(), 0.0

    def __call__(self) -> float:
        now = self._clock()
        self._awake, self._last = self._awake + min(now - self._last, LONGEST_TICK), now
        return self._awake
