"""Getting a table's rows run, in a folder in which the same job can go on after a stop."""

import contextlib
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError, RunError
from deki_dist.files.system.changing import remove
from deki_dist.findings import Finding
from deki_dist.methods.registry import settings_of
from deki_dist.problem.observations.schedule import STATED
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.coordination import bad_places
from deki_dist.runtime.coordination.calibration import Calibration, changed_parts
from deki_dist.runtime.coordination.migration import readings
from deki_dist.runtime.entry.arguments import make_setup, overlay
from deki_dist.runtime.entry.launch import NoEstimate, launch
from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.runtime.settings import WORKER_SETTINGS
from deki_dist.runtime.stop_request import Interrupted
from deki_dist.runtime.tables.rows import EachRow, SetTable, problem_of
from deki_dist.store.calibration_folder import CHECKPOINT, JOURNAL, CalibrationFolder
from deki_dist.store.records import job_of

Place = str | os.PathLike[str]

_ALL_FAILED = "Every simulator run failed."


class Stopped(RunError):
    """`deki stop` ended the job."""


class AllFailed(RunError):
    """No run of the job has given outputs."""


@dataclass(frozen=True)
class Answered:
    """What a folder's journal has."""

    outputs: dict[int, Array]  # by row, for those that gave some
    runs: int  # started, failed ones too
    failures: dict[str, int]  # cause to count of runs
    found: list[Finding]  # of bad workers
    doubts: list[str]  # in matching the runs' series to the observations

    @classmethod
    def read(cls, folder: CalibrationFolder) -> "Answered":
        with folder.journal() as journal:
            settings = journal.settings()
            first, end = (settings["method_settings"][key] for key in ("first", "end"))
            asked = end - first + settings["method_settings"].get("wrapped", 0)  # a table may have shrunk
            return cls(
                {
                    (first + run.query) % end: run.outputs
                    for *_, run in journal.runs_of(0)
                    if run.verdict == "ok" and run.outputs is not None and run.query < asked
                },
                journal.run_count(),
                {cause.cause: cause.count for cause in journal.causes()},
                bad_places.recorded(journal),
                settings.get("doubts", []),
            )

    def table(self, rows: int, outputs: int) -> Array:
        """(rows, outputs), with a row of NaN where there is no answer."""
        return np.reshape(
            [self.outputs.get(row, np.full(outputs, np.nan)) for row in range(rows)], (rows, outputs)
        )


def worker_settings(
    given: Mapping[str, Any], filed: Mapping[str, Any], default_backend: str, *, is_kept: bool
) -> dict[str, Any]:
    """The arguments laid over a file's [run] table. Wrong ones are refused here, before a folder is made."""
    filed = {name: value for name, value in filed.items() if name in WORKER_SETTINGS}
    chosen = overlay(overlay({"backend": default_backend}, filed), given)
    Options(**chosen)
    return chosen if is_kept else chosen | {"keep_failures": 0}


@contextlib.contextmanager
def job_folder(out: Place | None, job: str) -> Iterator[CalibrationFolder]:
    """The answers are read from the journal, so there is always a folder."""
    if out is None:
        with tempfile.TemporaryDirectory(prefix="deki-", ignore_cleanup_errors=True) as temporary:
            yield CalibrationFolder(temporary)
        return
    folder = CalibrationFolder(out)
    if not (folder.path / JOURNAL).exists():
        folder.check_unused()
    elif (held := folder.method()) != job:
        raise InputError(f"{folder.path} holds {job_of(held)}. Choose another folder for the {job}.")
    yield folder


