"""What a mix is made of, and how one is drawn. Each side states its zone, unit and period in a way of its own."""

from dataclasses import dataclass, field, replace
from datetime import date
from random import Random

from benchmarks.ground.data import clocks
from benchmarks.ground.data.clocks import DAY, HOUR
from benchmarks.ground.data.units import MEASURES, USGS

_FORMATS = {"csv": 8, "netcdf": 3, "pandas": 4, "xarray": 2, "structured": 1, "dict": 1}
_ONLY_OBSERVED = {"xlsx": 2, "rdb": 2, "toa5": 2}
FILES = ("csv", "netcdf", *_ONLY_OBSERVED)
_TABLES = ("csv", "xlsx", "netcdf")
#: The ways to write a date with the day or the month first.
ORDERED = ("day/month", "month/day", "day.month")
#: The ways to count from a start.
COUNTED = ("elapsed", "since", "duration")
_TIMES = {
    "csv": ("iso", "iso", "isoT", *ORDERED, "words", "packed", "split", "elapsed", *COUNTED),
    "xlsx": ("objects", "objects", "iso", "elapsed", "duration"),
    "rdb": ("iso",),
    "toa5": ("iso",),
    "netcdf": ("since",),
    "pandas": ("objects", "objects", "objects", "elapsed", "duration"),
    "xarray": ("objects", "since"),
    "structured": ("objects", "elapsed"),
    "dict": ("objects", "elapsed"),
}
_UNIT_IN = dict.fromkeys(("csv", "xlsx"), ("heading", "heading", "row", "column", "key"))
_UNIT_IN |= dict.fromkeys(("netcdf", "xarray"), ("attrs", "attrs", "key"))
_UNIT_IN |= dict.fromkeys(("structured", "dict"), ("heading", "key"))
_UNIT_IN |= {"pandas": ("attrs", "heading", "column", "key"), "rdb": ("format",), "toa5": ("format",)}
#: For each length of record: its seconds, the model's steps, and the observations' periods.
_SCALES = {
    "hours": (40 * HOUR, ("5 min", "10 min", "15 min"), ("15 min", "1 h", "1 h", "own")),
    "days": (8 * DAY, ("30 min", "1 h", "1 h", "3 h"), ("1 d", "1 d", "1 d", "6 h", "own")),
    "months": (150 * DAY, ("12 h", "1 d", "1 d"), ("1 month", "1 month", "1 month", "own")),
}


@dataclass(kw_only=True)
class Side:
    """The observations or the model's output. A field that ends in `_in` says where a thing is stated, if at all."""

    format: str
    layout: str
    separator: str
    times: str
    #: For times that count from a start.
    time_unit: str
    time_unit_in: str | None
    start_in: str | None = "key"
    zone: str | None = None
    zone_in: str | None = None
    calendar: str | None = None
    aggregate: str = "instant"
    #: For instants, their step, or "own" if they are uneven.
    period: str = "own"
    stamp: str = "start"
    period_in: str | None = None
    units: list[str] = field(default_factory=list)
    unit_in: str | None = None
    #: A unit that every third row is in, if a column gives each row its own.
    other_unit: str | None = None
    order: str = "forward"
    #: What stands for no data: "empty", "absent" for no row, or a code.
    gaps: str | int | None = None
    #: What is written in the place of the true zone or unit.
    misstated: dict[str, str] = field(default_factory=dict)
    #: The keys that are needed, but left out.
    withheld: tuple[str, ...] = ()

    @property
    def follows_the_clock(self) -> bool:
        return self.period in ("1 d", "1 month")

    @property
    def counts_dates(self) -> bool:
        """Whether its counts are whole days on the zone's clock, as xarray writes a daily series."""
        is_local = self.zone in clocks.NAMED and self.zone_in == "key"
        return self.times == "since" and is_local and self.follows_the_clock

    @property
    def names_its_zone(self) -> bool:
        """Whether its times are those of a clock that changes, with no offsets."""
        by_name = self.zone_in in ("key", "heading", "column")
        return by_name and self.zone in clocks.NAMED and self.times not in COUNTED


@dataclass(kw_only=True)
class Mix:
    observed: Side
    model: Side
    measure: str
    sites: list[str]
    #: The observations lie between these times.
    first: int
    last: int
    interpolation: str
    ends_early: bool
    after_end: str | float | None
    #: What makes the mix ambiguous, if anything does.
    flaw: str | None
    #: If each site has a file of its own, those of all but the first.
    other_files: list[Side]

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.observed, self.model


