"""Everything in a run folder that tables and the report are made from, read in one go."""

from dataclasses import dataclass

from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.description import Description
from deki_dist.store.journal import Cause
from deki_dist.store.records import Run, Status, Step
from deki_dist.store.result import Result
from deki_dist.store.snapshot import Snapshot

#: The timeline shows no more than the last so many runs.
TIMELINE_RUNS = 3000


@dataclass(frozen=True)
class Contents:
    title: str
    status: Status
    problem: Description
    snapshot: Snapshot | None
    result: Result | None
    history: list[Step]
    last_runs: list[Run]
    causes: list[Cause]

    @classmethod
    def read(cls, folder: CalibrationFolder, status: Status) -> "Contents":
        problem = folder.description()
        snapshot = folder.snapshot(problem)
        result = folder.result(problem, snapshot, status) if snapshot else None
        with folder.journal() as journal:
            return cls(
                title="/".join(folder.path.parts[-3:]).lstrip("/"),
                status=status,
                problem=problem.with_noise(snapshot.scoring if snapshot else None),
                snapshot=snapshot,
                result=result,
                history=list(result.history) if result else journal.steps(),
                last_runs=journal.last_runs(TIMELINE_RUNS),
                causes=journal.causes(),
            )
