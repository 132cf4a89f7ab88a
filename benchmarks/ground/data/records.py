"""The rows of each side of a mix: their times, their periods, and the model's values."""

import itertools
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from benchmarks.ground.data import clocks
from benchmarks.ground.data.clocks import DAY, HOUR
from benchmarks.ground.data.mixes import COUNTED, Mix, Side
from benchmarks.ground.data.units import MEASURES, from_si


class Row(NamedTuple):
    """An instant starts and ends at its time."""

    time: int
    start: int
    end: int


@dataclass
class Record:
    rows: list[Row]
    #: For each site, a value for each row, in the site's unit. None is a gap.
    values: list[list[float | None]]
    #: When counted times start.
    origin: int


def model_record(random: Random, mix: Mix) -> Record:
    """The signal is drawn afresh at each of the model's steps, so that any shift in time changes it."""
    side, length = mix.model, mix.last - mix.first
    margin = 65 * DAY if side.period == "1 month" else max(length // 8, 3 * DAY * side.follows_the_clock)
    margin += DAY * bool(side.calendar)
    first, last = mix.first - margin, (mix.last - length // 3 if mix.ends_early else mix.last + margin)
    zone = side.zone
    if side.calendar:
        first, last = (clocks.same_date(t + clocks.ahead(t, zone), side.calendar)[0] for t in (first, last))
        zone = None
    rows = _rows(random, side, first, last, zone, 120)
    measure, values = MEASURES[mix.measure], []
    spans = [row.end - row.start for row in rows]
    if side.aggregate == "cumulative":
        spans = [0, *(after.time - before.time for before, after in itertools.pairwise(rows))]
    for unit in side.units:
        own = [measure.base + measure.least * (1 + random.random()) for _ in rows]
        if side.aggregate in ("total", "cumulative"):
            own = [rate * span for rate, span in zip(own, spans, strict=True)]
        own = list(itertools.accumulate(own)) if side.aggregate == "cumulative" else own
        values.append([printed(from_si(value, unit)) for value in own])
    return Record(rows, values, _origin(random, first, zone))


def observed_rows(random: Random, mix: Mix) -> tuple[list[Row], int]:
    """The rows in the order of time, and when they count from."""
    side = mix.observed
    rows = _rows(random, side, mix.first, mix.last, side.zone, 14)
    return rows, _origin(random, mix.first, side.zone)


def printed(value: float) -> float:
    return float(f"{value:.7g}")


def _origin(random: Random, first: int, zone: str | None) -> int:
    day = clocks.shown(first - DAY * random.choice([1, 1, 3, 40]), zone).date()
    return clocks.instant(day, zone, random.choice([0, 0, 6]))


def _rows(random: Random, side: Side, first: int, last: int, zone: str | None, count: int) -> list[Row]:
    if side.times in COUNTED and zone in clocks.NAMED and not side.counts_dates:
        zone = clocks.offset_text(clocks.ahead(first, zone))
    if side.period == "own":
        grain = 120 if last - first < 20 * DAY else 2 * HOUR
        inner = random.sample(range(first // grain + 2, last // grain), count)
        edges = [grain * edge for edge in sorted([first // grain + 1, *inner, last // grain])]
        # Among uneven times, nothing tells which of a repeated hour's two passes is meant.
        edges = [edge for edge in edges if not (side.names_its_zone and clocks.comes_twice(edge, zone))]
    else:
        edges = clocks.edges(side.period, first, last, zone, side.calendar)
    if side.aggregate not in ("mean", "total"):
        return [Row(edge, edge, edge) for edge in edges]
    return [Row(_stamp(side, start, end, zone), start, end) for start, end in itertools.pairwise(edges)]


def _stamp(side: Side, start: int, end: int, zone: str | None) -> int:
    if side.stamp != "middle":
        return start if side.stamp == "start" else end
    if side.follows_the_clock:
        return clocks.instant(clocks.shown((start + end) // 2, zone).date(), zone, 12)
    return (start + end) // 2
