"""Whether the runs of an older release were matched to the observations as they would be now.

Up to format 2, units, periods and most zones went unread. A run's stored outputs are the matched values, so they cannot
be mended, and must not be mixed unawares with new ones. No run is repeated to find out.
"""

import copy
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.errors import InputError, SimulatorError
from deki_dist.models.commands.command import Command
from deki_dist.notes import Note, Notes
from deki_dist.problem.observations.returned import curves_of, has_curves
from deki_dist.problem.observations.schedule import STATED, TIMES, Schedule, are_alike
from deki_dist.problem.problem import Problem
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.times.axis import Times, as_dates
from deki_dist.times.zones import offsets_at

READ_OTHERWISE = (
    " If you have changed nothing, then the older release that started it read the observations wrongly: it ignored "
    "their units, zones and detection limits."
)
_UNCHECKED = (
    "An older release made the first runs. It ignored {}, which is now used. Unless the simulator allowed for that "
    "itself, those runs were matched wrongly: then start a new calibration."
)


def is_older(recorded: Mapping[str, str], problem: Problem) -> bool:
    return STATED not in recorded and STATED in problem.fingerprint()


def as_read_before(problem: Problem, recorded: Mapping[str, str]) -> tuple[Problem, Mapping[str, str]]:
    """The problem, set to tell if a new run is matched otherwise than the old ones were, and what it must agree with.

    Times that are only better understood, as packed dates are, count as unchanged.
    """
    if problem.prior.has_fingerprint(recorded["the prior"]):
        recorded = {**recorded, "the prior": problem.prior.fingerprint()}
    if (schedule := problem.schedule) is None or not is_older(recorded, problem):
        return problem, recorded
    same = (old for old in _former_readings(schedule) if old.fingerprints()[TIMES] == recorded.get(TIMES))
    if (former := next(same, None)) is not None:
        recorded = {**recorded, TIMES: schedule.fingerprints()[TIMES]}
    watched = copy.copy(problem)
    watched.schedule = replace(schedule, former=former)
    return watched, recorded


def _former_readings(schedule: Schedule) -> Iterator[Schedule]:
    times, plain = schedule.times, replace(schedule, quantities=None, missing=())
    for unit in dict.fromkeys([times.unit, None]):
        yield replace(plain, times=Times(times.values, times.kind, unit))
    if times.kind == "date":
        digits = [
            re.sub(r"\D", "", text) for text in np.datetime_as_string(as_dates(times.values), "s").tolist()
        ]
        for count in range(6, 15, 2):
            yield replace(
                plain, times=Times(np.array([text[:count] or "nan" for text in digits], dtype=float))
            )


def checked(folder: CalibrationFolder, problem: Problem, *, accept: bool) -> Problem:
    """Refuse a folder whose best run now reads otherwise. Where that cannot be seen, add a doubt if there is cause."""
    if (schedule := problem.schedule) is None:
        return problem
    fault = _fault_in_best_run(folder, problem, schedule)
    if fault and not accept:
        raise InputError(
            f"The older release that started {folder.path} read the model's series wrongly, so its runs and its result "
            f"do not hold. {fault} Start a new calibration. To go on all the same, add --accept-model-change."
        )
    doubt = fault and f"The runs that an older release made were read wrongly. {fault}"
    if fault is None and (ignored := _ignored(schedule)):
        doubt = _UNCHECKED.format(ignored)
    if doubt:
        problem = copy.copy(problem)
        problem.notes = (*problem.notes, Note(doubt, is_doubt=True))
        Notes(problem.notes[-1:]).log()
    return problem


def _fault_in_best_run(folder: CalibrationFolder, problem: Problem, schedule: Schedule) -> str | None:
    """How the best run's files now read otherwise: "" if they do not, and None if they were not kept."""
    if not isinstance(command := problem.simulator, Command):
        return None
    files = [output.locate(folder.path / "best") for output in command.outputs]
    if not all(file.is_file() for file in files):
        return None
    given: dict[str, Any] = {}
    try:
        for output, file in zip(command.outputs, files, strict=True):
            part = curves_of(output.for_worker(command.folder).read(file), schedule)
            given |= part if isinstance(part, Mapping) else {}
        if not has_curves(given):
            return ""
        values = replace(schedule, former=None).sample(given, notes := Notes())
    except SimulatorError as error:
        if str(error).startswith("the reader of"):  # which may need files that were not kept
            return None
        return f"Its best run would now fail: {' '.join(str(error).split())}"
    with folder.journal() as journal:  # the files may be ahead of the last result, or behind it
        stored = (journal.numbers_of(number)[1] for number, *_ in reversed(journal.successes()))
        if any(are_alike(values, outputs, schedule.needed) for outputs in stored):
            return ""
    return " ".join(
        ["The files of its best run now give other values.", *(note.text for note in notes.all())]
    )


def _ignored(schedule: Schedule) -> str:
    times, clock = schedule.times, schedule.clock
    kinds = {own.kind(has_bounds=False) for own in (schedule.quantities or {}).values()}
    if times.bounds is not None or kinds - {"instant"}:
        return "that the observations are means or totals"
    if schedule.former is None:
        return "the observations' times"
    if (schedule.former.times.kind, schedule.former.times.unit) != (times.kind, times.unit):
        return (
            ""
            if times.kind == "number" and times.unit not in ("month", "us", "ns")
            else "what the times count"
        )
    if clock.zone and clock.start and times.kind == clock.start.kind == "date":
        offsets = offsets_at(np.append(times.values[~np.isnan(times.values)], clock.start.values), clock.zone)
        return "summer time" if np.ptp(offsets) else ""
    return ""
