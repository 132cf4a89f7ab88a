"""What a run folder knows of its problem, so that it can be read and reported without the problem."""

from collections.abc import Sequence
from dataclasses import dataclass

from deki_dist.arrays import Array
from deki_dist.store.observed import Observed


@dataclass(frozen=True, kw_only=True)
class Description(Observed):
    names: Sequence[str]
    start: Array
    prior_lower: Array  # the 5% quantile
    prior_upper: Array  # the 95% quantile
    lower_bound: Array
    upper_bound: Array
    truth: Array | None
    true_fields: dict[str, Array]
