"""A seed's mix, with the rows of both sides and what the product should make of them."""

import math
from dataclasses import dataclass
from random import Random

from benchmarks.ground.data import clocks, oracle
from benchmarks.ground.data.flaws import FLAWS
from benchmarks.ground.data.mixes import Mix, Side, drawn
from benchmarks.ground.data.records import Record, Row, model_record, observed_rows, printed
from benchmarks.ground.data.units import MEASURES, from_si

_AMBIGUOUS = 0.15
#: A value is right within this share of the signal's range.
TOLERANCE = 1e-6
#: A shift in time must change some value by this many tolerances, or the mix is drawn again.
_SENSITIVE = 30


@dataclass
class Case:
    mix: Mix
    observed: Record
    model: Record
    #: For each site, the true value of each observed row, and how far a right one may be off.
    truth: list[list[float]]
    tolerances: list[float]
    #: What the warnings match that the documentation promises for this mix.
    due: list[str]


def case_of(seed: int) -> Case:
    random = Random(seed)
    flaw = random.choice(list(FLAWS)) if random.random() < _AMBIGUOUS else None
    while True:
        mix = drawn(random, flaw)
        if (not flaw or FLAWS[flaw].add(mix, *random.sample(mix.sides, 2))) and (case := _case(random, mix)):
            return case


def _case(random: Random, mix: Mix) -> Case | None:
    side, model, (rows, origin) = mix.observed, model_record(random, mix), observed_rows(random, mix)
    if len(rows) < 3 or len(model.rows) < 3:
        return None
    signals = [oracle.Signal(mix, model, site) for site in range(len(mix.sites))]
    if (
        side.aggregate == "instant"
        and mix.model.aggregate != "instant"
        and any(map(signals[0].steps_at, rows))
    ):
        return None  # between two means, the signal has no one value
    if mix.ends_early and not rows[0].end < signals[0].end < rows[-1].end:
        return None
    if mix.ends_early and any(row.start == row.end == signals[0].end for row in rows):
        return None
    if any(_repeats(other, rows) for other in mix.other_files):
        return None
    rows = _arranged(random, mix, rows)
    truth = [[signal.observed(row) for row in rows] for signal in signals]
    span = rows[0].end - rows[0].start if side.aggregate == "total" else 1
    size = MEASURES[mix.measure].least * span
    tolerances = [TOLERANCE * (from_si(size, unit) - from_si(0, unit)) for unit in side.units]
    values: list[list[float | None]] = [list(map(printed, own)) for own in truth]
    observed = Record(rows, values, origin if side.start_in else min(origin, model.origin))
    model.origin = model.origin if side.start_in else observed.origin
    for shift in {clocks.HOUR, (rows[0].end - rows[0].start) // 2} - {0}:
        moved = [signals[0].observed(Row(*(time + shift for time in row))) for row in rows]
        if max(abs(a - b) for a, b in zip(moved, truth[0], strict=True)) < _SENSITIVE * tolerances[0]:
            return None
    _add_gaps(random, mix, observed, model, truth)
    if mix.model.order != "forward":
        order = list(range(len(model.rows)))[::-1]
        order = random.sample(order, len(order)) if mix.model.order == "shuffled" else order
        model.rows, *model.values = ([own[place] for place in order] for own in (model.rows, *model.values))
    return Case(mix, observed, model, truth, tolerances, _due(mix, observed, signals[0]))


def _repeats(side: Side, rows: list[Row]) -> bool:
    """Whether a time is written that comes twice."""
    return side.names_its_zone and any(clocks.comes_twice(time, side.zone) for row in rows for time in row)


def _arranged(random: Random, mix: Mix, rows: list[Row]) -> list[Row]:
    """With some rows absent and in the mix's order, as far as that leaves them unambiguous."""
    side = mix.observed
    if _repeats(side, rows) and mix.flaw != "a repeated hour out of order":
        side.order = side.order.replace("shuffled", "forward")
    elif side.gaps == "absent" and side.period_in != "spacing" and len(rows) > 6:
        absent = random.sample(rows[1:-1], len(rows) // 7)
        rows = [row for row in rows if row not in absent]
    if side.order == "shuffled":
        return random.sample(rows, len(rows))
    return rows[::-1] if side.order == "backward" else rows


def _add_gaps(random: Random, mix: Mix, observed: Record, model: Record, truth: list[list[float]]) -> None:
    side = mix.observed
    if side.gaps not in (None, "absent"):
        for own in observed.values:
            own[random.randrange(len(own))] = None
    if (side.period, side.period_in) == (
        "own",
        "spacing",
    ):  # the first reading only starts the next one's period
        start = min(row.start for row in observed.rows)
        place = len(observed.rows) * (side.order == "backward")
        observed.rows.insert(place, Row(start, start, start))
        for own in observed.values:
            own.insert(place, None)
        for true in truth:
            true.insert(place, math.nan)
    if mix.model.gaps is None:
        return
    first = min(oracle.spans_of(mix, row)[0][0] for row in observed.rows)
    if "missing" in mix.model.withheld:
        for own in model.values:
            own[1:-1] = [None] * len(own[1:-1])
    elif model.rows[1].end < first:  # no observation needs the first row
        model.values[0][0] = None


def _due(mix: Mix, observed: Record, signal: oracle.Signal) -> list[str]:
    rows = observed.rows
    fitted = [row for row, *values in zip(rows, *observed.values, strict=True) if set(values) != {None}]
    is_held = mix.model.aggregate != "instant"
    found = {
        "Left out": any(None in own for own in observed.values),
        "lacks some of the observed dates": any(oracle.lacks_a_date(mix, row) for row in fitted),
        "prints nothing within": not is_held
        and mix.interpolation == "linear"
        and mix.observed.aggregate != "instant"
        and all(signal.is_straight_over(row) for row in rows if row.start < row.end),
        "cut through": is_held and any(row.start < row.end and signal.cuts_long_periods(row) for row in rows),
    }
    return [text for text, is_due in found.items() if is_due]
