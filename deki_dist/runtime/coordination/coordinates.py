"""From the coordinates that a method works in to the prior's, and on to the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.methods.method import Setup, stream
from deki_dist.methods.posterior import Posterior
from deki_dist.problem.priors.axes import Axes
from deki_dist.problem.priors.constraints.constraints import Constraints, enforced, region_of
from deki_dist.problem.priors.prior import Prior
from deki_dist.store.origin import Origin

#: An axis is expected to matter as this power of its amplitude: the square for the amplitude itself, and the square
#: again since simulators average out fine detail. No axis is expected to matter less than this share of the mean.
_POWER, _LEAST_SHARE = 4, 1e-3
#: A posterior whose directions would take more numbers than this in the prior's coordinates is left on the axes.
_MOST_NUMBERS = 2**25


class Coordinates:
    """Whatever point it is given, the parameters keep to the `constraints`."""

    def __init__(self, prior: Prior, constraints: Constraints | None = None, *, on_axes: bool) -> None:
        self.prior = prior
        self.axes = prior.axes() if on_axes else Axes(np.ones(prior.size))
        #: Where the constraints hold, in the prior's coordinates and on the axes.
        self.whole_region = region_of(constraints)
        self.region = self.whole_region.on(self.axes) if self.whole_region else None
        if self.region and self.region.mode is None:
            raise InputError(
                "Only a field's finest modes, which the fit leaves out, could meet the constraints. "
                "Shorten its correlation length, or loosen them."
            )

    def setup(self, base: Setup, origin: Origin) -> Setup:
        """`base` is in the prior's coordinates."""
        strengths = self.axes.amplitudes**_POWER * (1 if origin.emphasis is None else origin.emphasis)
        strengths = np.maximum(strengths, _LEAST_SHARE * strengths.mean()) / strengths.max()
        start = self.region.start if self.region and origin.start is None else origin.start
        return replace(base, unknowns=self.axes.size, strengths=strengths, start=start, region=self.region)

    def to_user(self, point: Array) -> Array:
        return enforced(self.whole_region, self.prior.to_user(self.axes.embed(point)))

    def draw_to_user(self, point: Array, seed: int, draw: int, share: float = 1.0) -> Array:
        """A posterior draw also gets the detail that lies off the axes, from the prior, or a `share` of it."""
        whitened = self.axes.embed(point)
        if self.axes.left_out > 0:
            normals = stream(seed, draw, purpose=0xD4).standard_normal(whitened.size) * share
            whitened = whitened + normals - self.axes.embed(self.axes.project(normals))
        return enforced(self.whole_region, self.prior.to_user(whitened))

    def grain(self, point: Array) -> Array | None:
        """A prior that has one keeps its own axes."""
        return self.prior.grain(point) if point.size == self.prior.size else None

    def posterior(self, own: Posterior) -> Posterior:
        mean, embed = self.axes.embed(own.mean), self.axes.embed
        if not len(own.directions):
            return replace(own, mean=mean, directions=np.empty((0, mean.size)))
        if len(own.directions) * mean.size <= max(_MOST_NUMBERS, own.directions.size):
            return replace(own, mean=mean, directions=embed(own.directions))
        return _OnAxes(mean, own.directions, own.variances, own.explored, own, self.axes)


@dataclass(frozen=True)
class _OnAxes(Posterior):
    own: Posterior
    axes: Axes

    def sd(self) -> Array:
        return self.axes.own(self.own.sd())

    def transform(self, normals: Array) -> Array:
        along = self.axes.project(normals)
        return normals + self.axes.embed(self.own.transform(along) - along)
