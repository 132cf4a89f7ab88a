"""Probes and steps that keep to constraints, which are curved in whitened coordinates."""

from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.steps import Step, Steps
from deki_dist.problem.priors.constraints.region import Region

#: These shares of a probe must be inside, since a line has runs there.
_SHARES = np.array([1, 0.382, 0.382**2])
_MOST_MIRRORINGS, _MOST_PLANES, _BISECTIONS = 8, 8, 30
#: A step is corrected for a constraint's curvature up to this often, and by up to this share of its length.
_CORRECTIONS, _MOST_CORRECTION = 3, 0.5


def turned(region: Region, point: Array, move: Array) -> Array:
    """`move` if it stays inside, else its opposite, else its mirror image in the constraints that it meets."""
    for side in (move, -move):
        if region.allows(point + _SHARES[:, None] * side).all():
            return side
    length = np.linalg.norm(move)
    for _ in range(_MOST_MIRRORINGS):
        if (inside := region.allows(point + _SHARES[:, None] * move)).all():
            return move
        share = _SHARES[inside.argmin()]
        move = move + 2 * (region.nearest(point + share * move) - point - share * move) / share
        move *= length / max(np.linalg.norm(move), length)
    return region.nearest(point + move) - point


def with_room(region: Region, point: Array, moves: Array) -> Array:
    """A point near this one from which each of the moves, or its opposite, stays inside."""
    slack, lengths = region.slack(point), region.tangents(point)[1]
    ahead, back = (region.slack(point + side * moves) for side in (1, -1))
    if not (cramped := ~((ahead > 0).all(axis=1) | (back > 0).all(axis=1))).any():
        return point
    taken = slack - np.minimum(ahead, back)[cramped].min(axis=0)
    return region.eased(point, np.clip(taken / lengths, 0, np.linalg.norm(moves, axis=1).max()))


def step_within(region: Region, steps: Steps, radius: float) -> Step:
    """Each constraint that the step breaks is replaced by its tangent plane where the step crosses it.

    A plane at the current point would also hold back steps that the constraint itself allows.
    """
    point, step = steps.model.point, steps.within(radius)
    rows, lengths = np.empty(0, dtype=np.int64), np.empty(0)
    normals, heights = np.empty((0, point.size)), np.empty(0)
    for _ in range(_MOST_PLANES):
        if not (broken := np.setdiff1d(np.flatnonzero(region.slack(point + step.move) <= 0), rows)).size:
            break
        for row, crossing in zip(broken, _crossings(region, point, step.move, broken), strict=True):
            normal, length = (each[row] for each in region.tangents(point + crossing))
            normals, lengths = np.vstack([normals, normal]), np.append(lengths, length)
            heights = np.append(heights, max(normal @ crossing, 0))
        rows = np.append(rows, broken)
        step = (wider := steps.across(normals)).inside(normals, heights).within(radius)
    if not rows.size:
        return step

    # The gain stays that of the flat step. The simulator bends with the parameters just as the constraint does, and
    # where the data press against it, the two bends cancel.
    move = step.move
    for _ in range(_CORRECTIONS):
        heights = normals @ move + region.slack(point + move)[rows] / lengths
        corrected = wider.inside(normals, heights).within(radius).move
        if not steps.model.length(corrected - step.move) <= _MOST_CORRECTION * step.length:
            break
        move = corrected
    return replace(step, move=region.nearest(point + move) - point)


def _crossings(region: Region, point: Array, move: Array, rows: np.ndarray) -> Array:
    """For each of these constraints, the part of the move that ends on it."""
    low, width = np.zeros(rows.size), 1.0
    for _ in range(_BISECTIONS):
        width /= 2
        low += width * (region.slack(point + (low + width)[:, None] * move)[np.arange(rows.size), rows] > 0)
    return low[:, None] * move
