"""Which parameters are at a bound. The warning and the report's table both ask here."""

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.store.uncertainty import Uncertainty

#: An estimate that is more than this many posterior sd from a bound is clear of it, however near.
_CLEAR = 2.0


def at_bound(
    parameters: Array,
    start: Array,
    prior_range: tuple[Array, Array],
    bounds: tuple[Array, Array],
    uncertainty: Uncertainty | None,
) -> Mask:
    """Those that the data would take past a bound, or that have come to within 1% of the way from their start."""
    flags, (low, high) = np.zeros(parameters.size, dtype=bool), prior_range
    for bound in bounds:
        # A positive parameter that has shrunk a hundredfold is no nearer to zero than its prior allows.
        room = np.minimum(
            np.abs(start - bound) / 100, np.minimum(np.abs(low - bound), np.abs(high - bound)) / 4
        )
        if uncertainty is not None:
            room = np.minimum(room, _CLEAR * uncertainty.sd)
        flags |= np.isfinite(bound) & (np.abs(parameters - bound) <= room)
    if uncertainty is not None and uncertainty.pressed is not None:
        flags |= uncertainty.pressed
    return flags & (high > low)
