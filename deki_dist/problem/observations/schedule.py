"""The site and time of each observation, and how a model's series are interpolated to them."""

import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices, Mask, digest
from deki_dist.errors import InputError, SimulatorError
from deki_dist.problem.names import Coded, LazyNames
from deki_dist.times import Clock, Times, as_dates, converted, spelt

#: Times within this share of a series' length are the same. It covers the rounding of a model that adds up its steps.
_SAME_TIME = 1e-9
#: The site of a series that has no name.
UNNAMED = ""


@dataclass(frozen=True)
class Curve:
    """A model's values at one site, at its own times. `clock` and `interpolation` override the problem's."""

    times: Times
    values: Array
    clock: Clock = Clock()  # noqa: RUF009 (it is frozen)
    interpolation: str | None = None


def some_values(given: Mapping[str, Any]) -> Array:
    """A few hundred of the curves' own values, which show how many digits the model prints."""
    curves = [part.values for part in given.values() if isinstance(part, Curve)]
    return np.concatenate([values[:: values.size // 32 + 1] for values in curves[:: len(curves) // 8 + 1]])


def check_interpolation(interpolation: str | None) -> None:
    if interpolation not in (None, "linear", "step"):
        raise InputError(f'interpolation must be "linear" or "step", but is {interpolation!r:.60}.')


@dataclass(frozen=True, eq=False)
class Schedule:
    """Where and when each observation was made. One with the time NaN is a single value, named by its site."""

    sites: Coded
    times: Times
    #: The rows that a run fails without. The others get NaN where the model's series do not reach.
    needed: Mask
    clock: Clock = Clock()  # noqa: RUF009 (it is frozen)
    interpolation: str = "linear"
    #: True if the times are only pandas' default index, which may mean nothing.
    implicit: bool = False
    #: The (times, sites) of the wide DataFrame that the observations came as, if they did.
    shape: tuple[int, int] | None = None

    @cached_property
    def _plan(self) -> dict[str, tuple[Indices, Array]]:
        """Each site's rows and their times, in the order of time."""
        times = self.times.values
        return {site: (rows, times[rows]) for site, rows in self.sites.rows(times).items() if rows.size}

    @cached_property
    def _folded_sites(self) -> dict[str, str | None]:
        folded: dict[str, str | None] = {}
        for site in self._plan:
            folded[_folded(site)] = None if _folded(site) in folded else site
        return folded

    def site_named(self, name: str) -> str | None:
        """The observed site that a model's name stands for. Letter case counts only where it tells two apart."""
        return name if name in self._plan else self._folded_sites.get(_folded(name))

    def wanted(self) -> dict[str, Any]:
        """Each site's distinct times in order, as numbers, or as NumPy's dates (in UTC if they have a zone)."""
        distinct = {site: np.unique(times[~np.isnan(times)]) for site, (_, times) in self._plan.items()}
        return {site: as_dates(times) if self.times.dated else times for site, times in distinct.items()}

    def fingerprint(self) -> str:
        how = f"{self.times.kind} {self.times.unit} {self.clock} {self.interpolation}"
        return digest(self.sites.labels, self.sites.codes.astype(float), self.times.values, how)

    def sample(self, given: Mapping[str, Any]) -> Array:
        """The value of each observation, from a `Curve` for each site and a number for each row without a time."""
        matched = self._matched(given)
        values = np.full(len(self.sites), np.nan)
        # The columns of a wide table share their times, which are then converted and checked once.
        axes: dict[int, _Axis] = {}
        for site, (rows, times) in self._plan.items():
            curve = matched.get(site)
            if isinstance(curve, Curve) and curve.values.size and not np.isnan(times[-1]):
                if id(curve.times) not in axes:
                    axes[id(curve.times)] = self._axis(site, curve)
                values[rows] = self._interpolated(site, curve, axes[id(curve.times)])
            elif np.isnan(times[0]) and isinstance(curve, int | float | np.number):
                values[rows] = curve
            elif self.needed[rows].any():
                found = ", ".join(map(repr, list(given)[:8])) + ", ..." * (len(given) > 8)
                what = "value" if np.isnan(times[0]) else "series"
                raise SimulatorError(
                    f"there is no {what} for {_called(site)}\nThe model gave {found or 'none'}."
                )
        return values

    def _matched(self, given: Mapping[str, Any]) -> dict[str, Any]:
        series = [site for site, (_, times) in self._plan.items() if not np.isnan(times[0])]
        curves = [name for name, curve in given.items() if isinstance(curve, Curve)]
        matched = {self.site_named(name) or name: curve for name, curve in given.items()} | dict(given)
        if len(series) == len(curves) == 1 and UNNAMED in (series[0], curves[0]):
            matched[series[0]] = given[curves[0]]
        return matched

    def _axis(self, site: str, curve: Curve) -> "_Axis":
        try:
            times = converted(curve.times, curve.clock, self.times, self.clock)
        except InputError as error:
            raise SimulatorError(f"the series of {_called(site)} cannot be matched: {error}") from None
        order = None
        if not (times[1:] > times[:-1]).all():
            order = np.argsort(times, kind="stable")
            times = times[order]
        first, last = float(times[0]), float(times[-1])
        if not np.isfinite(last - first):
            raise SimulatorError(f"the series of {_called(site)} has a time that is missing or not finite")
        return _Axis(times, order, _SAME_TIME * (last - first) + 1e-15 * max(abs(first), abs(last)))

    def _interpolated(self, site: str, curve: Curve, axis: "_Axis") -> Array:
        (rows, wanted), times, values = self._plan[site], axis.times, curve.values
        if axis.order is not None:
            values = values[axis.order]
            clash = (times[1:] == times[:-1]) & (np.abs(values[1:] - values[:-1]) > 0)
            if clash.any():
                raise SimulatorError(
                    f"the series of {_called(site)} has two different values at one time\n"
                    f"It is {self._spelt(times[clash.argmax()])}. If the model prints its times too coarsely, "
                    "let it print more digits. If it prints several sites or passes, tell them apart."
                )
        if (curve.interpolation or self.interpolation) == "step":
            result = values[np.searchsorted(times, wanted + axis.slack, side="right") - 1]
        else:
            result = np.interp(wanted, times, values)
        first, last = times[0] - axis.slack, times[-1] + axis.slack
        if wanted[0] < first or wanted[-1] > last:
            outside = (wanted < first) | (wanted > last)
            if (missed := wanted[outside & self.needed[rows]]).size:
                raise SimulatorError(
                    self._too_short(site, times, missed, wanted, disjoint=bool(outside.all()))
                )
            result[outside] = np.nan
        return result

    def _too_short(self, site: str, times: Array, missed: Array, wanted: Array, *, disjoint: bool) -> str:
        start, end = self._spelt(times[0]), self._spelt(times[-1])
        if disjoint:
            return (
                f"the series of {_called(site)} has no time in common with its observations\nIt runs from {start} "
                f"to {end}, and they from {self._spelt(wanted[0])} to {self._spelt(wanted[-1])}."
            )
        if missed[-1] > times[-1]:
            cause, detail = "ends before its last", f"ends at {end}, and that is at {self._spelt(missed[-1])}"
        else:
            cause, detail = (
                "starts after its first",
                f"starts at {start}, and that is at {self._spelt(missed[0])}",
            )
        return (
            f"the series of {_called(site)} {cause} observation\nIt {detail}. A series is never extrapolated."
        )

    def _spelt(self, time: float) -> str:
        return spelt(np.array([time]), self.times.kind)[0]


@dataclass(frozen=True)
class _Axis:
    """A curve's times in the observations' terms and in order. `order` sorts its values, if they need it."""

    times: Array
    order: Indices | None
    slack: float


class ScheduledNames(LazyNames):
    """ "weir 2024-03-01 06:00", with " #2" after a second reading at the same site and time."""

    def __init__(self, sites: Coded, times: Times) -> None:
        self._sites, self._times = sites, times

    def __len__(self) -> int:
        return len(self._sites)

    @cached_property
    def _repeats(self) -> Indices:
        """How many earlier rows have each row's site and time."""
        order = np.lexsort((self._times.values, self._sites.codes))
        fresh = np.r_[
            True, (np.diff(self._times.values[order]) != 0) | (np.diff(self._sites.codes[order]) != 0)
        ]
        places, repeats = np.arange(order.size), np.empty(order.size, dtype=np.int64)
        repeats[order] = places - np.maximum.accumulate(np.where(fresh, places, 0))
        return repeats

    def _name(self, index: int) -> str:
        return next(self._names([self._sites[index]], slice(index, index + 1)))

    def __iter__(self) -> Iterator[str]:
        return self._names(self._sites, slice(None))

    def _names(self, sites: Iterable[str], rows: slice) -> Iterator[str]:
        times = spelt(self._times.values[rows], self._times.kind)
        for site, time, repeat in zip(sites, times, self._repeats[rows].tolist(), strict=True):
            yield f"{site} {time}".strip() + (f" #{repeat + 1}" if repeat else "")


def _called(site: str) -> str:
    return repr(site) if site else "the observed site"


def _folded(site: str) -> str:
    return " ".join(unicodedata.normalize("NFC", site).casefold().split())
