"""How the times of two sources are put on one axis.

The axis counts seconds since 1970 if either source has dates: in UTC if their zones are known, and otherwise on the
clock that they share. If both only count, it is in the second one's unit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.notes import Notes
from deki_dist.times.axis import DAY, Times, spelt_one
from deki_dist.times.calendars import months_later
from deki_dist.times.counts import elapsed_offsets
from deki_dist.times.objects import moment
from deki_dist.times.stated import rounding_of, unpacked
from deki_dist.times.units import SECONDS, unit_named
from deki_dist.times.zones import (
    Series,
    first_instants,
    instants_of,
    is_known,
    is_zone_of,
    offsets_at,
    zone_named,
)

_WORDS = {"number": "plain numbers", "duration": "durations", "date": "dates", "zoned": "dates"}
#: A spreadsheet's serial dates count from 1899-12-30 or from 1904-01-01. They follow the clock, as dates do.
_SERIAL_STARTS = (-25569 * DAY, -24107 * DAY)
_PACKED = "packed dates"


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
            zone_named(time_zone)
        return cls(start, unit, time_zone)

    def __str__(self) -> str:
        return f"{self.start and spelt_one(self.start.values[0], self.start.kind)} {self.unit} {self.zone}"


@dataclass(frozen=True)
class Placing:
    """The way from one source's times to the common axis."""

    #: That of the source's numbers, and that of an axis which is not in dates.
    unit: str | None = None
    target: str | None = None
    #: When the numbers start, and that start's offset if it came with one.
    start: float | None = None
    offset: float | None = None
    #: The zone of the dates, or of the start.
    zone: str | None = None
    #: A zone that the user has named, which may be that of dates with offsets.
    region: str | None = None

    def __call__(self, times: Times, series: Series | None = None) -> Times:
        if self.unit == _PACKED:
            if (dates := times if times.dated else unpacked(times)) is None:
                raise InputError("some of its times are dates such as 20240301, but not all.")
            times = dates
        if times.dated:
            return self._in_zone(times, series)
        if self.start is None:
            if self.unit == self.target:
                return times if times.unit == self.unit else replace(times, unit=self.unit)
            scale = SECONDS[self.unit or ""] / SECONDS[self.target or ""]
            return _mapped(times, lambda values: values * scale, scale, unit=self.target)
        return self._from_start(times, np.array([self.start]), series)

    def _from_start(self, times: Times, start: Array, series: Series | None) -> Times:
        scale = SECONDS[self.unit or ""]
        if self.unit == "month":
            clock = start + (self.offset or 0)
            dates = _mapped(times, lambda counts: months_later(clock, counts), scale, kind="date")
            zone = self.zone if self.offset is None else "UTC"
            placed = replace(self, zone=zone)._in_zone(dates, series)
            return _shifted(placed, self.offset) if self.offset else placed
        dates = _mapped(times, lambda counts: np.round(start + counts * scale, 6), scale, kind="date")
        if self.offset is not None:
            return replace(dates, kind="zoned", offsets=np.full(times.values.size, self.offset))
        if self.zone is None or (self.start in _SERIAL_STARTS and self.unit == "d"):
            return self._in_zone(dates, series)
        # Elapsed time runs on through a change of the clocks, so only the start is looked up in the zone.
        return _shifted(dates, float(start[0] - instants_of(start, self.zone)[0]))

    def _in_zone(self, times: Times, series: Series | None) -> Times:
        if times.kind == "zoned":
            return (
                replace(times, zone=self.region)
                if not times.zone and is_zone_of(times, self.region)
                else times
            )
        if times.calendar or (zone := self.zone) is None:
            return times
        ahead = elapsed_offsets(times, zone, series)
        is_read, has_bounds = np.isnan(ahead), times.bounds is not None

        def instants(clock: Array) -> Array:
            read = instants_of(np.where(is_read, clock, np.nan), zone, series, bounds=has_bounds)
            return np.where(is_read, read, clock - ahead)

        values = instants(times.values)
        offsets = times.values - values
        offsets[~is_read] = offsets_at(values[~is_read], zone)
        bounds = (
            None if times.bounds is None else np.column_stack([instants(side) for side in times.bounds.T])
        )
        return replace(times, values=values, kind="zoned", zone=zone, offsets=offsets, bounds=bounds)


