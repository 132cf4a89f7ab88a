"""What a coarse run costs beside a real one, as it is stated or measured, and why coarse runs fail."""

import math
import statistics
from collections import Counter, deque

from deki_dist.findings import Finding, Gravity, Kind
from deki_dist.store.journal import Journal, count_cause
from deki_dist.store.records import Run

#: The cost is the ratio of the medians of the latest runs' times, once each model has made the fewest.
_FEWEST, _LATEST = 3, 31
#: Failures are named if they are this share of the coarse runs.
_OFTEN = 0.2


class CoarseCosts:
    def __init__(self, journal: Journal, stated: float | None, budget: float) -> None:
        self._stated, self._budget = stated, budget
        self._seconds = [deque(journal.seconds(_LATEST, coarse=each), _LATEST) for each in (False, True)]
        self._failures = Counter({cause.cause: cause.count for cause in journal.causes(coarse=True)})

    def note(self, run: Run) -> None:
        if run.verdict == "ok":
            self._seconds[run.coarse].append(run.seconds)
        elif run.coarse and run.error is not None:
            count_cause(self._failures, run.error)

    def cost(self, coarse_runs: int) -> float:
        """As `Batch.coarse_cost`. It is 0 until it is known."""
        if coarse_runs >= self._budget:
            return math.inf
        if self._stated is not None or min(map(len, self._seconds)) < _FEWEST:
            return self._stated or 0.0
        real, coarse = map(statistics.median, self._seconds)
        return coarse / max(real, 1e-9)

    def findings(self, coarse_runs: int) -> list[Finding]:
        if (failed := self._failures.total()) <= _OFTEN * coarse_runs:
            return []
        cause = self._failures.most_common(1)[0][0].rstrip(".")
        sentence = f"{failed:,} of the {coarse_runs:,} coarse runs failed. The commonest cause: {cause}."
        return [Finding(Kind.COARSE_MODEL, Gravity.NOTE, sentence)]
