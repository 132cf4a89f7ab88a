"""One step's queries and the answers so far, whether from workers or from the journal."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from deki_dist.arrays import Array
from deki_dist.store.records import Run


class StepAnswers:
    def __init__(self, queries: Array, outputs: int, probe: Array) -> None:
        self.queries = queries
        self.outputs = np.full((len(queries), outputs), np.nan)
        self.answered: set[int] = set()
        self.failures: Counter[int] = Counter()
        self.losses: Counter[int] = Counter()
        self.simulator_time = 0.0
        #: One number for each point, by which the journal's answers are matched to it.
        self.signatures: list[float] = (queries @ probe).tolist()
        self._probe = probe

    def add(self, run: Run) -> None:
        self.simulator_time += run.seconds
        if run.verdict == "ok":
            self.outputs[run.query] = run.outputs
            self.answered.add(run.query)

    @property
    def complete(self) -> bool:
        return len(self.answered) == len(self.queries)

    @property
    def tried(self) -> set[int]:
        return self.answered | set(+self.failures)

    def has_tries_left(self, retries: int) -> bool:
        """Whether a query is neither answered nor failed for good."""
        return any(self.failures[query] <= retries for query in set(range(len(self.queries))) - self.answered)

    def recall(self, journalled: Iterable[tuple[int, float, Run]], forgiven_until: int) -> None:
        """Take over the journal's runs of these very points, to within another processor's round-off."""
        tolerance = 1e-13 * np.array([np.abs(point) @ np.abs(self._probe) for point in self.queries])
        for number, signature, run in journalled:
            query = run.query
            if query >= len(self.queries) or not abs(signature - self.signatures[query]) <= tolerance[query]:
                continue
            self.add(run)
            if number > forgiven_until:
                self.failures[query] += run.verdict == "failed"
                self.losses[query] += run.verdict == "lost"


def signature_probe(unknowns: int) -> Array:
    """Weights with no pattern, from exact arithmetic alone so that every machine has the same."""
    return np.arange(1, unknowns + 1, dtype=float) * 0.6180339887498949 % 1 + 0.5
