"""`sample`: its arguments, and the runs that it makes."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from deki_dist.analysis.failing import failing_where
from deki_dist.analysis.reach import Reach
from deki_dist.arrays import Array, Mask
from deki_dist.checks import whole_number
from deki_dist.errors import InputError
from deki_dist.loading.sets import OwnSets
from deki_dist.models.python_code.with_names import with_names
from deki_dist.problem.names import how_other
from deki_dist.problem.problem import Problem
from deki_dist.report.sample import Sample
from deki_dist.runtime.coordination.earlier_runs import prior_fingerprint
from deki_dist.runtime.entry.arguments import check_is_problem, model_fingerprint
from deki_dist.runtime.entry.sizes import check_sample_fits, within_memory
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.runtime.sampling.keeping import kept_sets
from deki_dist.runtime.sampling.prior_draws import PriorDraws
from deki_dist.runtime.settings import WorkerSettings, spelt_out
from deki_dist.runtime.tables.rows import EachSet, SetTable
from deki_dist.runtime.tables.table_runs import Answered, Place, TableRuns, job_folder, worker_settings
from deki_dist.store.calibration_folder import JOURNAL, CalibrationFolder
from deki_dist.store.observed import Observed
from deki_dist.store.outage import Patience, disk_patience
from deki_dist.store.records import SAMPLE
from deki_dist.store.sets import KeptSets

logger = logging.getLogger("deki_dist")

_USUAL_DRAWS = 50


@spelt_out
def sample(
    problem: Problem,
    draws: int | None = None,
    *,
    table: Any = None,
    seed: int | None = None,
    out: Place | None = None,
    accept_model_change: bool = False,
    retry_failed: bool = False,
    progress: bool = False,
    **settings: Unpack[WorkerSettings],
) -> Sample:
    """Run draws from the prior, to see whether the model can reach the data and where it fails.

    Args:
        draws: how many. Default 50.
        table: your own sets in their place, a row for each: a file, a DataFrame, a mapping from names to columns, or
            an array of all parameters. Those that it does not name keep their start.
        seed: decides the draws. Default 0.
        out: a folder, which makes the sample durable and gets its report. The same call goes on there, and more draws
            or added rows cost only their own runs. `solve` can reuse it.
        retry_failed: run the sets again that have failed for good in `out`.
        accept_model_change: vouches that a changed simulator still gives the outputs that `out` has.
        progress: show progress on standard error.
        {settings}

    Raises:
        InputError: before any run, if an argument is wrong.
        RunError: if all runs fail, no worker starts or the folder cannot be written.
        Interrupted: after a clean stop by Ctrl-C or SIGTERM.
    """
    found = sample_of(
        problem,
        settings,
        draws=draws,
        table=table,
        seed=seed,
        out=out,
        accept_model_change=accept_model_change,
        retry_failed=retry_failed,
        progress=progress,
    )
    for warning in found.warnings:
        logger.warning("%s", warning)
    return found


def sample_of(
    problem: Problem,
    given: Mapping[str, Any],
    *,
    draws: int | None,
    table: Any,
    seed: int | None,
    out: Place | None,
    default_backend: str = "serial",
    accept_model_change: bool,
    retry_failed: bool,
    progress: bool,
) -> Sample:
    check_is_problem(problem)
    if problem.simulator is None:
        raise InputError("This problem has no simulator, so there is nothing to run. Give it one.")
    given = worker_settings(given, problem.defaults, default_backend, is_kept=out is not None)
    with within_memory():
        plan = _drawn(problem, draws, seed) if table is None else _tabled(problem, table, draws)
        names, count, model = problem.prior.names, len(plan.labels), model_fingerprint(problem)
        with job_folder(out, SAMPLE) as folder:
            kept = kept_sets(folder, plan.source, count, plan.rows)
            sets = SetTable(names, kept.parameters[:count], kept.identity)
            runs = TableRuns(sets, model, given, accept_model_change, retry_failed, progress)
            answered = _answered(problem, runs, folder)
            outputs = answered.table(count, problem.fitted.size)
            failed = ~np.isin(np.arange(count), list(answered.outputs))
            found = Sample(
                observed=Observed.of(problem),
                names=names,
                fields=problem.prior.fields(),
                labels=plan.labels,
                parameters=sets.sets,
                outputs=outputs,
                failed=failed,
                misfit=_misfits(problem, outputs, failed),
                runs=answered.runs,
                failures=answered.failures,
                reach=Reach.of(problem, outputs[~failed]),
                failing=failing_where(names, problem.prior.fields(), sets.sets, failed),
                from_prior=table is None,
                narrowed=plan.narrowed,
                remarks=(*answered.doubts, *map(str, answered.found)),
                folder=None if out is None else folder.path,
            )
            if out is not None:
                with folder.writing():
                    Patience(disk_patience()).outlast(lambda: found.publish(folder.path))
    return found


@dataclass(frozen=True)
class _Plan:
    """The sets that are asked for, as `kept_sets` takes them."""

    source: KeptSets
    rows: Callable[[int, int], Array]
    labels: list[str]
    narrowed: Mask


def _drawn(problem: Problem, draws: int | None, seed: Any) -> _Plan:
    draws = _USUAL_DRAWS if draws is None else draws
    seed = problem.defaults.get("seed", 0) if seed is None else seed
    whole_number("draws", draws, 1)
    whole_number("seed", seed, 0)
    check_sample_fits(problem, int(draws))
    prior = PriorDraws.of(problem, int(seed))
    source = KeptSets(
        identity="",
        parameters=np.empty((0, prior.narrowed.size)),
        seed=prior.seed,
        drawn_from=prior_fingerprint(problem.fingerprint()),
        is_narrowed=bool(prior.narrowed.any()),
    )
    return _Plan(source, prior.rows, [str(row) for row in range(draws)], prior.narrowed)


def _tabled(problem: Problem, table: Any, draws: int | None) -> _Plan:
    if draws is not None:
        raise InputError("Give draws or table, and not both: every row of a table is run.")
    own = OwnSets.read(table, problem.prior)
    check_sample_fits(problem, len(own.labels))
    sets = own.checked(problem.prior, problem.constraints)
    source = KeptSets(identity="", parameters=sets, seed=None, drawn_from=None)
    return _Plan(source, lambda first, end: sets[first:end], own.labels, np.zeros(sets.shape[1], dtype=bool))


def _answered(problem: Problem, runs: TableRuns, folder: CalibrationFolder) -> Answered:
    """A run fails if it would in a calibration."""
    assert problem.simulator is not None
    simulator = with_names(problem.simulator, problem.prior)
    method = EachSet(end=len(runs.table.sets))
    calibration = runs.calibration(simulator, _spec(problem, folder), method, folder)
    calibration.problem.must_be_finite = problem.must_be_finite
    if calibration.resumed:
        _check_earlier_runs(calibration.problem, runs, folder)
    runs.launch(calibration)
    return Answered.read(folder)


def _spec(problem: Problem, folder: CalibrationFolder) -> OutputSpec:
    """A folder goes on with the outputs that it began with, so that leaving a datum out of the fit costs no runs."""
    spec = OutputSpec.of(problem)
    if not (folder.path / JOURNAL).exists():
        return spec
    with folder.journal() as journal:
        if journal.last_success() < 0 or journal.causes():
            return spec  # runs may have failed for want of that datum
    before = folder.description().fitted
    is_subset = before.shape == spec.fitted.shape and not (spec.fitted & ~before).any()
    return replace(spec, fitted=before) if is_subset else spec


def _check_earlier_runs(problem: Problem, runs: TableRuns, folder: CalibrationFolder) -> None:
    if (before := list(folder.description().names)) != list(names := problem.prior.names):
        raise InputError(
            f"{folder.path} holds a sample of {how_other(before, names)}. Choose another folder."
        )
    if not runs.model:
        logger.warning(
            "The runs in %s are not repeated. Whether this function is the one that made them cannot be checked.",
            folder.path,
        )


def _misfits(problem: Problem, outputs: Array, failed: Mask) -> Array:
    misfits = np.full(len(outputs), np.nan)
    with np.errstate(over="ignore"):
        misfits[~failed] = np.sum(problem.scoring.for_ranges().residuals(outputs[~failed]) ** 2, axis=1)
    return misfits
