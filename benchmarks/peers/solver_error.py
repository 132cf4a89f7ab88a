"""What a solver's error costs in runs, at 100 to 50,000 unknowns."""

import contextlib
import math
import zlib

import numpy as np

from benchmarks.peers.rough import Synthetic, zones
from benchmarks.peers.solvers import Enough, Meter, es_mda, ours, reference
from deki_dist import Gaussian
from deki_dist.arrays import Array

SIZES, ERROR, SHARES = (100, 5_000, 50_000), 0.05, (0.1, 0.01)


def problem(seed: int, size: int, error: float) -> Synthetic:
    """Nine strong zones, and independent values that are averaged into 16 × 16 cells. `error` is in noise sd."""
    aquifer, coarse, cells, jacobian = zones(16, 3, 0.05)
    owners = np.r_[
        np.arange(9), 9 + np.random.default_rng(0).permutation(max(size - 9, 256))[: size - 9] % 256
    ]
    weights = 1 / np.sqrt(np.bincount(owners)[owners])

    def gathered(point: Array) -> Array:
        return np.bincount(owners, weights * point, coarse.size)

    def exact(point: Array) -> Array:
        return aquifer(cells(coarse.to_user(gathered(point))))

    def forward(point: Array) -> Array:
        return exact(point) + 0.02 * error * np.random.default_rng(
            zlib.crc32(point.tobytes())
        ).standard_normal(36)

    prior = Gaussian(np.zeros(size), 1)
    return Synthetic(
        forward, prior, 0.02, seed, exact, lambda point: jacobian(gathered(point))[:, owners] * weights
    )


def runs_to_close(seed: int, size: int) -> dict[str, list[float]]:
    """The runs that close 90% and 99% of the gap: ours without and with the error, and ES-MDA's best with it."""
    losses = reference(problem(seed, size, 0))
    goals = [losses["least"] + share * (losses["start"] - losses["least"]) for share in SHARES]

    def counted(error: float, members: int | None = None) -> list[float]:
        meter = Meter(problem(seed, size, error), goals[-1], 5 * members if members else 400)
        with contextlib.suppress(Enough):
            es_mda(5 * members, meter, seed) if members else ours("auto", 1, meter, seed)
        return [next((runs for runs, _, loss in meter.progress if loss <= goal), math.inf) for goal in goals]

    smoothers = [counted(ERROR, members) for members in (20, 80, 320)]
    return {"without": counted(0), "with": counted(ERROR), "ES-MDA": np.min(smoothers, axis=0).tolist()}
