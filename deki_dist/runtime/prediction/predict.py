"""`predict`: its arguments, and the runs that it makes."""

import logging
import os
import shutil
from collections import Counter
from collections.abc import Collection, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from deki_dist.arrays import Array
from deki_dist.checks import whole_number
from deki_dist.errors import InputError
from deki_dist.findings import Finding
from deki_dist.loading.scenario import Scenario, load_scenario
from deki_dist.models.python_code.python_simulator import PythonSimulator
from deki_dist.models.python_code.with_names import with_names
from deki_dist.problem.by_name import Layout, checked_function
from deki_dist.problem.names import Numbered
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Forward, Simulator
from deki_dist.report.contents import load_result
from deki_dist.report.prediction import Prediction
from deki_dist.report.result import Result
from deki_dist.runtime.entry.sizes import check_prediction_fits, within_memory
from deki_dist.runtime.pools.worker import OutputSpec, as_simulator
from deki_dist.runtime.prediction import first_run
from deki_dist.runtime.prediction.constrained import check_draws
from deki_dist.runtime.settings import WorkerSettings, spelt_out
from deki_dist.runtime.tables.rows import EachDraw, SetTable, problem_of
from deki_dist.runtime.tables.table_runs import Place, TableRuns, job_folder, worker_settings
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.observed import Observed
from deki_dist.store.outage import Patience, disk_patience
from deki_dist.store.records import PREDICTION
from deki_dist.store.saving import DAMAGE

logger = logging.getLogger("deki_dist")


@spelt_out
def predict(
    result: Result | Place,
    simulator: Forward | Simulator | Problem | Place,
    *,
    outputs: Any = None,
    new_parameters: Collection[str] = (),
    out: Place | None = None,
    accept_model_change: bool = False,
    retry_failed: bool = False,
    progress: bool = False,
    **settings: Unpack[WorkerSettings],
) -> Array:
    """Run each posterior draw through another simulator. Gives (draws, outputs), with NaN where a run failed.

    Args:
        result: a calibration that has draws, or its run folder.
        simulator: a function, a `Simulator`, a `Problem` whose simulator and outputs are meant, or a scenario file.
        outputs: their number, their names, or a pandas object that has the wanted sites and times. Without it, Python
            code gives whatever its first run returns, and a command gives the outputs of the calibration.
        new_parameters: names that the scenario adds on purpose, although they look like the calibration's misspelt.
        out: a folder, which makes the prediction durable. The same call goes on there and repeats no finished run.
        retry_failed: run the draws again that have failed for good in `out`.
        accept_model_change: vouches that a changed simulator still gives the outputs that `out` has.
        progress: show progress on standard error.
        {settings}
    """
    return prediction_of(
        result,
        simulator,
        settings,
        outputs=outputs,
        new_parameters=new_parameters,
        out=out,
        accept_model_change=accept_model_change,
        retry_failed=retry_failed,
        progress=progress,
    ).outputs