def drawn(random: Random, flaw: str | None) -> Mix:
    length, steps, periods = _SCALES[random.choice(list(_SCALES))]
    observed, model = _side(random, _FORMATS | _ONLY_OBSERVED), _side(random, _FORMATS)
    measure = random.choice(list(USGS) if observed.format == "rdb" else ["flow", "rain", *MEASURES])
    totals = ["total"] * bool(MEASURES[measure].amounts)
    observed.aggregate = random.choice(["instant", "mean", *totals])
    observed.period = random.choice(periods)
    if observed.format == "rdb":
        observed.aggregate = "mean" if observed.period == "1 d" else "instant"
    if observed.format == "toa5" and observed.period in ("own", "1 month"):
        observed.aggregate = "instant"
    model.aggregate = random.choice(["instant"] * 3 + ["mean"] + (totals and [*totals, "cumulative"]))
    if observed.aggregate == "instant" and model.aggregate in ("total", "cumulative"):
        model.aggregate = "instant"
    model.period = random.choice([*steps, *["own"] * (model.aggregate == "instant")])
    if model.aggregate in ("mean", "total") and observed.follows_the_clock and random.random() < 0.3:
        model.period = observed.period
    if model.format in ("netcdf", "xarray") and random.random() < 0.45:
        model.calendar = random.choice(clocks.CALENDARS)
    _period(random, observed)
    _period(random, model)
    _zones(random, observed, model)
    count = random.choice([1, 2, 3])
    for side in (observed, model):
        _units(random, side, measure, count, by_site=side is observed)
    _leave_unsaid(random, observed, model)
    observed.gaps = random.choice([None, None, "empty", "absent", -9999])
    model.gaps = random.choice([None, None, None, "empty", -9999])
    if observed.format in ("csv", "xlsx", "pandas", "dict"):
        observed.order = random.choice(["forward"] * 4 + ["backward", "shuffled"])
    model.order = "backward" if random.random() < 0.05 else "forward"
    middle = _middle(random, observed, model) + random.randrange(-length // 8, length // 8)
    ends_early = random.random() < 0.1 and not model.calendar
    after_end = random.choice(["hold", 0.0 if observed.aggregate == "total" else 1.5]) if ends_early else None
    names = ["01234500", "01234600", "09380000"] if observed.format == "rdb" else ["weir", "outlet", "B7"]
    is_split = observed.format in _TABLES and observed.start_in and not flaw and random.random() < 0.4
    is_split = is_split and not (observed.follows_the_clock and observed.times in COUNTED)
    return Mix(
        observed=observed,
        model=model,
        measure=measure,
        sites=names[:count],
        first=middle - length // 2,
        last=middle + length // 2,
        interpolation="step" if model.aggregate == "instant" and random.random() < 0.15 else "linear",
        ends_early=ends_early,
        after_end=after_end,
        flaw=flaw,
        other_files=[_other_file(random, observed) for _ in range(count - 1) if is_split],
    )


def _side(random: Random, formats: dict[str, int]) -> Side:
    own = random.choices(list(formats), list(formats.values()))[0]
    layout = {"rdb": "long", "toa5": "wide", "dict": "wide"}.get(own) or random.choice(["long", "wide"])
    return Side(
        format=own,
        layout=layout,
        separator=random.choice(",,;\t"),
        times=random.choice(_TIMES[own]),
        time_unit=random.choice(["s", "min", "h", "h", "d", "d"]),
        time_unit_in="key" if own == "dict" else random.choice(["key", "heading"]),
    )


def _other_file(random: Random, first: Side) -> Side:
    """Another site's file, with the same rows in a format, a zone and a way of writing times of its own."""
    while True:
        own = _side(random, {name: (_FORMATS | _ONLY_OBSERVED)[name] for name in _TABLES})
        lacks_bounds = own.times == "split" and first.period_in == "bounds"
        if not (lacks_bounds or (own.times in COUNTED and first.follows_the_clock)):
            break
    keys = ("format", "layout", "separator", "times", "time_unit", "time_unit_in")
    side = replace(first, **{key: getattr(own, key) for key in keys}, other_unit=None)
    side.unit_in = first.unit_in and random.choice([way for way in _UNIT_IN[own.format] if way != "column"])
    if first.zone:
        side.zone = first.zone if first.follows_the_clock else random.choice(clocks.FIXED + clocks.NAMED)
        side.zone_in = random.choice(_ways_to_state_a_zone(side))
    return side


def _zones(random: Random, observed: Side, model: Side) -> None:
    if random.random() < 0.2:
        return
    for side in (observed, model):
        side.zone = random.choice(random.choice([clocks.FIXED, clocks.NAMED]))
    if observed.format == "rdb":
        observed.zone = random.choice(["America/New_York", "America/Denver"])
    if observed.format == "toa5":  # a logger keeps to standard time
        observed.zone = random.choice(clocks.FIXED)
    if random.random() < 0.25:
        model.zone = observed.zone
    for side in (observed, model):
        side.zone_in = random.choice(_ways_to_state_a_zone(side))
        # Elapsed days and months, and a model's own calendar, know no summer time.
        counts_days = side.times in COUNTED and side.follows_the_clock and not side.counts_dates
        if side.zone in clocks.NAMED and (side.calendar or counts_days):
            side.zone = random.choice(clocks.FIXED)


def _ways_to_state_a_zone(side: Side) -> list[str]:
    if side.format == "rdb":
        return ["column of offsets" if side.aggregate == "instant" else "key"]
    if side.times in COUNTED:
        return ["key", "start"]
    ways = ["key"]
    if side.format in ("csv", "xlsx", "pandas", "structured"):
        ways += ["heading"]
    if side.format in ("csv", "xlsx") or (side.format, side.layout) == ("pandas", "long"):
        # Where the clocks change, one offset cannot serve both a row's start and its end.
        ways += ["column", *["column of offsets"] * (side.period_in != "bounds" or side.zone in clocks.FIXED)]
    if side.format in ("pandas", "dict"):
        ways += ["objects"] * 3
    if side.times in ("iso", "isoT", "words") and side.format != "toa5":
        ways += ["offsets"] * 3 + ["abbreviations"] * (side.zone in clocks.ABBREVIATED)
    return ways


def _period(random: Random, side: Side) -> None:
    if side.aggregate not in ("mean", "total"):
        return
    side.stamp = random.choice(["start", "start", "middle", "end"])
    has_bounds = side.format not in ("dict", "rdb", "toa5") and side.times != "split"
    if side.format in ("rdb", "toa5"):
        side.period_in, side.stamp = "format", "end" if side.format == "toa5" else "start"
    elif side.period == "own":
        side.period_in = random.choice(["spacing", *["bounds"] * 3 * has_bounds])
        side.stamp = "end" if side.period_in == "spacing" else side.stamp
    else:
        attrs = ["attrs"] * (side.format in ("pandas", "xarray"))
        side.period_in = random.choice(["key", "key", "spacing", *["bounds"] * has_bounds, *attrs])


def _units(random: Random, side: Side, measure: str, count: int, *, by_site: bool) -> None:
    own = MEASURES[measure]
    choices = list(own.amounts if side.aggregate in ("total", "cumulative") else own.units)
    ways = [way for way in _UNIT_IN[side.format] if way != "column" or side.layout == "long"]
    side.unit_in = random.choice(ways)
    each = by_site if side.unit_in == "key" else side.layout == "wide" or side.unit_in == "column"
    if side.unit_in == "column" and random.random() < 0.5:
        side.other_unit = random.choice(choices)
    side.units = random.choices(choices, k=count) if each else [random.choice(choices)] * count
    if side.format == "rdb":
        side.units = [USGS[measure][1]] * count


def _leave_unsaid(random: Random, observed: Side, model: Side) -> None:
    """What both sides share needs no stating."""
    is_amount = [side.aggregate in ("total", "cumulative") for side in (observed, model)]
    if is_amount[0] == is_amount[1] and random.random() < 0.12:
        model.units, model.unit_in = list(observed.units), None
        if observed.unit_in != "format" and random.random() < 0.5:
            observed.unit_in = None
    only_count = all(side.times in ("elapsed", "duration") for side in (observed, model))
    if only_count and not observed.zone and "1 month" not in (observed.period, model.period):
        observed.start_in = model.start_in = None


def _middle(random: Random, observed: Side, model: Side) -> int:
    """Mostly a change of the clocks, or a day on which calendars differ."""
    year = random.randrange(2009, 2026)
    found = [
        noon - DAY // 2
        for side in (observed, model)
        if side.zone in clocks.NAMED
        for noon in clocks.changes(side.zone, year)
    ]
    found += [clocks.instant(date(year, month, 1), None) for month in (3, 3, 8)] if model.calendar else []
    if found and random.random() < 0.85:
        return random.choice(found)
    return clocks.instant(date(year, 1, 1), None) + random.randrange(365 * DAY)


def described(mix: Mix) -> str:
    def line(own: Mix | Side) -> str:
        shown = {
            key: value for key, value in vars(own).items() if key not in ("observed", "model", "other_files")
        }
        return ", ".join(f"{key}={value!r}" for key, value in shown.items() if value)

    files = [f"Observed: {line(side)}" for side in (mix.observed, *mix.other_files)]
    return "\n".join([line(mix), *files, f"Model: {line(mix.model)}"])
