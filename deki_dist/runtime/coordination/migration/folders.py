"""Raising a run folder to the present format.

The checkpoint tells how things stood at some step, and the journal has the runs since. A budget that ends within a step
leaves the checkpoint behind too, and then the last result tells the rest.
"""

import contextlib
from dataclasses import replace

import numpy as np

from deki_dist.errors import InputError
from deki_dist.methods.remembering import Fitting
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination import given_runs
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.coordination.coordinates import Coordinates
from deki_dist.runtime.coordination.earlier_runs import Locator, earlier_runs, most_runs, placed
from deki_dist.runtime.coordination.first_state import searches_of
from deki_dist.runtime.coordination.migration import owners, results
from deki_dist.runtime.coordination.migration.checkpoints import origin_at
from deki_dist.runtime.coordination.migration.later_runs import Course, LaterRun
from deki_dist.store.calibration_folder import FORMAT, CalibrationFolder, format_of
from deki_dist.store.journal import MOST_PARAMETERS, Journal
from deki_dist.store.kept_files import KeptFiles
from deki_dist.store.origin import Origin
from deki_dist.store.snapshot import Snapshot

_LOST_RUNS = "The points of {} runs after the last checkpoint could not be recovered."
_LOST_DRAWS = (
    "An older release began the posterior draws and left no checkpoint of them, so they were begun again."
)


def upgrade(folder: CalibrationFolder, calibration: Calibration) -> None:
    """The folder must be locked, and its description whole. The paper's methods and predictions need no change."""
    with folder.journal() as journal:
        version, origin = journal.settings()["format"], None
        if version < FORMAT and isinstance(calibration.method, Fitting):
            origin = (
                _from_format_1(folder, journal, calibration.problem)
                if version == 1
                else _Recovery(folder, journal, calibration).origin()
            )
        folder.raise_format(journal, origin)


def _from_format_1(folder: CalibrationFolder, journal: Journal, problem: Problem) -> Origin:
    """It had one search and no draws, and its points lie in the prior's own coordinates."""
    origin = placed(runs := earlier_runs(folder, problem.prior), problem.prior)
    return replace(
        origin,
        step=max([journal.last_step(), *(record.step for record in journal.steps())]) + 1,
        verdict=None if origin.points is None else (folder.checkpoint() or {}).get("verdict"),
        remarks=(_LOST_RUNS.format(runs.lost),) if runs.lost else (),
    )