def prediction_of(
    result: Result | Place,
    simulator: Forward | Simulator | Problem | Place,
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
    table = SetTable(*scenario.parameters(result.names, draws, new_parameters))
    check_draws(result, scenario, table)
    recipe, spec = _bound(scenario, table, outputs, result)
    given = worker_settings(given, scenario.defaults, default_backend, is_kept=out is not None)
    runs = TableRuns(table, recipe.fingerprint(), given, accept_model_change, retry_failed, progress)
    with job_folder(out, PREDICTION) as folder, within_memory():
        known: dict[int, Array] = {}
        failures: Counter[str] = Counter()
        found: list[Finding] = []
        if spec is None:
            spec, known = _first(runs, recipe, folder, failures)
            _check_fits(table, len(spec.names))
        if (first := max(known, default=-1) + 1) < len(draws):
            answered = runs.answered(recipe, spec, EachDraw(first=first, end=len(draws)), folder)
            known, found = known | answered.outputs, answered.found
            failures.update(answered.failures)
        values = np.array([known.get(row, np.full(len(spec.names), np.nan)) for row in range(len(draws))])
        observed, unheeded = Observed.of(problem_of(table, spec)), _unheeded(result, table, spec, known)
        prediction = Prediction(
            observed, values, len(known), dict(failures), unheeded, found, is_kept=out is not None
        )
        if out is not None:
            with folder.writing():
                Patience(disk_patience()).outlast(lambda: prediction.publish(folder.path))
    for warning in prediction.warnings:
        logger.warning("%s", warning)
    return prediction


def _unheeded(result: Result, table: SetTable, spec: OutputSpec, known: Mapping[int, Array]) -> str | None:
    """A parameter that the scenario adds or changes, if it gives nothing but the calibration's outputs."""
    draws, names = result.draws, result.outlook.observed.observation_names
    if not (draws and known and len(spec.names) <= len(names)):
        return None
    same = {name: place for place, name in enumerate(names)}
    places = [same.get(name, -1) for name in spec.names]
    if min(places) < 0 or not all(
        np.array_equal(values, draws.outputs[row, places], equal_nan=True) for row, values in known.items()
    ):
        return None
    before = dict(zip(result.names, draws.parameters.T, strict=True))
    now = zip(table.names, table.sets.T, strict=True)
    return next((name for name, values in now if name not in before or (values != before[name]).any()), None)


def _drawn(given: Result | Place) -> tuple[Result, Array]:
    if not isinstance(given, Result | str | os.PathLike):
        raise InputError(f"predict needs a Result or a run folder, but got {given!r:.60}.")
    result = given if isinstance(given, Result) else load_result(given)
    if not result.draws:
        remedy = f"deki resume {result.folder} --draws 100" if result.folder else "solve(problem, draws=100)"
        raise InputError(f"The calibration has no posterior draws. Make some first, with: {remedy}")
    return result, result.draws.parameters


def _scenario(given: Forward | Simulator | Problem | Place) -> Scenario:
    if isinstance(given, str | os.PathLike):
        return load_scenario(Path(given))
    if isinstance(given, Problem):
        return Scenario.of(given)
    if not (callable(given) or isinstance(given, Simulator)):
        raise InputError(
            f"simulator must be a function, a Simulator, a Problem or a scenario file, but got {given!r:.60}."
        )
    return Scenario(simulator=given)


def _bound(
    scenario: Scenario, table: SetTable, outputs: Any, result: Result
) -> tuple[Simulator, OutputSpec | None]:
    """The simulator once it knows its parameters and outputs, and those outputs if no run is needed to learn them."""
    given = scenario.simulator
    simulator = as_simulator(
        given if isinstance(given, Simulator) else checked_function(given, Layout(table), "simulator")
    )
    if scenario.wanted is not None:
        if outputs is not None:
            raise InputError("The scenario lists its own outputs, so leave out the argument outputs.")
        spec = _spec_of(Observed.of(scenario.wanted))
    elif outputs is not None:
        spec = _wanted(outputs, table)
    else:
        spec = _spec_of(result.outlook.observed)
    bound = simulator if scenario.is_whole else simulator.for_problem(problem_of(table, spec))
    is_told = bound.learns_outputs if isinstance(bound, PythonSimulator) else bound is not simulator
    is_open = scenario.wanted is None and outputs is None and not is_told
    if not is_open:
        _check_fits(table, len(spec.names))
    return bound, None if is_open else spec


def _check_fits(table: SetTable, outputs: int) -> None:
    check_prediction_fits(len(table.sets), len(table.names), outputs)


def _spec_of(observed: Observed) -> OutputSpec:
    return OutputSpec(observed.observation_names, observed.needed, observed.schedule())


def _wanted(outputs: Any, table: SetTable) -> OutputSpec:
    if isinstance(outputs, Integral):
        whole_number("outputs", outputs, 1)
        _check_fits(table, int(outputs))
        return first_run.named_spec(Numbered("y", int(outputs)))
    if isinstance(outputs, list | tuple) and outputs:
        return first_run.named_spec(outputs)
    if hasattr(outputs, "iloc") or isinstance(outputs, Mapping):
        return first_run.spec_like(outputs)
    raise InputError(
        f"outputs must be a number, a list of names or a pandas object, but got {outputs!r:.60}."
    )


def _first(
    runs: TableRuns, simulator: Simulator, home: CalibrationFolder, failures: Counter[str]
) -> tuple[OutputSpec, dict[int, Array]]:
    """Run one draw after another until one gives outputs, in a folder of their own. Gives its number and values."""
    with home.writing():
        home.path.mkdir(parents=True, exist_ok=True)
        with home.locked():  # its lock file marks the folder as ours
            folder = CalibrationFolder(home.path / "first")
    file = folder.path / "best" / first_run.FILE
    scout = first_run.FirstRun(with_names(simulator, runs.table), runs.model)
    spec = first_run.named_spec(Numbered("y", 1))
    method = EachDraw(first=0, end=len(runs.table.sets), until_success=True)
    calibration = runs.calibration(scout, spec, method, folder)
    if not (calibration.resumed and folder.status().state == "finished"):
        runs.launch(calibration)
    try:
        found, values = first_run.read_first_run(file)
    except (OSError, *DAMAGE):
        if not calibration.resumed:
            raise
        shutil.rmtree(folder.path)  # a power cut can lose the file and keep the journal
        return _first(runs, simulator, home, failures)
    with folder.journal() as journal:
        failures.update({cause.cause: cause.count for cause in journal.causes()})
        return found, {journal.last_success(): values}
