"""Taking the method's steps: in batches that wait for their slowest run, or again from the journal.

A step can end before all of its queries are answered: for example, the run budget pays for only 5 of 16, or a licence
server goes down. The method goes on with the answers that it has. But if the user then raises the budget or mends the
server, a resume should complete that step. So a step with missing answers counts as *settled* only once a run of a
later step has succeeded, and no checkpoint is written past a step that is not settled.
"""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from deki_dist.methods.method import Info
from deki_dist.runtime.coordination.dispatcher import SUSPECT_STREAK, Dispatcher, Halt
from deki_dist.runtime.coordination.head_start import Wish
from deki_dist.runtime.coordination.inversion import DrawOrder, Inversion
from deki_dist.runtime.coordination.recorder import Recorder
from deki_dist.runtime.coordination.status_board import StatusBoard
from deki_dist.runtime.options import Options
from deki_dist.store.records import Step, StopReason
from deki_dist.store.saving import record_of, tree_of


@dataclass(frozen=True)
class Told:
    """A step that the method has taken, and that is yet to be recorded."""

    step: int
    tickets: Sequence[int]
    slots: int | None
    spares: int
    wish: Wish | None
    coarse_cost: float
    info: Info
    simulator_time: float
    update_time: float


class Steps:
    def __init__(
        self,
        options: Options,
        inversion: Inversion,
        dispatcher: Dispatcher,
        recorder: Recorder,
        board: StatusBoard,
        clock: Callable[[], float],
    ) -> None:
        self.options, self.inversion, self.dispatcher, self.board = options, inversion, dispatcher, board
        self._recorder, self._journal, self._clock = recorder, recorder.journal, clock
        self._answers = dispatcher.answers
        self._closed = {step.step: step for step in self._journal.steps(inversion.step)}
        self._choices = self._journal.choices(inversion.step)
        self._complete = True
        self._answers.follow(inversion.queries)

    @property
    def settled(self) -> bool:
        return self._complete or self.dispatcher.succeeded

    @property
    def out_of_steps(self) -> bool:
        return not (self.inversion.drawing or self.inversion.ranging) and self.inversion.step >= (
            self.options.max_steps or math.inf
        )

    def save_if_due(self) -> None:
        self._recorder.save_if_due(self.inversion, settled=self.settled)

    def replay(self) -> bool:
        """Take the next step as the journal has it, if it does and that step is to stand."""
        inversion, answers, step = self.inversion, self._answers, self.inversion.step
        record, choice = self._closed.pop(step, None), self._choices.pop(step, {})
        if "order" in choice:
            inversion.order_draws(record_of(DrawOrder, choice["order"]))
            answers.follow(inversion.queries)
            return True
        if record is None:
            return False
        tickets = choice.get("told", list(answers.queries)[: record.queries])
        known = len(tickets) == record.queries and answers.queries.keys() >= set(tickets)
        if not known or answers.drifted.intersection(tickets) or ("told" not in choice and self._can_mend()):
            self._closed.clear()
            self._choices.clear()
            self._journal.drop_steps(step)
            return False
        wish, cost = record_of(Wish, choice.get("wish")), choice.get("coarse_cost", 0.0)
        take = self._preparing(tickets, choice.get("slots"), choice.get("spares", 0), wish, cost)
        if "told" in choice:
            # It was planned in a thread. On Windows a new thread's processor may round otherwise than the main one's.
            with ThreadPoolExecutor(1) as thread:
                take = thread.submit(take).result
        self._conclude(take())
        self.board.tick()
        return True

    def _can_mend(self) -> bool:
        """Whether a step that ended with answers missing is not yet settled, and can now be completed."""
        allowed = self.dispatcher.scheduler.runs_left > 0 and not self.out_of_steps
        unsettled = self.inversion.step >= self.dispatcher.last_success
        return allowed and unsettled and bool(self._answers.unsettled(self.dispatcher.scheduler.retries))

    def order_draws(self, order: DrawOrder | None) -> None:
        self._journal.add_choice(self.inversion.step, {"order": tree_of(order)})
        self.inversion.order_draws(order)
        self._answers.follow(self.inversion.queries)

    def take_batch(self) -> None:
        started = time.perf_counter()
        tickets = list(self._answers.queries)[: self._gather()]
        waited = time.perf_counter() - started
        self.board.count_step(self.record(self.preparing(tickets, None)(), waited))
        self.board.tick()

    def _gather(self) -> int:
        """Get the queries answered within the budget. Returns how many leading ones the method gets."""
        inversion, dispatcher, answers = self.inversion, self.dispatcher, self._answers
        if self.out_of_steps:
            raise Halt(StopReason.MAX_STEPS)
        size, runs_left = len(answers.queries), dispatcher.scheduler.runs_left
        if not (answers.outputs or inversion.affordable(size, runs_left + len(answers.tried()))):
            raise Halt(StopReason.MAX_RUNS)
        dispatcher.begin()
        self._await()
        if (
            not answers.outputs
            and dispatcher.failure_streak >= SUSPECT_STREAK
            and dispatcher.send_control() is not None
        ):
            self._await()
            dispatcher.judge_control()
        if not (tried := answers.tried()):
            raise Halt(StopReason.MAX_RUNS)
        return tried[-1] + 1 if inversion.method.divisible else size

    def _await(self) -> None:
        dispatcher = self.dispatcher
        while dispatcher.demand.open:
            dispatcher.halt_if_due()
            dispatcher.advance()
            self.save_if_due()  # here, where the workers need not wait for it
            dispatcher.give_up_if_hopeless()
            self.board.tick()

    def preparing(self, tickets: Sequence[int], slots: int | None, spares: int = 0) -> Callable[[], Told]:
        """The method's step on these answers. It touches nothing but the inversion, so another thread may take it."""
        left = (self.options.max_runs or math.inf) - self.dispatcher.scheduler.runs
        wish = self.inversion.wish(self.options.draws, left)
        return self._preparing(tickets, slots, spares, wish, self.dispatcher.coarse_cost)

    def _preparing(
        self, tickets: Sequence[int], slots: int | None, spares: int, wish: Wish | None, cost: float
    ) -> Callable[[], Told]:
        answers, step = self._answers, self.inversion.step
        row_of = {ticket: row for row, ticket in enumerate(answers.queries)}
        outputs, rows = answers.table(tickets), np.array([row_of[each] for each in tickets], dtype=np.int64)
        seconds = sum(answers.seconds.get(ticket, 0.0) for ticket in tickets)

        def take() -> Told:
            started = time.perf_counter()
            info = self.inversion.tell(outputs, rows, slots, wish, spares, cost)
            return Told(
                step, tickets, slots, spares, wish, cost, info, seconds, time.perf_counter() - started
            )

        return take

    def record(self, told: Told, waited: float) -> Step:
        """The journal gets a step before any run that follows from it."""
        record = Step(
            step=told.step,
            queries=len(told.tickets),
            runs=self.dispatcher.scheduler.runs,
            loss=self.inversion.loss,
            current_loss=float(told.info.loss),
            spread=float(told.info.spread),
            wall_time=self._clock(),
            simulator_time=told.simulator_time,
            waiting_time=waited,
            update_time=told.update_time,
            phi=self.inversion.phi,
        )
        choice: dict[str, Any] = {} if told.slots is None else {"told": told.tickets, "slots": told.slots}
        if told.spares:
            choice["spares"] = told.spares
        if told.wish:
            choice["wish"] = tree_of(told.wish)
        if told.coarse_cost:
            choice["coarse_cost"] = told.coarse_cost
        self._journal.add_choice(told.step, choice or None)
        self._journal.add_step(record)
        self._conclude(told)
        return record

    def _conclude(self, told: Told) -> None:
        dispatcher, estimate = self.dispatcher, self.inversion.estimate
        # Coarse runs do not show that the real simulator works, so they leave an earlier step as unsettled as it was.
        is_whole = self._answers.complete and (
            self.settled or not all(map(self._answers.is_coarse, told.tickets))
        )
        self._complete = told.slots is not None or is_whole or told.step < dispatcher.last_success
        dispatcher.succeeded = False
        self._recorder.end_step(told.tickets, estimate.ticket if estimate else None)
        self._answers.follow(self.inversion.queries)
