"""How good a surrogate's proposals turned out to be, and which of them become draws.

A proposal's *log weight* is the logarithm of its real posterior density over the surrogate's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from deki_dist.arrays import Array, Indices

#: A surrogate has missed the places where its log density was this much too low.
TOO_LOW = 1.5
#: One that is usable is put up with, if this many rounds have not cut its error to this share.
_PATIENCE, _PROGRESS = 3, 0.75
#: Rejection starts this far below the upper quartile of the log weights, so that a good surrogate loses few runs.
_DEAD_ZONE = 0.35
#: No run weighs more than this many times one at that level.
_HEAVIEST = 4.0
#: A surrogate is poorest in the tails, so rejection thins them though their mass is real. Among neighbours that make
#: up the first share of the runs, the second share of that is undone.
_NEIGHBOURS, _UNDONE = 1 / 12, 0.4


class Grade(Enum):
    """The most that a surrogate's error may be, and the share of the posterior that it has missed."""

    SETTLED = 0.7, 0.05
    USABLE = 1.2, 0.15
    BELIEVED = 2.0, 0.45


@dataclass(frozen=True, kw_only=True)
class Round:
    """What became of one surrogate's proposals. They are these rows of the runs."""

    start: int
    end: int
    tried: int  # candidates for draws, with those that failed
    error: float
    missed: float

    def is_(self, grade: Grade) -> bool:
        return self.error < grade.value[0] and self.missed < grade.value[1]


def error_of(logs: Array) -> float:
    """Their root mean square, about the median if there are enough. A wild run counts as no more than a rejection."""
    centre = np.median(logs) if logs.size > 8 else 0
    return float(np.sqrt(np.mean(np.clip(logs - centre, -3, 3) ** 2))) if logs.size else 3.0


def has_learnt(rounds: Sequence[Round]) -> bool:
    """Whether the surrogate has settled, or more rounds would not help, as with a simulator that has noise."""
    stuck = len(rounds) > _PATIENCE and rounds[-1].error > _PROGRESS * rounds[-1 - _PATIENCE].error
    return bool(rounds) and rounds[-1].is_(Grade.USABLE if stuck else Grade.SETTLED)


def first_to_use(rounds: Sequence[Round]) -> int:
    """Back from the last, as far as they had settled or were nearly as good as the best of them."""
    first = len(rounds) - 1
    while first:
        before, least = rounds[first - 1], min(each.error for each in rounds[first:])
        is_as_good = before.error < 1.2 * least and before.missed < 1.2 * rounds[first].missed
        if not (is_as_good or before.is_(Grade.USABLE if before.error < 2 * least else Grade.SETTLED)):
            break
        first -= 1
    return first


def weights_of(logs: Array) -> Array:
    """Those of one round. A run with a weight of 1 or more is sure to pass rejection."""
    level = np.quantile(logs, 0.75) if logs.size > 8 else 0.0  # a few do not show where the others lie
    return np.exp(np.clip(logs - level + _DEAD_ZONE, -700, np.log(_HEAVIEST)))


def thinned(weights: Array, values: Array, count: int) -> Indices:
    """Up to `count` of the runs, by rejection. It is systematic along the (runs, forecasts) `values`, so that chance
    does not decide how many reach a tail.
    """
    from scipy.ndimage import uniform_filter1d

    ranks = np.argsort(np.argsort(values, axis=0, kind="stable"), axis=0) - (weights.size - 1) / 2
    order = np.argsort(ranks @ np.where(ranks[:, 0] @ ranks < 0, -1, 1), kind="stable")
    chances = np.minimum(weights[order], 1)
    nearby = uniform_filter1d(chances, max(int(_NEIGHBOURS * weights.size), 3))
    weights, count = (
        weights[order] / np.maximum(nearby, 1e-3) ** _UNDONE,
        min(count, int(chances.sum() + 0.5)),
    )
    low, high = 0.0, 1.0
    for _ in range(50):  # where there are runs to spare, fewer weights are cut off at 1
        middle = (low + high) / 2
        low, high = (middle, high) if np.minimum(middle * weights, 1).sum() < count else (low, middle)
    marks = np.floor(np.cumsum(np.minimum(high * weights, 1)) + 0.5)
    return order[np.diff(marks, prepend=0) > 0]
