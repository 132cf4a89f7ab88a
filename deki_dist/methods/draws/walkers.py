"""Many Markov chains side by side, moved by differential evolution (ter Braak 2006).

Each half of the population proposes moves along the differences of the other half, which suits any scale and slant. The
moves' lengths vary over two decades, so that a thin curved ridge is followed too.
"""

from collections.abc import Callable

import numpy as np

from deki_dist.arrays import Array

#: Sweeps in each phase. After all but the last, stragglers are replaced by copies of other walkers.
_PHASES = (40, 40, 160)
#: A straggler's energy exceeds the median by this much plus the dimension. It sits in a mode of no weight.
_STRAGGLING = 8.0


def walked(energy: Callable[[Array], Array], walkers: Array, rng: np.random.Generator) -> Array:
    """The (n, d) walkers once they follow the density exp(−energy)."""
    walkers, energies = walkers.copy(), energy(walkers)
    count, size = walkers.shape
    for phase, sweeps in enumerate(_PHASES):
        if phase:
            behind = energies > np.median(energies) + _STRAGGLING + size
            copied = rng.choice(np.flatnonzero(~behind), behind.sum())
            walkers[behind], energies[behind] = walkers[copied], energies[copied]
        for turn in range(2 * sweeps):
            moving, others = np.arange(turn % 2, count, 2), walkers[1 - turn % 2 :: 2]
            first, second = rng.integers(len(others), size=(2, moving.size))
            lengths = 2 / np.sqrt(size) * 10 ** (-2 * rng.random((moving.size, 1)) ** 2)
            proposed = walkers[moving] + lengths * (others[first] - others[second])
            there = energy(proposed)
            taken = there < energies[moving] + rng.exponential(size=moving.size)
            walkers[moving[taken]], energies[moving[taken]] = proposed[taken], there[taken]
    return walkers[rng.permutation(count)]
