"""From `start` and `reuse` to the origin of a new calibration."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.errors import InputError
from deki_dist.loading.start import read_start, start_values
from deki_dist.methods.method import Method
from deki_dist.methods.remembering import Fitting
from deki_dist.problem.names import Numbered, how_other
from deki_dist.problem.priors.constraints.constraints import usual_start
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination.calibration import changed_parts, check_method
from deki_dist.runtime.coordination.coordinates import Coordinates
from deki_dist.runtime.coordination.earlier_runs import earlier_runs, placed, prior_fingerprint
from deki_dist.runtime.coordination.stage import scored
from deki_dist.runtime.entry.sampled_origin import at_places, sampled_origin
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.description import Description
from deki_dist.store.origin import Origin
from deki_dist.store.records import SAMPLE, TABLE_JOBS, job_of
from deki_dist.store.snapshot import Snapshot

#: These parts of a simulator's fingerprint change when outputs or parameters are added. A repeated run vouches for
#: them.
WIRING = ("the way outputs are read", "the input files")
#: A parameter that the earlier data did not inform is still expected to matter this much.
_LEAST_EMPHASIS = 0.05
#: A start on a bound would be infinitely far out, where nothing responds. It moves this share of the way to the usual
#: start.
_INSIDE = 1e-3


def origin_of(
    problem: Problem,
    method: Method[Any],
    start: Any,
    reuse: Any,
    model: Mapping[str, str],
    *,
    accept_model_change: bool = False,
) -> Origin | None:
    """`start` is names and values, an array of all parameters, or a file such as parameters.csv."""
    check_method(problem, method, {"reuse": reuse is not None})
    if reuse is not None:
        if start is not None:
            raise InputError(
                "Give start or reuse, and not both: a calibration that reuses runs starts at the best of them."
            )
        if not isinstance(reuse, str | os.PathLike):
            raise InputError(f"reuse must be the path of a run folder, but got {reuse!r:.60}.")
        return _reusing(problem, reuse, model, accept_model_change=accept_model_change)
    if start is None:
        return None
    prior, where = problem.prior, "start"
    if isinstance(start, str | os.PathLike):
        start, where = read_start(Path(start)), str(start)
    coordinates = Coordinates(prior, problem.constraints, on_axes=isinstance(method, Fitting))
    values = start_values(prior, problem.constraints, start, where)
    return Origin(start=_point(problem, values, coordinates))


def _point(problem: Problem, parameters: Array, coordinates: Coordinates) -> Array:
    prior = problem.prior
    if prior.box() is None:
        (lower, upper), usual = prior.bounds(), usual_start(prior, problem.constraints)
        parameters = parameters + _INSIDE * (usual - parameters) * (
            (parameters <= lower) | (parameters >= upper)
        )
    point = coordinates.axes.project(prior.plausible_point(parameters))
    return coordinates.region.nearest(point) if coordinates.region else point


def _reusing(
    problem: Problem, path: str | os.PathLike[str], model: Mapping[str, str], *, accept_model_change: bool
) -> Origin:
    """From the folder of an earlier calibration or of a sample, which is only read."""
    folder = CalibrationFolder(path)
    with folder.journal() as journal:
        settings = journal.settings()
    if (job := settings["method"]) in TABLE_JOBS and job != SAMPLE:
        raise InputError(f"{folder.path} holds {job_of(job)}. Reuse a calibration or a sample.")
    description = folder.description()
    recorded = {part: value for part, value in settings["simulator"].items() if part not in WIRING}
    same_names = list(description.names) == list(problem.prior.names)
    if same_names and (changed := changed_parts(recorded, model)) and not accept_model_change:
        start = f"begin at the earlier estimate, with --start {folder.path / 'parameters.csv'}"
        raise InputError(
            f"The simulator is not the one that made the runs in {folder.path}. Changed: {changed}. If its outputs are "
            f"still the same, add --accept-model-change. Otherwise {'go without reuse' if job == SAMPLE else start}."
        )
    places = _places(description, problem)
    if job == SAMPLE:
        return sampled_origin(problem, folder, places, accept_model_change=accept_model_change)
    origin = _from_calibration(problem, folder, description, places, accept_model_change=accept_model_change)
    known = (folder.origin() or Origin()).prior_outputs
    if known and prior_fingerprint(settings["problem"]) == prior_fingerprint(problem.fingerprint()):
        return replace(origin, prior_outputs=at_places(known, places))
    return origin


def _from_calibration(
    problem: Problem,
    folder: CalibrationFolder,
    description: Description,
    places: Indices,
    *,
    accept_model_change: bool,
) -> Origin:
    """An origin with its runs, or else what still holds of them."""
    if (snapshot := folder.snapshot(description)) is None:
        raise InputError(f"{folder.path} has no estimate yet, so there is nothing to reuse. Resume it first.")
    if list(description.names) != list(problem.prior.names):
        why = f"have {how_other(description.names, problem.prior.names)}"
        return _from_estimate(problem, folder, description, snapshot, why)

    runs = earlier_runs(folder, problem.prior).within(problem.prior, problem.constraints)
    outputs = np.where(places >= 0, runs.outputs[:, places], np.nan)
    usable = ~np.isnan(scored(problem.scoring, outputs, singly=True)[:, 0])
    has_estimate = any(np.array_equal(row, snapshot.outputs, equal_nan=True) for row in runs.outputs)
    if not usable.any() or (runs.lost > len(outputs) and not has_estimate):
        lack = (
            "lack outputs that are now fitted"
            if len(outputs) > usable.sum()
            else "cannot be placed under this prior" + " and these constraints" * bool(problem.constraints)
        )
        origin = _from_estimate(problem, folder, description, snapshot, lack)
        if accept_model_change or origin.start is None or not (places >= 0).any():
            return origin
        if not np.allclose(
            Coordinates(problem.prior, on_axes=True).to_user(origin.start), snapshot.parameters, 1e-10, 0
        ):
            return origin
        expected = np.where(places >= 0, snapshot.outputs[places], np.nan)[None]
        return replace(origin, given=origin.start[None], expected=expected, repeated=snapshot.parameters)

    origin = placed(replace(runs, outputs=outputs)[usable], problem.prior)
    if accept_model_change or origin.points is None or origin.outputs is None:
        return origin
    misfits = np.sum(scored(problem.scoring, origin.outputs, singly=True) ** 2, axis=1)
    best = int(np.argmin(misfits + np.sum(origin.points**2, axis=1)))
    repeated = None if origin.parameters is None else origin.parameters[best]
    return replace(origin, given=origin.points[[best]], expected=origin.outputs[[best]], repeated=repeated)


def _places(description: Description, problem: Problem) -> Indices:
    """For each output, its place among the earlier ones, or −1. Unnamed outputs match only if there are as many."""
    old, new = description.observation_names, problem.observation_names
    if isinstance(new, Numbered) and len(old) != len(new):
        return np.full(len(new), -1)
    place_of = {name: place for place, name in enumerate(old)}
    return np.array([place_of.get(name, -1) for name in new])


def _from_estimate(
    problem: Problem, folder: CalibrationFolder, description: Description, snapshot: Snapshot, why: str
) -> Origin:
    prior, place_of = problem.prior, {name: place for place, name in enumerate(description.names)}
    places = np.array([place_of.get(name, -1) for name in prior.names])
    if not (shared := places >= 0).any():
        raise InputError(
            f"{folder.path} has no parameter in common with this problem, so there is nothing to reuse."
        )
    coordinates = Coordinates(prior, problem.constraints, on_axes=True)
    values = np.clip(
        np.where(shared, snapshot.parameters[places], usual_start(prior, problem.constraints)),
        *prior.bounds(),
    )
    emphasis, used = None, "its estimate"
    if (
        snapshot.uncertainty
        and coordinates.axes.size == places.size
        and (coordinates.axes.amplitudes == 1).all()
    ):
        emphasis = np.where(shared, np.maximum(snapshot.uncertainty.informed[places], _LEAST_EMPHASIS), 1.0)
        used += ", and which parameters matter,"
    remark = f"The runs in {folder.path} {why}, so only {used} could be reused."
    return Origin(start=_point(problem, values, coordinates), emphasis=emphasis, remarks=(remark,))
