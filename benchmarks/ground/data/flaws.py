"""The ways to make a mix ambiguous. The product must then refuse it or warn, and name the cause."""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks.ground.data import clocks
from benchmarks.ground.data.mixes import COUNTED, ORDERED, Mix, Side


class Flaw(NamedTuple):
    """`add` puts the flaw on one side of a mix, and tells whether it fits there. `cause` matches a fit message."""

    add: Callable[[Mix, Side, Side], bool]
    cause: str


def _day_or_month(mix: Mix, side: Side, other: Side) -> bool:
    side.withheld = ("day_first",)
    days = [clocks.shown(time, None).day for time in (mix.first, mix.last)]
    is_short = mix.last - mix.first < 3 * clocks.DAY and not side.follows_the_clock
    return side.times in ORDERED and is_short and 3 <= days[0] < days[1] <= 10


def _one_zone(mix: Mix, side: Side, other: Side) -> bool:
    side.zone_in = None
    is_stated = other.zone_in not in (None, "key") and not other.follows_the_clock
    return is_stated and side.zone != other.zone and side.format != "rdb" and side.times not in COUNTED


def _unclear_zone(mix: Mix, side: Side, other: Side) -> bool:
    fits = side.zone_in in ("heading", "column", "abbreviations") and other.zone_in != "key"
    side.zone, side.misstated = "+05:30", {"zone": "IST"}
    return fits and not other.follows_the_clock


def _no_start(mix: Mix, side: Side, other: Side) -> bool:
    side.withheld = ("start_date",)
    return side.times in ("elapsed", "duration") and other.times not in COUNTED


def _no_time_unit(mix: Mix, side: Side, other: Side) -> bool:
    side.time_unit_in = None
    return side.times == "elapsed" and other.times not in COUNTED


def _repeated_hour(mix: Mix, side: Side, other: Side) -> bool:
    side.order = "shuffled"
    hours = range(mix.first + 6 * clocks.HOUR, mix.last - 6 * clocks.HOUR, 900)
    fits = (
        side.names_its_zone and side.period == "15 min" and side.format in ("csv", "xlsx", "pandas", "dict")
    )
    return fits and side.period_in != "bounds" and any(clocks.comes_twice(time, side.zone) for time in hours)


def _unknown_unit(mix: Mix, side: Side, other: Side) -> bool:
    side.misstated = {"unit": "blips/s"}
    return side.unit_in not in (None, "format") and other.unit_in is not None


def _other_measure(mix: Mix, side: Side, other: Side) -> bool:
    side.misstated = {"unit": "kW"}
    return side.unit_in not in (None, "format") and other.unit_in is not None


def _no_stamp(mix: Mix, side: Side, other: Side) -> bool:
    side.withheld = ("stamp",)
    return side.period_in == "spacing" and side.period != "own" and not side.follows_the_clock


def _no_period(mix: Mix, side: Side, other: Side) -> bool:
    side.withheld = ("stamp",)
    return side.period == "own" and side.period_in == "spacing"


def _no_aggregate(mix: Mix, side: Side, other: Side) -> bool:
    side.withheld = ("aggregate", "period", "stamp")
    return side is mix.observed and side.period_in == "key" and side.aggregate == other.aggregate == "mean"


def _early_end(mix: Mix, side: Side, other: Side) -> bool:
    mix.after_end = mix.observed.gaps = None
    return mix.ends_early


def _unsaid_code(mix: Mix, side: Side, other: Side) -> bool:
    side.withheld, other.gaps = ("missing",), None
    return side.gaps == -9999 and side.format not in ("netcdf", "rdb") and not mix.ends_early


FLAWS = {
    "day or month first": Flaw(_day_or_month, "day_first"),
    "a zone on one side": Flaw(_one_zone, "time_zone"),
    "a zone with several meanings": Flaw(_unclear_zone, "zone.*(IST|several meanings)|IST.*(zone|not known)"),
    "no start": Flaw(_no_start, "start_date"),
    "no unit of time": Flaw(_no_time_unit, "time_unit"),
    "a repeated hour out of order": Flaw(_repeated_hour, "comes twice"),
    "an unknown unit": Flaw(_unknown_unit, "blips"),
    "a unit of something else": Flaw(_other_measure, "'kW'"),
    "neither period nor stamp": Flaw(_no_stamp, "stamp"),
    "uneven means with no period": Flaw(_no_period, "period is not known"),
    "means that do not say so": Flaw(_no_aggregate, "aggregate"),
    "an early end": Flaw(_early_end, "after_end"),
    "a no-data code that is not declared": Flaw(_unsaid_code, "-9999.*missing"),
}
