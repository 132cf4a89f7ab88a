"""The true value of each observation, in closed form.

The signal is a straight line between the model's instants, or constant over each of its periods.
"""

import bisect
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.ground.data import clocks
from benchmarks.ground.data.clocks import DAY
from benchmarks.ground.data.mixes import Mix
from benchmarks.ground.data.records import Record, Row
from benchmarks.ground.data.units import from_si, to_si


class Piece(NamedTuple):
    """The signal goes from `first` to `last`, in SI units."""

    start: int
    end: int
    first: float
    last: float

    def at(self, time: float) -> float:
        return self.first + (self.last - self.first) * (time - self.start) / (self.end - self.start)


class Signal:
    def __init__(self, mix: Mix, record: Record, site: int) -> None:
        self._mix, self._unit = mix, mix.observed.units[site]
        self._pieces = list(_pieces(mix, record, site))
        #: The end of the model's own series.
        self.end = self._pieces[-1].end
        if mix.ends_early:
            after = self._after_end(to_si(record.values[site][-1] or 0, mix.model.units[site]))
            self._pieces.append(Piece(self.end, self.end + 1000 * DAY, after, after))
        self._starts = [piece.start for piece in self._pieces]

    def _after_end(self, last: float) -> float:
        if isinstance(self._mix.after_end, float):
            return to_si(self._mix.after_end, self._unit)
        return {"instant": last, "cumulative": 0.0}.get(self._mix.model.aggregate, self._pieces[-1].last)

    def observed(self, row: Row) -> float:
        """In the observations' unit."""
        spans = spans_of(self._mix, row)
        if row.start == row.end:
            return from_si(self._piece(time := spans[0][0]).at(time), self._unit)
        total = sum(
            piece.at((start + end) / 2) * (end - start)
            for span in spans
            for piece, start, end in self._cut(*span)
        )
        length = 1 if self._mix.observed.aggregate == "total" else sum(end - start for start, end in spans)
        return from_si(total / length, self._unit)

    def cuts_long_periods(self, row: Row) -> bool:
        """Whether a row's period cuts one of the model's that is over a tenth as long."""
        spans = spans_of(self._mix, row)
        cut = [piece for time in (spans[0][0], spans[-1][1]) if (piece := self._piece(time)).start < time]
        return any(piece.end - piece.start > 0.09 * (row.end - row.start) for piece in cut)

    def is_straight_over(self, row: Row) -> bool:
        spans = spans_of(self._mix, row)
        return spans[-1][1] <= self._piece(spans[0][0]).end

    def steps_at(self, row: Row) -> bool:
        return (time := spans_of(self._mix, row)[0][0]) == self._piece(time).start

    def _piece(self, time: int) -> Piece:
        return self._pieces[max(bisect.bisect_right(self._starts, time) - 1, 0)]

    def _cut(self, start: int, end: int) -> Iterator[tuple[Piece, int, int]]:
        first = max(bisect.bisect_right(self._starts, start) - 1, 0)
        for piece in self._pieces[first : bisect.bisect_left(self._starts, end)]:
            yield piece, max(start, piece.start), min(end, piece.end)


def _pieces(mix: Mix, record: Record, site: int) -> Iterator[Piece]:
    kind = mix.model.aggregate
    values = [to_si(value or 0, mix.model.units[site]) for value in record.values[site]]
    points = zip(record.rows, values, strict=True)
    if kind in ("mean", "total"):
        for row, value in points:
            rate = value / (row.end - row.start) if kind == "total" else value
            yield Piece(row.start, row.end, rate, rate)
        return
    for (before, first), (after, last) in itertools.pairwise(points):
        if kind == "cumulative":
            first = last = (last - first) / (after.time - before.time)
        yield Piece(before.time, after.time, first, first if mix.interpolation == "step" else last)


def spans_of(mix: Mix, row: Row) -> list[tuple[int, int]]:
    """What stands for an observed row among the model's times.

    In a calendar of its own, that is the same month for a month, and otherwise the same date for each day.
    """
    if not (calendar := mix.model.calendar):
        return [(row.start, row.end)]
    if mix.observed.period == "1 month" and row.start < row.end:
        month, spans = clocks.month_at((row.start + row.end) // 2, None), []
        for time, own in ((row.start, month), (row.end, month + 1)):
            off = time + clocks.ahead(time, mix.model.zone) - clocks.month_starts(None)[own]
            spans.append(clocks.month_starts(calendar)[own] + off)
        return [(spans[0], spans[1])]
    return [
        (moved := clocks.same_date(start, calendar)[0], moved + end - start) for start, end in _days(mix, row)
    ]


def lacks_a_date(mix: Mix, row: Row) -> bool:
    calendar, is_month = mix.model.calendar, mix.observed.period == "1 month" and row.start < row.end
    days = _days(mix, row) if calendar and not is_month else []
    return any(clocks.same_date(start, calendar)[1] for start, _ in days)


def _days(mix: Mix, row: Row) -> list[tuple[int, int]]:
    """A row on the model's clock, cut at each midnight."""
    start, end = (time + clocks.ahead(time, mix.model.zone) for time in (row.start, row.end))
    return list(itertools.pairwise([start, *range(start // DAY * DAY + DAY, end, DAY), end]))
