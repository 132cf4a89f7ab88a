"""Times as numbers, and how the times of one source are put on the axis of another.

A date is held as seconds since 1970: in UTC if it has a time zone, and otherwise as its clock shows it.
"""

import datetime
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError

#: A number has whatever unit the user has in mind. A duration is in seconds. A zoned time is a date in UTC.
Kind = Literal["number", "duration", "date", "zoned"]

#: The seconds in each unit. A year has 365.25 days.
SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "wk": 604800.0, "yr": 31557600.0}
_SPELLINGS = {"millisecond": "ms", "sec": "s", "second": "s", "minute": "min", "hr": "h", "hour": "h"}
_SPELLINGS |= {"day": "d", "week": "wk", "year": "yr"} | {unit: unit for unit in SECONDS}


def unit_named(word: str) -> str | None:
    """The key of `SECONDS` that a word such as "Hours" stands for."""
    word = word.strip().lower()
    return _SPELLINGS.get(word) or _SPELLINGS.get(word.removesuffix("s"))


@dataclass(frozen=True)
class Times:
    values: Array
    kind: Kind = "number"
    #: The unit of plain numbers, where their source states it.
    unit: str | None = None

    @property
    def dated(self) -> bool:
        return self.kind in ("date", "zoned")


def dated(stamps: Any, *, zoned: bool = False) -> Times:
    """NumPy's dates as times."""
    stamps = np.asarray(stamps, dtype="datetime64[us]")
    return Times(
        np.where(np.isnat(stamps), np.nan, stamps.astype(np.int64) / 1e6), "zoned" if zoned else "date"
    )


def as_dates(seconds: Array) -> Any:
    """The inverse of `dated`."""
    return np.rint(seconds * 1e6).astype("datetime64[us]")


def times_of(given: Any) -> Times | None:
    """The times in an array, a list or a pandas index, or None if it holds something else."""
    if hasattr(given, "to_timestamp") and hasattr(given, "freqstr"):  # a period counts as its first moment
        given = given.to_timestamp()
    if getattr(getattr(given, "dtype", None), "tz", None) is not None:
        return dated(getattr(given, "dt", given).tz_convert(None), zoned=True)
    array = np.asarray(given)
    if array.dtype.kind == "M":
        return dated(array)
    if array.dtype.kind == "m":
        return Times(array / np.timedelta64(1, "s"), "duration")
    if array.dtype.kind in "fiu":
        # Single precision holds 0.1 as 0.100000001, which would lie beyond a series that ends at 0.1.
        return Times((array.astype(str) if array.dtype == np.float32 else array).astype(float))
    items = array.ravel().tolist()
    if items and all(isinstance(item, datetime.timedelta) for item in items):
        return Times(np.array([item.total_seconds() for item in items]), "duration")
    if not (items and all(isinstance(item, datetime.date) for item in items)):
        return None
    zoned = [getattr(item, "tzinfo", None) is not None for item in items]
    if all(zoned):
        return Times(np.array([item.timestamp() for item in items]), "zoned")
    return None if any(zoned) else dated(items)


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


def spelt(values: Array, kind: str) -> list[str]:
    """Times as people write them. How one is written does not depend on the others."""
    distinct, places = np.unique(values, return_inverse=True)
    if kind in ("date", "zoned"):
        stamps = np.datetime_as_string(as_dates(distinct)).tolist()
        texts = [stamp.replace("T", " ").rstrip("0").rstrip(".").removesuffix(":00") for stamp in stamps]
        texts = [f"{text}Z" if kind == "zoned" else text.removesuffix(" 00:00") for text in texts]
    else:
        texts = [repr(value).removesuffix(".0") + " s" * (kind == "duration") for value in distinct.tolist()]
    texts = ["" if absent else text for text, absent in zip(texts, np.isnan(distinct).tolist(), strict=True)]
    return [texts[place] for place in places.tolist()]


@dataclass(frozen=True)
class Clock:
    """What the user has said of a source's times: when its numbers start, their unit, and its dates' zone."""

    start: Times | None = None
    unit: str | None = None
    zone: str | None = None

    @classmethod
    def of(
        cls, start_date: Any = None, time_unit: str | None = None, time_zone: str | None = None
    ) -> "Clock":
        start = None if start_date is None else moment("start_date", start_date)
        if start is not None and not start.dated:
            raise InputError(f"start_date must be a date, as 2024-03-01, but is {start_date!r}.")
        unit = None if time_unit is None else unit_named(str(time_unit))
        if time_unit is not None and unit is None:
            raise InputError(f"time_unit must be one of {', '.join(SECONDS)}, but is {time_unit!r:.60}.")
        if time_zone is not None:
            _zone(time_zone)
        return cls(start, unit, time_zone)

    def __str__(self) -> str:
        start = self.start and spelt(self.start.values, self.start.kind)[0]
        return f"{start} {self.unit} {self.zone}"


