"""Choosing a few points of a pool so that their quantiles are the pool's (Chen, Welling and Smola 2010).

Of a hundred independent draws, the 95% quantile of a skewed forecast is often half an sd off by chance alone. Each
point here is the one that most lowers the gap between the two distribution functions, summed over some features.
"""

import numpy as np

from deki_dist.arrays import Array, Indices


def herded(pool: Array, weights: Array, count: int) -> Indices:
    """Up to `count` different rows of the (n, features) pool. Every first few of them are even too."""
    from scipy.special import ndtri

    size = len(pool)
    even = ndtri((np.arange(size) + 0.5) / size)  # normal scores, which give the tails their due
    below, ranks = np.cumsum(even), np.argsort(np.argsort(pool, axis=0, kind="stable"), axis=0)
    mean_distances = (even * (2 * np.arange(1, size + 1) - size) + below[-1] - 2 * below) / size
    scores, central, apart = even[ranks], mean_distances[ranks] @ weights, np.zeros(size)
    rows: list[int] = []
    while len(rows) < count and np.isfinite(apart).any():
        rows.append(best := int(np.argmin((len(rows) + 1) * central - apart)))
        apart += np.abs(scores - scores[best]) @ weights
        apart[pool[:, 0] == pool[best, 0]] = -np.inf  # a walker may have stood still
    return np.array(rows, dtype=np.int64)