def _mapped(times: Times, function: Callable[[Array], Array], scale: float, **changes: Any) -> Times:
    bounds = None if times.bounds is None else np.column_stack([function(side) for side in times.bounds.T])
    return Times(function(times.values), bounds=bounds, rounding=rounding_of(times) * scale, **changes)


def _shifted(dates: Times, offset: float) -> Times:
    return _mapped(
        dates, lambda clock: clock - offset, 1, kind="zoned", offsets=np.full(dates.values.size, offset)
    )


def tie(
    times: Times, own: Clock, axis: Times, clock: Clock, notes: Notes, *, by_months: bool = False
) -> tuple[Placing, Placing]:
    """The placings of a model's `times`, which `own` describes, and of the observed `axis`, which `clock` describes.

    What one clock leaves unsaid is taken from the other. What neither says is never guessed. `by_months` asks for
    dates if they can be had.
    """
    own_unit, axis_unit = _units(times, own, axis, clock, notes)
    source, target = own.start or clock.start, clock.start or own.start
    by_months |= own_unit != axis_unit and "month" in (own_unit, axis_unit)
    on_dates = (
        times.dated
        or axis.dated
        or source is not target
        or bool(by_months and source and axis_unit in SECONDS)
    )
    numbers = [side for side in (times, axis) if not side.dated]
    may_be_packed = numbers and source is None and (on_dates or own_unit is None)
    if may_be_packed and all(side.kind == "number" and not side.unit and unpacked(side) for side in numbers):
        own_unit, axis_unit, on_dates = _PACKED, _PACKED, True
        notes.tell("Numbers such as 20240301 were read as dates.")
    if not on_dates and own_unit == axis_unit:
        return (Placing(own_unit, axis_unit),) * 2
    counting = [
        unit for side, unit in ((times, own_unit), (axis, axis_unit)) if not side.dated and unit != _PACKED
    ]
    if unknown := [unit for unit in counting if unit is not None and unit not in SECONDS]:
        raise InputError(
            f"the unit of time {unknown[0]!r:.40} is not known. Give time_unit beside the file that states it, "
            f"as one of {', '.join(SECONDS)}."
        )
    undated = on_dates and bool(counting) and source is None
    if undated or None in counting:
        keys = ["start_date = 2024-03-01"] * undated + ['time_unit = "h"'] * (None in counting)
        raise InputError(
            f"its times are {_WORDS[times.kind]}, but the observed ones are {_WORDS[axis.kind]}. Tie them "
            f"together, as with {' and '.join(keys)}."
        )
    if not on_dates:
        notes.tell(f"The model's times were converted from {own_unit} to {axis_unit}.")
        return Placing(own_unit, axis_unit), Placing(axis_unit, axis_unit)
    sides = [(times, own_unit, source), (axis, axis_unit, target)]
    anchors = [side if side.dated or start is None else start for side, _, start in sides]
    zones = _zones(anchors, own, clock, notes)
    model, observed = (
        Placing(unit, zone=zone, region=key if side.kind == "zoned" else None)
        if anchor is side
        else Placing(unit, None, float(anchor.values[0]), _offset_of(anchor), zone)
        for (side, unit, _), anchor, zone, key in zip(sides, anchors, zones, _keys(own, clock), strict=True)
    )
    for whose, placing, anchor in zip(("model's", "observed"), (model, observed), anchors, strict=True):
        where = f" in {placing.zone}" if placing.zone else ""
        if placing.start is not None:
            start = spelt_one(placing.start, anchor.kind)
            notes.tell(f"The {whose} times were counted in {placing.unit} from {start}{where}.")
        elif placing.zone and (model.zone != observed.zone or model.start != observed.start):
            notes.tell(f"The {whose} dates were read{where}.")
    return model, observed


def _offset_of(start: Times) -> float | None:
    return None if start.kind == "date" else float((start.on_the_clock - start.values)[0])


