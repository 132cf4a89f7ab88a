"""A coordinator that is killed and restarted: counting that, and finding the run that causes it.

When a node runs out of memory, Ray may kill every actor on it, and the coordinator never hears which run was to
blame. So it keeps a note of the runs in flight on its own node. A query that was in flight at two deaths is run
with the node to itself, and if the coordinator dies once more, that run has failed.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from deki_dist.errors import RunError
from deki_dist.runtime.coordination.recorder import Recorder, held
from deki_dist.runtime.scheduling.demand import Demand
from deki_dist.runtime.scheduling.scheduler import Scheduler
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.outage import Patience, disk_patience
from deki_dist.store.records import StopReason

#: A coordinator that dies this often in a row, with no run journalled in between, will not do better next time.
MOST_FRUITLESS_RESTARTS = 20
#: One death can be chance, and must not cost the step its parallel runs.
_DEATHS_TO_SUSPECT = 2
#: Until there has been a restart, the note may be this old, so that cheap runs do not pay for it.
_NOTE_SECONDS = 0.25
_BLAME = "the coordinator was killed while this run had its node to itself, most likely for lack of memory"


def count_restart(folder: CalibrationFolder) -> None:
    """Record a restart. Fails the calibration, by `RunError`, if restarts lead nowhere."""
    with folder.writing(), held(folder, patience := Patience(disk_patience())) as journal:
        settings, runs = journal.settings(), journal.run_count()
        restarts = settings.get("restarts", 0) + 1
        runs_then, fruitless = settings.get("last_restart") or (None, 0)
        fruitless = fruitless + 1 if runs == runs_then else 1
        journal.set(restarts=restarts, last_restart=(runs, fruitless))
        status = replace(patience.outlast(folder.status), restarts=restarts)
        if fruitless <= MOST_FRUITLESS_RESTARTS:
            patience.outlast(lambda: folder.save_status(status))
            return
        message = (
            f"The coordinator was killed {fruitless} times in a row before any run ended. "
            "Check its node's memory, and the raylet's log there."
        )
        folder.save_status(replace(status, state="failed", stop_reason=StopReason.FAILED, message=message))
    raise RunError(message)


class InFlightNote:
    """`home` is the coordinator's host as the pool names it, or None if nothing would restart the coordinator."""

    def __init__(
        self, recorder: Recorder, scheduler: Scheduler, home: str | None, clock: Callable[[], float]
    ) -> None:
        self._recorder, self._scheduler, self._home, self._clock = recorder, scheduler, home, clock
        self._interval = 0.0 if recorder.journal.settings().get("restarts") else _NOTE_SECONDS
        self._next_save = 0.0
        self._inherited = self._saved = recorder.in_flight() if home else None
        self._deaths: Counter[int] = Counter()

    def take_on(self, demand: Demand) -> None:
        """Before a demand begins, hold the last coordinator's death against its queries."""
        if not (note := self._inherited):
            return
        self._inherited, self._deaths = None, Counter(dict(note["deaths"])) + Counter(note["running"])
        self._save({})  # first, so that no death counts twice
        demand.suspects.update(query for query in demand.open if self._deaths[query] >= _DEATHS_TO_SUSPECT)
        for query in demand.open.intersection(note["alone"]):
            self._scheduler.blame(demand, query, str(self._home), _BLAME)

    def update(self) -> None:
        """Call this between handing out runs and waiting for them."""
        if self._home and self._clock() >= self._next_save:
            self._next_save = self._clock() + self._interval
            self._save(self._scheduler.running_on(self._home))

    def _save(self, running: dict[int, bool]) -> None:
        note: dict[str, Any] = {
            "deaths": sorted(self._deaths.items()),
            "running": sorted(running),
            "alone": sorted(query for query, alone in running.items() if alone),
        }
        if note != self._saved:
            self._recorder.save_in_flight(note)
            self._saved = note
