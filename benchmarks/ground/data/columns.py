"""One side of a mix as a table of cells, with the keys that the user would give beside it."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from datetime import time as time_of_day
from operator import itemgetter
from random import Random
from typing import Any

from benchmarks.ground.data import clocks
from benchmarks.ground.data.mixes import COUNTED, ORDERED, Side
from benchmarks.ground.data.records import Record
from benchmarks.ground.data.units import from_si, to_si

_SPELT = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"}
_DAYS = {"day/month": "%d/%m/%Y", "month/day": "%m/%d/%Y", "day.month": "%d.%m.%Y", "words": "%d %b %Y"}
_DAYS |= {"packed": "%Y%m%d"}


@dataclass
class Column:
    heading: str
    cells: list[Any]
    unit: str = ""


@dataclass
class Draft:
    """What every format is written from. Its writer takes from `keys` what the format states in its own way."""

    side: Side
    record: Record
    sites: list[str]
    random: Random
    is_observed: bool
    keys: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        side = self.side
        self.units = [side.misstated.get("unit", unit) for unit in side.units]
        self.keys = self._clock_keys() | self._period_keys()
        self._has_two_units = bool(side.unit_in == "column" and side.other_unit and not side.misstated)
        # The key says which of two units the results are in.
        if side.unit_in == "key" or (self._has_two_units and self.is_observed):
            by_site = dict(zip(self.sites, self.units, strict=True))
            self.keys["unit"] = self.units[0] if len(set(self.units)) == 1 else by_site
        if isinstance(side.gaps, int):
            self.keys["missing"] = [side.gaps]
        for key in side.withheld:
            self.keys.pop(key, None)

    @property
    def has_bounds(self) -> bool:
        return self.side.period_in == "bounds"

    @property
    def since(self) -> str:
        """As the CF conventions write it."""
        side, origin = self.side, self.record.origin
        ahead = clocks.ahead(origin, side.zone)
        clock = clocks.fields(origin + (0 if side.calendar else ahead), side.calendar)
        zone = f" {clocks.offset_text(ahead)}" if side.zone_in == "start" else ""
        return "{} since {}-{:02}-{:02} {:02}:{:02}:{:02}{}".format(_SPELT[side.time_unit], *clock, zone)

    def values(self, site: int) -> list[float | None]:
        code = float(self.side.gaps) if isinstance(self.side.gaps, int) else None
        return [code if value is None else value for value in self.record.values[site]]

    def times(self, part: str = "time") -> list[Any]:
        """Each row's "time", "start" or "end" in the side's own form."""
        side, times = self.side, [getattr(row, part) for row in self.record.rows]
        if side.times == "duration":
            return [timedelta(seconds=time - self.record.origin) for time in times]
        if side.counts_dates:
            noon, origin = time_of_day(12 * (side.stamp == "middle" and part == "time")), self.record.origin
            zero = clocks.shown(origin, side.zone).replace(tzinfo=None)
            days = [datetime.combine(clocks.shown(time, side.zone).date(), noon) for time in times]
            return [(day - zero).total_seconds() / clocks.SECONDS[side.time_unit] for day in days]
        if side.times in COUNTED:
            return [(time - self.record.origin) / clocks.SECONDS[side.time_unit] for time in times]
        if side.calendar:
            import cftime

            return [cftime.datetime(*clocks.fields(t, side.calendar), calendar=side.calendar) for t in times]
        dates = [clocks.shown(time, side.zone) for time in times]
        if side.times == "objects":
            return dates if side.zone_in == "objects" else [own.replace(tzinfo=None, fold=0) for own in dates]
        return list(map(self._text, dates))

    def _text(self, clock: datetime) -> str:
        side = self.side
        day = clock.strftime(_DAYS.get(side.times, "%Y-%m-%d"))
        is_day = side.follows_the_clock and side.stamp != "middle" and side.times != "split"
        if is_day and side.zone_in in (None, "key", "heading", "column") and side.format != "toa5":
            return day
        has_seconds = side.stamp == "middle" or side.format == "toa5"
        time = clock.strftime("%H:%M:%S" if has_seconds else "%H:%M")
        if side.times == "packed":
            return day + time.replace(":", "")
        if side.times == "month/day":
            time = f"{(clock.hour - 1) % 12 + 1}{time[2:]} {'AM' if clock.hour < 12 else 'PM'}"
        zone = ""
        if side.zone_in == "offsets":
            zone = "Z" if side.zone == "UTC" else clock.isoformat()[-6:]
        elif side.zone_in == "abbreviations":
            zone = f" {side.misstated.get('zone', clock.tzname())}"
        return f"{day}{'T' if side.times == 'isoT' else ' '}{time}{zone}"

    def time_columns(self) -> list[Column]:
        side, note = self.side, ""
        if side.times == "since":
            note = self.since
        elif side.times == "elapsed" and side.time_unit_in == "heading":
            note = self.random.choice([side.time_unit, _SPELT[side.time_unit]])
        elif side.zone_in == "heading":
            note = side.misstated.get("zone") or "UTC" * (str(side.zone)[0] in "+-") + str(side.zone)
        note = note and f" ({note})"
        parts = ["time"]
        if self.has_bounds:
            needs_time = side.zone_in == "column of offsets" or self.random.random() < 0.3
            parts = ["time"] * needs_time + ["start", "end"]
        columns = [Column(part + note, self.times(part)) for part in parts]
        if side.times == "split":
            days, times = zip(*(cell.split() for cell in columns[0].cells), strict=True)
            columns = [Column("date", list(days)), Column(f"time{note}", list(times))]
        if side.zone_in in ("column", "column of offsets"):
            columns.append(Column(self.random.choice(["tz", "time_zone"]), self.zones()))
        return columns

    def zones(self) -> list[str]:
        side, rows = self.side, self.record.rows
        if side.zone_in == "column":
            return [side.misstated.get("zone", str(side.zone))] * len(rows)
        if side.zone in clocks.ABBREVIATED:
            return [str(clocks.shown(row.time, side.zone).tzname()) for row in rows]
        return [clocks.offset_text(clocks.ahead(row.time, side.zone)) for row in rows]

    def columns(self) -> list[Column]:
        """A long or a wide table. A long one goes site by site, or time by time."""
        side, times, count = self.side, self.time_columns(), len(self.sites)

        def column(title: str, cells: list[Any], unit: str) -> Column:
            title += f" ({unit})" * (side.unit_in == "heading")
            return Column(title, cells, unit if side.unit_in == "row" else "")

        values = [self.values(site) for site in range(count)]
        if side.layout == "wide":
            return [*times, *map(column, self.sites, values, self.units)]
        cells = [(site, row) for site in range(count) for row in range(len(self.record.rows))]
        cells.sort(key=itemgetter(self.random.randrange(2)))
        own_units = [[unit] * len(self.record.rows) for unit in self.units]
        for site, row in cells if self._has_two_units else ():
            if row % 3 == 2 and side.other_unit:
                own_units[site][row] = side.other_unit
                if (value := self.record.values[site][row]) is not None:
                    values[site][row] = from_si(to_si(value, side.units[site]), side.other_unit)
        units = [Column("unit", [own_units[site][row] for site, row in cells])] * (side.unit_in == "column")
        return [
            Column("site", [self.sites[site] for site, _ in cells]),
            *(Column(own.heading, [own.cells[row] for _, row in cells]) for own in times),
            column("value", [values[site][row] for site, row in cells], self.units[0]),
            *units,
        ]

    def _clock_keys(self) -> dict[str, Any]:
        side, rows, keys = self.side, self.record.rows, {}
        if side.zone_in == "key" or self._offsets_leave_an_edge_open():
            keys["time_zone"] = side.zone
        if side.times in ("elapsed", "duration") and side.start_in:
            start = clocks.shown(self.record.origin, side.zone)
            keys["start_date"] = start.isoformat() if side.zone_in == "start" else start.isoformat()[:19]
        if side.times == "elapsed" and side.time_unit_in == "key":
            keys["time_unit"] = side.time_unit
        if side.times in ORDERED:
            times = [row.start if self.has_bounds else row.time for row in rows]
            is_settled = any(clocks.shown(time, side.zone).day > 12 for time in times)
            if not is_settled or self.random.random() < 0.3:
                keys["day_first"] = side.times != "month/day"
        return keys

    def _offsets_leave_an_edge_open(self) -> bool:
        """Whether the clocks change within a day or a month, and no row shows the offset at one of its ends."""
        side, rows = self.side, self.record.rows
        if side.zone_in not in ("offsets", "abbreviations", "column of offsets") or self.has_bounds:
            return False
        times = {row.time for row in rows}
        return side.follows_the_clock and any(
            edge not in times and clocks.ahead(edge, side.zone) != clocks.ahead(row.time, side.zone)
            for row in rows
            for edge in (row.start, row.end)
        )

    def _period_keys(self) -> dict[str, Any]:
        side, keys = self.side, {}
        if side.aggregate == "instant" or side.period_in == "format":
            return {}
        if side.aggregate != "mean" or side.period_in == "spacing" or self.random.random() < 0.5:
            keys["aggregate"] = side.aggregate
        if side.period_in in ("key", "attrs"):
            keys["period"] = side.period
        if side.period_in in ("key", "attrs", "spacing"):
            is_plain = side.stamp == "start" and (
                "period" in keys or (side.follows_the_clock and side.start_in)
            )
            keys |= {} if is_plain and self.random.random() < 0.5 else {"stamp": side.stamp}
        return keys
