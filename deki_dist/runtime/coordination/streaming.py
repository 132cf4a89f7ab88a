"""Asynchronous work: each answer is told as it comes, and the method tops up the queries that are out.

The method plans and is saved in a second thread, while this one goes on handing out runs. So that no worker has to wait
for a plan, more queries are out than there are workers: as many as finish while the method thinks.
"""

import time
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from deki_dist.runtime.coordination.dispatcher import SUSPECT_STREAK, Halt
from deki_dist.runtime.coordination.steps import Steps, Told
from deki_dist.runtime.scheduling.scheduler import POLL_SECONDS
from deki_dist.store.records import StopReason

#: While the method plans, the wait for answers is this short, or this share of a plan, so its queries go out at once.
_GLANCE_SECONDS, _GLANCE_SHARE = 0.004, 0.02
#: The weight of the latest step in the estimates of planning time and run time.
_LATEST = 0.1
#: The spare queries last for this many plans: the one under way when a worker finishes, and the one that replaces it,
#: and a margin.
_PLANS_AHEAD = 3.0
#: But there are at most this many for each worker, since they are planned without the latest answers.
_MOST_SPARES = 6


class Streaming:
    """Unless `threaded`, dispatch waits for planning, as it must under a simulated clock."""

    def __init__(self, steps: Steps, *, threaded: bool) -> None:
        self._steps, self._threaded = steps, threaded
        self._inversion, self._dispatcher = steps.inversion, steps.dispatcher
        self._answers, self._scheduler = steps.dispatcher.answers, steps.dispatcher.scheduler
        self._planning: Future[Told] | None = None
        self._saving: Future[None] | None = None
        self._stage, self._planned_for = steps.inversion.stage, 0
        self._control: int | None = None
        self._plan_seconds = self._run_seconds = 0.0
        self._last_step = time.perf_counter()
        #: The seconds that workers have spent with nothing to do during the present plan, in all.
        self._starved = 0.0

    def run(self) -> None:
        """Go on until the stage is done, or raise `Halt`."""
        self._dispatcher.begin()
        with ThreadPoolExecutor(1, "deki-planner") as self._thread:
            try:
                while self._planning or not self._ended:
                    self._turn()
            finally:
                if planning := self._planning:  # it has changed the inversion, so the journal must have it
                    self._planning = None
                    self._steps.record(planning.result(), 0.0)
        if self._saving:
            self._saving.result()

    @property
    def _ended(self) -> bool:
        return self._inversion.done or self._inversion.stage is not self._stage

    def _turn(self) -> None:
        dispatcher = self._dispatcher
        if self._planning is None:
            self._plan_if_due()
        if self._planning is None:
            dispatcher.halt_if_due()
            if not dispatcher.demand.open:
                dispatcher.begin()  # withdrawn queries may have freed some of the budget
            if not dispatcher.demand.open:
                raise Halt(StopReason.MAX_RUNS)
            dispatcher.advance()
            dispatcher.give_up_if_hopeless()
        elif self._planning.done():
            planning, self._planning = self._planning, None
            self._hand_out(planning.result())
        else:
            began, roster = time.perf_counter(), self._scheduler.roster
            unemployed = max(roster.usable - len(dispatcher.demand.open), 0)
            dispatcher.advance(min(max(_GLANCE_SECONDS, _GLANCE_SHARE * self._plan_seconds), POLL_SECONDS))
            self._starved += unemployed * (time.perf_counter() - began)
        self._steps.board.tick()

    def _spares(self, workers: int) -> int:
        if not self._threaded or workers == 1:
            return 0
        ahead = _PLANS_AHEAD * workers * self._plan_seconds / max(self._run_seconds, 1e-9)
        return min(round(ahead), _MOST_SPARES * workers)

    def _plan_if_due(self) -> None:
        answers, dispatcher, workers = self._answers, self._dispatcher, max(self._scheduler.roster.usable, 1)
        if self._steps.out_of_steps:
            raise Halt(StopReason.MAX_STEPS)
        if self._is_simulator_in_doubt():
            return
        # A query that is open may yet be answered, and a replay would then tell what this step did not have.
        unsettled = set(answers.unsettled(self._scheduler.retries)) | (
            dispatcher.demand.open & answers.queries.keys()
        )
        tellable = self._inversion.tellable(
            np.array([each not in unsettled for each in answers.queries], dtype=bool)
        )
        tickets = [ticket for ticket, ready in zip(answers.queries, tellable, strict=True) if ready]
        # Answers that must wait for others take no worker, and neither do workers that have just joined.
        spares = self._spares(workers)
        slots = workers + spares + len(answers.queries) - len(unsettled) - len(tickets)
        has_room = slots > max(self._planned_for, len(answers.queries)) and not self._inversion.given
        if not (tickets or (has_room and self._scheduler.runs_left > 0 and not dispatcher.winding_down)):
            return
        self._planned_for, take = slots, self._steps.preparing(tickets, slots, spares)
        self._planning = self._thread.submit(take)
        if not self._threaded:
            self._planning.exception()

    def _is_simulator_in_doubt(self) -> bool:
        """After a streak of failures, the method hears of no more until the best point has been run again."""
        dispatcher = self._dispatcher
        if (
            self._control is None
            and dispatcher.failure_streak >= SUSPECT_STREAK + self._scheduler.roster.ready
        ):
            self._control = dispatcher.send_control()
        elif self._control is not None and self._control not in dispatcher.demand.open:
            control, self._control = self._control, None
            if self._answers.failures.pop(control, 0) > self._scheduler.retries.most:
                dispatcher.judge_control()
        return self._control is not None

    def _hand_out(self, told: Told) -> None:
        inversion, now, before = self._inversion, time.perf_counter(), set(self._answers.queries)
        self._steps.record(told, now - self._last_step - told.update_time)
        self._last_step = now
        # Plans get slower as the memory grows, so a rise is followed at once.
        self._plan_seconds = max(told.update_time, (1 - _LATEST) * self._plan_seconds)
        if told.tickets:
            seconds = told.simulator_time / len(told.tickets)
            self._run_seconds += (_LATEST if self._run_seconds else 1) * (seconds - self._run_seconds)
        if self._ended:
            return
        self._scheduler.withdraw(before - self._answers.queries.keys())
        wanted = set(self._answers.unsettled(self._scheduler.retries)) - before
        new = [
            (q.ticket, urgent)
            for q, urgent in zip(inversion.queries, inversion.urgent(), strict=True)
            if q.ticket in wanted
        ]
        self._scheduler.extend(
            [each for each, urgent in new if not urgent], [each for each, urgent in new if urgent]
        )
        # Ask for more workers than are here, so that a node that joins is put to work.
        self._scheduler.want_workers(min(2 * self._scheduler.roster.ready + 16, inversion.setup.unknowns + 1))
        self._dispatcher.advance(0.0)
        # Only those workers have waited for the plan that it gives something to do.
        starved, self._starved = min(self._starved, len(new) * told.update_time), 0.0
        self._steps.board.count_planning(starved / max(self._scheduler.roster.usable, 1))
        self._save()

    def _save(self) -> None:
        if self._saving:
            self._saving.result()  # it has ended before the last plan began, and may have an error to raise
        self._saving = self._thread.submit(self._steps.save_if_due)
        if not self._threaded:
            self._saving.result()
