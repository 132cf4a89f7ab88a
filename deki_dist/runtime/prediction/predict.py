"""`predict`: its arguments, and the runs that it makes."""

import logging
import os
import shutil
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Unpack, overload

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.files.system.changing import withdraw
from deki_dist.loading.scenario import Scenario, load_scenario
from deki_dist.models.python_code.with_names import with_names
from deki_dist.problem.names import Numbered
from deki_dist.problem.outcomes import Draws
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Forward, Simulator
from deki_dist.report.contents import load_result
from deki_dist.report.prediction import Prediction
from deki_dist.report.prediction_files import publish_prediction
from deki_dist.report.result import Result
from deki_dist.runtime.entry.sizes import within_memory
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.runtime.prediction import first_run
from deki_dist.runtime.prediction.background import background_of
from deki_dist.runtime.prediction.binding import bind, check_fits
from deki_dist.runtime.prediction.constrained import check_draws
from deki_dist.runtime.prediction.stored import FIRST, read_prediction
from deki_dist.runtime.settings import WorkerSettings, spelt_out
from deki_dist.runtime.tables.rows import EachDraw, SetTable, problem_of
from deki_dist.runtime.tables.table_runs import Place, TableRuns, job_folder, worker_settings
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.observed import Observed
from deki_dist.store.outage import Patience, disk_patience
from deki_dist.store.records import PREDICTION
from deki_dist.store.saving import DAMAGE

logger = logging.getLogger("deki_dist")

_Simulating = Forward | Simulator | Problem | Place


class _Others(WorkerSettings, total=False):
    """For type checkers: the keywords that do not change what `predict` returns."""

    outputs: Any
    new_parameters: Collection[str]
    out: Place | None
    accept_model_change: bool
    retry_failed: bool
    progress: bool


@overload
def predict(
    result: Result | Place,
    simulator: _Simulating,
    *,
    labelled: Literal[False] = False,
    **others: Unpack[_Others],
) -> Array: ...
@overload
def predict(
    result: Result | Place, simulator: _Simulating, *, labelled: Literal[True], **others: Unpack[_Others]
) -> Prediction: ...
@spelt_out
def predict(
    result: Result | Place,
    simulator: _Simulating,
    *,
    outputs: Any = None,
    new_parameters: Collection[str] = (),
    out: Place | None = None,
    accept_model_change: bool = False,
    retry_failed: bool = False,
    progress: bool = False,
    labelled: bool = False,
    **settings: Unpack[WorkerSettings],
) -> Array | Prediction:
    """Run each posterior draw through another simulator. Gives (draws, outputs), with NaN where a run failed.

    Args:
        result: a calibration that has draws, or its run folder.
        simulator: a function, a `Simulator`, a `Problem` whose simulator and outputs are meant, or a scenario file.
        outputs: their number, their names, or a pandas object that has the wanted sites and times. Without it, Python
            code gives whatever its first run returns, and a command gives the outputs of the calibration.
        new_parameters: names that the scenario adds on purpose, although they look like the calibration's misspelt.
        out: a folder, which makes the prediction durable. The same call goes on there and repeats no journalled run.
        retry_failed: run the draws again that have failed for good in `out`.
        accept_model_change: vouches that a changed simulator still gives the outputs that `out` has.
        progress: show progress on standard error.
        labelled: give an object with the array as `outputs`, and `names`, `warnings`, `draw_table()` and
            `forecast_table()`.
        {settings}
    """
    prediction = prediction_of(
        result,
        simulator,
        settings,
        outputs=outputs,
        new_parameters=new_parameters,
        out=out,
        accept_model_change=accept_model_change,
        retry_failed=retry_failed,
        progress=progress,
    )
    return prediction if labelled else prediction.outputs


def prediction_of(
    result: Result | Place,
    simulator: _Simulating,
    given: Mapping[str, Any],
    *,
    outputs: Any = None,
    new_parameters: Collection[str] = (),
    out: Place | None,
    default_backend: str = "serial",
    accept_model_change: bool,
    retry_failed: bool = False,
    progress: bool,
) -> Prediction:
    result, draws = _drawn(result)
    scenario = _scenario(simulator)
    table = SetTable(*scenario.parameters(result.names, draws.parameters, new_parameters))
    check_draws(result, scenario, table)
    recipe, spec = bind(scenario, table, outputs, result.outlook.observed)
    given = worker_settings(given, scenario.defaults, default_backend, is_kept=out is not None)
    runs = TableRuns(table, recipe.fingerprint(), given, accept_model_change, retry_failed, progress)
    with job_folder(out, PREDICTION) as folder, within_memory():
        first = 0
        if spec is None:
            spec, first = _first(runs, recipe, folder)
            check_fits(table, len(spec.names))
        if first < len(draws):
            calibration = runs.calibration(recipe, spec, EachDraw(first=first, end=len(draws)), folder)
            with folder.writing():  # a stop would leave it out of date
                withdraw(folder.path / "report.html")
            runs.launch(calibration)
        found = read_prediction(folder, Observed.of(problem_of(table, spec)))
        background = background_of(
            result, draws, table.names, table.sets, found.observed, found.outputs, scenario
        )
        prediction = replace(found, background=background, folder=None if out is None else folder.path)
        if out is not None:
            with folder.writing():
                patience = Patience(disk_patience())
                patience.outlast(lambda: background.save(folder.path))
                patience.outlast(lambda: publish_prediction(prediction, folder.path))
    for warning in prediction.warnings:
        logger.warning("%s", warning)
    return prediction


def _drawn(given: Result | Place) -> tuple[Result, Draws]:
    if not isinstance(given, Result | str | os.PathLike):
        raise InputError(f"predict needs a Result or a run folder, but got {given!r:.60}.")
    result = given if isinstance(given, Result) else load_result(given)
    if not result.draws:
        remedy = f"deki resume {result.folder} --draws 100" if result.folder else "solve(problem, draws=100)"
        raise InputError(f"The calibration has no posterior draws. Make some first, with: {remedy}")
    return result, result.draws


def _scenario(given: _Simulating) -> Scenario:
    if isinstance(given, str | os.PathLike):
        return load_scenario(Path(given))
    if isinstance(given, Problem):
        return Scenario.of(given)
    if not (callable(given) or isinstance(given, Simulator)):
        raise InputError(
            f"simulator must be a function, a Simulator, a Problem or a scenario file, but got {given!r:.60}."
        )
    return Scenario(simulator=given)


def _first(runs: TableRuns, simulator: Simulator, home: CalibrationFolder) -> tuple[OutputSpec, int]:
    """Run one draw after another until one shows the outputs, in a folder of their own. Gives the next draw too."""
    with home.writing():
        home.path.mkdir(parents=True, exist_ok=True)
        with home.locked():  # its lock file marks the folder as ours
            folder = CalibrationFolder(home.path / FIRST)
    file = folder.path / "best" / first_run.FILE
    scout = first_run.FirstRun(with_names(simulator, runs.table), runs.model)
    spec = first_run.named_spec(Numbered("y", 1))
    method = EachDraw(first=0, end=len(runs.table.sets), until_success=True)
    calibration = runs.calibration(scout, spec, method, folder)
    if not (calibration.resumed and folder.status().state == "finished"):
        runs.launch(calibration)
    try:
        found, _ = first_run.read_first_run(file.read_bytes())
    except (OSError, *DAMAGE):
        if not calibration.resumed:
            raise
        shutil.rmtree(folder.path)  # a power cut can lose the file and keep the journal
        return _first(runs, simulator, home)
    with folder.journal() as journal:
        return found, journal.last_success() + 1
