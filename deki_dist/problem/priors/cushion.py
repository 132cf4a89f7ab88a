"""Keeping correlated parameters within their bounds, which are no box in whitened coordinates.

Shifts and limits count standard deviations from the start, so low ≤ 0 ≤ high.
"""

import numpy as np

from deki_dist.arrays import Array

#: In standard deviations: how far before a bound a parameter begins to approach it smoothly.
_CUSHION = 0.05
#: Where the map is flatter, runs say nothing about the parameter, and dividing by it would blow up their errors.
_LEAST_SLOPE = 0.01


def confine(free: Array, low: Array, high: Array) -> Array:
    """The identity, except close to a bound, which is approached exponentially, and at a start on a bound,
    which is a mirror so that a move in either direction leaves it."""
    free = np.where(low == 0, np.abs(free), np.where(high == 0, -np.abs(free), free))
    knee, cushion = _knee(free, low, high)
    with np.errstate(over="ignore"):
        beyond = np.maximum(np.abs(free) - knee, 0) / cushion
    return np.sign(free) * (np.minimum(np.abs(free), knee) - cushion * np.expm1(-beyond))


def release(shifts: Array, low: Array, high: Array) -> Array:
    """The inverse of `confine`."""
    knee, cushion = _knee(shifts, low, high)
    share = np.clip((np.abs(shifts) - knee) / cushion, 0, 1 - 1e-15)
    return np.sign(shifts) * (np.minimum(np.abs(shifts), knee) - cushion * np.log1p(-share))


def slope(free: Array, low: Array, high: Array) -> Array:
    """The derivative of `confine`, kept away from zero so that one can divide by it."""
    side = np.where((low == 0) & (free < 0) | (high == 0) & (free > 0), -1, 1)
    knee, cushion = _knee(side * free, low, high)
    with np.errstate(over="ignore"):
        return side * np.maximum(np.exp(-np.maximum(np.abs(free) - knee, 0) / cushion), _LEAST_SLOPE)


def _knee(shifts: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """On the side of each shift: the distance from the start to the cushion, and the cushion's depth."""
    room = np.where(shifts > 0, high, -low)
    cushion = np.clip(room / 2, 1e-300, _CUSHION)
    return np.maximum(room - cushion, 0), cushion
