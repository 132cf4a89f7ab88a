"""A move along the constraints whose length does not depend on how hard the data press against them.

The posterior is then a thin shell, which is curved in whitened coordinates and flat in the user's units. So this is
differential evolution (ter Braak 2006) with the constrained parameters in those units.
"""

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.algebra import pseudo_inverse
from deki_dist.problem.priors.constraints.region import Region


class Skirting:
    def __init__(self, region: Region) -> None:
        self._region, self._inverse = region, pseudo_inverse(region.forms, 1e-8)
        #: False if the constrained parameters cannot vary one by one, as the close cells of a smooth field.
        self.is_possible = np.allclose(region.forms @ self._inverse, np.eye(len(region.forms)), atol=1e-6)

    def proposed(self, points: Array, others: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each point moved along a difference of two `others`, and what the change of units adds to its energy."""
        region, (first, second) = self._region, others[rng.integers(len(others), size=(2, len(points)))]
        lengths = 2 / np.sqrt(points.shape[1]) * 10 ** (-2 * rng.random((len(points), 1)) ** 2)
        changes = lengths * (region.values(first) - region.values(second))
        values, there = region.values(points) + changes, points + lengths * (first - second)
        there += (region.marginal.to_whitened(values) - there @ region.forms.T) @ self._inverse.T
        in_bounds = np.abs(region.values(there) - values) <= 1e-6 * np.abs(changes) + 1e-12 * np.abs(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            rise = np.log(region.slopes(there) / region.slopes(points)).sum(axis=1)
        return there, np.where(in_bounds.all(axis=1) & np.isfinite(rise), rise, np.inf)
