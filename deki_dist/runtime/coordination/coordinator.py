"""The coordinator owns the method's state, gets its queries run, and writes the run folder.

A fresh start and a resume are the same loop. It begins at the last checkpoint, takes again the steps that the journal
has, and then goes on with workers: first the fit, then its ranges, and then any posterior draws.
"""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the thread limit below covers it)
from threadpoolctl import threadpool_limits

from deki_dist.errors import RunError
from deki_dist.report.result import Result
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.conclusions import conclusions_of, objection_to_draws, result_of
from deki_dist.runtime.coordination.dispatcher import Dispatcher, Halt
from deki_dist.runtime.coordination.inversion import DrawOrder
from deki_dist.runtime.coordination.recorder import Recorder
from deki_dist.runtime.coordination.status_board import StatusBoard
from deki_dist.runtime.coordination.steps import Steps
from deki_dist.runtime.coordination.streaming import Streaming
from deki_dist.runtime.options import raised
from deki_dist.runtime.pools.pool import Pool
from deki_dist.runtime.stop_request import StopRequest
from deki_dist.store.records import Status, StopReason


class Coordinator:
    """`watch` is called with the status a few times a second. A simulation gives its own `clock`."""

    def __init__(
        self,
        calibration: Calibration,
        pool: Pool,
        stop: StopRequest,
        watch: Callable[[Status], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._calibration, self._pool, self._stop, self._watch, self._now = (
            calibration,
            pool,
            stop,
            watch,
            clock,
        )
        self._options = calibration.options
        self._fit_budget = calibration.fit_budget or self._whole_budget

    def run(self) -> Result | None:
        """Calibrate. Gives None if stopped before the first estimate; raises `RunError` if it cannot go on."""
        calibration, options, stop, clock = self._calibration, self._options, self._stop, self._clock
        # One BLAS thread makes the arithmetic the same on every backend.
        with Recorder.open(calibration) as recorder, threadpool_limits(1):
            self._recorder, self._inversion = recorder, recorder.inversion(calibration)
            inversion, self._epoch = self._inversion, self._now() - recorder.journal.wall_time()
            self._dispatcher = dispatcher = Dispatcher(
                calibration, inversion, recorder, self._pool, stop, clock
            )
            self._board = StatusBoard(options, inversion, dispatcher, recorder, stop, self._watch, clock)
            self._steps = Steps(options, inversion, dispatcher, recorder, self._board, clock)
            try:
                with contextlib.closing(dispatcher.scheduler):
                    reason = self._calibrate()
            except Exception as error:
                recorder.fail(inversion, self._board.status(), error)
                raise
            return self._finish(reason)

    def _clock(self) -> float:
        return self._now() - self._epoch

    def _calibrate(self) -> StopReason:
        try:
            self._regain_budget()
            while self._steps.replay():
                self._regain_budget()
            reason = self._fit()
            if reason is not StopReason.STOPPED and self._inversion.estimate and self._options.draws:
                reason = self._draw(reason)
        except KeyboardInterrupt:
            reason = StopReason.STOPPED
        if self._inversion.estimate is None and reason is not StopReason.STOPPED:
            raise RunError(
                self._dispatcher.explained(f"The calibration ended ({reason}) before it had an estimate.")
            )
        return reason

    @property
    def _whole_budget(self) -> tuple[float, float]:
        """The runs and the seconds for the fit and the draws together."""
        return self._options.max_runs or math.inf, self._options.max_time or math.inf

    def _set_budget(self) -> None:
        whole = self._whole_budget
        runs, self._dispatcher.max_time = whole if self._inversion.drawing else self._fit_budget
        self._dispatcher.scheduler.max_runs = min(runs + self._inversion.runs_ahead, whole[0])

    def _regain_budget(self) -> None:
        """A resume goes on with the budget that the fit had got to."""
        runs = self._dispatcher.scheduler.runs - self._inversion.runs_ahead
        self._fit_budget = self._calibration.fit_budget or self._whole_budget
        while runs > self._fit_budget[0] and (more := raised(self._fit_budget, self._whole_budget)):
            self._fit_budget = more
        self._set_budget()

    @property
    def _fit_limits(self) -> tuple[float, ...]:
        return (*(self._calibration.fit_budget or self._whole_budget), self._options.max_steps or math.inf)

    def _fit(self) -> StopReason:
        """Draws that were begun stand, unless a larger budget lets an unfinished fit go on."""
        inversion = self._inversion
        if order := inversion.order:
            spent = (self._dispatcher.scheduler.runs, self._clock(), inversion.step)
            has_room = all(used < limit for used, limit in zip(spent, self._fit_limits, strict=True))
            if inversion.verdict or tuple(order.fit_budget) == self._fit_limits or not has_room:
                return StopReason(order.fit_reason)
            self._steps.order_draws(None)
        reason = self._work_at_the_fit()
        while self._is_worth_more(reason) and (more := raised(self._fit_budget, self._whole_budget)):
            self._fit_budget = more
            reason = self._work_at_the_fit()
        return reason

    def _work_at_the_fit(self) -> StopReason:
        """A budget that ends among the ranges' runs takes nothing from the fit's verdict."""
        halt, verdict = self._work(), self._inversion.verdict
        return (
            StopReason(verdict)
            if verdict and halt is not StopReason.STOPPED
            else halt or StopReason.UNFINISHED
        )

    def _is_worth_more(self, reason: StopReason) -> bool:
        """Whether the fit should get some of what was kept for the draws, since they would have to wait."""
        spent = reason in (StopReason.MAX_RUNS, StopReason.MAX_TIME)
        return spent and self._options.draws > 0 and self._draws_must_wait()

    def _draws_must_wait(self) -> bool:
        return not (self._options.force_draws or self._inversion.order) and bool(
            objection_to_draws(self._inversion)
        )

    def _draw(self, fit_reason: StopReason) -> StopReason:
        if self._draws_must_wait():
            return fit_reason
        before, runs = self._inversion.order, self._dispatcher.scheduler.runs
        count, max_runs = self._options.draws, self._options.max_runs or math.inf
        if before is None:
            self._steps.order_draws(
                DrawOrder(
                    count=count,
                    max_runs=max_runs,
                    runs=runs,
                    fit_runs=runs - self._inversion.runs_ahead,
                    fit_reason=fit_reason.value,
                    fit_budget=self._fit_limits,
                )
            )
        elif (before.count, before.max_runs) != (count, max_runs):
            self._steps.order_draws(replace(before, count=count, max_runs=max_runs, runs=runs))
        return StopReason.STOPPED if self._work() is StopReason.STOPPED else fit_reason

    def _work(self) -> StopReason | None:
        """Take steps until the fit or the draws are done. If they halt before that, gives the reason."""
        inversion, steps = self._inversion, self._steps
        try:
            while not inversion.done:
                self._set_budget()
                if self._options.asynchronous and inversion.stage not in (inversion.given, inversion.ranging):
                    self._stream()
                else:
                    steps.take_batch()
        except Halt as halt:
            return halt.reason
        return None

    def _stream(self) -> None:
        credited = self._inversion.runs_ahead
        try:
            Streaming(self._steps, threaded=self._now is time.monotonic).run()
        except Halt as halt:
            if halt.reason is StopReason.MAX_RUNS and self._inversion.runs_ahead > credited:
                return  # the draws' runs are given back to the fit
            if halt.reason is not StopReason.MAX_RUNS or self._inversion.estimate:
                raise
            self._steps.take_batch()  # which can be cut short, and so takes answers that were waiting for others

    def _finish(self, reason: StopReason) -> Result | None:
        inversion, folder = self._inversion, self._calibration.folder
        status = replace(self._board.status(), stop_reason=reason, time_left=None, message=None)
        status = replace(status, state="stopped" if reason is StopReason.STOPPED else "finished")
        snapshot = conclusions_of(
            inversion, status.runs, self._calibration.caller, draws_wanted=self._options.draws > 0
        )
        if snapshot and (more := [*self._dispatcher.findings(), *self._board.findings()]):
            snapshot = replace(snapshot, found=(*snapshot.found, *more))
        self._recorder.finish(inversion, snapshot, status, settled=self._steps.settled)
        self._watch(status)
        if snapshot is None:
            return None
        return result_of(
            inversion,
            snapshot,
            stop_reason=reason,
            runs=status.runs,
            coarse_runs=status.coarse_runs,
            history=self._recorder.journal.steps(),
            failures=status.failures,
            folder=folder and folder.path,
        )
