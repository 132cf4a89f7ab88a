"""`explain`: its arguments, its folder and its files."""

import itertools
import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from deki_dist.analysis.sites import check_choices
from deki_dist.checks import whole_number
from deki_dist.errors import InputError
from deki_dist.problem.priors.chart import Chart
from deki_dist.problem.problem import Problem
from deki_dist.report.explanation import Explanation
from deki_dist.report.explanation_files import publish
from deki_dist.report.result import Result
from deki_dist.runtime.entry.arguments import model_fingerprint
from deki_dist.runtime.entry.sizes import check_explanation_fits, within_memory
from deki_dist.runtime.explaining.conclusions import FEWEST_DIRECTIONS, Topic, explanation_of, sensitivity_of
from deki_dist.runtime.explaining.rounds import Rounds, is_for_another
from deki_dist.runtime.explaining.subject import Subject
from deki_dist.runtime.settings import WorkerSettings, spelt_out
from deki_dist.runtime.tables.rows import SetTable
from deki_dist.runtime.tables.table_runs import Place, TableRuns, job_folder, worker_settings
from deki_dist.store.calibration_folder import JOURNAL, CalibrationFolder
from deki_dist.store.outage import Patience, disk_patience
from deki_dist.store.records import EXPLANATION, Caller

DEFAULT_BUDGET = 100


@spelt_out
def explain(
    result: Result | Place,
    problem: Problem | None = None,
    *,
    max_runs: int = DEFAULT_BUDGET,
    forecasts: Collection[str] | None = None,
    candidates: Mapping[str, float] | None = None,
    by: str | None = None,
    out: Place | None = None,
    accept_model_change: bool = False,
    progress: bool = False,
    **settings: Unpack[WorkerSettings],
) -> Explanation:
    """Find what drives each forecast, and how much each measured site and each candidate narrows it.

    Args:
        result: a calibration, or its run folder.
        problem: needed unless it came from a problem file. It may have more unfitted outputs than it had then.
        max_runs: the most runs to add to the calibration's, in all. With one for each unknown, the figures are exact.
        forecasts: the names of outputs, sites or groups to explain. By default, the problem's forecasts.
        candidates: the sd of a new measurement, by the name of an unfitted output, site or group that lacks one.
        by: "site", "group" or "name": what counts as one measurement in the worth.
        out: its folder. By default that is `explanation` in the run folder, if there is one. The same call goes on
            there after a stop, and a larger budget adds to its runs.
        accept_model_change: vouches that a changed simulator still gives the same outputs.
        progress: show progress on standard error.
        {settings}
    """
    subject = Subject.of(result, problem, accept_model_change=accept_model_change)
    topic = Topic.of(subject, forecasts, {} if candidates is None else candidates, by)
    found = explained(
        subject, topic, max_runs, out, settings, accept_model_change=accept_model_change, progress=progress
    )
    for warning in found.warnings:
        logging.getLogger("deki_dist").warning("%s", warning)
    return found


def explained(
    subject: Subject,
    topic: Topic,
    budget: int | None,
    out: Place | None,
    settings: Mapping[str, Any],
    *,
    command_line: bool = False,
    accept_model_change: bool,
    progress: bool,
) -> Explanation:
    problem, budget = subject.problem, DEFAULT_BUDGET if budget is None else budget
    whole_number("max_runs", budget, 0)
    check_choices(subject.observed, topic.by, topic.candidates)
    chart, place = Chart(problem.prior, subject.nearby.point), out or default_folder(subject)
    _check_budget(subject, topic, int(budget), chart.axes.size)
    backend = "local" if command_line else "serial"
    given = worker_settings(settings, problem.defaults, backend, is_kept=place is not None)
    runs = TableRuns(SetTable((), np.empty((0, 0))), model_fingerprint(problem), given, accept_model_change)
    with job_folder(place, EXPLANATION) as folder, within_memory():
        if is_for_another(folder, subject):
            raise InputError(
                f"{folder.path} explains another estimate, or other outputs. Choose another folder."
            )
        rounds = Rounds(subject, chart, folder, replace(runs, progress=progress))
        evidence = rounds.evidence(int(budget), topic.rows)
        caller = Caller(source=problem.loaded_from, command_line=command_line)
        found = explanation_of(subject, topic, chart, evidence, rounds, caller)
        if place is None:
            return found
        found, whole = replace(found, folder=folder.path), sensitivity_of(subject, chart, evidence)
        outlast = Patience(disk_patience()).outlast
        with folder.writing():
            if whole and (export := problem.jacobian_export):
                found = replace(found, exported=outlast(lambda: export(folder.path, whole)))
                if out is None and evidence.is_exact and subject.has_same_outputs:
                    outlast(lambda: export(folder.path.parent, whole))
            outlast(lambda: publish(found, folder.path))
        return found


def default_folder(subject: Subject) -> Path | None:
    """After a resume has moved the estimate, the runs of the earlier explanation stay where they are."""
    if not ((home := subject.result.folder) and (home / JOURNAL).exists()):
        return None
    places = (home / (EXPLANATION + f"-{number}" * (number > 1)) for number in itertools.count(1))
    return next(place for place in places if not is_for_another(CalibrationFolder(place), subject))


def _check_budget(subject: Subject, topic: Topic, budget: int, unknowns: int) -> None:
    problem = subject.problem
    if not topic.rows.size and not (problem.jacobian_export and budget >= unknowns):
        raise InputError(
            "The problem has no forecast to explain. Name any output with --forecast, or forecasts=[...] in Python, or "
            "add forecasts to the problem, which needs no new calibration."
        )
    if not subject.nearby.runs and budget < (fewest := min(unknowns, FEWEST_DIRECTIONS) + subject.needs_base):
        exact = f", or {unknowns + subject.needs_base:,} for exact figures" * (unknowns > FEWEST_DIRECTIONS)
        raise InputError(
            f"max_runs is {budget}, and the calibration has no runs that measured these outputs' slopes. Give at "
            f"least {fewest}{exact}."
        )
    known = len(subject.nearby.runs.lengths) if subject.nearby.runs else 0
    check_explanation_fits(problem, min(budget + known, unknowns), unknowns)
