"""Recovering the runs of an earlier calibration, to reuse them or to go on with a folder of format 1.

The journal has each run's outputs. Its point comes from the checkpoint if the prior is the same, and otherwise from the
parameters in the journal, which has them unless they are very many.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.problem.prior import Prior
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination.coordinates import Coordinates
from deki_dist.runtime.coordination.stage import signature_probe
from deki_dist.store.calibration_folder import FORMAT, CalibrationFolder
from deki_dist.store.journal import MOST_PARAMETERS
from deki_dist.store.origin import Origin

#: No more runs are recovered than the default method could remember, or than fit into this many numbers.
_MOST_RUNS, _MOST_NUMBERS = 2500, 2**27
#: A recovered point must give its run's parameters to within this share of their size and their spread.
_EXACT = 1e-8


@dataclass(frozen=True)
class EarlierRuns:
    """Oldest first. `points` are in the prior's coordinates, or on its axes if `on_axes`."""

    points: Array
    outputs: Array
    on_axes: bool = False

    def __getitem__(self, rows: Mask) -> "EarlierRuns":
        return replace(self, points=self.points[rows], outputs=self.outputs[rows])


def earlier_runs(folder: CalibrationFolder, prior: Prior) -> EarlierRuns:
    """The runs that the fit remembered at its last checkpoint, and those that it made after."""
    checkpoint, origin = folder.checkpoint() or {}, folder.origin() or Origin()
    saved = [row for points in _points_in(checkpoint.get("state")) for row in points]
    signatures = np.array([point @ signature_probe(point.size) for point in saved] or [np.inf])
    with folder.journal() as journal:
        settings = journal.settings()
        remembers, current = settings["method"] == DekiMemory.name, settings["format"] > 1
        same_prior = settings["problem"]["the prior"] == prior.fingerprint()
        orders = (
            [(step, choice["order"]) for step, choice in journal.choices().items() if "order" in choice]
            if current
            else []
        )
        fit_end = min(
            (step for step, _ in orders if all(order for later, order in orders if later >= step)),
            default=np.inf,
        )
        width = folder.description().observations.size
        most = max(min(_MOST_RUNS, _MOST_NUMBERS // (width + prior.size)), 8)
        found: list[tuple[Array | None, Array | None, Array]] = []
        for number, step, signature in reversed(journal.successes()):
            place = int(np.argmin(np.abs(signatures - signature)))
            point = saved[place] if saved else None
            if point is not None and abs(signatures[place] - signature) > 1e-13 * np.abs(point).sum():
                point = None
            forgotten = remembers and point is None and step < checkpoint.get("step", 0) and bool(saved)
            if step <= fit_end and np.isfinite(signature) and not forgotten and len(found) < most:
                found.append((point if same_prior else None, *journal.numbers_of(number)))
    if origin.points is not None and origin.outputs is not None:
        parameters = [None] * len(origin.points) if origin.parameters is None else origin.parameters
        rows = zip(origin.points[::-1], parameters[::-1], origin.outputs[::-1], strict=True)
        found += [(point if same_prior else None, *rest) for point, *rest in rows][: most - len(found)]
    on_axes = same_prior and remembers and current and origin.on_axes
    return _located(found[::-1], Coordinates(prior, on_axes=on_axes), width, on_axes=on_axes)


def _points_in(tree: Any) -> Iterator[Array]:
    """The points of the runs and queries in a saved state, of any format."""
    for name, value in (
        tree.items() if isinstance(tree, Mapping) else enumerate(tree if isinstance(tree, tuple) else ())
    ):
        if name in ("points", "queries") and isinstance(value, np.ndarray):
            yield value
        else:
            yield from _points_in(value)


def _located(
    found: list[tuple[Array | None, Array | None, Array]],
    coordinates: Coordinates,
    width: int,
    *,
    on_axes: bool,
) -> EarlierRuns:
    """Leave out the runs that the prior cannot give, as those beyond a new bound, and repeats of one point."""
    prior, runs = coordinates.prior, {}
    known = [parameters for _, parameters, _ in found if parameters is not None]
    spread = np.std(known, axis=0) if known else 0.0

    def gives(point: Array, parameters: Array) -> bool:
        return bool(
            (np.abs(coordinates.to_user(point) - parameters) <= _EXACT * (np.abs(parameters) + spread)).all()
        )

    for saved, parameters, outputs in found:
        point = saved
        if parameters is not None and (point is None or not gives(point, parameters)):
            point = coordinates.axes.project(prior.to_whitened(parameters))
            point = point if gives(point, parameters) else None
        if point is not None:
            runs[hash(point.tobytes())] = point, outputs
    points = np.reshape([point for point, _ in runs.values()], (len(runs), coordinates.axes.size))
    return EarlierRuns(
        points, np.reshape([outputs for _, outputs in runs.values()], (len(runs), width)), on_axes
    )


def placed(runs: EarlierRuns, prior: Prior) -> Origin:
    """An origin with these runs, on the prior's axes if they lie on them."""
    if not len(runs.points):
        return Origin()
    coordinates, points, on_axes = Coordinates(prior, on_axes=True), runs.points, True
    if not runs.on_axes:
        last, size = prior.to_user(points[-1]), np.abs(prior.to_user(np.ones(prior.size))).max()
        on_axes = np.allclose(
            coordinates.to_user(coordinates.axes.project(points[-1])), last, _EXACT, _EXACT * size
        )
        coordinates = coordinates if on_axes else Coordinates(prior, on_axes=False)
        points = coordinates.axes.project(points)
    few = len(prior.names) <= MOST_PARAMETERS
    parameters = np.array([coordinates.to_user(point) for point in points]) if few else None
    return Origin(points=points, outputs=runs.outputs, parameters=parameters, on_axes=on_axes)


def upgrade(folder: CalibrationFolder, prior: Prior) -> None:
    """Raise a locked folder of format 1 to the present one.

    The default method's state has changed, and so have its steps, so its runs become the origin from which it goes on.
    The journal's format is raised last. Until then the folder is a whole one of format 1.
    """
    with folder.journal() as journal:
        if (settings := journal.settings())["format"] > 1:
            return
        if settings["method"] == DekiMemory.name:
            step = max([journal.last_step(), *(record.step for record in journal.steps())]) + 1
            verdict = (folder.checkpoint() or {}).get("verdict")
            origin = placed(earlier_runs(folder, prior), prior)
            folder.save_origin(
                replace(origin, step=step, verdict=verdict if origin.points is not None else None)
            )
        journal.upgrade(FORMAT)


def pickled_origin(problem: Problem, checkpoint: Mapping[str, Any]) -> Origin:
    """The origin for an `AskTell` of format 1, which kept residuals and no outputs, and may be waiting for answers."""
    state, fitted = checkpoint["state"], problem.fitted
    residuals, outputs = state["residuals"], np.full((len(state["points"]), fitted.size), np.nan)
    outputs[:, fitted] = problem.observations[fitted] + problem.noise_sd[fitted] * residuals
    if not np.allclose(problem.residuals(outputs), residuals, atol=1e-6):  # the noise is correlated
        units = np.tile(problem.observations, (int(fitted.sum()), 1))
        units[:, fitted] += np.diag(problem.noise_sd[fitted])
        sizes = np.linalg.solve(problem.residuals(units).T, residuals.T).T
        outputs[:, fitted] = problem.observations[fitted] + problem.noise_sd[fitted] * sizes
    if checkpoint["estimate"] and len(outputs):
        outputs[np.argmin(state["parents"])] = checkpoint["estimate"]["outputs"]
    return Origin(
        on_axes=False,
        points=state["points"],
        outputs=outputs,
        given=None if checkpoint["verdict"] else state["queries"],
        step=checkpoint["step"],
        verdict=checkpoint["verdict"],
    )
