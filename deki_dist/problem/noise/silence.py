"""Readings that say nothing of the noise, because it cannot show in them.

A dry stream reads 0, the model gives 0, and no error is made. A reading below a detection limit that the model also
puts below it has no error either. Counted with the rest, they would drive an estimated sd down, and make real
readings look wrong.
"""

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.problem.noise.whitening import medians

#: A floor is a group's least value if this many readings have it. A group keeps at least as many.
_FEWEST = 3
#: The model is on the floor too if its error there is under this share of the usual one.
_ON_THE_FLOOR = 0.1


def silent(values: Array, sides: Array, groups: Indices, errors: Array) -> Mask:
    """Each array has an entry for each fitted reading. `sides` is as `Problem.inequality`."""
    count = groups.max() + 1
    least = np.full(count, np.inf)
    np.minimum.at(least, groups, values)
    lowest = (values == least[groups]) | (values == 0)
    floor = lowest & (np.bincount(groups, lowest) >= _FEWEST)[groups]
    others = ~floor & (sides == 0)
    usual = medians(np.abs(errors[others]), groups[others], count, default=0.0)[groups]
    found = np.where(sides != 0, errors == 0, floor & (np.abs(errors) < _ON_THE_FLOOR * usual))
    return found & (np.bincount(groups, ~found) >= _FEWEST)[groups]
