"""Series that come as pandas objects, observed or simulated.

They are known by their attributes, so that nobody else pays for importing pandas.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError, SimulatorError
from deki_dist.problem.names import Coded
from deki_dist.problem.observations.schedule import UNNAMED, Curve, Schedule
from deki_dist.times import Clock, Times, converted, times_of


@dataclass(frozen=True)
class Readings:
    """Values with a site and a time each. `implicit` and `shape` are as in `Schedule`."""

    sites: Coded
    times: Times
    values: Array
    implicit: bool = False
    shape: tuple[int, int] | None = None
    #: The further columns of a long table, as sd, group and use.
    columns: Mapping[str, Any] = field(default_factory=dict)


def readings_of(given: Any) -> Readings | None:
    """A Series, a wide or a long DataFrame, or a Series for each site, as readings. Anything else gives None."""
    if isinstance(given, Readings):
        return given
    if isinstance(given, Mapping):
        return _joined(given) if any(hasattr(part, "iloc") for part in given.values()) else None
    if not hasattr(given, "iloc") or not given.size:
        return None
    if given.ndim == 2:
        columns = {str(title).casefold(): given[title] for title in given.columns}
        if "value" in columns and (when := columns.get("time", columns.get("date"))) is not None:
            return _long(columns.get("site"), when, columns["value"], columns)
        if (when := columns.get("time", columns.get("date"))) is not None and _is_default(given.index):
            given = given.set_index(when.name)
    elif given.index.nlevels == 2:
        return _stacked(given)
    if given.index.nlevels > 1 or (times := times_of(given.index)) is None:
        return None
    implicit = _is_default(given.index)
    if given.ndim == 1:
        site = given.name if isinstance(given.name, str) else UNNAMED
        return Readings(Coded.same(site, len(given)), times, _numbers(given), implicit)
    labels = _sites_across(given)
    sites = Coded(labels, np.tile(np.arange(len(labels)), len(given)))
    times = replace(times, values=np.repeat(times.values, len(labels)))
    return Readings(sites, times, _numbers(given).ravel(), implicit, given.shape)


def _is_default(index: Any) -> bool:
    return getattr(index, "start", None) == 0 and index.step == 1 and index.name is None


def _numbers(given: Any) -> Array:
    try:
        if np.iscomplexobj(given):
            raise TypeError("they must be real")
        return np.array(
            given.to_numpy(dtype=float, na_value=np.nan) if hasattr(given, "iloc") else given, float
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"The values of a series must be numbers: {error}.") from None


def _sites_across(frame: Any) -> list[str]:
    if frame.columns.has_duplicates:
        raise InputError(f"The site {frame.columns[frame.columns.duplicated()][0]!r} has two columns.")
    return [str(title) for title in frame.columns]


def _long(sites: Any, when: Any, values: Any, columns: Mapping[str, Any]) -> Readings:
    if (times := times_of(when)) is None:
        raise InputError(
            "The times of a series must be dates or numbers. Turn texts into dates with to_datetime."
        )
    if sites is None:
        return Readings(Coded.same(UNNAMED, len(values)), times, _numbers(values), columns=columns)
    codes, labels = sites.factorize(use_na_sentinel=False)
    return Readings(Coded([str(label) for label in labels], codes), times, _numbers(values), columns=columns)


def _stacked(series: Any) -> Readings | None:
    """A Series indexed by site and time, in either order, if it is clear which is which."""
    levels = [series.index.get_level_values(level) for level in (0, 1)]
    timed = [level for level in levels if times_of(level[:1]) is not None]
    if len(timed) == 2:
        timed = [level for level in levels if level.dtype.kind in "mM" or level.name in ("time", "date")]
    if len(timed) != 1:
        return None
    return _long(levels[timed[0] is levels[0]], timed[0], series, {})


def _joined(given: Mapping[Any, Any]) -> Readings:
    parts = []
    for site, series in given.items():
        if not hasattr(series, "iloc"):
            parts.append(Readings(Coded.same("", 1), Times(np.full(1, np.nan)), _numbers(series).reshape(-1)))
        elif series.ndim == 1 and (part := readings_of(series)):
            parts.append(part)
        else:
            raise InputError(f"The observations of {site!r} must be a Series indexed by dates or by numbers.")
    kinds = {part.times.kind for part in parts if not np.isnan(part.times.values).all()}
    if len(kinds) != 1:
        raise InputError(
            "The sites' times must be all numbers or all dates, and all with a time zone or none."
        )
    codes = np.repeat(np.arange(len(parts)), [part.values.size for part in parts])
    times = Times(np.concatenate([part.times.values for part in parts]), kinds.pop())
    return Readings(
        Coded([str(site) for site in given], codes), times, np.concatenate([p.values for p in parts])
    )


def curves_of(returned: Any, schedule: Schedule | None) -> Any:
    """What a simulator returned, as a `Curve` for each site if it is series, and otherwise as it is."""
    if schedule is None:
        return returned
    try:
        if isinstance(returned, Mapping):
            curves = {str(site): _curve(part) for site, part in returned.items()}
            return curves if has_curves(curves) else returned
        if hasattr(returned, "to_pandas") and len(getattr(returned, "dims", ())) in (1, 2):  # xarray
            returned = returned.transpose("time", ..., missing_dims="ignore").to_pandas()
        if not hasattr(returned, "iloc"):
            return np.ravel(returned) if getattr(returned, "shape", ()) == schedule.shape else returned
        return _pandas_curves(returned, schedule)
    except InputError as error:
        raise SimulatorError(f"the simulator's series cannot be read\n{error}") from None


def has_curves(given: Any) -> bool:
    return isinstance(given, Mapping) and any(isinstance(part, Curve) for part in given.values())


def _curve(part: Any) -> Any:
    if hasattr(part, "iloc") and part.ndim == 1:
        part = (part.index, part)
    if not (isinstance(part, tuple) and len(part) == 2 and np.ndim(part[0]) == 1):
        return part
    if (times := times_of(part[0])) is None or (values := _numbers(part[1])).shape != times.values.shape:
        raise InputError("A site's series must have a date or a number as the time of each value.")
    return Curve(times, values)


def _pandas_curves(returned: Any, schedule: Schedule) -> Any:
    is_wide = returned.ndim == 2 and not {"time", "date"} & {
        str(title).casefold() for title in returned.columns
    }
    if is_wide and returned.index.nlevels == 1 and (times := times_of(returned.index)) is not None:
        columns = np.ascontiguousarray(_numbers(returned).T)
        if _goes_by_order(times, _is_default(returned.index), returned.size, schedule):
            times = replace(schedule.times, values=schedule.times.values[:: len(columns)])
        return {
            site: Curve(times, column) for site, column in zip(_sites_across(returned), columns, strict=True)
        }
    if (readings := readings_of(returned)) is None:
        return returned
    if returned.ndim == 1 and returned.index.nlevels == 1:
        if _goes_by_order(readings.times, readings.implicit, returned.size, schedule):
            return readings.values
        return {UNNAMED: Curve(readings.times, readings.values)}
    return {
        site: Curve(replace(readings.times, values=readings.times.values[rows]), readings.values[rows])
        for site, rows in readings.sites.rows().items()
    }


def _goes_by_order(times: Times, implicit: bool, size: int, schedule: Schedule) -> bool:
    """pandas' default index says nothing of time, unless the other side has the same numbers in another order."""
    if not (implicit or schedule.implicit) or size != len(schedule.sites):
        return False
    if times.values.size != size and schedule.shape != (times.values.size, size // times.values.size):
        return False
    return not np.array_equal(np.unique(times.values), np.unique(schedule.times.values))


def spread(what: str, given: Any, readings: Readings) -> Any:
    """A value for each of the readings, from one for each site or from a pandas object with their times."""
    if isinstance(given, Mapping) or (hasattr(given, "iloc") and given.ndim == 1):
        keys = {str(key): key for key in (given if isinstance(given, Mapping) else given.index[:100_000])}
        if keys.keys() >= set(readings.sites.labels):
            parts = [given[keys[site]] for site in readings.sites.labels]
            if not any(map(np.ndim, parts)):
                return np.array(parts)[readings.sites.codes]
    if not hasattr(given, "iloc"):
        return np.ravel(given) if getattr(given, "shape", ()) == readings.shape else given
    flat = np.ravel(given.to_numpy())
    numbered = given.notna().astype(float)  # only its labels matter, and its values may be texts
    if (own := readings_of(numbered)) is None or ((own.implicit or readings.implicit) and given.ndim == 1):
        return given
    try:
        times = converted(own.times, Clock(), readings.times, Clock())
    except InputError as error:
        raise InputError(f"{what} cannot be matched to the observations: {error}") from None
    for_all_sites = given.ndim == 1 and given.index.nlevels == 1
    same_sites = for_all_sites or own.sites == readings.sites
    if same_sites and np.array_equal(times, readings.times.values):
        return flat
    own_sites, sites = (
        ([""] * times.size, [""] * len(readings.sites)) if for_all_sites else (own.sites, readings.sites)
    )
    places = {key: place for place, key in enumerate(zip(own_sites, times.tolist(), strict=True))}
    rows = [places.get(key, -1) for key in zip(sites, readings.times.values.tolist(), strict=True)]
    if len(places) < times.size or -1 in rows:
        raise InputError(
            f"{what} has its own index, which must hold each of the observations' sites and times once. Mend it, "
            "or give a plain array to match by order."
        )
    return flat[rows]
