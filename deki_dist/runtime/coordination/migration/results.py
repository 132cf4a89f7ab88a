"""What a folder's last result tells, where its checkpoint is behind or missing: the searches' ends, and the draws."""

from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.problem.outcomes import Minimum
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination.earlier_runs import Locator
from deki_dist.runtime.coordination.migration.owners import around
from deki_dist.runtime.coordination.stage import scored
from deki_dist.store.origin import EarlierDraws, EarlierSearch, Origin
from deki_dist.store.snapshot import Snapshot

_DOUBT = "The surrogate behind the draws"


def losses_of(origin: Origin, problem: Problem) -> Array:
    if origin.points is None or origin.outputs is None:
        return np.empty(0)
    scoring = problem.scoring.restored(origin.scoring) if origin.scoring else problem.scoring
    squares = np.sum(scored(scoring, origin.outputs, singly=True) ** 2, axis=1) + np.sum(
        origin.points**2, axis=1
    )
    return np.where(np.isnan(squares), np.inf, squares / 2)


def with_estimate(origin: Origin, snapshot: Snapshot, locator: Locator) -> Origin:
    """The origin with the result's estimate among its runs, as it is unless the journal lacks its parameters."""
    if (
        _row_of(snapshot.parameters, origin, locator) is not None
        or (point := locator.point(snapshot.parameters)) is None
    ):
        return origin
    points, outputs = origin.listed()
    first, *others = origin.searches
    return replace(
        origin,
        points=np.array([*points, point]),
        outputs=np.array([*outputs, snapshot.outputs]),
        searches=(replace(first, rows=np.append(first.rows, len(points))), *others),
    )


def searches_in(
    snapshot: Snapshot, origin: Origin, problem: Problem, locator: Locator
) -> tuple[EarlierSearch, ...] | None:
    """The searches as they ended, or None if the result does not tell."""
    if len(origin.searches) == 1:
        return (replace(origin.searches[0], end=_row_of(snapshot.parameters, origin, locator)),)
    rows = [_row_of(minimum.parameters, origin, locator) for minimum in snapshot.minima]
    if not rows or None in rows or origin.points is None:
        return None
    ends = [
        (
            EarlierSearch(rows=np.arange(0), end=row, verdict=_verdict(minimum, row, origin, row == rows[0])),
            minimum.starts,
        )
        for minimum, row in zip(snapshot.minima, rows, strict=True)
    ]
    return around(ends, origin.points, losses_of(origin, problem), len(origin.searches))


def _verdict(minimum: Minimum, row: int | None, origin: Origin, leads: bool) -> Any:
    """The table says only that a search is at rest. The leader's verdict is the calibration's, so it is not guessed."""
    if not minimum.at_rest:
        return None
    known = next((search.verdict for search in origin.searches if search.end == row and search.verdict), None)
    return known or (origin.verdict if leads else "stalled")


def _row_of(parameters: Array, origin: Origin, locator: Locator) -> int | None:
    if origin.points is None or (point := locator.point(parameters)) is None:
        return None
    row = int(np.argmin(np.linalg.norm(origin.points - point, axis=1)))
    return row if locator.agrees(locator.coordinates.to_user(origin.points[row]), parameters) else None


def draws_in(snapshot: Snapshot, locator: Locator, seed: int, runs: int) -> EarlierDraws | None:
    """A draw's number decides its detail off the axes. The numbers rise, and stay below that of all `runs`."""
    if not (draws := snapshot.draws):
        return None
    coordinates, first, has_detail = locator.coordinates, 0, locator.coordinates.axes.left_out > 0
    found: list[tuple[int, Array, Array]] = []
    for parameters, outputs in zip(draws.parameters, draws.outputs, strict=True):
        whole = locator.nearest(parameters)
        for number in range(first, runs if has_detail else first + 1):
            point = (
                whole - locator.nearest(coordinates.draw_to_user(0 * whole, seed, number))
                if has_detail
                else whole
            )
            if locator.agrees(coordinates.draw_to_user(point, seed, number), parameters):
                found.append((number, point, outputs))
                first = number + 1
                break
    if not found:
        return None
    numbers, points, table = map(np.array, zip(*found, strict=True))
    return EarlierDraws(
        numbers=numbers,
        points=points,
        outputs=table,
        dropped=draws.dropped,
        trust=draws.trust,
        doubt=next((each.sentence for each in snapshot.found if each.sentence.startswith(_DOUBT)), None),
    )