def _units(
    times: Times, own: Clock, axis: Times, clock: Clock, notes: Notes
) -> tuple[str | None, str | None]:
    for whose, side, said in (("model's", times, own), ("observed", axis, clock)):
        if side.unit in SECONDS and said.unit not in (None, side.unit):
            notes.doubt(
                f"The {whose} times state the unit {side.unit}, but were read in the time_unit {said.unit}. If that "
                "is meant for the other side, give it there."
            )
    own_unit = "s" if times.kind == "duration" else own.unit or times.unit
    axis_unit = "s" if axis.kind == "duration" else clock.unit or axis.unit
    if times.kind == "number":
        own_unit = own_unit or clock.unit or (axis_unit if axis.kind == "number" else None)
    if axis.kind == "number":
        axis_unit = axis_unit or own.unit or (own_unit if times.kind == "number" else None)
    return own_unit, own_unit if str(own_unit).casefold() == str(axis_unit).casefold() else axis_unit


def _keys(own: Clock, clock: Clock) -> tuple[str | None, str | None]:
    return own.zone or clock.zone, clock.zone or own.zone


def _zones(anchors: list[Times], own: Clock, clock: Clock, notes: Notes) -> list[str | None]:
    """The zone in which each side's dates or start are read. Those that came with offsets need none."""
    keys = _keys(own, clock)
    stated = [side.zone if side.kind == "date" and is_known(side.zone) else None for side in anchors]
    zones = [
        None if side.kind == "zoned" else a or b for side, a, b in zip(anchors, stated, keys, strict=True)
    ]
    if stated[0] and own.zone and clock.zone and zone_named(own.zone) != zone_named(stated[0]):
        notes.doubt(
            f"The model's times state the zone {stated[0]}, so its time_zone {own.zone} was not used."
        )
    placed = [zone is not None or side.kind == "zoned" for side, zone in zip(anchors, zones, strict=True)]
    if placed[0] == placed[1]:
        if not placed[0] and len({str(side.zone).casefold() for side in anchors if side.zone}) > 1:
            raise InputError(
                f"its times are in {anchors[0].zone!r} and the observed ones in {anchors[1].zone!r}, which are "
                'not known. Give each its time_zone, as "+01:00" or "Europe/Paris".'
            )
        return zones
    has, lacks = (0, 1) if placed[0] else (1, 0)
    remedy = 'Say which zone those are in, as with time_zone = "UTC", "+01:00" or "Europe/Paris".'
    if stated[has] is None or anchors[lacks].zone:
        first, second = ("its", "the observed")[:: 1 if placed[0] else -1]
        what = f"are in {anchors[lacks].zone!r}, which is not known" if anchors[lacks].zone else "have none"
        raise InputError(f"{first} times have a time zone, but {second} times {what}. {remedy}")
    if anchors[lacks] is not (own, clock)[has].start:  # a start beside the dates is in their zone
        first, second = ("model's", "observed")[:: 1 if placed[0] else -1]
        notes.doubt(
            f"The {first} times are in {stated[has]}. The {second} times state no zone, and were taken to be in "
            f"the same. {remedy}"
        )
    return [stated[has]] * 2


def converted(times: Times, own: Clock, axis: Times, clock: Clock, series: Series | None = None) -> Times:
    """`times` in the terms of `axis`, to be set beside them. The arguments are those of `tie`."""
    source, target = tie(times, own, axis, clock, notes := Notes())
    notes.log()
    if times.kind == axis.kind and source == target:
        return times
    placed = source(times, series)
    if placed.kind == "zoned" and axis.kind == "date":
        zone = target.zone or "UTC"
        return _mapped(placed, lambda values: values + offsets_at(values, zone), 1, kind="date")
    if axis.dated or target.start is None:
        return placed
    start, scale = np.array([target.start]), SECONDS[target.unit or ""]
    start = first_instants(start, target.zone) if target.zone else start
    return _mapped(placed, lambda values: np.round(values - start, 6) / scale, 1 / scale, kind=axis.kind)
