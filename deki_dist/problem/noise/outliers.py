"""Finding the readings that the rest of the data contradict.

One wrong reading drags the fit, and so makes its neighbours look wrong too. The worst are therefore set aside first,
and the others judged again without them. Several wrong readings inflate an estimated sd, and so hide each other.
The search therefore measures against the median error, and `confirmed` then gives each suspect a proper test.
"""

from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.problem.noise.refit import Linearised, Refit
from deki_dist.problem.noise.whitening import medians

#: The expected share of good readings among those found. It is also the share of clean data sets in which any is.
FALSE_DISCOVERIES = 0.01
#: The median size of a standard normal number.
MEDIAN_SIZE = 0.6745
#: A round sets aside those within this factor of the worst. A neighbour in a series looks at most half as wrong.
_WITH_THE_WORST = 0.7
_MOST_ROUNDS = 60
#: Errors this far below their sd are those of exact data.
_LEAST_SCALE = 1e-6


def set_aside(linear: Linearised, refit: Refit, eligible: Mask, pools: Indices, stated: Mask) -> Refit:
    """The fit with the suspects among the `eligible` readings unlinked. It is `refit` itself if there are none.

    Each reading is measured against the median of its pool, or against its sd if that is `stated` and larger.
    """
    for _ in range(_MOST_ROUNDS):
        linked = refit.whitening.linked
        scores = _against_median(np.abs(refit.studentised()), pools, stated) * eligible
        suspects = linked & _significant(scores, np.inf, eligible)
        suspects &= scores >= _WITH_THE_WORST * scores[suspects].max(initial=0)
        # The majority is right by definition.
        suspects &= (2 * np.bincount(pools, suspects | ~linked) < np.bincount(pools))[pools]
        if not suspects.any():
            break
        refit = Refit(linear, replace(refit.whitening, linked=linked & ~suspects))
    return refit


def confirmed(refit: Refit, eligible: Mask, pools: Indices, stated: Mask) -> tuple[Mask, Array]:
    """The unlinked readings that the linked ones contradict, and by how many sd each reading is off.

    An sd that is not `stated` is taken from the pool's linked readings, which makes this Student's test.
    """
    freedom = np.maximum(np.bincount(pools, refit.freedom), 1)[pools]
    scale = np.sqrt(np.bincount(pools, refit.residuals**2)[pools] / freedom)
    distances = np.abs(refit.studentised()) / np.where(stated, 1, np.maximum(scale, _LEAST_SCALE))
    scores = np.where(stated, _against_median(distances, pools, stated), distances) * eligible
    return ~refit.whitening.linked & _significant(
        scores, np.where(stated, np.inf, freedom), eligible
    ), distances


def _against_median(scores: Array, pools: Indices, stated: Mask) -> Array:
    scale = medians(scores, pools, pools.max() + 1, default=0)[pools] / MEDIAN_SIZE
    return scores / np.maximum(scale, np.where(stated, 1, _LEAST_SCALE))


def _significant(scores: Array, freedom: Array | float, eligible: Mask) -> Mask:
    """Benjamini and Hochberg's test: the more readings stand out, the less each one needs to."""
    from scipy.special import stdtr

    rows = np.flatnonzero(scores > 2)
    chances = 2 * stdtr(np.minimum(np.broadcast_to(freedom, scores.shape)[rows], 1e6), -scores[rows])
    ranked = np.sort(chances)
    passed = ranked[ranked * eligible.sum() <= FALSE_DISCOVERIES * np.arange(1, rows.size + 1)]
    found = np.zeros(scores.size, dtype=bool)
    found[rows] = chances <= passed.max(initial=-1)
    return found
