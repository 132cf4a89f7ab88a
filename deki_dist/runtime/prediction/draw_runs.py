"""Running given draws, put as a calibration so that it gets the scheduler, the journal and every backend.

The calibration has one unknown, the number of a draw. Its prior looks that draw up, and its method asks for each one.
"""

import logging
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, digest
from deki_dist.errors import InputError
from deki_dist.methods.method import Batch, Info, Method, Setup
from deki_dist.methods.registry import settings_of
from deki_dist.problem.names import grids_in
from deki_dist.problem.observations.schedule import STATED
from deki_dist.problem.priors.prior import Prior
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.coordination.calibration import Calibration, changed_parts
from deki_dist.runtime.coordination.migration import readings
from deki_dist.runtime.entry.arguments import make_setup, overlay
from deki_dist.runtime.options import Options
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.store.calibration_folder import CHECKPOINT, JOURNAL, CalibrationFolder
from deki_dist.store.records import PREDICTION


class DrawTable(Prior):
    size = 1

    def __init__(self, names: Sequence[str], draws: Array) -> None:
        self._names, self.draws = names, draws

    @property
    def names(self) -> Sequence[str]:
        return self._names

    def to_user(self, whitened: Array) -> Array:
        return self.draws.take(np.rint(whitened[..., 0]).astype(int), axis=0, mode="clip")

    def to_whitened(self, parameters: Array) -> Array:
        distances = np.abs(parameters[..., None, :] - self.draws).sum(axis=-1)
        return distances.argmin(axis=-1)[..., None].astype(float)

    def fields(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        return grids_in(self._names)

    def fingerprint(self) -> str:
        return digest(self.draws, self._names)


@dataclass(frozen=True)
class Cursor:
    first: int  # the first draw that is still to be run


@dataclass(frozen=True, kw_only=True)
class EachDraw(Method[Cursor]):
    """Asks for all draws from `first` up to `end` in one batch, or with `until_success` for one after another.

    The batch goes on with draws 0 to `wrapped` − 1, which failed while the outputs were being learnt.
    """

    name = PREDICTION
    state_type = Cursor

    first: int
    end: int
    until_success: bool = False
    wrapped: int = 0

    def start(self, setup: Setup) -> Cursor:
        return Cursor(self.first)

    def ask(self, state: Cursor) -> Array:
        end = min(state.first + 1, self.end) if self.until_success else self.end + self.wrapped
        return np.arange(state.first, end, dtype=float)[:, None] % self.end

    def tell(self, state: Cursor, batch: Batch) -> tuple[Cursor, Info]:
        state, worked = Cursor(state.first + len(batch.queries)), np.flatnonzero(batch.succeeded)
        verdict: Any = "converged" if worked.size or state.first >= self.end else None
        return state, Info(
            estimate=int(worked[0]) if worked.size else None, loss=0, spread=0, verdict=verdict
        )


class _Unscored(Problem):
    """Its outputs are forecasts, which may be infinite. They count as fitted so that a run must give each."""

    must_be_finite = False

    def residuals(self, outputs: Array) -> Array:
        return np.zeros_like(outputs[..., self.fitted])


def problem_of(table: DrawTable, spec: OutputSpec, simulator: Simulator | None = None) -> Problem:
    """A problem that has these outputs. The simulator is taken as it is, and learns nothing from the problem."""
    problem = _Unscored(
        None, np.zeros(len(spec.names)), 1, table, fitted=spec.fitted, observation_names=spec.names
    )
    problem.schedule, problem.simulator = spec.schedule, simulator
    return problem


@dataclass(frozen=True)
class DrawRuns:
    """What the calibrations of one prediction share. `given` has the options, of which any may be None."""

    table: DrawTable
    model: Mapping[str, str]
    given: Mapping[str, Any]
    accept_model_change: bool
    retry_failed: bool

    def calibration(
        self, simulator: Simulator, spec: OutputSpec, method: EachDraw, folder: CalibrationFolder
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
                    (folder.path / name).unlink(missing_ok=True)
                shutil.rmtree(folder.path / "failures", ignore_errors=True)
                return calibration
            if not (refusal or method.until_success):
                method = self._going_on(method, settings, folder)
        if refusal:
            raise InputError(f"{folder.path} was started with {refusal}")
        if has_results and not (self.model or method.until_success):
            logging.getLogger("deki_dist").warning(
                "The runs in %s are not repeated. Whether this function is the one that made them cannot be checked.",
                folder.path,
            )
        return replace(calibration, method=method, resumed=True)

    def _going_on(self, method: EachDraw, settings: Mapping[str, Any], folder: CalibrationFolder) -> EachDraw:
        """With `retry_failed`, open the batch again as if no run had failed."""
        if not self.retry_failed:
            return replace(method, wrapped=settings["method_settings"].get("wrapped", 0))
        method = replace(method, wrapped=max(method.first - 1, 0))
        (folder.path / CHECKPOINT).unlink(missing_ok=True)
        with folder.journal() as journal:
            journal.set(method_settings=settings_of(method), forgiven_until=journal.run_count())
        return method

    def _refusal(self, settings: Mapping[str, Any], problem: Problem, method: EachDraw) -> str | None:
        """What a folder with these settings was started with, if that keeps this prediction out, and the remedy."""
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
