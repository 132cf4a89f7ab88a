"""What the user says of the noise, beyond a standard deviation."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

ESTIMATE = "estimate"


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of the observations, as the third argument of `Problem`.

    sd: the standard deviation, as a number, one for each observation, or "estimate", which finds one for each
        group. It is estimated if no other size of the noise is given.
    relative_sd: the same for a share of the value. The two add in variance.
    correlation_time: the time in which the correlation of a site's errors falls to 1/e, or "estimate". It is a
        number in the unit of the times, a timedelta, or a text such as "3 d". Without times it counts rows.
    outliers: whether to discount readings that the rest of the data contradict.
    log: whether to fit the natural logarithms of the values. `sd` is then that of the logarithm. A number is
        an offset that is added to the values first, so that zeros have one.

    Each may also be a mapping from a group's name to its setting.
    """

    sd: Any = None
    _: KW_ONLY
    relative_sd: Any = None
    correlation_time: Any = None
    outliers: Any = False
    log: Any = False
