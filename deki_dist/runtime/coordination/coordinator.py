"""The coordinator owns the method's state, sends out each step as one batch and writes the run folder.

A fresh start and a resume are the same loop. It begins at the last checkpoint, and takes from the journal
whatever answers are there before it asks workers for the rest.

A step can end before all of its queries are answered: for example, the run budget pays for only 5 of 16, or a licence
server goes down. The method goes on with the answers that it has. But if the user then raises the budget or mends the
server, a resume should complete that step. So a step with missing answers counts as *settled* only once a run of a
later step has succeeded, and no checkpoint is written past a step that is not settled.
"""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the thread limit below covers it)
from threadpoolctl import threadpool_limits

from deki_dist.arrays import Array
from deki_dist.errors import RunError
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.inversion import Inversion
from deki_dist.runtime.coordination.recorder import Recorder
from deki_dist.runtime.coordination.restarts import InFlightNote
from deki_dist.runtime.coordination.step_answers import StepAnswers, signature_probe
from deki_dist.runtime.pools.pool import Pool
from deki_dist.runtime.scheduling.demand import Demand
from deki_dist.runtime.scheduling.scheduler import Scheduler
from deki_dist.runtime.stop_request import GRACE_SECONDS, StopRequest
from deki_dist.store.journal import count_cause
from deki_dist.store.records import Run, Status, Step
from deki_dist.store.result import Result, StopReason

_STATUS_SECONDS = 0.25
#: After this many failures in a row, the simulator itself is in doubt.
_SUSPECT_STREAK = 8
#: The query number of a repeat of the best run, made to tell a broken simulator from a bad region.
_CONTROL = -1


