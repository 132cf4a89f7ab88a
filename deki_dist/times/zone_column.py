"""Dates beside a column that gives each its zone."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from deki_dist.errors import InputError
from deki_dist.times.axis import Times
from deki_dist.times.zones import ABBREVIATIONS, UNKNOWN_ZONE, Series, instants_of, is_known

_IN_THE_US = {"CST": -6, "AST": -4, "ADT": -3, "HDT": -9, "SST": -11, "GST": 10}


def in_zones(
    times: Times,
    zones: Sequence[str],
    heading: str,
    place: Callable[[int], str],
    series: Series | None = None,
) -> Times:
    """The dates and their bounds as instants. `place` puts a row into words."""
    if times.kind != "date" or times.calendar or not any(zones):
        return times
    clocks = np.column_stack([times.values, *(() if times.bounds is None else times.bounds.T)])
    instants, names = clocks.copy(), np.array(zones)
    for name in dict.fromkeys(zones):
        if not (own := (names == name) & ~np.isnan(times.values)).any():
            continue
        hours = (ABBREVIATIONS | (_IN_THE_US if heading.lower() == "tz_cd" else {})).get(name.upper())
        zone = name if hours is None else f"{hours:+03}:00"
        try:
            if not is_known(zone):
                raise InputError(f"the time zone {name[:40]!r} {UNKNOWN_ZONE}.")
            for column, clock in enumerate(np.where(own, clocks.T, np.nan)):
                instants[own, column] = instants_of(clock, zone, series, bounds=times.bounds is not None)[own]
        except InputError as error:
            raise InputError(f"{place(int(own.argmax()))}: {error}") from None
    return replace(
        times,
        values=instants[:, 0],
        kind="zoned",
        zone=zones[0] if "/" in zones[0] and len(set(zones)) == 1 else None,
        offsets=times.values - instants[:, 0],
        bounds=None if times.bounds is None else instants[:, 1:],
    )
