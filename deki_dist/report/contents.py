"""Everything in a run folder that tables and the report are made from, read in one go."""

import os
from dataclasses import dataclass

from deki_dist.analysis.forecasts import Outlook
from deki_dist.errors import InputError
from deki_dist.report.result import Result
from deki_dist.report.wording import title_of
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.description import Description
from deki_dist.store.journal import Cause
from deki_dist.store.records import PREDICTION, TABLE_JOBS, Effort, Run, Status, Step, StopReason, job_of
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
    coarse_causes: list[Cause]
    efforts: list[Effort]

    @classmethod
    def read(cls, folder: CalibrationFolder, status: Status) -> "Contents":
        problem = folder.description()
        snapshot = folder.snapshot(problem)
        result = _result(folder, problem, snapshot, status) if snapshot else None
        with folder.journal() as journal:
            return cls(
                title=title_of(folder.path),
                status=status,
                problem=problem.with_noise(snapshot.scoring if snapshot else None),
                snapshot=snapshot,
                result=result,
                history=list(result.history) if result else journal.steps(),
                last_runs=journal.last_runs(TIMELINE_RUNS),
                causes=journal.causes(),
                coarse_causes=journal.causes(coarse=True),
                efforts=journal.efforts(),
            )


def outlook_of(snapshot: Snapshot, problem: Description) -> Outlook:
    return Outlook(
        problem,
        snapshot.outputs,
        snapshot.draws,
        snapshot.linear_outputs,
        snapshot.caller,
        snapshot.prior_outputs,
    )


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read the result in a run folder, finished or still running. It needs neither the problem nor pickle."""
    stored = CalibrationFolder(folder)
    if (status := stored.status()).method in TABLE_JOBS:
        way = "call load_prediction" if status.method == PREDICTION else f"repeat {TABLE_JOBS[status.method]}"
        raise InputError(f"{stored.path} holds {job_of(status.method)}. Read its CSV files, or {way}.")
    description = stored.description()
    if (snapshot := stored.snapshot(description)) is None:
        raise InputError(
            f"{stored.path} has no estimate yet: its state is {status.state!r}. See `deki status`."
        )
    return _result(stored, description, snapshot, status)


def _result(
    folder: CalibrationFolder, description: Description, snapshot: Snapshot, status: Status
) -> Result:
    with folder.journal() as journal:
        return Result.of(
            snapshot,
            description,
            names=description.names,
            runs=journal.run_count(),
            coarse_runs=journal.run_count(coarse=True),
            method=status.method,
            stop_reason=StopReason(status.stop_reason or StopReason.UNFINISHED),
            history=journal.steps(),
            failures={cause.cause: cause.count for cause in journal.causes()},
            folder=folder.path,
        )
