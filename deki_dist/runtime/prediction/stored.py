"""Reading a finished prediction from its journals, which every release has kept in the same way."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.report.contents import load_result
from deki_dist.report.draw_identity import DrawIdentity
from deki_dist.report.prediction import Prediction
from deki_dist.runtime.prediction import first_run
from deki_dist.runtime.prediction.background import background_of
from deki_dist.runtime.tables.rows import SetTable, problem_of
from deki_dist.runtime.tables.table_runs import Answered
from deki_dist.store.background import Background
from deki_dist.store.calibration_folder import JOURNAL, PROBLEM, CalibrationFolder
from deki_dist.store.description import Description
from deki_dist.store.journal import Cause, Journal
from deki_dist.store.observed import Observed
from deki_dist.store.records import PREDICTION, job_of
from deki_dist.store.saving import DAMAGE

#: The folder of the runs that showed what the outputs are, if those had to be learnt.
FIRST = "first"


def load_prediction(folder: str | os.PathLike[str]) -> Prediction:
    """Read the finished prediction in a folder, with its labels. It needs neither the scenario nor the calibration."""
    home = CalibrationFolder(folder)
    if (held := job_in(home.path)) != PREDICTION:
        raise InputError(f"{home.path} holds {job_of(held)}, and no prediction.")
    if not _is_finished(home):
        raise InputError(
            f"The prediction in {home.path} has not finished. Wait for it, or repeat its deki predict to go on."
        )
    last = _parts(home)[-1]
    prediction = read_prediction(home, _description(home) if last is home else _first_outputs(last)[0])
    return replace(
        prediction, background=Background.load(home.path) or _from_calibration_above(prediction, home)
    )


def job_in(folder: Path) -> str:
    """The name of a calibration's method, or else one of `TABLE_JOBS`."""
    return _parts(CalibrationFolder(folder))[-1].method()


def _parts(home: CalibrationFolder) -> list[CalibrationFolder]:
    """The folders with journals. There is none in `home` itself until a second draw is run."""
    both = (CalibrationFolder(home.path / FIRST), home)
    if (home.path / JOURNAL).is_file() and home.method() != PREDICTION:
        return [home]
    found = [part for part in both if (part.path / JOURNAL).is_file() and part.method() == PREDICTION]
    if len(found) > 1:
        with home.journal() as journal:  # a first try with no results may have left the other
            return found if journal.settings()["method_settings"]["first"] else [home]
    return found or [home]


def _is_finished(home: CalibrationFolder) -> bool:
    last = _parts(home)[-1]
    if last.status().state != "finished":
        return False
    with last.journal() as journal:
        return last is home or journal.last_success() == journal.settings()["method_settings"]["end"] - 1


def read_prediction(home: CalibrationFolder, observed: Observed) -> Prediction:
    """What the journals hold, without a background."""
    known: dict[int, Array] = {}
    causes: dict[str, Cause] = {}
    remarks: list[str] = []
    for part in _parts(home):
        with part.journal() as journal:
            draws, last = journal.settings()["method_settings"]["end"], journal.last_success()
            for each in journal.causes():
                earlier = causes.get(each.cause, replace(each, count=0))
                causes[each.cause] = replace(earlier, count=earlier.count + each.count)
        if part is home:
            answered = Answered.read(home)
            known |= answered.outputs
            remarks = [*answered.doubts, *map(str, answered.found)]
        else:
            known[last] = _first_outputs(part)[1]
    nothing = np.full(observed.fitted.size, np.nan)
    return Prediction(
        outputs=np.array([known.get(row, nothing) for row in range(draws)]),
        observed=observed,
        succeeded=len(known),
        causes=sorted(causes.values(), key=lambda each: -each.count),
        remarks=remarks,
        background=None,
        folder=home.path,
    )


def _description(home: CalibrationFolder) -> Description:
    try:
        return home.description()
    except InputError:
        raise _damaged(home.path / PROBLEM) from None


def _first_outputs(part: CalibrationFolder) -> tuple[Observed, Array]:
    try:
        spec, values = first_run.read_first_run((file := part.path / "best" / first_run.FILE).read_bytes())
    except (OSError, *DAMAGE):
        raise _damaged(file) from None
    return Observed.of(problem_of(SetTable(["row"], np.zeros((1, 1))), spec)), values


def _damaged(file: Path) -> InputError:
    return InputError(f"{file} is missing or damaged. Repeat its deki predict, which writes it again.")


def identity_of(folder: Path) -> DrawIdentity:
    """Which draws the prediction in this folder ran."""
    parts = _parts(CalibrationFolder(folder))
    names, background = _description(parts[-1]).names, Background.load(folder)
    with parts[-1].journal() as journal:
        settings = journal.settings()
    sets = np.full((settings["method_settings"]["end"], len(names)), np.nan)
    for part in parts:
        with part.journal() as journal:
            for row, parameters in _journalled_sets(journal):
                sets[row] = parameters
    return DrawIdentity(
        drawn=background.draws if background else None,
        given=settings["problem"]["the prior"],
        names=names,
        sets=sets,
    )


def _journalled_sets(journal: Journal) -> Iterator[tuple[int, Array]]:
    """The row and the parameters of each run that gave outputs, unless they were too many to be journalled."""
    method = journal.settings()["method_settings"]
    for step in {step for _, step, _ in journal.successes()}:
        for number, _, run in journal.runs_of(step):
            if run.verdict == "ok" and (parameters := journal.numbers_of(number)[0]) is not None:
                yield (method["first"] + step + run.query) % method["end"], parameters


def _from_calibration_above(prediction: Prediction, home: CalibrationFolder) -> Background | None:
    """An older prediction's background, if it lies in RUN/predictions and that calibration has its draws."""
    with contextlib.suppress(InputError):
        result = load_result(home.path.resolve().parent.parent)
        ours = identity_of(home.path)
        if result.draws and not ours.difference_from(DrawIdentity.of(result.names, result.draws)):
            return background_of(
                result, result.draws, ours.names, ours.sets, prediction.observed, prediction.outputs
            )
    return None
