"""The series that a Python simulator, or a user's reader, returns."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.errors import InputError, SimulatorError
from deki_dist.headings import TIME_HEADINGS, UNIT, bare
from deki_dist.problem.observations.frames import is_long, readings_of
from deki_dist.problem.observations.quantity import PLAIN
from deki_dist.problem.observations.schedule import UNNAMED, Curve, Schedule
from deki_dist.problem.observations.wide import (
    Wide,
    as_frame,
    headed,
    is_default,
    numbers,
    quantity_of,
    wide_of,
)
from deki_dist.times.axis import Times
from deki_dist.times.objects import times_of


def curves_of(returned: Any, schedule: Schedule | None) -> Any:
    """What a simulator returned, as a `Curve` for each site if it is series, and otherwise as it is."""
    if schedule is None:
        return returned
    try:
        if isinstance(returned, Mapping) and not hasattr(returned, "coords"):
            curves = {str(site): curve_of(part, str(site)) for site, part in returned.items()}
            return curves if has_curves(curves) else _from_columns(returned, schedule)
        if is_pair(returned) and len(schedule.sites.labels) == 1 and np.shape(returned[0]) != (1,):
            return {UNNAMED: curve_of(returned, UNNAMED)}
        if not is_long(returned := as_frame(returned)) and (wide := wide_of(returned)):
            return _from_wide(wide, schedule)
        if hasattr(returned, "to_pandas") and len(getattr(returned, "dims", ())) in (
            1,
            2,
        ):  # xarray with no times
            return curves_of(returned.transpose("time", ..., missing_dims="ignore").to_pandas(), schedule)
        if not hasattr(returned, "iloc"):
            return np.ravel(returned) if getattr(returned, "shape", ()) == schedule.shape else returned
        if (readings := readings_of(returned)) is None:
            return returned
        readings = readings.in_one_unit({}, schedule.missing)
        return {
            site: Curve(
                readings.times.at(rows), readings.values[rows], quantity=readings.quantities.get(site, PLAIN)
            )
            for site, rows in readings.sites.rows().items()
        }
    except InputError as error:
        raise SimulatorError(f"the simulator's series cannot be read\n{error}") from None


def has_curves(given: Any) -> bool:
    return isinstance(given, Mapping) and any(isinstance(part, Curve) for part in given.values())


def is_pair(part: Any) -> bool:
    return isinstance(part, tuple) and len(part) == 2 and np.ndim(part[0]) == 1


def curve_of(part: Any, site: str) -> Any:
    """One site's series as a `Curve`. Anything else stays as it is."""
    if hasattr(part, "attrs") and getattr(part, "ndim", 0) == 1 and (wide := wide_of(part)):
        return Curve(wide.times, wide.values[:, 0], quantity=wide.quantities[0].over(quantity_of({}, site)))
    if hasattr(part, "iloc") and part.ndim == 1 and not is_default(part.index):
        part = (part.index, part)
    if not is_pair(part):
        return part
    if (times := times_of(part[0])) is None or (values := numbers(part[1])).shape != times.values.shape:
        raise InputError("A site's series must have a date or a number as the time of each value.")
    return Curve(times, values, quantity=quantity_of({}, site))


def _from_columns(returned: Mapping[Any, Any], schedule: Schedule) -> Any:
    """A dict of arrays, of which one holds the times, as curves. Any other dict stays as it is."""
    titles = [title for title in returned if bare(str(title)) in (*TIME_HEADINGS, "t")]
    if len(titles) != 1 or np.ndim(given := returned[titles[0]]) != 1 or (times := times_of(given)) is None:
        return returned
    times, found = headed(times, titles[0]), {}
    names = {title: str(title) for title in returned if title != titles[0]}
    stems = Counter(UNIT.sub("", name) for name in names.values())
    for title, name in names.items():
        # As in a table, the heading "Voltage [V]" gives the site Voltage.
        stem = UNIT.sub("", name)
        site = stem if stems[stem] == 1 and not schedule.site_named(name) else name
        part = returned[title]
        is_series = np.shape(part) == times.values.shape and np.asarray(part).dtype.kind in "fiu"
        found[site if is_series else name] = (
            Curve(times, numbers(part), quantity=quantity_of({}, name)) if is_series else part
        )
    return found if has_curves(found) else returned


def _from_wide(wide: Wide, schedule: Schedule) -> Any:
    times, columns, quantities = wide.times, np.ascontiguousarray(wide.values.T), wide.quantities
    if _goes_by_order(times, wide.implicit, columns.size, schedule):
        if wide.is_single:
            return columns[0]
        times = schedule.times.at(slice(None, None, len(columns)))
        quantities = [  # each value then stands for its observation, whatever the period
            replace(asked, unit=own.unit, unit_is_guess=own.unit_is_guess)
            for site, own in zip(wide.sites, quantities, strict=True)
            for asked in [(schedule.quantities or {}).get(schedule.site_named(site) or site, PLAIN)]
        ]
    sites = [UNNAMED] if wide.is_single else wide.sites
    return {
        site: Curve(times, column, quantity=quantity)
        for site, column, quantity in zip(sites, columns, quantities, strict=True)
    }


def _goes_by_order(times: Times, implicit: bool, size: int, schedule: Schedule) -> bool:
    """pandas' default index says nothing of time, unless the other side has the same numbers in another order."""
    if not (implicit or schedule.implicit) or size != len(schedule.sites):
        return False
    if times.values.size != size and schedule.shape != (times.values.size, size // times.values.size):
        return False
    return not np.array_equal(np.unique(times.values), np.unique(schedule.times.values))
