"""The status of a calibration at work, as it is shown to the user a few times a second."""

import math
from collections.abc import Callable

from deki_dist.analysis.voice import worded
from deki_dist.findings import Finding, Gravity, Kind
from deki_dist.runtime.coordination.dispatcher import Dispatcher
from deki_dist.runtime.coordination.inversion import Inversion
from deki_dist.runtime.coordination.recorder import Recorder
from deki_dist.runtime.options import Options
from deki_dist.runtime.stop_request import GRACE_SECONDS, StopRequest
from deki_dist.store.records import Status, Step

_STATUS_SECONDS = 0.25
#: Steps or plans waste workers that are busy for less than this share of the time, once it has cost this many seconds.
_BUSY_SHARE, _LOST_SECONDS = 0.7, 30.0


class StatusBoard:
    def __init__(
        self,
        options: Options,
        inversion: Inversion,
        dispatcher: Dispatcher,
        recorder: Recorder,
        stop: StopRequest,
        watch: Callable[[Status], None],
        clock: Callable[[], float],
    ) -> None:
        self._options, self._inversion, self._dispatcher, self._recorder = (
            options,
            inversion,
            dispatcher,
            recorder,
        )
        self._stop, self._watch, self._clock = stop, watch, clock
        self._restarts = recorder.journal.settings().get("restarts", 0)
        self._began = (clock(), dispatcher.scheduler.runs, inversion.step)
        self._next = self._waited = self._worked = self._planned = 0.0

    def tick(self) -> None:
        """If it is time, look for a request to stop, and show the status."""
        if self._clock() < self._next:
            return
        self._next = self._clock() + _STATUS_SECONDS
        if request := self._recorder.stop_request():
            self._stop.request(math.inf if request == "drain" else GRACE_SECONDS)
        status = self.status()
        self._recorder.save_status(status)
        self._watch(status)

    def count_step(self, step: Step) -> None:
        """Note how well a step that waited for its slowest run used the workers that it had work for."""
        if (
            workers := min(self._dispatcher.scheduler.roster.usable, step.queries)
        ) > 1 and step.step > self._began[2]:
            rounds = math.ceil(step.queries / workers)
            self._waited += step.waiting_time
            self._worked += rounds * step.simulator_time / step.queries
            self.count_planning(step.update_time)

    def count_planning(self, seconds: float) -> None:
        """Note for how long the average worker has waited for a plan."""
        self._planned += seconds * (self._dispatcher.scheduler.roster.usable > 1)

    def findings(self) -> list[Finding]:
        """What the result has to say about the workers."""
        return [*self._dispatcher.bad_places.findings(), *filter(None, [self._idleness()])]

    def _idleness(self) -> Finding | None:
        waited, worked, elapsed = self._waited, self._worked, self._clock() - self._began[0]
        if self._planned >= max(_LOST_SECONDS, (1 - _BUSY_SHARE) * elapsed):
            return Finding(
                Kind.IDLE_WORKERS,
                Gravity.NOTE,
                "Planning is the bottleneck: workers spent much of the time waiting for the method's arithmetic.",
                "Give the coordinator a core of its own, or use fewer workers.",
            )
        if not self._inversion.fitting or waited - worked < _LOST_SECONDS or worked > _BUSY_SHARE * waited:
            return None
        return Finding(
            Kind.IDLE_WORKERS,
            Gravity.NOTE,
            "Workers were idle for much of the time, since each step waits for its slowest run.",
            "With {asynchronous}, a worker gets its next run at once.",
        )

    def status(self) -> Status:
        scheduler, inversion = self._dispatcher.scheduler, self._inversion
        roster = scheduler.roster
        stopping = "Stopping once the runs in flight end." if self._stop.requested else None
        idle = self._idleness()
        idleness = f"{idle.sentence} {worded(idle.remedy, self._recorder.caller)}" if idle else None
        trouble = self._dispatcher.bad_places.message() or roster.obstacle()
        return Status(
            state="running",
            method=inversion.method.name,
            runs=scheduler.runs,
            max_runs=self._options.max_runs,
            coarse_runs=scheduler.coarse_runs,
            steps=inversion.step,
            loss=inversion.loss if inversion.estimate else None,
            phi=inversion.phi,
            wall_time=self._clock(),
            time_left=self._time_left(),
            workers=roster.ready,
            busy_workers=len(roster.busy),
            starting_workers=len(roster.starting),
            failures=dict(self._dispatcher.failures.most_common()),
            message=self._recorder.obstacle() or stopping or trouble or idleness,
            restarts=self._restarts,
        )

    def _time_left(self) -> float | None:
        """Until the nearest budget ends, at the pace since this coordinator began."""
        options, now, scheduler = self._options, self._clock(), self._dispatcher.scheduler
        finished = scheduler.runs - len(scheduler.roster.busy)
        time_then, runs_then, step_then = self._began
        ends = [options.max_time - now] if options.max_time else []
        for budget, count, then in (
            (options.max_runs, finished, runs_then),
            (options.max_steps, self._inversion.step, step_then),
        ):
            if budget and count > then:
                ends.append((budget - count) * (now - time_then) / (count - then))
        return max(min(ends), 0.0) if ends else None
