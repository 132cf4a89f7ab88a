"""Sliding along a wall, beyond which the simulator fails or a switch makes the loss jump.

A wall mostly belongs to one parameter, in which every bad point then lies beyond every good one. The sides that explain
the most bad points are closed by a *fence*, a random half of them where they tie. That lets the other parameters slide
along the wall. Should that fail too, it narrows the suspects.

Where no single parameter is to blame, the wall is taken to be the *plane* that separates good points from bad ones with
the widest margin. Each trial along it either gains or tilts the plane.
"""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory.queries import Answers
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.steps import Plane
from deki_dist.methods.memory.surrogate import Surrogate

#: How many bad points are kept, and how many of the latest good ones are set against them.
_MOST_POINTS = 64
#: One failure may be chance. It takes this many bad points to suspect a wall.
_FEWEST_BAD = 2
#: After this many trials in a row that did not meet the wall, it is forgotten. It may have been chance, or left behind.
_CLEAR_TRIALS = 6
#: Trials keep to this share of the margin, counted from its good side.
_INTO_MARGIN = 0.25
#: A fence needs one parameter that explains this share of the latest bad points, of which it looks at this many.
_BLAME, _LATEST = 0.7, 16
#: A run is forgotten if its jump has this many times the variance of the response that was expected.
_LEAP = 10.0


@dataclass(frozen=True)
class Walls:
    bad: Array  # the latest points at which the simulator failed or jumped
    fence: Array | None = None  # the closed sides: see `Box.fenced`
    clear: int = 0  # batches of trials since one met the wall
    met: int = 0  # how many did

    @property
    def is_near(self) -> bool:
        return self.met >= _FEWEST_BAD and self.clear < 2


def updated(
    walls: Walls, answers: Answers, runs: RunTree, model: Surrogate, capacity: int, rng: np.random.Generator
) -> Walls:
    jumped = _jumped(runs, model)
    bad = ~answers.succeeded | np.isin(answers.asked.ids, runs.ids[jumped])
    if bad.any():
        points = np.vstack([walls.bad, answers.asked.points[bad]])
        walls = replace(walls, bad=points[-min(_MOST_POINTS, capacity // 2) :].copy())
    if not answers.trials.any():
        return walls
    if bad[np.argmax(answers.trials)]:
        return replace(
            walls, fence=_fence(walls.bad, runs.points[_good(runs, model)], rng), clear=0, met=walls.met + 1
        )
    return replace(walls, clear=walls.clear + 1) if walls.clear < _CLEAR_TRIALS else Walls(walls.bad[:0])


def plane(walls: Walls, runs: RunTree, model: Surrogate, retreat: float = 0.0) -> Plane | None:
    """The plane between the nearest points of two convex hulls, which is found by non-negative least squares.

    It is moved back by the distance `retreat`.
    """
    from scipy.optimize import nnls

    if walls.met < _FEWEST_BAD:
        return None
    good = np.union1d(np.flatnonzero(_good(runs, model))[-_MOST_POINTS:], runs.root)
    offsets = np.vstack([walls.bad, runs.points[good]]) - model.point
    is_bad = np.arange(len(offsets)) < len(walls.bad)
    signed = offsets * np.sqrt(model.metric) * np.where(is_bad, 1, -1)[:, None]
    # Two heavy rows ask each side's weights to sum to 1.
    sums = 10 * np.linalg.norm(signed, axis=1).max() * np.array([is_bad, ~is_bad])
    system = np.vstack([np.linalg.qr(signed.T, mode="r"), sums])
    try:
        weights = nnls(system, np.r_[np.zeros(min(signed.shape)), sums.max(axis=1)])[0]
    except RuntimeError:
        return None
    weights /= np.where(is_bad, weights[is_bad].sum(), weights[~is_bad].sum())
    normal = (weights @ signed) * np.sqrt(model.metric)
    heights = offsets @ normal
    lowest_bad, highest_good = heights[is_bad].min(), heights[~is_bad].max()
    if not lowest_bad > highest_good:
        return None
    return Plane(
        normal,
        highest_good
        + _INTO_MARGIN * (lowest_bad - highest_good)
        - retreat * float(np.linalg.norm(weights @ signed)),
    )


def leaps(runs: RunTree, model: Surrogate) -> Mask:
    """The leaves of the tree whose jump dwarfs all that their edge could say about the Jacobian."""
    found = np.zeros(len(runs), dtype=bool)
    found[runs.edges()[0]] = model.jumps > _LEAP * (np.diag(model.products[0]) + model.error**2)
    return found & ~np.isin(np.arange(len(runs)), runs.parents)


def _jumped(runs: RunTree, model: Surrogate) -> Mask:
    """The runs that lie across a jump from the current point."""
    jumped, crossing = np.zeros(len(runs), dtype=bool), model.jumps > 0
    jumped[runs.edges()[0]] = crossing | (model.paths @ crossing > 0)
    return jumped


def _good(runs: RunTree, model: Surrogate) -> Mask:
    """The runs that are surely on this side. A trial that doubled the loss may have met a jump."""
    (far, near), good = runs.edges(), np.ones(len(runs), dtype=bool)
    losses = np.array([runs.loss_of(place) for place in range(len(runs))])
    crossing = (model.jumps > 0) | ((runs.ids[far] > runs.ids[near]) & (losses[far] > 2 * losses[near] + 1))
    good[far] = ~crossing & (model.paths @ crossing == 0)
    return good


def _fence(bad: Array, good: Array, rng: np.random.Generator) -> Array | None:
    beyond = np.stack([bad < good.min(axis=0), bad > good.max(axis=0)], axis=1)[-_LATEST:]
    closed = np.zeros(beyond.shape[1:], dtype=bool)
    if beyond.sum(axis=0).max() < _BLAME * len(beyond):
        return None
    while len(beyond) and (counts := beyond.sum(axis=0)).max() >= (1 if closed.any() else _FEWEST_BAD):
        suspects = rng.permutation(np.flatnonzero(counts == counts.max()))
        closed.flat[suspects[: (suspects.size + 1) // 2]] = True
        beyond = beyond[~(beyond & closed).any(axis=(1, 2))]
    return closed[1] - closed[0].astype(float) if closed.any() else None
