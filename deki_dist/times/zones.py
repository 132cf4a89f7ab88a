"""Time zones: their names, and the way between a zone's clock and UTC through both of its changes."""

import datetime
import functools
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.errors import InputError
from deki_dist.times.axis import DAY, Times, spelt_one

#: Gives the rows of each series among some times.
Series = Callable[[], Iterable[Indices]]

#: Abbreviations with one usual meaning, in hours ahead of UTC. CST, IST and BST each have several.
ABBREVIATIONS = {"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9}
ABBREVIATIONS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10}
ABBREVIATIONS |= {"AKST": -9, "AKDT": -8, "AWST": 8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
UNKNOWN_ZONE = "is not known, or has several meanings. Write it as an offset, as -06:00"
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-]) ?(\d\d?)(?::?(\d\d))?", re.I)
_MENTION = re.compile(
    r"(?<![A-Za-z])(?:(?i:UTC|GMT)(?: ?[+-] ?\d\d?(?::?\d\d)?)?|(?<=[(\[])(?:Z|[+-]\d\d?:?\d\d)(?=[)\]])"
    r"|(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"
    r"|MES?Z|[A-Z]{1,3}[SDE]T|(?i:local|solar))(?![A-Za-z])"
)
_EPOCH = datetime.datetime(1970, 1, 1)
#: Python's dates end here, and the zones' rules do not change beyond.
_FIRST, _LAST = -6e10, 2.5e11


def zone_named(name: Any) -> datetime.tzinfo:
    if (zone := _zone(name) if isinstance(name, str) else None) is None:
        raise InputError(f'time_zone must be as "UTC", "+01:00" or "Europe/Paris", but is {name!r:.60}.')
    return zone


def is_known(name: str | None) -> bool:
    return name is not None and _zone(name) is not None


@functools.cache
def _zone(name: str) -> datetime.tzinfo | None:
    import zoneinfo

    if name.upper() in ("UTC", "GMT", "Z"):
        return datetime.UTC
    try:
        if offset := _OFFSET.fullmatch(name):
            span = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return datetime.timezone(-span if offset[1] == "-" else span)
        return zoneinfo.ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        return _zone(f"{ABBREVIATIONS[name]:+03}:00") if name in ABBREVIATIONS else None


def zone_in(heading: str) -> str | None:
    """The zone that a heading such as "time (UTC-5)" mentions. It may be one that is not known, as "local"."""
    found = _MENTION.findall(heading[:200].replace("−", "-"))
    name = next(filter(is_known, found), next(iter(found), None))
    return f"{ABBREVIATIONS[name]:+03}:00" if name in ABBREVIATIONS else name


def offsets_at(instants: Array, name: str) -> Array:
    """The seconds by which a zone's clock is ahead of UTC."""
    zone = zone_named(name)
    return _tabled(instants, zone, lambda moment: moment.replace(tzinfo=datetime.UTC).astimezone(zone))


def is_zone_of(times: Times, name: str | None) -> bool:
    """Whether dates that came with offsets have those of this zone."""
    if name is None or times.offsets is None:
        return False
    return bool((np.abs(offsets_at(times.values, name) - times.offsets) <= 1)[~np.isnan(times.values)].all())


def instants_of(clock: Array, name: str, series: Series | None = None, *, bounds: bool = False) -> Array:
    """The instants at which a zone's clock showed these times.

    A time that comes twice is settled by the order of the rows in its series, or else refused, and so is one that
    never comes. Whole days are neither, and nor are the `bounds` of periods that fall into the skipped hour.
    """
    zone, early = zone_named(name), first_instants(clock, name)
    if isinstance(zone, datetime.timezone) or not (clock % DAY > 0).any():
        return early
    late = clock - _tabled(clock, zone, lambda moment: moment.replace(tzinfo=zone, fold=1))
    if not bounds and (never := late < early).any():
        raise _unclear(clock[never][0], f"never comes in {name}, as the clocks go forward.")
    if (twice := late > early).any():
        for rows in series() if series else [np.arange(clock.size)]:
            rows = rows[~np.isnan(clock[rows])]
            rows = rows[::-1] if (np.diff(clock[rows[~twice[rows]]][:2]) < 0).any() else rows
            for night in _nights(clock, rows, twice):
                if (split := _split(rows, night, early, late)) is None:
                    raise _unclear(
                        clock[rows[night[0]]],
                        f"comes twice in {name}, as the clocks go back, and the order of the rows does not tell "
                        "which is meant. Write the times with their offsets.",
                    )
                early[rows[night[split:]]] = late[rows[night[split:]]]
    return early


def first_instants(clock: Array, name: str) -> Array:
    """The first instants at which a zone's clock showed these times, or later ones."""
    zone = zone_named(name)
    return clock - _tabled(clock, zone, lambda moment: moment.replace(tzinfo=zone))


def _nights(clock: Array, rows: Indices, twice: Mask) -> list[Indices]:
    """The places in a series of the times that come twice, for each change of the clocks."""
    places = np.flatnonzero(twice[rows])
    breaks = np.flatnonzero(np.abs(np.diff(clock[rows[places]])) > DAY) + 1
    return np.split(places, breaks) if places.size else []


def _split(rows: Indices, night: Indices, early: Array, late: Array) -> int | None:
    """How many of a night's rows precede the change: the one count that puts them in order, or spaces them evenly."""
    first = max(night[0] - 2, 0)
    near, once = rows[first : night[-1] + 3], rows[late[rows] <= early[rows]]
    if night[-1] - night[0] >= night.size or (np.diff(early[once]) < 0).any():
        return None
    back = np.flatnonzero(np.diff(late[rows[night]]) <= 0) + 1
    fitting = []
    for split in back[:2].tolist() or (0, night.size):
        after = (np.arange(near.size) >= night[0] - first + split) & (late[near] > early[near])
        gaps = np.diff(np.where(after, late[near], early[near]))
        if (gaps > 0).all() and (back.size or (gaps.size > 1 and np.ptp(gaps) < 1)):
            fitting.append(split)
    return fitting[0] if len(fitting) == 1 else None


def _unclear(time: float, cause: str) -> InputError:
    return InputError(
        f"the time {spelt_one(time, 'date')} {cause} If the times ignore summer time, give their time_zone as an "
        'offset, as "+01:00".'
    )


def _tabled(
    seconds: Array, zone: datetime.tzinfo, placed: Callable[[datetime.datetime], datetime.datetime]
) -> Array:
    """The offsets that `placed` gives. They are looked up day by day, and singly only on the days of a change."""

    def offset(time: float) -> float:
        ahead = placed(_EPOCH + datetime.timedelta(seconds=time)).utcoffset()
        return ahead.total_seconds() if ahead else 0.0

    if isinstance(zone, datetime.timezone):
        return np.full(seconds.shape, offset(0))
    seconds = np.clip(np.nan_to_num(seconds), _FIRST, _LAST)
    days, places = np.unique(seconds // DAY * DAY, return_inverse=True)
    first, last = (np.array([offset(day + time) for day in days.tolist()]) for time in (0, DAY - 1))
    offsets, changing = first[places], (first != last)[places]
    distinct, again = np.unique(seconds[changing], return_inverse=True)
    offsets[changing] = np.array([offset(time) for time in distinct.tolist()])[again]
    return offsets
