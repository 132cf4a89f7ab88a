"""What the journal has beyond an origin: which of its steps were the fit's, and their runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from deki_dist.arrays import Array
from deki_dist.runtime.coordination.stage import has_signature
from deki_dist.store.journal import Journal
from deki_dist.store.origin import Origin
from deki_dist.store.records import step_and_query, ticket_of


@dataclass(frozen=True)
class LaterRun:
    ticket: int
    point: Array
    outputs: Array
    given: int | None  # its row among the origin's given points


class Course:
    """The steps from `first` on."""

    def __init__(self, journal: Journal, first: int) -> None:
        self._journal, self._first = journal, first
        choices, told = journal.choices(), [record.step for record in journal.steps(first)]
        self._orders = {step: choices[step]["order"] for step in sorted(choices) if "order" in choices[step]}
        #: The first step of which the journal knows nothing.
        self.end = max(journal.last_step(), first - 1, *told, *choices) + 1
        #: Whether any draws were given up, so that the fit could go on.
        self.went_back = any(order is None for step, order in self._orders.items() if step >= first)
        self.fit_moved = self.went_back or any(self.order_at(step) is None for step in told)

    def order_at(self, step: int) -> dict[str, Any] | None:
        """The order for draws that stood at this step."""
        return next((order for at, order in reversed(self._orders.items()) if at < step), None)

    def runs(
        self, origin: Origin, locate: Callable[[Array], Array | None], most: int
    ) -> tuple[list[LaterRun], int]:
        """The fit's latest runs in the order of their tickets, and the number whose point could not be found."""
        out = (
            {} if origin.tickets is None else {each: row for row, each in enumerate(origin.tickets.tolist())}
        )
        steps = {step for step in range(self._first, self.end) if self.order_at(step) is None}
        found: list[LaterRun] = []
        lost = 0
        for step in sorted(steps | {step_and_query(ticket)[0] for ticket in out}, reverse=True):
            for number, signature, run in self._journal.runs_of(step) if len(found) < most else ():
                ticket = ticket_of(step, run.query)
                if run.verdict != "ok" or run.outputs is None or not (step in steps or ticket in out):
                    continue
                if (
                    origin.given is not None
                    and ticket in out
                    and has_signature(origin.given[out[ticket]], signature)
                ):
                    found.append(LaterRun(ticket, origin.given[out[ticket]], run.outputs, out[ticket]))
                    continue
                parameters = self._journal.numbers_of(number)[0]
                if parameters is None or (point := locate(parameters)) is None:
                    lost += 1
                else:
                    found.append(LaterRun(ticket, point, run.outputs, None))
        return sorted(found, key=lambda run: run.ticket), lost