class _Recovery:
    def __init__(self, folder: CalibrationFolder, journal: Journal, calibration: Calibration) -> None:
        self._folder, self._journal, self._calibration = folder, journal, calibration
        self._problem, self._first = calibration.problem, folder.origin() or Origin()
        description = folder.description()
        self._locator = Locator.of(Coordinates(self._problem.prior, on_axes=self._first.on_axes), description)
        self._most = calibration.starts * most_runs(description, self._problem.prior)
        self._snapshot: Snapshot | None = None
        with contextlib.suppress(InputError):
            self._snapshot = folder.snapshot(description)

    def origin(self) -> Origin:
        if (known := self._known()).expected is not None:
            return self._first  # the method has not begun
        course = Course(self._journal, known.step)
        later, lost = course.runs(known, self._locator.point, self._most)
        origin = self._with_runs(known, later)
        if lost:
            origin = replace(origin, remarks=(*origin.remarks, _LOST_RUNS.format(lost)))
        if course.went_back or not origin.drawing:  # otherwise the draws' own steps can be replayed
            origin = replace(
                origin, step=course.end, order=course.order_at(course.end), drawing=None, draws=None
            )
            origin = self._with_draws(self._as_ended(origin) if course.fit_moved else origin, course)
        self._keep_best_files(origin, later, len(known.points) if known.points is not None else 0)
        return self._with_parameters(origin)

    def _known(self) -> Origin:
        """How things stood at the checkpoint, or else when the method began."""
        checkpoint, journal, origin = self._folder.checkpoint(), self._journal, self._first
        if checkpoint and format_of(checkpoint) == journal.settings()["format"]:
            with contextlib.suppress(KeyError):  # the checkpoint is ahead of the journal
                found, draws = origin_at(checkpoint, origin, journal.outputs_of), checkpoint["draws"]
                for name in (
                    zip(draws["tickets"].tolist(), draws["signatures"].tolist(), strict=True) if draws else ()
                ):
                    if name[0] >= 0:
                        journal.outputs_of(*name)
                return found
        while origin.given is not None:
            repeats = [run.outputs for *_, run in journal.runs_of(origin.step) if run.verdict == "ok"]
            if not repeats:
                break
            origin = given_runs.answered(origin, np.array(repeats[-1:]), self._problem)
            origin = replace(origin, step=origin.step + 1)
        return origin

    def _with_runs(self, origin: Origin, later: list[LaterRun]) -> Origin:
        calibration = self._calibration
        blank = calibration.whole_method.start(self._locator.coordinates.setup(calibration.setup, origin))
        points, outputs = origin.listed()
        points, outputs = points + [run.point for run in later], outputs + [run.outputs for run in later]
        return replace(
            origin,
            points=np.array(points) if points else None,
            outputs=np.array(outputs) if points else None,
            given=None,
            tickets=None,
            searches=owners.followed(
                origin, later, [each.state.queries.points for each in searches_of(blank)]
            ),
        )

    def _has_result(self) -> bool:
        """Whether the snapshot and the status are those of the calibration's end."""
        status = self._folder.status()
        return status.state in ("finished", "stopped") and status.runs == self._journal.run_count()

    def _as_ended(self, origin: Origin) -> Origin:
        """For a fit that went on after the checkpoint."""
        snapshot, has_result = self._snapshot, self._has_result()
        reason = (
            origin.order["fit_reason"] if origin.order else has_result and self._folder.status().stop_reason
        )
        origin = replace(origin, verdict=str(reason) if reason in ("converged", "stalled") else None)
        if snapshot:
            origin = replace(origin, scoring=snapshot.scoring or origin.scoring)
            origin = results.with_estimate(origin, snapshot, self._locator)
            if has_result and (
                searches := results.searches_in(snapshot, origin, self._problem, self._locator)
            ):
                return replace(origin, searches=searches)
        if len(origin.searches) == 1 and origin.points is not None:
            return replace(origin, searches=(replace(origin.searches[0], end=None),))
        # Which searches have since ended or joined others is not known, so they go on until that shows again.
        return replace(origin, verdict=None, order=None)

    def _with_draws(self, origin: Origin, course: Course) -> Origin:
        """For draws whose sampler's state no checkpoint has."""
        runs, draws = self._journal.run_count(), None
        if (order := course.order_at(course.end)) is None:
            return origin
        if origin.order and self._snapshot and (self._has_result() or not course.went_back):
            draws = results.draws_in(self._snapshot, self._locator, self._calibration.setup.seed, runs)
        if draws is None and runs > order["fit_runs"]:
            origin = replace(origin, remarks=(*origin.remarks, _LOST_DRAWS))
        return replace(origin, order=origin.order and {**origin.order, "runs": runs}, draws=draws)

    def _keep_best_files(self, origin: Origin, later: list[LaterRun], first_row: int) -> None:
        """The runs of a step that was cut short count as told now, and one of them may be the estimate."""
        if later:
            place = int(np.argmin(results.losses_of(origin, self._problem))) - first_row
            moves = 0 <= place < len(later) and not (origin.verdict or origin.order)
            tickets = [run.ticket for run in later]
            KeptFiles(self._folder.path, 0).end_step(tickets, tickets[place] if moves else None)

    def _with_parameters(self, origin: Origin) -> Origin:
        """They let the runs be reused under another prior."""
        if origin.points is None or len(self._problem.prior.names) > MOST_PARAMETERS:
            return origin
        known = [] if self._first.parameters is None else list(self._first.parameters)
        others = map(self._locator.coordinates.to_user, origin.points[len(known) :])
        return replace(origin, parameters=np.array([*known, *others]))
