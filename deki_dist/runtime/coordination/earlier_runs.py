"""Recovering the runs of an earlier calibration, to reuse them or to go on with a folder of format 1.

The journal has each run's outputs. Its point comes from the checkpoint if the prior is the same, and otherwise from the
parameters in the journal, which has them unless they are very many.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.analysis.parameter_ranges import prior_range
from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.problem.priors.constraints.constraints import CONSTRAINTS, Constraints
from deki_dist.problem.priors.prior import Prior
from deki_dist.runtime.coordination.coordinates import Coordinates
from deki_dist.runtime.coordination.stage import signature_probe
from deki_dist.store.calibration_folder import CalibrationFolder, format_of
from deki_dist.store.description import Description
from deki_dist.store.journal import MOST_PARAMETERS
from deki_dist.store.origin import Origin

#: No more runs are recovered than the default method could remember, or than fit into this many numbers.
_MOST_RUNS, _MOST_NUMBERS = 2500, 2**27
#: A point must give its run's parameters to within the first share of their size and the second of their prior's
#: width. The second allows for fields, whose points are found by iteration.
_EXACT, _NEARLY = 1e-8, 1e-5


@dataclass(frozen=True)
class EarlierRuns:
    """Oldest first. `points` are in the prior's coordinates, or on its axes if `on_axes`."""

    points: Array
    outputs: Array
    parameters: Array | None  # as they were run, if they are few enough to keep
    widths: Array  # of each parameter's earlier prior
    lost: int  # the runs for which this prior has no point
    on_axes: bool

    def __getitem__(self, rows: Mask) -> "EarlierRuns":
        parameters = None if self.parameters is None else self.parameters[rows]
        return replace(self, points=self.points[rows], outputs=self.outputs[rows], parameters=parameters)

    def within(self, prior: Prior, constraints: Constraints | None) -> "EarlierRuns":
        """Those that break a constraint are lost."""
        if not (constraints and (region := Coordinates(prior, constraints, on_axes=self.on_axes).region)):
            return self
        inside = region.allows(self.points)
        return replace(self[inside], lost=self.lost + int(np.sum(~inside)))


def _agree(mapped: Array, parameters: Array, widths: Array) -> bool:
    sizes = np.abs(parameters)
    return bool(
        (np.abs(mapped - parameters) <= _EXACT * sizes + _NEARLY * np.minimum(widths, sizes.max())).all()
    )


@dataclass(frozen=True)
class Locator:
    """Finds a run's point from its parameters."""

    coordinates: Coordinates
    widths: Array  # of each parameter's prior, when the run was made

    @classmethod
    def of(cls, coordinates: Coordinates, description: Description) -> "Locator":
        return cls(coordinates, description.prior_upper - description.prior_lower)

    def agrees(self, mapped: Array, parameters: Array) -> bool:
        return _agree(mapped, parameters, self.widths)

    def nearest(self, parameters: Array) -> Array:
        return self.coordinates.axes.project(self.coordinates.prior.to_whitened(parameters))

    def point(self, parameters: Array) -> Array | None:
        point = self.nearest(parameters)
        return point if self.agrees(self.coordinates.to_user(point), parameters) else None


