"""The calibration that is to be explained, held against the problem that is given with it."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array, digest
from deki_dist.errors import InputError
from deki_dist.loading import loaded_again
from deki_dist.problem.outcomes import Nearby
from deki_dist.problem.problem import Problem
from deki_dist.problem.scoring import Scoring
from deki_dist.report.contents import load_result
from deki_dist.report.result import Result
from deki_dist.runtime.coordination.calibration import changed_parts
from deki_dist.runtime.entry.arguments import check_is_problem, model_fingerprint
from deki_dist.runtime.entry.origins import WIRING
from deki_dist.runtime.entry.resuming import find_source
from deki_dist.runtime.tables.table_runs import Place
from deki_dist.store.calibration_folder import JOURNAL, CalibrationFolder
from deki_dist.store.observed import Observed

_CRAMPED = 1e-4
_ANEW = "Give the problem that it had, or calibrate this one, which can reuse the runs."


@dataclass(frozen=True, kw_only=True)
class Subject:
    """The problem may have other unfitted outputs than the calibration had, such as new candidates."""

    result: Result
    problem: Problem
    observed: Observed  # the problem's, with the noise that was learnt
    scoring: Scoring
    nearby: Nearby
    outputs: Array  # at the estimate, with NaN for those that the calibration did not have
    has_same_outputs: bool

    @classmethod
    def of(
        cls, given: Result | Place, problem: Problem | Path | None, *, accept_model_change: bool
    ) -> "Subject":
        if not isinstance(given, Result | str | os.PathLike):
            raise InputError(f"explain needs a Result or a run folder, but got {given!r:.60}.")
        result = given if isinstance(given, Result) else load_result(given)
        before, settings = result.outlook.observed, {}
        if result.folder and (result.folder / JOURNAL).exists():
            with (folder := CalibrationFolder(result.folder)).journal() as journal:
                settings = journal.settings()
            if problem is None and settings["source"]:
                problem = find_source(folder, settings)
        if problem is None:
            raise InputError(
                "This calibration had no problem file. In Python, call explain(result, problem)."
            )
        if isinstance(problem, Path):
            problem = loaded_again(problem, settings.get("noise"))
        check_is_problem(problem)
        problem = problem.as_recorded(recorded := settings.get("problem", {}))

        same = list(before.observation_names) == list(problem.observation_names)
        _check_prior(result, problem, result.nearby.prior if result.nearby else recorded.get("the prior"))
        _check_data(result, problem, same_outputs=same)
        if same and recorded.get("the noise") not in (None, problem.fingerprint()["the noise"]):
            raise InputError(f"The problem's noise is not the calibration's. {_ANEW}")
        model = {
            part: own for part, own in settings.get("simulator", {}).items() if same or part not in WIRING
        }
        if (changed := changed_parts(model, model_fingerprint(problem))) and not accept_model_change:
            raise InputError(
                f"The simulator is not the one that {result.folder} was calibrated with. Changed: {changed}. If its "
                "outputs are still the same, add --accept-model-change. Otherwise calibrate again."
            )
        nearby = result.nearby or _bare(result, problem)
        earlier = dict(zip(before.observation_names, result.outputs.tolist(), strict=True))
        return cls(
            result=result,
            problem=problem,
            observed=Observed.of(problem).with_noise(result.scoring if same else None),
            scoring=(
                problem.scoring.restored(result.scoring) if result.scoring and same else problem.scoring
            ).for_ranges(),
            nearby=nearby if same and not _is_cramped(problem, nearby) else replace(nearby, runs=None),
            outputs=np.array([earlier.get(name, np.nan) for name in problem.observation_names]),
            has_same_outputs=same,
        )

    @property
    def identity(self) -> str:
        """What an explanation's runs depend on, beside the simulator."""
        runs = self.nearby.runs
        known = runs.lengths if runs else ""
        return digest(self.result.parameters, self.nearby.prior, list(self.problem.observation_names), known)

    @property
    def needs_base(self) -> bool:
        """Whether the estimate must be run again: for new outputs, or for series that an older release matched."""
        is_older = self.result.nearby is None and self.problem.schedule is not None
        return (
            is_older or not self.has_same_outputs or bool(np.isnan(self.outputs[self.observed.needed]).any())
        )


def _check_prior(result: Result, problem: Problem, fingerprint: str | None) -> None:
    if list(result.names) != list(problem.prior.names) or not (
        fingerprint is None or problem.prior.has_fingerprint(fingerprint)
    ):
        raise InputError(f"The problem's parameters or their prior are not the calibration's. {_ANEW}")


def _check_data(result: Result, problem: Problem, *, same_outputs: bool) -> None:
    before, now = result.outlook.observed, Observed.of(problem)
    rows = [np.flatnonzero(each.fitted) for each in (before, now)]
    if before.names_of(rows[0]) != now.names_of(rows[1]) or not np.allclose(
        before.observations[rows[0]], now.observations[rows[1]], 1e-12, 0
    ):
        raise InputError(f"The problem's fitted observations are not the calibration's. {_ANEW}")
    if problem.scoring.learns and not same_outputs:
        raise InputError(
            f"The problem has other outputs than the calibration, whose learnt noise does not carry over. {_ANEW}"
        )
    if not problem.scoring.learns and not np.allclose(
        before.noise_sd[rows[0]], problem.scoring.sd[rows[1]], 1e-9, 0
    ):
        raise InputError(f"The problem's noise is not the calibration's. {_ANEW}")


def _is_cramped(problem: Problem, nearby: Nearby) -> bool:
    """Whether one parameter's plausible length has kept the ranges' runs too short to tell the others apart."""
    scales, runs = problem.prior.scales(), nearby.runs
    return bool(runs and scales is not None and scales.min() < _CRAMPED and runs.lengths.size < scales.size)


def _bare(result: Result, problem: Problem) -> Nearby:
    """Of an unfinished calibration, or one of an older release, only the estimate is known."""
    prior = problem.prior
    return Nearby(
        prior=prior.fingerprint(),
        point=prior.to_whitened(result.parameters),
        directions=np.empty((0, 0)),
        values=np.empty(0),
        error=0.0,
        runs=None,
    )
