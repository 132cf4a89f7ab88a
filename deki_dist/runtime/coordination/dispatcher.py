"""The coordinator's dealings with the scheduler: handing out queries, recording runs, and noticing when to halt."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from deki_dist.arrays import Array
from deki_dist.errors import RunError
from deki_dist.findings import Finding
from deki_dist.runtime.coordination.answers import Answers
from deki_dist.runtime.coordination.bad_places import BadPlaces
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.coarse_costs import CoarseCosts
from deki_dist.runtime.coordination.doubts import Doubts
from deki_dist.runtime.coordination.inversion import Inversion
from deki_dist.runtime.coordination.recorder import Recorder
from deki_dist.runtime.coordination.restarts import InFlightNote
from deki_dist.runtime.pools.pair import Pair
from deki_dist.runtime.pools.pool import Pool
from deki_dist.runtime.scheduling.broken_code import Suspicion, scout_point
from deki_dist.runtime.scheduling.coarse_runs import PairScheduler
from deki_dist.runtime.scheduling.demand import Demand
from deki_dist.runtime.scheduling.retries import Retries
from deki_dist.runtime.scheduling.scheduler import POLL_SECONDS, Scheduler
from deki_dist.runtime.stop_request import StopRequest
from deki_dist.store.journal import count_cause
from deki_dist.store.records import TABLE_JOBS, Run, StopReason, step_and_query, ticket_of

#: After this many failures in a row, the simulator itself is in doubt.
SUSPECT_STREAK = 8
#: The query number of a run that tells a broken simulator from a bad region: a repeat of the best run, or a scout.
_CONTROL = -1
_BROKEN = (
    "Every simulator run failed with the same error, at points far apart, so the simulator looks broken."
)
_SEARCH_ON = (
    " If the parameters are the cause, give a start that works, or resume the run folder to search on."
)


class Halt(Exception):
    """Ends the fit or the draws from the middle of a step."""

    def __init__(self, reason: StopReason) -> None:
        self.reason = reason


class Dispatcher:
    def __init__(
        self,
        calibration: Calibration,
        inversion: Inversion,
        recorder: Recorder,
        pool: Pool,
        stop: StopRequest,
        clock: Callable[[], float],
    ) -> None:
        journal = self._journal = recorder.journal
        self._calibration, self._inversion, self._recorder = calibration, inversion, recorder
        self._stop, self._clock = stop, clock
        recorder.patience.cut_short = lambda: stop.grace_left <= 0
        self.answers = Answers(journal, calibration.problem.observations.size)
        self.failures = Counter({cause.cause: cause.count for cause in journal.causes()})
        self.last_success, self.failure_streak = journal.last_success(), 0
        #: Whether a run has succeeded since the coordinator last cleared this.
        self.succeeded = False
        self.max_time = math.inf
        self.doubts = Doubts(calibration.problem, journal.settings().get("doubts", ()))
        budget, simulator = calibration.coarse_budget, calibration.simulator
        self._costs = CoarseCosts(journal, calibration.options.coarse_cost, budget)
        kind: Callable[..., Scheduler] = Scheduler
        if isinstance(simulator, Pair):
            kind = partial(PairScheduler, coarse_runs=journal.run_count(coarse=True), max_coarse_runs=budget)
        self.scheduler = kind(
            pool,
            simulator,
            calibration.options,
            runs=journal.run_count(),
            record=self._record,
            clock=clock,
            stopping=lambda: stop.requested,
            screen=inversion.leap,
            retries=self._recalled_retries(),
        )
        self.bad_places = BadPlaces(self.scheduler.vetting, journal)
        self._suspicion = self.scheduler.retries.suspicion
        self._scout: int | None = None
        self._control_worked = False
        self.demand = Demand(self._parameters, set())
        self._in_flight = InFlightNote(recorder, self.scheduler, pool.home, clock)

    def _recalled_retries(self) -> Retries:
        """As the last coordinator left them, but for what the user may have mended since."""
        calibration, forgiven = self._calibration, self.answers.forgiven_until
        runs = self._journal.runs_of_failed_queries()
        suspicion = Suspicion(
            has_worked=calibration.has_worked
            or self.last_success >= 0
            or self._inversion.estimate is not None,
            excused=(run.error for number, run in runs if number <= forgiven and run.error),
            spread=calibration.method.name in TABLE_JOBS,
        )
        retries = Retries(calibration.options.retries, suspicion)
        for number, run in runs:
            if number > forgiven:
                retries.note(run)
        return retries

    def begin(self) -> None:
        """Ask for all queries that are out and have no answer."""
        answers = self.answers
        wanted = answers.queries.keys() - answers.outputs.keys()
        if self._calibration.options.asynchronous and wanted & self.demand.open:  # a head start's runs go on
            self.scheduler.withdraw(self.demand.open - wanted)
            self.scheduler.extend(
                sorted(set(answers.unsettled(self.scheduler.retries)) - self.demand.open), []
            )
            return
        self.demand = Demand(
            self._parameters, wanted, answers.failures, answers.losses, is_coarse=answers.is_coarse
        )
        self._in_flight.take_on(self.demand)
        self.scheduler.begin(self.demand)
        self._tend_scout()

    def _parameters(self, ticket: int) -> Array:
        inversion = self._inversion
        if ticket == self._scout:
            return inversion.coordinates.to_user(scout_point(inversion.setup, self._suspicion.failed_scouts))
        if step_and_query(ticket)[1] == _CONTROL and inversion.estimate:
            return inversion.coordinates.to_user(inversion.estimate.point)
        return inversion.to_user(self.answers.queries[ticket])

    @property
    def coarse_cost(self) -> float:
        return 0.0 if self._calibration.coarse is None else self._costs.cost(self.scheduler.coarse_runs)

    def findings(self) -> list[Finding]:
        return [*self.doubts.findings(), *self._costs.findings(self.scheduler.coarse_runs)]

    @property
    def _late(self) -> bool:
        """The first step is always finished, so that there is an estimate."""
        return self._inversion.estimate is not None and self._clock() >= self.max_time

    @property
    def winding_down(self) -> bool:
        return self._late or self._stop.requested

    def halt_if_due(self) -> None:
        if self._stop.requested and (self._stop.grace_left <= 0 or not self.scheduler.in_flight):
            raise Halt(StopReason.STOPPED)
        if self._late and not self.scheduler.in_flight:
            raise Halt(StopReason.MAX_TIME)

    def advance(self, patience: float = POLL_SECONDS) -> None:
        """Hand out work, and wait up to `patience` seconds for answers."""
        writable = self._recorder.is_writable(self._clock(), lambda: self.scheduler.in_flight)
        send = writable and not (self.winding_down or self._suspicion.confirmed)
        self.scheduler.advance(send=send, before_wait=self._in_flight.update, patience=patience)
        self._journal.commit_slow_runs()
        self.bad_places.update()
        self._tend_scout()

    def _tend_scout(self) -> None:
        """While the code is under suspicion, keep one scout out, ahead of the method's queries."""
        if self._scout is not None and (self._suspicion.cleared or self._scout not in self.demand.open):
            self.scheduler.withdraw({self._scout})
            self.demand.failures.pop(self._scout, None)
            self._scout = None
        if self._scout is None and self._suspicion.wants_scout:
            self._scout = ticket_of(self._inversion.step, _CONTROL)
            self.demand.failures[self._scout] = self.scheduler.retries.most  # which leaves it one try
            self.scheduler.extend([], [self._scout])

    def give_up_if_hopeless(self) -> None:
        """If nothing has ever worked, and the method has nowhere else to look, retries are not waited for.

        Broken code is reported sooner. Failures come faster than outputs, so the runs in flight are heard first.
        """
        inversion, answers = self._inversion, self.answers
        if self._suspicion.confirmed and not self.scheduler.in_flight:
            raise RunError(self.explained(_BROKEN + _SEARCH_ON * (inversion.method.name not in TABLE_JOBS)))
        if self.last_success >= 0 or inversion.estimate or self.failure_streak < SUSPECT_STREAK:
            return
        if not (inversion.seeks_start or self.scheduler.in_dispute) and (
            inversion.fitting or len(+answers.failures) >= len(answers.queries)
        ):
            raise RunError(self.explained("Every simulator run failed."))

    def send_control(self) -> int | None:
        """Run the best point again, if there is one, and give its ticket. Once that is closed, `judge_control`."""
        if self._inversion.estimate is None or self.scheduler.runs_left < 1:
            return None
        ticket = ticket_of(self._inversion.step, _CONTROL)
        self.answers.failures.pop(ticket, None)
        self._control_worked = False
        self.scheduler.add_control(ticket)
        return ticket

    def judge_control(self) -> None:
        """If the best point now fails too, the failures say nothing about the parameters."""
        if self.failure_streak and not self._control_worked:
            raise RunError(
                self.explained("Every run of the last step failed, and so did one that worked before.")
            )

    def _record(self, run: Run, files: Mapping[str, bytes]) -> None:
        ticket = ticket_of(run.step, run.query)
        if ticket == self._scout and run.verdict == "ok":  # the method does not hear of it
            run = replace(run, verdict="unused")
        query = self.answers.queries.get(ticket)
        if query is not None:
            self.answers.add(run)
        self._costs.note(run)
        if not run.coarse:
            self._note(run)
        self._recorder.add_run(run, query.signature if query else math.inf, files)  # which matches no point

    def _note(self, run: Run) -> None:
        """What a real run shows of the simulator."""
        if run.verdict == "ok":
            self.last_success, self.succeeded, self.failure_streak = self._inversion.step, True, 0
            self._control_worked |= run.query == _CONTROL
        if run.doubts and self.doubts.add(run.doubts):
            self._journal.add_settings(doubts=self.doubts.of_runs)
        self.failure_streak += run.verdict == "failed"
        if run.error is not None:
            count_cause(self.failures, run.error)

    def explained(self, headline: str) -> str:
        self._journal.commit()
        lines, folder = [headline], self._calibration.folder
        for cause in self._journal.causes()[:5]:
            lines += ["", f"{cause.count} × {cause.example}".replace("\n", "\n    ")]
        if folder is not None and (kept := folder.path / "failures").exists():
            lines += ["", f"The failed runs' files are in {kept}."]
        return "\n".join(lines)