def most_runs(description: Description, prior: Prior) -> int:
    return max(min(_MOST_RUNS, _MOST_NUMBERS // (description.observations.size + prior.size)), 8)


def earlier_runs(folder: CalibrationFolder, prior: Prior) -> EarlierRuns:
    """The runs that the fit remembered at its last checkpoint, and those that it made after."""
    checkpoint, origin = folder.checkpoint() or {}, folder.origin() or Origin()
    description = folder.description()
    with folder.journal() as journal:
        settings = journal.settings()
        remembers, current = settings["method"] == DekiMemory.name, settings["format"] > 1
        if remembers and format_of(checkpoint) != settings["format"]:
            checkpoint = {}  # the origin has taken its place
        saved = [row for points in _points_in(checkpoint.get("state")) for row in points]
        signatures = np.array([point @ signature_probe(point.size) for point in saved] or [np.inf])
        same_prior = prior.has_fingerprint(settings["problem"]["the prior"])
        orders = (
            [(step, choice["order"]) for step, choice in journal.choices().items() if "order" in choice]
            if current
            else []
        )
        fit_end = min(
            (step for step, _ in orders if all(order for later, order in orders if later >= step)),
            default=np.inf,
        )
        most, first = most_runs(description, prior), origin.step if current else 0
        found: list[tuple[Array | None, Array | None, Array]] = []
        for number, step, signature in reversed(journal.successes()):
            place = int(np.argmin(np.abs(signatures - signature)))
            point = saved[place] if saved else None
            if point is not None and abs(signatures[place] - signature) > 1e-13 * np.abs(point).sum():
                point = None
            forgotten = remembers and point is None and step < checkpoint.get("step", 0) and bool(saved)
            if first <= step <= fit_end and np.isfinite(signature) and not forgotten and len(found) < most:
                found.append((point if same_prior else None, *journal.numbers_of(number)))
    if origin.points is not None and origin.outputs is not None:
        parameters = [None] * len(origin.points) if origin.parameters is None else origin.parameters
        rows = zip(origin.points[::-1], parameters[::-1], origin.outputs[::-1], strict=True)
        found += [(point if same_prior else None, *rest) for point, *rest in rows][: most - len(found)]
    on_axes = same_prior and remembers and current and origin.on_axes
    estimate = folder.snapshot(description)
    if estimate and not any(
        np.array_equal(outputs, estimate.outputs, equal_nan=True)
        for point, parameters, outputs in found
        if point is not None or parameters is not None
    ):
        found.insert(0, (None, estimate.parameters, estimate.outputs))
    return _located(found[::-1], prior, description, on_axes=on_axes)


def sampled_runs(parameters: Array, outputs: Array, prior: Prior, description: Description) -> EarlierRuns:
    """Those of a sample. Its description is of a table, so the widths come from the prior."""
    lower, upper = prior_range(prior)
    found = [(None, *run) for run in zip(parameters, outputs, strict=True)]
    return _located(found, prior, replace(description, prior_lower=lower, prior_upper=upper), on_axes=False)


def prior_fingerprint(fingerprint: Mapping[str, str]) -> dict[str, str]:
    """The parts of a problem's fingerprint that decide what is drawn from its prior."""
    return {part: fingerprint[part] for part in ("the prior", CONSTRAINTS) if part in fingerprint}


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
    found: Sequence[tuple[Array | None, Array | None, Array]],
    prior: Prior,
    description: Description,
    *,
    on_axes: bool,
) -> EarlierRuns:
    """Leave out the runs that the prior cannot give, as those beyond a new bound, and repeats of one point."""
    locator = Locator.of(coordinates := Coordinates(prior, on_axes=on_axes), description)
    runs, lost, few = {}, 0, len(prior.names) <= MOST_PARAMETERS
    for saved, parameters, outputs in found:
        point = saved
        if parameters is not None and (
            point is None or not locator.agrees(coordinates.to_user(point), parameters)
        ):
            point = locator.point(parameters)
        if point is None:
            lost += 1
        else:
            given = coordinates.to_user(point) if parameters is None else parameters
            runs[hash(given.tobytes())] = point, outputs, given if few else given[:0]
    points, outputs, given = (
        np.reshape([run[part] for run in runs.values()], (len(runs), width))
        for part, width in enumerate(
            (coordinates.axes.size, description.observations.size, few * len(prior.names))
        )
    )
    return EarlierRuns(points, outputs, given if few else None, locator.widths, lost, on_axes)


def placed(runs: EarlierRuns, prior: Prior) -> Origin:
    """An origin with these runs, on the prior's axes if they all lie on them."""
    if not len(runs.points):
        return Origin()
    origin = Origin(points=runs.points, outputs=runs.outputs, parameters=runs.parameters)
    if runs.on_axes:
        return origin
    coordinates, projected = Coordinates(prior, on_axes=True), []
    for point in runs.points[::-1]:
        projected.append(coordinates.axes.project(point))
        if not _agree(coordinates.to_user(projected[-1]), prior.to_user(point), 1e-3 * runs.widths):
            return replace(origin, on_axes=False)
    return replace(origin, points=np.array(projected[::-1]))
