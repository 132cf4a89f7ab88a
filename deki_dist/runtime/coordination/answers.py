"""The queries that are out and their answers so far, whether from workers or from the journal. Keys are tickets."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from deki_dist.arrays import Array
from deki_dist.runtime.coordination.stage import Query, has_signature
from deki_dist.runtime.scheduling.retries import Retries
from deki_dist.store.journal import Journal
from deki_dist.store.records import Run, step_and_query, ticket_of


class Answers:
    def __init__(self, journal: Journal, outputs: int) -> None:
        self.queries: dict[int, Query] = {}
        self.outputs: dict[int, Array] = {}
        self.failures: Counter[int] = Counter()
        self.losses: Counter[int] = Counter()
        self.seconds: dict[int, float] = {}
        #: Queries for which the journal has outputs, but of another point, as after a move to another processor.
        self.drifted: set[int] = set()
        self._journal, self._width = journal, outputs
        self._last_journalled = journal.last_step()
        #: The runs up to this id count as no failures, since their cause may have been mended.
        self.forgiven_until: int = journal.settings().get("forgiven_until", 0)

    def follow(self, queries: Sequence[Query]) -> list[int]:
        """Make these the queries that are out. Gives the new ones, for which it has looked in the journal."""
        before, self.queries = self.queries, {query.ticket: query for query in queries}
        kept = {ticket for ticket, query in self.queries.items() if before.get(ticket) is query}
        for ticket in before.keys() - kept:
            for table in (self.outputs, self.failures, self.losses, self.seconds):
                table.pop(ticket, None)
        new = [ticket for ticket in self.queries if ticket not in kept]
        self.drifted &= kept
        for step in {step_and_query(ticket)[0] for ticket in new}:
            if step <= self._last_journalled:
                self._recall(step, set(new))
        return new

    def _recall(self, step: int, wanted: set[int]) -> None:
        """Take over the journal's runs of these very points, to within another processor's round-off."""
        for number, signature, run in self._journal.runs_of(step):
            if (ticket := ticket_of(step, run.query)) not in wanted:
                continue
            query = self.queries[ticket]
            if run.coarse != query.coarse or not has_signature(query.point, signature):
                self.drifted |= {ticket} if run.verdict == "ok" else set()
                continue
            self.add(run)
            if run.coarse or number > self.forgiven_until:
                self.failures[ticket] += run.verdict == "failed"
                self.losses[ticket] += run.verdict == "lost"
        self.drifted -= self.outputs.keys()

    def add(self, run: Run) -> None:
        ticket = ticket_of(run.step, run.query)
        self.seconds[ticket] = self.seconds.get(ticket, 0.0) + run.seconds
        if run.verdict == "ok" and run.outputs is not None:
            self.outputs[ticket] = run.outputs

    @property
    def complete(self) -> bool:
        return all(ticket in self.outputs or self._is_spent(ticket) for ticket in self.queries)

    def is_coarse(self, ticket: int) -> bool:
        return ticket in self.queries and self.queries[ticket].coarse

    def _is_spent(self, ticket: int) -> bool:
        """A coarse run gets no retry."""
        return self.failures[ticket] > 0 and self.is_coarse(ticket)

    def tried(self) -> list[int]:
        """The rows of the queries that have an answer or a failure."""
        return [
            row for row, ticket in enumerate(self.queries) if ticket in self.outputs or self.failures[ticket]
        ]

    def unsettled(self, retries: Retries) -> list[int]:
        """The queries that are neither answered nor failed for good."""
        return [
            each
            for each in self.queries
            if not (
                each in self.outputs or self._is_spent(each) or retries.is_settled(each, self.failures[each])
            )
        ]

    def table(self, tickets: Sequence[int]) -> Array:
        """(tickets, outputs), with a row of NaN where there is no answer."""
        table = np.full((len(tickets), self._width), np.nan)
        for row, ticket in zip(table, tickets, strict=True):
            row[:] = self.outputs.get(ticket, np.nan)
        return table
