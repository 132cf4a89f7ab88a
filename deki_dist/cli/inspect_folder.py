"""`deki status`, `deki stop` and `deki report`. They need only the run folder, on whatever host sees it."""

import sys
import time
from dataclasses import asdict
from typing import Annotated

from typer import Option

from deki_dist.cli.common import AsJson, Folder, quoted, refuse_table_job, to_json, way_on

#: How long `deki stop` waits to see the end before it leaves the request standing.
_STOP_PATIENCE = 60.0
#: A coordinator that has nothing else to do writes its status far more often than this.
_FRESH_SECONDS = 30.0


def status(folder: Folder, as_json: AsJson = False) -> None:
    """Show a run's progress, workers, failures and time left."""
    from deki_dist.cli.summary import advice_lines
    from deki_dist.report.contents import load_result
    from deki_dist.runtime.coordination.progress import summary
    from deki_dist.store.calibration_folder import ESTIMATE, CalibrationFolder
    from deki_dist.store.records import TABLE_JOBS, StopReason

    stored = CalibrationFolder(folder)
    now, age = stored.status(), stored.status_age()
    is_at_work = now.state in ("starting", "running")
    frozen = stored.is_frozen() if is_at_work else False
    if as_json:
        description = stored.description()
        snapshot = stored.snapshot(description)
        parameters = snapshot and dict(zip(description.names, snapshot.parameters.tolist(), strict=True))
        with stored.journal() as journal:
            seen = {"age": age, "frozen": frozen, "finished_runs": journal.finished_runs()}
        print(to_json(asdict(now) | seen | {"parameters": parameters, "folder": str(stored.path)}))
        return
    print(f"{quoted(stored.path)}: {'frozen' if frozen else now.state}, {now.method}\n{summary(now)}")
    if now.state == "running":
        print(
            f"workers {now.workers}, of which {now.busy_workers} busy; {now.starting_workers} more asked for"
        )
    if is_at_work:
        print(_age_line(age, frozen))
    for cause, count in now.failures.items():
        print(f"  {count} run(s) failed: {cause}")
    if now.message:
        print(now.message)
    if now.stop_reason and now.method not in TABLE_JOBS:
        if now.stop_reason == StopReason.FAILED or not (stored.path / ESTIMATE).exists():
            print(StopReason(now.stop_reason).advice)
        else:
            result = load_result(stored.path)
            print(f"{result.verdict.headline}.", *advice_lines(result), sep="\n")
    if now.state == "dead":
        with stored.journal() as journal:
            is_on_ray = journal.settings()["options"].get("backend") == "ray"
        go_on = "Unless Ray restarts it, go on" if is_on_ray else "Go on"
        print(f"Its coordinator is gone. {go_on} with: {way_on(stored.path, now.method)}")


def _age_line(age: float, frozen: bool | None) -> str:
    """Age alone is no fault: a coordinator is also silent while it plans, or makes a serial run."""
    from deki_dist.processes.system import host
    from deki_dist.store.records import duration

    line = f"This was written {duration(age)} ago."
    if frozen:
        return f"{line} The coordinator is suspended, and hands out no runs until it is continued ({host.CONTINUING})."
    if age < _FRESH_SECONDS:
        return line
    line += " A coordinator writes no status during a long plan or a serial run, or while its disk is full."
    return line if frozen is False else f"{line} To learn whether it is frozen, run deki status on its host."


def stop(
    folder: Folder,
    drain: Annotated[bool, Option("--drain", help="Let the runs in flight finish, however long.")] = False,
) -> None:
    """End a run cleanly, so that it can be resumed. Runs in flight get ten seconds."""
    from deki_dist.store.calibration_folder import CalibrationFolder

    stored = CalibrationFolder(folder)
    if (state := stored.status().state) not in ("starting", "running", "dead"):
        print(f"{quoted(stored.path)} is not running: its state is {state}.")
        return
    with stored.writing():
        stored.request_stop(drain=drain)  # a coordinator that Ray is just restarting will find it too
    deadline = time.monotonic() + _STOP_PATIENCE
    while stored.is_live() or stored.status().state == "starting":
        if stored.is_frozen():
            print("The coordinator is suspended. It will stop once it is continued.", file=sys.stderr)
            break
        if time.monotonic() > deadline:
            print("It will stop once its runs in flight end. See `deki status`.", file=sys.stderr)
            break
        time.sleep(0.1)
    else:
        print("Stopped.")
    print(f"Go on with: {way_on(stored.path, stored.status().method)}")


def report(folder: Folder) -> None:
    """Write the report.html, tables and NetCDF file of a calibration at any stage, or of a finished prediction."""
    from deki_dist.files.system.changing import newest
    from deki_dist.report.prediction_files import publish_prediction
    from deki_dist.report.publish import publish
    from deki_dist.runtime.prediction.stored import job_in, load_prediction
    from deki_dist.store.calibration_folder import CalibrationFolder
    from deki_dist.store.records import PREDICTION

    stored = CalibrationFolder(folder)
    with stored.writing():
        if job_in(folder) == PREDICTION:
            publish_prediction(load_prediction(folder), stored.path)
        else:
            refuse_table_job(folder)
            publish(stored, stored.status(), pictures=True)
    print(newest(stored.path / "report.html"))
