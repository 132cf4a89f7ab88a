"""The runs that measure the slopes, and where each of them lies."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.draws.sampler import Tangent

#: A probe that fails is turned round and halved, and has this many tries.
TRIES = 4
#: The id of the run at the base, and of the first test. A probe's is its direction's number times TRIES, plus its try.
BASE, FIRST_TEST = -1, 2**30


@dataclass(frozen=True, kw_only=True)
class Probes:
    tangent: Tangent  # without its directions, which lead those below
    scales: Array  # as in `Setup`
    share: float  # of a posterior draw
    #: Whether the posterior's mean is to be found, since the estimate minimises another loss.
    recentred: bool
    base: Array  # where the probes start: the estimate, unless that is too near a bound
    directions: Array
    informed: int  # the leading directions, which are not random
    lengths: Array
    out: Indices
    done: Indices
    residuals: Array  # of `done`
    tests: Array | None = None  # (TESTS, directions): their moves from the base
    failed: bool = False

    @property
    def whole(self) -> float:
        """The length of a prior draw among the directions that are not informed."""
        return float(np.sqrt(self.base.size - self.informed))

    @property
    def residuals_by_id(self) -> dict[int, Array]:
        return dict(zip(self.done.tolist(), self.residuals, strict=True))

    @property
    def probes(self) -> list[int]:
        """The ids of those that succeeded, in the order of their directions."""
        return np.sort(self.done[(self.done != BASE) & (self.done < FIRST_TEST)]).tolist()

    def slopes(self, values: Mapping[int, Array], at_estimate: Array) -> Array:
        """(directions, values). `values` gives each run's outputs or residuals, by its id."""
        changes = np.array([values[run_id] for run_id in self.probes]) - values.get(BASE, at_estimate)
        return changes / self.lengths[:, None]

    def tested(self, number: int) -> int:
        """The random direction that a test follows."""
        return self.informed + number % (len(self.directions) - self.informed)

    def point_of(self, run_id: int) -> Array:
        if run_id == BASE:
            return self.base
        if run_id >= FIRST_TEST and self.tests is not None:
            return self.base + self.tests[run_id - FIRST_TEST] @ self.directions
        return self.base + self.lengths[run_id // TRIES] * self.directions[run_id // TRIES]
