"""What noise models and scorings need to know of a problem. `Problem` explains each part."""

from collections.abc import Sequence
from typing import Protocol

from deki_dist.arrays import Array, Mask
from deki_dist.problem.names import Coded
from deki_dist.problem.observations.schedule import Schedule
from deki_dist.problem.priors.prior import Prior


class Measured(Protocol):
    observations: Array
    observation_names: Sequence[str]
    fitted: Mask
    inequality: Array
    noise_sd: Array
    schedule: Schedule | None
    must_be_finite: bool

    @property
    def prior(self) -> Prior: ...

    @property
    def groups(self) -> Coded: ...

    @property
    def sites(self) -> Coded: ...

    @property
    def times(self) -> Array: ...

    @property
    def time_unit(self) -> str | None: ...

    def residuals(self, outputs: Array) -> Array: ...

    def phi(self, outputs: Array) -> dict[str, float] | None: ...
