"""What is doubtful in the observations, or in how the runs' series were matched to them."""

import logging
from collections.abc import Iterable

from deki_dist.findings import Finding, Gravity, Kind
from deki_dist.problem.problem import Problem

_MOST = 20


class Doubts:
    """Each is logged when it first comes, so that the user can stop early, and ends among the result's warnings."""

    def __init__(self, problem: Problem, earlier: Iterable[str] = ()) -> None:
        self._of_problem = [note.text for note in problem.notes if note.is_doubt]
        self.of_runs = list(earlier)

    def add(self, doubts: Iterable[str]) -> bool:
        """Gives whether any was new."""
        fresh = [text for text in doubts if text not in self.of_runs][: _MOST - len(self.of_runs)]
        for text in fresh:
            logging.getLogger("deki_dist").warning("%s", text)
        self.of_runs += fresh
        return bool(fresh)

    def findings(self) -> list[Finding]:
        return [Finding(Kind.MATCHING, Gravity.DOUBT, text) for text in (*self._of_problem, *self.of_runs)]