def converted(times: Times, own: Clock, axis: Times, clock: Clock) -> Array:
    """`times`, which `own` describes, in the terms of `axis`, which `clock` describes.

    What one clock leaves unsaid is taken from the other. What neither says is never guessed.
    """
    if times.dated and axis.dated:
        return _in_zone(times, own.zone, axis.kind, clock.zone)
    own_unit = "s" if times.kind == "duration" else own.unit or times.unit
    axis_unit = "s" if axis.kind == "duration" else clock.unit or axis.unit
    if times.kind == "number":
        own_unit = own_unit or clock.unit or (axis_unit if axis.kind == "number" else None)
    if axis.kind == "number":
        axis_unit = axis_unit or own.unit or (own_unit if times.kind == "number" else None)
    source = Times(np.zeros(1), times.kind) if times.dated else own.start or clock.start
    target = Times(np.zeros(1), axis.kind) if axis.dated else clock.start or own.start
    if not (times.dated or axis.dated) and source is target and own_unit == axis_unit:
        return times.values
    own_unit, axis_unit = "s" if times.dated else own_unit, "s" if axis.dated else axis_unit
    undated = (times.dated or axis.dated) and (source is None or target is None)
    if undated or own_unit is None or axis_unit is None:
        keys = ["start_date = 2024-03-01"] * undated + ['time_unit = "h"'] * (None in (own_unit, axis_unit))
        raise InputError(
            f"its times are {_WORDS[times.kind]}, but the observed ones are {_WORDS[axis.kind]}. Tie them "
            f"together, as with {' and '.join(keys)}."
        )
    seconds = times.values * SECONDS[own_unit]
    if source is not None and target is not None and source is not target:
        # Elapsed time runs on through a change to summer time, so only the start is looked up in the zone.
        absolute = times if times.dated else source
        shifted = _in_zone(absolute, own.zone, target.kind, clock.zone) - target.values
        seconds = np.round(shifted if times.dated else shifted + seconds, 6)
    return seconds / SECONDS[axis_unit]


_WORDS = {"number": "plain numbers", "duration": "durations", "date": "dates", "zoned": "dates"}


def _in_zone(times: Times, own: str | None, kind: Kind, other: str | None) -> Array:
    """Dates in the zone `own` as dates of `kind` in the zone `other`."""
    if times.kind == kind and (kind == "zoned" or own is None or other is None or own == other):
        return times.values
    if own is None and other is None:
        has, lacks = ("its", "the observed") if times.kind == "zoned" else ("the observed", "its")
        raise InputError(
            f"{has} times have a time zone, but {lacks} times have none. Say which zone those are in, as with "
            'time_zone = "UTC", "+01:00" or "Europe/Paris".'
        )
    import pandas as pd

    index = pd.DatetimeIndex(as_dates(times.values))
    zone = "UTC" if times.kind == "zoned" else own or other
    placed = index.tz_localize(_zone(zone), ambiguous="NaT", nonexistent="NaT")
    if (unclear := placed.isna() & ~index.isna()).any():
        raise InputError(
            f"the time {index[unclear][0]} comes twice or never in {zone}, as the clocks change. If the times "
            'ignore summer time, give time_zone as an offset, as "+01:00".'
        )
    return dated(
        placed.tz_convert(_zone("UTC" if kind == "zoned" else other or own)).tz_localize(None)
    ).values


def _zone(name: Any) -> datetime.tzinfo:
    import zoneinfo

    if name in ("UTC", "Z"):
        return datetime.UTC
    try:
        if offset := re.fullmatch(r"(?:UTC)?([+-])(\d\d?)(?::?(\d\d))?", name):
            span = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return datetime.timezone(-span if offset[1] == "-" else span)
        return zoneinfo.ZoneInfo(name)
    except (KeyError, OSError, TypeError, ValueError):
        raise InputError(
            f'time_zone must be as "UTC", "+01:00" or "Europe/Paris", but is {name!r:.60}.'
        ) from None
