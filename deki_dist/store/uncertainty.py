"""The parameters' uncertainty, as a result keeps it. `analysis/parameter_ranges.py` works it out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.store.packed import Packed


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """The posterior of the problem linearised at the estimate. Arrays have one entry per parameter."""

    names: Sequence[str]
    sd: Array
    lower: Array  # the 5% quantile
    upper: Array  # the 95% quantile
    informed: (
        Array  # the share of the prior's variance that the data removed: of the logarithm, for a log prior
    )
    packed_samples: Packed | None = None  # None in an old pickle, which holds `samples` itself
    explored: float  # the share of the unknowns' dimensions that runs probed; the rest keep their prior
    pressed: Mask | None = None  # whether the data would take it past a bound; None in older results
    responsive: bool | None = None  # whether any parameter changes the misfit; likewise

    @cached_property
    def samples(self) -> Array:
        """(n, parameters) from the linearised posterior: 1,000 of them, or fewer with over 4,000 unknowns.

        The simulator has not been run at them, and they may fit the data badly. `Result.draws` have been run.
        """
        return self.packed_samples.columns() if self.packed_samples else np.empty((0, self.sd.size))

    @property
    def ranking(self) -> list[str]:
        """The parameters' names, those that the data inform most first."""
        return [self.names[i] for i in np.argsort(-self.informed, kind="stable")]

    def __repr__(self) -> str:
        return f"Uncertainty(sd={np.array2string(self.sd, threshold=8)}, explored={self.explored:.3g})"
