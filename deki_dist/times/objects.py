"""The times in Python's, NumPy's, pandas' and cftime's objects, which are known without importing the last two."""

import datetime
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from deki_dist.errors import InputError
from deki_dist.times.axis import DAY, Times, dated
from deki_dist.times.calendars import calendar_named, start_of
from deki_dist.times.zones import is_known


def times_of(given: Any) -> Times | None:
    """The times in an array, a list or a pandas index, or None if it holds something else."""
    own = getattr(given, "array", given) if hasattr(given, "to_numpy") else given
    if hasattr(own, "to_timestamp") and hasattr(own, "freqstr"):
        return between(dated(own.to_timestamp()), dated((own + 1).to_timestamp()))
    if hasattr(own, "left") and hasattr(own, "closed"):
        starts, ends = times_of(own.left), times_of(own.right)
        return starts and ends and between(starts, ends)
    if (zone := getattr(getattr(own, "dtype", None), "tz", None)) is not None:
        times = dated(own.tz_convert(None), zoned=True)
        return replace(times, zone=_name_of(zone), offsets=dated(own.tz_localize(None)).values - times.values)
    array = np.asarray(given)
    if array.dtype.kind == "M":
        return dated(array)
    if array.dtype.kind == "m":
        return Times(array / np.timedelta64(1, "s"), "duration")
    if array.dtype.kind == "f" and array.dtype.itemsize == 4 and array.size:
        # Single precision holds 0.1 as 0.100000001.
        return Times(array.astype(str).astype(float), rounding=float(np.spacing(np.abs(array).max())))
    if array.dtype.kind in "fiu":
        return Times(array.astype(float))
    return _from_items(items) if (items := array.ravel().tolist()) else None


def between(starts: Times, ends: Times) -> Times:
    """Intervals, which are stamped at their starts."""
    return replace(starts, bounds=np.column_stack([starts.values, ends.values]))


def _from_items(items: list[Any]) -> Times | None:
    if all(isinstance(item, datetime.timedelta) for item in items):
        return Times(np.array([item.total_seconds() for item in items]), "duration")
    if all(hasattr(item, "calendar") for item in items):
        calendar = calendar_named(items[0].calendar)
        first = start_of(np.array([12 * (item.year - 1970) + item.month - 1 for item in items]), calendar)
        parts = [(d.day - 1, d.hour, d.minute, d.second, d.microsecond) for d in items]
        return Times(first + np.array(parts) @ (DAY, 3600, 60, 1, 1e-6), "date", calendar=calendar)
    if not all(isinstance(item, datetime.date) for item in items):
        return None
    zones = [getattr(item, "tzinfo", None) for item in items]
    if None not in zones:
        return Times(
            np.array([item.timestamp() for item in items]),
            "zoned",
            zone=_name_of(zones[0]) if zones.count(zones[0]) == len(zones) else None,
            offsets=np.array([item.utcoffset().total_seconds() for item in items]),
        )
    return dated(items) if zones.count(None) == len(zones) else None


def _name_of(zone: Any) -> str | None:
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", "")
    name = str(name).rpartition("zoneinfo/")[2]  # dateutil knows a zone by its file
    return name if name and name != "UTC" and is_known(name) else None


def moment(what: str, given: Any) -> Times:
    """One time that the user gave as a number, a date or a date's text."""
    if isinstance(given, str):
        try:
            given = datetime.datetime.fromisoformat(given)
        except ValueError:
            raise InputError(
                f"{what} must be a date, as 2024-03-01 06:00:00, but is {given!r:.60}."
            ) from None
    times = (
        times_of([given])
        if isinstance(given, Real | datetime.date | datetime.timedelta | np.generic)
        else None
    )
    if times is None or not np.isfinite(times.values).all():
        raise InputError(f"{what} must be a date or a number, but is {given!r:.60}.")
    return times