class _Halt(Exception):
    """Ends the loop from the middle of a step."""

    def __init__(self, reason: StopReason) -> None:
        self.reason = reason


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
        self._now = clock
        self._calibration, self._pool, self._stop, self._watch = calibration, pool, stop, watch
        self._options = calibration.options
        self._probe = signature_probe(calibration.setup.unknowns)
        self._answers: StepAnswers | None = None
        self._settled = True
        self._failure_streak = 0
        self._next_status = 0.0

    def run(self) -> Result | None:
        """Calibrate. Gives None if stopped before the first estimate; raises `RunError` if it cannot go on."""
        calibration = self._calibration
        # One BLAS thread makes the arithmetic the same on every backend.
        with Recorder.open(calibration) as self._recorder, threadpool_limits(1):
            journal = self._journal = self._recorder.journal
            self._inversion = Inversion(
                calibration.problem, calibration.method, calibration.setup, self._recorder.checkpoint()
            )
            self._closed = {step.step: step for step in journal.steps(self._inversion.step)}
            self._last_journalled, self._last_success = journal.last_step(), journal.last_success()
            self._forgiven_until = journal.settings().get("forgiven_until", 0)
            self._restarts = journal.settings().get("restarts", 0)
            self._failures = Counter({cause.cause: cause.count for cause in journal.causes()})
            self._began = (journal.wall_time(), journal.run_count(), self._inversion.step)
            self._epoch = self._now() - self._began[0]
            self._scheduler = Scheduler(
                self._pool,
                calibration.simulator,
                calibration.options,
                runs=self._began[1],
                record=self._record,
                clock=self._clock,
                stopping=lambda: self._stop.requested,
            )
            self._in_flight = InFlightNote(self._recorder, self._scheduler, self._pool.home, self._clock)
            try:
                with contextlib.closing(self._scheduler):
                    reason = self._loop()
            except Exception as error:
                self._recorder.fail(self._inversion, self._status(), error)
                raise
            return self._finish(reason)

    def _clock(self) -> float:
        return self._now() - self._epoch

    def _loop(self) -> StopReason:
        try:
            while self._inversion.verdict is None:
                self._step()
            reason = StopReason(self._inversion.verdict)
        except _Halt as halt:
            reason = halt.reason
        except KeyboardInterrupt:
            reason = StopReason.STOPPED
        if self._inversion.estimate is None and reason is not StopReason.STOPPED:
            raise RunError(self._explained(f"The calibration ended ({reason}) before it had an estimate."))
        return reason

    def _step(self) -> None:
        inversion, step = self._inversion, self._inversion.step
        self._answers = None  # frees the last batch before the next is made
        started = time.perf_counter()
        answers = self._answers = StepAnswers(
            inversion.ask(), self._calibration.problem.observations.size, self._probe
        )
        asked = time.perf_counter()
        if step <= self._last_journalled:
            answers.recall(self._journal.runs_of(step), self._forgiven_until)
        replayed = self._closed.pop(step, None)
        if replayed and (self._has_drifted(replayed, answers) or self._can_mend(answers)):
            replayed = None
            self._closed.clear()
            self._journal.drop_steps(step)
        count = replayed.queries if replayed else self._gather(answers)
        answered = time.perf_counter()
        info = inversion.tell(answers.queries[:count], answers.outputs[:count])
        self._settled = answers.complete or step < self._last_success
        self._recorder.end_step(step, info.estimate)
        if not replayed:
            record = Step(
                step=step,
                queries=count,
                runs=self._scheduler.runs,
                loss=inversion.loss,
                current_loss=float(info.loss),
                spread=float(info.spread),
                wall_time=self._clock(),
                simulator_time=answers.simulator_time,
                waiting_time=answered - asked,
                update_time=asked - started + time.perf_counter() - answered,
            )
            self._journal.add_step(record)
        self._tick()

    def _has_drifted(self, record: Step, answers: StepAnswers) -> bool:
        """Whether the journal's runs of a closed step are of other points, as after a move to another processor."""
        succeeded = {run.query for _, _, run in self._journal.runs_of(record.step) if run.verdict == "ok"}
        return record.queries > len(answers.queries) or not succeeded <= answers.answered

    def _can_mend(self, answers: StepAnswers) -> bool:
        """Whether a step that ended with answers missing is not yet settled, and can now be completed."""
        options, step = self._options, self._inversion.step
        allowed = self._scheduler.runs_left > 0 and step < (options.max_steps or math.inf)
        return allowed and step >= self._last_success and answers.has_tries_left(options.retries)

    def _gather(self, answers: StepAnswers) -> int:
        """Get the step's queries answered within the budget. Returns how many leading queries the method gets."""
        inversion, size = self._inversion, len(answers.queries)
        if inversion.step >= (self._options.max_steps or math.inf):
            raise _Halt(StopReason.MAX_STEPS)
        if not (
            answers.answered or inversion.affordable(size, self._scheduler.runs_left + len(answers.tried))
        ):
            raise _Halt(StopReason.MAX_RUNS)

        def parameters(query: int) -> Array:
            # Row by row: a product over many rows could round differently with the size of the chunk.
            return inversion.problem.prior.to_user(answers.queries[query])

        wanted = set(range(size)) - answers.answered
        self._await(Demand(inversion.step, parameters, wanted, answers.failures, answers.losses))
        if not answers.answered and self._failure_streak >= _SUSPECT_STREAK:
            self._check_simulator()
        if not answers.tried:
            raise _Halt(StopReason.MAX_RUNS)
        return max(answers.tried) + 1 if inversion.method.divisible else size

    def _await(self, demand: Demand) -> None:
        scheduler = self._scheduler
        self._in_flight.take_on(demand)
        scheduler.begin(demand)
        queries = len(demand.open)
        while demand.open:
            # The first step is always finished, so that there is an estimate.
            late = self._inversion.estimate is not None and self._clock() >= (
                self._options.max_time or math.inf
            )
            if self._stop.requested and (self._stop.grace_left <= 0 or not scheduler.in_flight):
                raise _Halt(StopReason.STOPPED)
            if late and not scheduler.in_flight:
                raise _Halt(StopReason.MAX_TIME)
            scheduler.advance(send=not (late or self._stop.requested), before_wait=self._in_flight.update)
            self._journal.commit_slow_runs()
            # Here, where the workers need not wait for it.
            self._recorder.save_if_due(self._inversion, settled=self._settled)
            # If nothing has ever worked, retries are not waited for.
            hopeless = self._last_success < 0 and self._failure_streak >= _SUSPECT_STREAK
            if hopeless and len(+demand.failures) >= queries:
                raise RunError(self._explained("Every simulator run failed."))
            self._tick()

    def _check_simulator(self) -> None:
        """Run the best point again. If it now fails too, the failures say nothing about the parameters."""
        inversion = self._inversion
        if (estimate := inversion.estimate) is None or self._scheduler.runs_left < 1:
            return
        self._await(
            Demand(inversion.step, lambda _: inversion.problem.prior.to_user(estimate.point), {_CONTROL})
        )
        if self._failure_streak:
            raise RunError(
                self._explained("Every run of the last step failed, and so did one that worked before.")
            )

    def _record(self, run: Run, files: Mapping[str, bytes]) -> None:
        answers = self._answers
        if answers is not None and run.step == self._inversion.step and run.query != _CONTROL:
            answers.add(run)
            signature = answers.signatures[run.query]
        else:
            signature = math.inf  # matches no point
        if run.verdict == "ok":
            self._last_success, self._settled, self._failure_streak = run.step, True, 0
        self._failure_streak += run.verdict == "failed"
        if run.error is not None:
            count_cause(self._failures, run.error)
        self._recorder.add_run(run, signature, files)

    def _explained(self, headline: str) -> str:
        self._journal.commit()
        lines = [headline]
        for cause in self._journal.causes()[:5]:
            lines += ["", f"{cause.count} × {cause.example}".replace("\n", "\n    ")]
        if (
            self._calibration.folder is not None
            and (kept := self._calibration.folder.path / "failures").exists()
        ):
            lines += ["", f"The failed runs' files are in {kept}."]
        return "\n".join(lines)

    def _tick(self) -> None:
        if self._now() < self._next_status:
            return
        self._next_status = self._now() + _STATUS_SECONDS
        if request := self._recorder.stop_request():
            self._stop.request(math.inf if request == "drain" else GRACE_SECONDS)
        status = self._status()
        self._recorder.save_status(status)
        self._watch(status)

    def _status(self) -> Status:
        roster, inversion = self._scheduler.roster, self._inversion
        stopping = "Stopping once the runs in flight end." if self._stop.requested else None
        return Status(
            state="running",
            method=inversion.method.name,
            runs=self._scheduler.runs,
            max_runs=self._options.max_runs,
            steps=inversion.step,
            loss=inversion.loss if inversion.estimate else None,
            wall_time=self._clock(),
            time_left=self._time_left(),
            workers=roster.ready,
            busy_workers=len(roster.busy),
            starting_workers=len(roster.starting),
            failures=dict(self._failures.most_common()),
            message=self._journal.obstacle() or stopping or roster.obstacle(),
            restarts=self._restarts,
        )

    def _time_left(self) -> float | None:
        """Until the nearest budget ends, at the pace since this coordinator began."""
        options, now = self._options, self._clock()
        finished = self._scheduler.runs - len(self._scheduler.roster.busy)
        time_then, runs_then, step_then = self._began
        ends = [options.max_time - now] if options.max_time else []
        for budget, count, then in (
            (options.max_runs, finished, runs_then),
            (options.max_steps, self._inversion.step, step_then),
        ):
            if budget and count > then:
                ends.append((budget - count) * (now - time_then) / (count - then))
        return max(min(ends), 0.0) if ends else None

    def _finish(self, reason: StopReason) -> Result | None:
        self._answers = None
        inversion = self._inversion
        snapshot = inversion.snapshot(with_uncertainty=True)
        status = replace(self._status(), stop_reason=reason, time_left=None, message=None)
        status = replace(status, state="stopped" if reason is StopReason.STOPPED else "finished")
        self._recorder.finish(inversion, snapshot, status, settled=self._settled)
        self._watch(status)
        if snapshot is None:
            return None
        result = inversion.result(snapshot, reason, status.runs, self._journal.steps(), status.failures)
        return replace(result, folder=self._calibration.folder.path if self._calibration.folder else None)