@dataclass(frozen=True)
class TableRuns:
    """What the calibrations of one job share. `model` is the simulator's fingerprint, and `given` has the options."""

    table: SetTable
    model: Mapping[str, str]
    given: Mapping[str, Any]
    accept_model_change: bool = False
    retry_failed: bool = False
    progress: bool = False

    def answered(
        self, simulator: Simulator, spec: OutputSpec, method: EachRow, folder: CalibrationFolder
    ) -> Answered:
        """Run the rows that the folder's journal does not have."""
        self.launch(self.calibration(simulator, spec, method, folder))
        return Answered.read(folder)

    def launch(self, calibration: Calibration) -> None:
        try:
            launch(calibration, progress=self.progress)
        except Interrupted as interruption:
            raise Interrupted(interruption.signal_number, None) from None
        except NoEstimate:
            job = calibration.method.name
            raise Stopped(f"The {job} was stopped. Repeat it with the same folder to go on.") from None
        except RunError as error:
            lines = str(error).split("\n")
            if "before it had an estimate" not in lines[0] and lines[0] != _ALL_FAILED:
                raise
            raise AllFailed("\n".join([_ALL_FAILED, *lines[1:]])) from None

    def calibration(
        self, simulator: Simulator, spec: OutputSpec, method: EachRow, folder: CalibrationFolder
    ) -> Calibration:
        """A new one, or the one that is in the folder if it is the same."""
        problem = problem_of(self.table, spec, simulator)
        calibration = Calibration(
            problem=problem,
            method=method,
            setup=make_setup(problem, seed=0),
            options=Options(**overlay({}, self.given)),
            folder=folder,
            model=self.model,
            has_worked=method.first > 0,
        )
        if not (folder.path / JOURNAL).exists():
            folder.check_unused()
            return calibration
        with folder.writing(), folder.claimed(), folder.locked():
            with folder.journal() as journal:
                settings, has_results = journal.settings(), journal.last_success() >= 0
            refusal = self._refusal(settings, problem, method)
            if refusal and not has_results:  # as after a misspelt output has been mended: nothing is lost
                for name in (CHECKPOINT, JOURNAL):
                    remove(folder.path / name)
                shutil.rmtree(folder.path / "failures", ignore_errors=True)
                return calibration
            if not (refusal or method.until_success):
                method = self._going_on(method, settings["method_settings"], folder)
        if refusal:
            raise InputError(f"{folder.path} was started with {refusal}")
        if has_results and not (self.model or method.until_success or self.table.identity):
            logging.getLogger("deki_dist").warning(
                "The runs in %s are not repeated. Whether this function is the one that made them cannot be checked.",
                folder.path,
            )
        return replace(calibration, method=method, resumed=True)

    def _going_on(self, method: EachRow, before: Mapping[str, Any], folder: CalibrationFolder) -> EachRow:
        """Open the batch again if the table has changed its length, and with `retry_failed` as if no run had failed."""
        wrapped = max(method.first - 1, 0) if self.retry_failed else before.get("wrapped", 0)
        method = replace(method, wrapped=wrapped)
        if self.retry_failed or method.end != before["end"]:
            remove(folder.path / CHECKPOINT)
            with folder.journal() as journal:
                journal.drop_steps(0)
                forgiven = {"forgiven_until": journal.run_count()} if self.retry_failed else {}
                journal.set(method_settings=settings_of(method), **forgiven)
        return method

    def _refusal(self, settings: Mapping[str, Any], problem: Problem, method: EachRow) -> str | None:
        """What a folder with these settings was started with, if that keeps this job out, and the remedy."""
        if settings["problem"]["the prior"] != self.table.fingerprint():
            return "other draws or parameters. Choose another folder."
        recorded = readings.as_read_before(problem, settings["problem"])[1]
        current = problem.fingerprint()
        if (
            changed_parts(recorded, current)
            or current.keys() - recorded.keys() - {STATED}
            or settings["method_settings"]["first"] != method.first
        ):
            return "other outputs. Choose another folder."
        if (changed := changed_parts(settings["simulator"], self.model)) and not self.accept_model_change:
            return (
                f"another simulator. Changed: {changed}. If its outputs are still the same, add "
                "--accept-model-change. Otherwise choose another folder."
            )
        return None
