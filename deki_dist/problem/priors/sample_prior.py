"""A prior that is estimated from samples of it, as a geostatistical simulation or an earlier study gives them."""

import copy
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.arrays import Array, Indices, digest
from deki_dist.checks import finite_array, real_array, refuse
from deki_dist.errors import InputError
from deki_dist.problem.labels import aligned
from deki_dist.problem.names import Indexed, checked_names
from deki_dist.problem.priors.axes import Axes
from deki_dist.problem.priors.cushion import confine, release
from deki_dist.problem.priors.prior import HUGE, Prior, tamed, unit_rows
from deki_dist.problem.priors.sample_correlation import FEWEST_MEMBERS, SampleCorrelation, varying

#: The logarithm of the largest value, and about that of the reciprocal of the smallest.
_MOST_LOG = 690


class SamplePrior(Prior):
    """Normal parameters with the samples' mean and sd, and those of their correlations that are more than chance.

    `samples` has a row for each member: an array (members, ...) or a DataFrame. `names` is one name for the whole
    array, or one for each parameter; a DataFrame's columns serve by default. Where `log` is set, the logarithm is
    normal. `mean` moves the centre, which for a log parameter is its median. `lower` and `upper` cut the
    distribution off. Each of these four is one value, or one for each parameter.

    The prior has full rank however few the members are, so a fit is not confined to their span. A parameter that has
    the same value in all members is fixed.
    """

    def __init__(
        self,
        samples: ArrayLike,
        names: str | Sequence[str] | None = None,
        *,
        log: ArrayLike = False,
        mean: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        values = finite_array("samples", samples)
        if values.ndim == 0 or len(values) < FEWEST_MEMBERS or not values.size:
            raise InputError(
                f"samples needs a row for each of at least {FEWEST_MEMBERS} members, but has shape {values.shape}."
            )
        shape, values = values.shape[1:], values.reshape(len(values), -1)
        self._names = names = _names(samples, names, shape, values.shape[1])

        def each(what: str, given: Any) -> Array:
            array = real_array(what, aligned(what, given, names))
            if array.shape not in ((), shape, (len(names),)):
                raise InputError(
                    f"{what} must be one value or have shape {shape}, but has shape {array.shape}."
                )
            refuse(what, array, np.isnan(array), "a number")
            return np.broadcast_to(array.ravel(), len(names))

        logs = each("log", np.asarray(aligned("log", log, names), dtype=bool).astype(float)) == 1
        low, high = (
            each("lower", -np.inf if lower is None else lower),
            each("upper", np.inf if upper is None else upper),
        )
        least, most = values.min(axis=0), np.abs(values).max(axis=0)
        refuse("samples", least, logs & (least <= 0), "above zero where log is set", names)
        refuse("samples", most, most > HUGE, f"at most {HUGE:g} in size", names)
        refuse("upper", high, high <= low, "above lower", names)
        self._lower, self._upper = np.where(logs, np.maximum(low, 0), low), high
        self._free = np.flatnonzero(varying(values))
        if not self._free.size:
            raise InputError("samples must differ from member to member, but all are the same.")
        self.size, self._log = self._free.size, logs[self._free]

        normal = self._transformed(values)
        self._centre = values[0].copy()
        self._centre[self._free] = self._restored(normal.mean(axis=0))
        given = () if mean is None else (each("mean", mean),)
        self._centre = np.array(given[0]) if given else self._centre
        outside = (
            (self._centre < low)
            | (self._centre > high)
            | (logs & (self._centre <= 0))
            | np.isinf(self._centre)
        )
        refuse("mean", self._centre, outside, "within the bounds, and above zero where log is set", names)
        self._mean, self._sd = self._transformed(self._centre), normal.std(axis=0, ddof=1)
        self._low, self._high = self._shifts(self._lower), self._shifts(self._upper)
        self._bounded = np.flatnonzero(np.isfinite(self._low) | np.isfinite(self._high))
        self._correlation = SampleCorrelation(normal)
        self._fingerprint = digest(names, values, logs.astype(float), low, high, *given)
        logging.getLogger("deki_dist").info("%s", self._correlation.account())

    @property
    def names(self) -> Sequence[str]:
        return self._names

    def to_user(self, whitened: Array) -> Array:
        return self._of_shifts(self._correlation.correlate(tamed(whitened)))

    def _of_shifts(self, shifts: Array) -> Array:
        at = self._bounded
        shifts[..., at] = confine(shifts[..., at], self._low[at], self._high[at])
        parameters = np.tile(self._centre, (*shifts.shape[:-1], 1))
        parameters[..., self._free] = self._restored(self._mean + self._sd * shifts)
        return np.clip(parameters, self._lower, self._upper)

    def to_whitened(self, parameters: Array) -> Array:
        return self._correlation.decorrelate(self._released(parameters))

    def _released(self, parameters: Array) -> Array:
        shifts, at = self._shifts(np.clip(parameters, self._lower, self._upper)), self._bounded
        shifts[..., at] = release(shifts[..., at], self._low[at], self._high[at])
        return shifts

    def marginal(self, places: Indices) -> tuple[Array, Prior]:
        rows, part = np.searchsorted(self._free, places), copy.copy(self)
        part.size, part._free = rows.size, np.arange(rows.size)
        part._names = [self._names[at] for at in places.tolist()]
        part._centre, part._lower, part._upper = (
            self._centre[places],
            self._lower[places],
            self._upper[places],
        )
        part._log, part._mean, part._sd = self._log[rows], self._mean[rows], self._sd[rows]
        part._low, part._high = self._low[rows], self._high[rows]
        part._bounded = np.flatnonzero(np.isin(rows, self._bounded))
        return self._correlation.per_coordinate(unit_rows(rows, self.size)), _Uncorrelated(part)

    def bounds(self) -> tuple[Array, Array]:
        return self._lower, self._upper

    def is_field(self) -> bool:
        return bool(self.fields() and self._correlation.links)

    def free(self) -> Indices:
        return self._free

    def correlate(self, whitened: Array) -> Array:
        return self._correlation.correlate(whitened)

    def per_coordinate(self, slopes: Array) -> Array:
        return self._correlation.per_coordinate(slopes)

    def axes(self) -> Axes:
        return Axes(self._correlation.amplitudes)

    def fingerprint(self) -> str:
        return self._fingerprint

    def _shifts(self, parameters: Array) -> Array:
        return (self._transformed(parameters) - self._mean) / self._sd

    def _transformed(self, parameters: Array) -> Array:
        """The free parameters, as they are normal."""
        values = parameters[..., self._free]
        with np.errstate(divide="ignore"):
            values[..., self._log] = np.log(values[..., self._log])
        return values

    def _restored(self, normal: Array) -> Array:
        return np.where(self._log, np.exp(np.clip(normal, -_MOST_LOG, _MOST_LOG)), normal)


class _Uncorrelated(Prior):
    """A sample prior's parameters, each by itself."""

    def __init__(self, prior: SamplePrior) -> None:
        self._prior, self.size = prior, prior.size

    @property
    def names(self) -> Sequence[str]:
        return self._prior.names

    def to_user(self, whitened: Array) -> Array:
        return self._prior._of_shifts(tamed(whitened).copy())

    def to_whitened(self, parameters: Array) -> Array:
        return self._prior._released(parameters)

    def fingerprint(self) -> str:
        return digest(self._prior.fingerprint(), self.names)


def _names(
    samples: Any, names: str | Sequence[str] | None, shape: tuple[int, ...], count: int
) -> Sequence[str]:
    columns = list(getattr(samples, "columns", [None]))
    if names is None and all(isinstance(column, str) for column in columns):
        names = columns
    if names is None or isinstance(names, str):
        return Indexed(names or "p", shape) if shape else [names or "p"]
    if (
        all(isinstance(column, str) for column in columns)
        and list(names) != columns
        and set(names) == set(columns)
    ):
        raise InputError("names has the samples' columns in another order. Put the columns in order instead.")
    return checked_names("names", names, count)
