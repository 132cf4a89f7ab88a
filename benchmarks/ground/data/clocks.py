"""Zones and calendars for the oracle, from the standard library alone.

A time is in whole seconds since 1970: in UTC, or for a model with its own calendar, on that model's clock.
"""

import bisect
import functools
from calendar import isleap
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

HOUR, DAY = 3600, 86400
SECONDS = {"s": 1, "min": 60, "h": HOUR, "d": DAY, "wk": 7 * DAY}
FIXED = ("UTC", "UTC", "+01:00", "-05:00", "+10:00", "+05:30", "-03:30", "+05:45")
#: The zones whose abbreviations have one meaning.
ABBREVIATED = ("Europe/Paris", "America/New_York", "America/Denver", "Australia/Sydney", "Pacific/Auckland")
#: Santiago changes its clocks at midnight, and Lord Howe by half an hour.
NAMED = (*ABBREVIATED, "Europe/London", "Australia/Adelaide", "America/Santiago", "Australia/Lord_Howe")
CALENDARS = ("noleap", "360_day", "all_leap", "julian")


@functools.cache
def zone_of(name: str | None) -> tzinfo:
    if name is None or name == "UTC":
        return UTC
    if "/" in name:
        return ZoneInfo(name)
    return timezone(int(name[0] + "1") * timedelta(hours=int(name[1:3]), minutes=int(name[4:])))


def shown(time: int, zone: str | None) -> datetime:
    return datetime.fromtimestamp(time, zone_of(zone))


def ahead(time: int, zone: str | None) -> int:
    return round((shown(time, zone).utcoffset() or timedelta()).total_seconds())


def offset_text(seconds: int) -> str:
    return f"{'-' if seconds < 0 else '+'}{abs(seconds) // HOUR:02}:{abs(seconds) % HOUR // 60:02}"


def instant(day: date, zone: str | None, hour: int = 0) -> int:
    return round(datetime(day.year, day.month, day.day, hour, tzinfo=zone_of(zone)).timestamp())


def comes_twice(time: int, zone: str | None) -> bool:
    clock = shown(time, zone)
    return clock.replace(fold=0).utcoffset() != clock.replace(fold=1).utcoffset()


@functools.cache
def changes(zone: str, year: int) -> list[int]:
    """The noon, in UTC, after each of a year's changes of the clocks."""
    noons = [instant(date(year, 1, 1), None, 12) + DAY * day for day in range(365)]
    return [noon for noon in noons if ahead(noon, zone) != ahead(noon - DAY, zone)]


def days_in(month: int, calendar: str | None) -> int:
    """`month` counts from January 1970. Until 2100, the Julian calendar has the usual leap years."""
    if calendar == "360_day":
        return 30
    is_leap = calendar == "all_leap" or (calendar != "noleap" and isleap(1970 + month // 12))
    return (31, 28 + is_leap, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)[month % 12]


@functools.cache
def month_starts(calendar: str | None) -> list[int]:
    starts = [0]
    for month in range(12 * 100):
        starts.append(starts[-1] + DAY * days_in(month, calendar))
    return starts


def month_at(time: int, calendar: str | None) -> int:
    return bisect.bisect_right(month_starts(calendar), time) - 1


def fields(time: int, calendar: str | None) -> tuple[int, int, int, int, int, int]:
    """The year, month, day, hour, minute and second."""
    month = month_at(time, calendar)
    day, rest = divmod(time - month_starts(calendar)[month], DAY)
    return 1970 + month // 12, month % 12 + 1, day + 1, rest // HOUR, rest % HOUR // 60, rest % 60


def same_date(clock: int, calendar: str | None) -> tuple[int, bool]:
    """A usual date in a model's calendar, and whether the month's last day had to stand in for it."""
    month = month_at(clock, None)
    day, rest = divmod(clock - month_starts(None)[month], DAY)
    last = days_in(month, calendar) - 1
    return month_starts(calendar)[month] + DAY * min(day, last) + rest, day > last


def edges(period: str, first: int, last: int, zone: str | None, calendar: str | None = None) -> list[int]:
    """The starts of the periods between two times. Days and months follow the zone's clock."""
    count, unit = period.split()
    if unit == "month":
        months = month_starts(calendar)[month_at(first, calendar) : month_at(last, calendar) + 2]
        found = [instant(shown(start, None).date(), zone) for start in months]
    elif unit == "d":
        day = shown(first, zone).date()
        found = [instant(day + timedelta(more), zone) for more in range((last - first) // DAY + 3)]
    else:
        step = int(count) * SECONDS[unit]
        found = list(range(first - (first + ahead(first, zone)) % step, last + 1, step))
    return [edge for edge in found if first <= edge <= last]
