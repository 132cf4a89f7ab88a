"""Getting an explanation's runs made, round by round. Each round is saved in the folder before any of it is run."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.errors import InputError
from deki_dist.methods.explaining.probing import DRAWS, Plan, Prober, Role
from deki_dist.methods.explaining.slopes import Evidence
from deki_dist.methods.explaining.spread import Spread
from deki_dist.methods.memory.box import Box
from deki_dist.problem.priors.chart import Chart
from deki_dist.problem.priors.constraints.constraints import enforced, region_of
from deki_dist.runtime.entry.arguments import make_setup
from deki_dist.runtime.explaining.subject import Subject
from deki_dist.runtime.pools.worker import OutputSpec, as_simulator
from deki_dist.runtime.tables.rows import EachProbe, SetTable
from deki_dist.runtime.tables.table_runs import AllFailed, Answered, TableRuns
from deki_dist.store.calibration_folder import JOURNAL, CalibrationFolder
from deki_dist.store.saving import DAMAGE, load_tree, record_of, save_tree, tree_of

PLAN = "probes.npz"


def is_for_another(folder: CalibrationFolder, subject: Subject) -> bool:
    """Whether it holds the runs for another estimate, or for other outputs."""
    return _saved(folder)[0] not in (None, subject.identity)


def _saved(folder: CalibrationFolder) -> tuple[str | None, Plan | None]:
    try:
        tree = load_tree(folder.path / PLAN)
    except (FileNotFoundError, NotADirectoryError, *DAMAGE) as error:
        if (folder.path / JOURNAL).exists():
            raise InputError(
                f"{folder.path / PLAN} is missing or damaged. Restore it from a copy, or choose another folder."
            ) from error
        return None, None
    return tree["identity"], record_of(Plan, tree["plan"])


class Rounds:
    """`runs` has the settings, and its table is replaced."""

    def __init__(self, subject: Subject, chart: Chart, folder: CalibrationFolder, runs: TableRuns) -> None:
        self._subject, self._chart, self._folder, self._runs = subject, chart, folder, runs
        self._region = region_of(subject.problem.constraints)
        self._sets = np.empty((0, len(subject.result.names)))
        self.answered = Answered({}, 0, {}, [], [])

    def evidence(self, budget: int, forecasts: Indices) -> Evidence:
        """Go on from what the folder has."""
        folder, limit = self._folder, budget + self._excused()
        may_resume = True
        while True:
            with folder.writing():
                folder.path.mkdir(parents=True, exist_ok=True)
            with folder.writing(), folder.claimed(), folder.locked():
                plan = _saved(folder)[1] or Plan.empty(self._chart.axes.size)
                if (folder.path / JOURNAL).exists():
                    self.answered = Answered.read(folder)
                evidence, left = self._evidence(plan, forecasts), limit - self.answered.runs
                if not (may_resume and left > 0 and len(self.answered.outputs) < len(plan)):
                    left = min(left, budget - len(plan))
                    if len(grown := self._grown(plan, evidence, left)) == len(plan):
                        return evidence
                    plan = grown
                    save_tree(folder.path / PLAN, {"identity": self._subject.identity, "plan": tree_of(plan)})
            may_resume = False
            try:
                self._run(plan, limit)
            except AllFailed:
                # A line or a draw may lead to where the simulator fails.
                if plan.roles[-1] not in (Role.LINE, Role.DRAW):
                    raise

    def _grown(self, plan: Plan, evidence: Evidence, left: int) -> Plan:
        grown = self.prober.next_round(plan, evidence.worked, left, advice := evidence.advice())
        if len(grown) > len(plan) or advice.is_tested or left < DRAWS or not len(evidence.slopes.directions):
            return grown
        moves = Spread(evidence.slopes, evidence.fitted).draws(DRAWS)
        return self.prober.with_draws(plan, evidence.worked, moves)

    def _excused(self) -> int:
        """The earlier runs that do not count: those cut short, and those that failed before something was mended."""
        if not (self._folder.path / JOURNAL).exists():
            return 0
        has_failed = self._folder.status().state == "failed"
        with self._folder.journal() as journal:
            started = journal.run_count()
            until = started if has_failed else journal.settings().get("forgiven_until", 0)
            failed = sum(
                number <= until and run.verdict == "failed"
                for number, run in journal.runs_of_failed_queries()
            )
            return started - journal.finished_runs() + failed

    @cached_property
    def prober(self) -> Prober:
        problem, nearby, axes = self._subject.problem, self._subject.nearby, self._chart.axes
        region = self._region and self._region.on(axes)
        setup = replace(make_setup(problem, 0), unknowns=axes.size, region=region)
        grain = problem.prior.grain(nearby.point)
        return Prober(
            point=axes.project(nearby.point),
            box=Box.of(setup),
            scales=np.ones(axes.size) if setup.scales is None else setup.scales,
            grain=np.zeros(axes.size) if grain is None else grain,
            informed=nearby.directions if nearby.values.size else np.empty((0, axes.size)),
            values=nearby.values,
            known=nearby.runs.directions if nearby.runs else np.empty((0, axes.size)),
            needs_base=self._subject.needs_base,
        )

    def _evidence(self, plan: Plan, forecasts: Indices) -> Evidence:
        subject = self._subject
        outputs = np.vstack([self.answered.table(len(plan), subject.outputs.size), subject.outputs])
        return Evidence(plan, outputs, forecasts, subject.nearby, subject.scoring.residuals)

    def _parameters(self, offset: Array) -> Array:
        subject = self._subject
        if not offset.any():
            return subject.result.parameters
        point = subject.nearby.point + self._chart.axes.embed(offset)
        return enforced(self._region, subject.problem.prior.to_user(point))

    def _run(self, plan: Plan, limit: int) -> None:
        problem = self._subject.problem
        if problem.simulator is None:
            raise InputError("This problem has no simulator. Give it one, or make no runs, with max_runs=0.")
        new = (self._parameters(plan.offset(run)) for run in range(len(self._sets), len(plan)))
        self._sets = np.vstack([self._sets, *new])
        table = SetTable(problem.prior.names, self._sets, self._subject.identity)
        runs = replace(self._runs, table=table, given={**self._runs.given, "max_runs": limit})
        runs.answered(
            as_simulator(problem.simulator), OutputSpec.of(problem), EachProbe(end=len(plan)), self._folder
        )
