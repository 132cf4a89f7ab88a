"""Observed series in any of their Python forms, as a row for each value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.headings import SITE_HEADINGS, bare
from deki_dist.notes import Notes
from deki_dist.problem.names import Coded
from deki_dist.problem.observations.quantity import PLAIN, Quantity, overlaid
from deki_dist.problem.observations.schedule import UNNAMED
from deki_dist.problem.observations.unit_column import in_one_unit, rescaled
from deki_dist.problem.observations.wide import (
    Wide,
    as_frame,
    headed,
    numbers,
    quantity_of,
    times_in_columns,
    wide_of,
    with_zones,
)
from deki_dist.times.axis import Times, spelt_one
from deki_dist.times.calendars import by_date
from deki_dist.times.clock import Clock, converted
from deki_dist.times.objects import times_of


@dataclass(frozen=True)
class Readings:
    """Values with a site and a time each. `implicit`, `shape` and `quantities` are as in `Schedule`."""

    sites: Coded
    times: Times
    values: Array
    implicit: bool = False
    shape: tuple[int, int] | None = None
    #: The further columns of a long table, as sd, group and use.
    columns: Mapping[str, Any] = field(default_factory=dict)
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    #: The no-data codes that have been taken out of the values already.
    missing: tuple[float, ...] = ()

    def in_one_unit(self, keys: Mapping[str, Quantity], codes: Sequence[float]) -> "Readings":
        """With each site's rows in one unit, if a column gives each row its own, and with the user's `keys`."""
        if (column := self.columns.get("unit", self.columns.get("units"))) is None:
            return replace(self, quantities=overlaid(keys, self.quantities))
        units = Coded.of(column.fillna("").astype(str).str.strip().tolist())
        scale, offset, found = in_one_unit(self.sites, units, keys, self.notes)
        columns = {**self.columns, **({"sd": self.columns["sd"] * scale} if "sd" in self.columns else {})}
        quantities = overlaid(keys, overlaid(found, self.quantities))
        values = rescaled(self.values, scale, offset, codes)
        return replace(self, values=values, columns=columns, quantities=quantities)


def readings_of(given: Any) -> Readings | None:
    """A wide or a long table, or a series for each site, as readings. Anything else gives None."""
    if isinstance(given, Readings):
        return given
    if isinstance(given, Mapping) and not hasattr(given, "coords"):
        return _joined(given) if any(map(_is_series, given.values())) else None
    if hasattr(given := as_frame(given), "iloc") and not given.size:
        return None
    if is_long(given):
        return _long(given) if given.ndim == 2 else _stacked(given)
    return _from_wide(wide) if (wide := wide_of(given)) else None


def is_long(given: Any) -> bool:
    if not hasattr(given, "iloc"):
        return False
    if given.ndim == 1:
        return bool(given.index.nlevels == 2)
    titles = {bare(title) for title in given.columns.tolist() if isinstance(title, str)}
    return "value" in titles and (times_in_columns(given)[0] is not None or bool(titles & set(SITE_HEADINGS)))


def in_usual_calendar(times: Times) -> Times:
    """Observed dates are real ones, even if a model with a calendar of its own made them."""
    if not times.calendar:
        return times
    values, lacking = by_date(times.values, times.calendar, None)
    if lacking.any():
        month = spelt_one(values[lacking.argmax()], "date")[:7]
        raise InputError(
            f"The observations have a day in {month} that only the calendar {times.calendar} has."
        )
    bounds = (
        None
        if times.bounds is None
        else by_date(times.bounds.ravel(), times.calendar, None)[0].reshape(-1, 2)
    )
    return replace(times, values=values, bounds=bounds, calendar=None)


def _is_series(part: Any) -> bool:
    is_pair = isinstance(part, tuple) and len(part) == 2 and np.ndim(part[0]) == 1
    return is_pair or hasattr(part, "iloc") or (hasattr(part, "coords") and bool(part.dims))


def _from_wide(wide: Wide) -> Readings:
    count, width = wide.values.shape
    return Readings(
        Coded(wide.sites, np.tile(np.arange(width), count)),
        wide.times.repeated(width),
        wide.values.ravel(),
        wide.implicit,
        None if wide.is_single else (count, width),
        quantities={site: own for site, own in zip(wide.sites, wide.quantities, strict=True) if own != PLAIN},
    )


def _long(frame: Any) -> Readings | None:
    columns = {bare(str(title)): frame[title] for title in frame.columns}
    times = times_in_columns(frame)[0]
    if (
        times is None
        and getattr(frame.index.dtype, "kind", "") not in "iu"
        and (times := times_of(frame.index))
    ):
        times = headed(times, frame.index.name)
    if times is None:
        return _from_wide(wide) if (wide := wide_of(frame)) else None
    sites = next((columns[title] for title in (*SITE_HEADINGS, "name") if title in columns), None)
    readings = _rows(sites, times, columns["value"], columns)
    return replace(readings, times=with_zones(times, frame, readings.sites.rows().values))


def _rows(labels: Any, times: Times, values: Any, columns: Mapping[str, Any]) -> Readings:
    sites = Coded.same(UNNAMED, len(values))
    if labels is not None:
        codes, distinct = labels.factorize(use_na_sentinel=False)
        sites = Coded([str(label) for label in distinct], codes)
    attrs, title = values.attrs, str(values.name)
    stated = {site: own for site in sites.labels if (own := quantity_of(attrs, site, title)) != PLAIN}
    return Readings(sites, times, numbers(values), columns=columns, quantities=stated)


def _stacked(series: Any) -> Readings | None:
    """A Series indexed by site and time, in either order, if it is clear which is which."""
    levels = [series.index.get_level_values(level) for level in (0, 1)]
    timed = [level for level in levels if times_of(level[:1]) is not None]
    if len(timed) == 2:
        timed = [
            level for level in levels if level.dtype.kind in "mM" or bare(str(level.name)) in ("time", "date")
        ]
    if len(timed) != 1 or (times := times_of(timed[0])) is None:
        return None
    return _rows(levels[timed[0] is levels[0]], headed(times, timed[0].name), series, {})


def _joined(given: Mapping[Any, Any]) -> Readings:
    parts: list[tuple[Times | int, Array]] = []
    quantities = {}
    for site, series in given.items():
        stated = quantity_of({}, str(site))
        if not _is_series(series):
            parts.append((1, numbers(series).reshape(-1)))
        elif isinstance(series, tuple) and (own := times_of(series[0])) and len(series[1]) == own.values.size:
            parts.append((own, numbers(series[1]).ravel()))
        elif getattr(series, "ndim", 0) == 1 and len(series) and (wide := wide_of(series)):
            parts.append((in_usual_calendar(wide.times), wide.values[:, 0]))
            stated = wide.quantities[0].over(stated)
        else:
            raise InputError(f"The observations of {site!r} must be a Series indexed by dates or by numbers.")
        quantities[str(site)] = stated
    axes = [times for times, _ in parts if isinstance(times, Times)]
    if len({times.kind for times in axes}) != 1:
        raise InputError(
            "The sites' times must be all numbers or all dates, and all with a time zone or none."
        )
    first = next((times for times in axes if times.unit), axes[0])
    if len({times.zone for times in axes}) > 1:
        first = replace(first, zone=None, kind="zoned" if any(times.zone for times in axes) else first.kind)
    placed: list[Times | int] = []
    for site, (times, _) in zip(quantities, parts, strict=True):
        if isinstance(times, Times) and (times.unit, times.zone) != (first.unit, first.zone):
            quantities[site] = replace(quantities[site], zone=times.zone)
            try:
                times = converted(times, Clock(), first, Clock())
            except InputError as error:
                raise InputError(
                    f"The observations of {site!r} cannot stand beside the others: {error}"
                ) from None
        placed.append(times)
    codes = np.repeat(np.arange(len(parts)), [values.size for _, values in parts])
    return Readings(
        Coded(list(quantities), codes),
        first.joined(placed),
        np.concatenate([values for _, values in parts]),
        quantities={site: own for site, own in quantities.items() if own != PLAIN},
    )


def spread(what: str, given: Any, readings: Readings) -> Any:
    """A value for each of the readings, from one for each site or from a pandas object with their times."""
    if hasattr(given, "coords") and len(given.dims) in (1, 2) and hasattr(given, "ndim"):
        given = (
            given.transpose("time", ..., missing_dims="ignore").to_pandas() if given.indexes else given.values
        )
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
        times = converted(own.times, Clock(), readings.times, Clock()).values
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
