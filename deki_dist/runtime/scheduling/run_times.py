"""How long recent runs took. That decides how many are sent in one message, and when a run is overdue."""

import math
from collections import deque

_CHUNK_TARGET_SECONDS = 0.1
#: With fewer runs to go by, the usual length is taken twice as long for each that is missing.
_ENOUGH = 4


class RunTimes:
    def __init__(self) -> None:
        self._seconds: deque[float] = deque(maxlen=200)
        self._duplicates = 0
        self._duplicate_wins = 0

    def add(self, seconds: float) -> None:
        self._seconds.append(seconds)

    def chunk_size(self) -> int:
        """How many runs make a chunk worth the cost of a message."""
        if not self._seconds:
            return 1
        mean = sum(self._seconds) / len(self._seconds)
        return max(1, min(int(_CHUNK_TARGET_SECONDS / max(mean, 1e-6)), 4 * len(self._seconds)))

    def usual(self) -> float:
        """The time within which 80% of recent runs ended, or 0 before the first."""
        return sorted(self._seconds)[int(0.8 * len(self._seconds))] if self._seconds else 0.0

    def add_race(self, *, duplicate_won: bool) -> None:
        self._duplicates += 1
        self._duplicate_wins += duplicate_won

    def overdue_after(self) -> float:
        """The age at which a run is worth duplicating: well past most runs, and by at least a second.

        Where slowness comes from the parameters and not from the host, a duplicate is just as slow. Each race
        lost beyond three to a win doubles the age, so that few runs are spent on finding that out.
        """
        if not self._seconds:
            return math.inf
        usual = self.usual() * 2.0 ** max(_ENOUGH - len(self._seconds), 0)
        return max(2 * usual, usual + 1) * 2.0 ** min(
            max(self._duplicates - 4 * self._duplicate_wins - 1, 0), 30
        )
