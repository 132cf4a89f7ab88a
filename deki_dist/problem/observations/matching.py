"""One site's observed values from a model's series, once both are on one time axis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.errors import InputError
from deki_dist.notes import Notes
from deki_dist.problem.observations.course import Course
from deki_dist.problem.observations.other_calendar import Parts
from deki_dist.problem.observations.quantity import HOLD, PLAIN, Quantity
from deki_dist.problem.observations.units import (
    SAME,
    Conversion,
    conversion,
    converting,
    is_a_word,
    time_below,
)
from deki_dist.times.axis import Times
from deki_dist.times.periods import spans
from deki_dist.times.stated import rounding_of
from deki_dist.times.units import SECONDS

#: Times within this share of a series' length are the same. It covers the rounding of a model that adds up its steps.
_SAME_TIME = 1e-9
#: Times that differ only by their few digits are the same, up to this share of the model's usual step.
_ROUNDED_TIME = 0.05
#: A model's period is coarse if an observed one cuts it, and it is longer than this share of that one.
_COARSE = 0.1


class Mismatch(Exception):
    """The end of the sentence "the series of this site ...", and more lines of detail."""


@dataclass(frozen=True, slots=True)
class Wanted:
    """A site's observations on the common axis. `bounds` holds their intervals if they are means or totals."""

    rows: Indices
    times: Array
    bounds: Array | None
    first: float
    last: float
    needed: Mask
    quantity: Quantity
    rounding: float
    #: In a model's own calendar, what stands for the intervals. `bounds` then reach over these.
    parts: Parts | None = None


class ModelAxis:
    """A model's times on the common axis. The columns of a wide table share one.

    `unit` is that in which the model counted, and `rate_unit` what a rate is per if no unit of its own tells.
    """

    def __init__(
        self, placed: Times, unit: str | None, rate_unit: str | None, spelt: Callable[[float], str]
    ) -> None:
        self.placed, self.unit, self.rate_unit, self.spelt = placed, unit, rate_unit, spelt
        times, self.order, self.repeats, self.is_in_order = placed.values, None, False, True
        if not (times[1:] > times[:-1]).all():
            rises = np.diff(times)
            self.is_in_order = bool((rises >= 0).all() or (rises <= 0).all())
            self.order = np.argsort(times, kind="stable")
            self.order = (
                np.arange(times.size)[::-1] if times[0] > times[-1] and self.is_in_order else self.order
            )
            times = times[self.order]
            self.repeats = bool((times[1:] == times[:-1]).any())
        self.times, self.first, self.last = times, float(times[0]), float(times[-1])
        if not np.isfinite(self.last - self.first):
            raise Mismatch("has a time that is missing or not finite")
        self.slack = _SAME_TIME * (self.last - self.first) + 1e-15 * max(abs(self.first), abs(self.last))
        self._spans: dict[tuple[object, ...], Array] = {}

    @cached_property
    def _blur(self) -> tuple[float, float]:
        steps = np.diff(self.times)
        return rounding_of(self.placed), _ROUNDED_TIME * float(
            np.median(steps[steps > 0])
        ) if steps.any() else 0.0

    def slack_beside(self, wanted: Wanted) -> float:
        rounding, most = self._blur
        return max(self.slack, min(most, rounding + wanted.rounding))

    def spans(self, quantity: Quantity, notes: Notes) -> Array:
        if (key := (quantity.period, quantity.stamp)) not in self._spans:
            bounds = spans(self.placed, *key, self.unit, None, notes)
            self._spans[key] = bounds if self.order is None else bounds[self.order]
        return self._spans[key]

    @property
    def seconds(self) -> float | None:
        """In one unit of the axis."""
        return 1.0 if self.placed.dated else SECONDS.get(self.placed.unit or "")


def sampled(
    axis: ModelAxis, values: Array, given: Quantity, wanted: Wanted, notes: Notes, *, held: bool
) -> Array:
    """The model's `values`, which are the quantity `given`, as the observations are."""
    if axis.order is not None:
        values = values[axis.order]
    asked = wanted.quantity
    if (
        given is asked is PLAIN
        and not (held or axis.repeats)
        and axis.placed.bounds is wanted.bounds is None
        and axis.first <= wanted.first <= wanted.last <= axis.last
    ):
        return np.interp(wanted.times, axis.times, values)
    kind = given.kind(has_bounds=axis.placed.bounds is not None)
    if not given.aggregate and kind == "mean" and asked.aggregate == "total" and _convert(given, asked, 0):
        kind = "total"  # periods in the unit of the observed totals
    course = _course(axis, values, given, kind, wanted, notes, held=held)
    change = _change(axis, given, kind, wanted, notes)
    slack = axis.slack_beside(wanted)
    if asked.after_end is not None:
        course = _continued(course, kind, wanted, change, slack, notes)
    outside = _outside(course, axis, wanted, slack, has_periods=kind in ("mean", "total"))
    if wanted.bounds is None:
        ends_count = given.stamp == "end" and kind in ("mean", "total")
        result = course.at(wanted.times, -slack if ends_count else slack)
    else:
        starts, ends = course.snapped(np.nan_to_num(wanted.bounds), slack).T
        _doubt_if_coarse(course, starts[~outside], ends[~outside], kind, notes)
        if wanted.parts:
            starts, ends = course.snapped(np.nan_to_num(wanted.parts.bounds), slack).T
        result, lengths = course.integrals(starts, ends), ends - starts
        if wanted.parts:
            result, lengths = wanted.parts.summed(result), wanted.parts.summed(lengths)
        if asked.aggregate != "total":
            result /= np.where(lengths > 0, lengths, np.nan)
    result = result if change == SAME else result * change.scale + change.offset
    result[outside] = np.nan
    return result


def _course(
    axis: ModelAxis, values: Array, given: Quantity, kind: str, wanted: Wanted, notes: Notes, *, held: bool
) -> Course:
    """Amounts become rates if the observations have periods, so that they can be integrated like any other."""
    times = axis.times
    if kind in ("instant", "cumulative"):
        if axis.repeats:
            _check_jumps(axis, values, notes)
        if kind == "instant" or wanted.bounds is None:
            return Course(times, values, held)
        _doubt_if_restarted(values, notes)
        last = np.r_[times[1:] > times[:-1], True]
        bounds, values = np.column_stack([times[last][:-1], times[last][1:]]), np.diff(values[last])
    else:
        bounds = axis.spans(given, notes)
        known = ~np.isnan(bounds[:, 0] + bounds[:, 1])
        known[1:] &= (np.diff(bounds, axis=0) != 0).any(axis=1) | (values[1:] != values[:-1])
        bounds, values = bounds[known], values[known]
    if not values.size:
        raise Mismatch("has no whole period")
    slack = axis.slack_beside(wanted) * 2
    if (overlap := bounds[1:, 0] < bounds[:-1, 1] - slack).any():
        raise Mismatch(
            f"has periods that overlap\nOne starts at {axis.spelt(bounds[overlap.argmax() + 1, 0])}."
        )
    if wanted.bounds is None and wanted.quantity.aggregate is None:
        notes.doubt(
            f"The model gives {kind}s over periods, and each observation was compared with the one that it lies in. "
            "If the observations are means or totals too, give their aggregate and period. If not, "
            'set aggregate = "instant".'
        )
    if kind != "mean" and wanted.bounds is not None:
        values = values / (bounds[:, 1] - bounds[:, 0])
    return Course.of_periods(bounds, values, slack)


def _doubt_if_restarted(totals: Array, notes: Notes) -> None:
    """A net total may fall, but then by small steps too."""
    before, after = totals[:-1], totals[1:]
    falls = before - after > 1e-4 * np.nanmax(np.abs(totals), initial=0)
    if falls.any() and not (totals < 0).any() and (after[falls] < before[falls] * 0.6).all():
        notes.doubt(
            "The model's running total starts again from near zero, which was read as a negative amount. Let it "
            'run on, or print the amount of each step, with aggregate = "total".'
        )


def _check_jumps(axis: ModelAxis, values: Array, notes: Notes) -> None:
    """A solver prints an event's time twice. Several sites or passes in one series, or coarse times, look otherwise."""
    times = axis.times
    with np.errstate(invalid="ignore"):
        clashes = np.unique(times[1:][(times[1:] == times[:-1]) & (np.abs(np.diff(values)) > 0)])
    if not clashes.size:
        return
    count = int(np.count_nonzero(np.diff(times))) + 1
    remedy = (
        "If the model prints its times too coarsely, let it print more digits. If it prints several sites or "
        "passes, tell them apart."
    )
    if not axis.is_in_order or clashes.size >= max(count - 1, min(count, 2)):
        raise Mismatch(f"has two different values at one time\nIt is {axis.spelt(clashes[0])}. {remedy}")
    if clashes.size > max(count / 4, 3):
        notes.doubt(
            f"Many of the model's times have two different values, which were read as jumps. {remedy}"
        )
    else:
        notes.tell(
            "Two values at one of the model's times were read as a jump. At that time, the later one counts."
        )


def _convert(given: Quantity, asked: Quantity, seconds: int) -> Conversion | None:
    return conversion(given.unit, asked.unit, seconds) if given.unit and asked.unit else None


def _change(axis: ModelAxis, given: Quantity, kind: str, wanted: Wanted, notes: Notes) -> Conversion:
    """From what the course gives to the observed unit. An integral of a rate, or a rate of amounts, gains a time."""
    asked, power = wanted.quantity, 0
    if wanted.bounds is not None:
        power = (asked.aggregate == "total") - (kind in ("total", "cumulative"))
        what = "summed" if kind != "instant" and asked.aggregate == "total" else "averaged"
        notes.tell(
            f"The model's series was {'integrated' if power > 0 else what} over each observation's period."
        )
    if not power:
        if given.unit and asked.unit:
            guesses = [side.unit for side in (given, asked) if side.unit_is_guess]
            return converting(given.unit, asked.unit, notes, guesses)
        if asked.unit and not asked.unit_is_guess:
            notes.tell(f"The model states no unit, so its values were taken to be in {asked.unit}.")
        return SAME
    if found := _convert(given, asked, power):
        if axis.seconds is None:
            raise InputError(f"to turn {given.unit} into {asked.unit}, its times need a unit. Set time_unit.")
        notes.tell(f"The model's values were converted from {given.unit} to {asked.unit}.")
        return Conversion(found.scale * axis.seconds**power)
    remedy = _other_aggregate(asked, power)
    if given.unit and asked.unit:
        fault = (
            f"values are in {given.unit!r:.60}, which gives no {asked.kind(has_bounds=True)} in "
            f"{asked.unit!r:.60} over a period. {remedy}If a unit is wrong or not known, state it with the key unit."
        )
        if not (guesses := [side.unit or "" for side in (given, asked) if side.unit_is_guess]):
            raise InputError(f"its {fault}")
        if not any(map(is_a_word, guesses)):
            notes.doubt(f"The model's {fault}")
    rate = (given if power > 0 else asked).unit
    per = (rate and time_below(rate)) or axis.rate_unit
    if axis.seconds is None and per in (None, axis.placed.unit):
        return SAME
    if axis.seconds is None or per not in SECONDS:
        raise InputError(
            "a total is a rate times a time, but it is not known what time the rate is per. "
            f'Give its unit, as "mm/h", or time_unit = "h". {remedy}'.rstrip()
        )
    whose = "model's" if power > 0 else "observed"
    notes.tell(f"The {whose} values were taken as a rate per {per}.")
    return Conversion((axis.seconds / SECONDS[per]) ** power)


def _other_aggregate(asked: Quantity, power: int) -> str:
    """What may have been meant, where one side has amounts and the other rates."""
    if power < 0:
        return 'If the observations are totals too, give them aggregate = "total". '
    if asked.unit and time_below(asked.unit):
        return f'Observations in {asked.unit} are rates, so their aggregate is "mean". '
    return 'If each of its values is an amount for one step, give the output aggregate = "total". '


def _continued(
    course: Course, kind: str, wanted: Wanted, change: Conversion, slack: float, notes: Notes
) -> Course:
    """Values that are NaN up to the end, as in a table of series of several lengths, are past the end too."""
    known = np.flatnonzero(~np.isnan(course.values))
    if not known.size:
        return course
    end = known[-1] + 1 + (kind in ("mean", "total") or (kind == "cumulative" and wanted.bounds is not None))
    values = course.values[:end].copy()
    values[-1] = values[known[-1]]
    course, after = Course(course.times[:end], values, course.held), wanted.quantity.after_end
    if wanted.last <= course.times[-1] + slack:
        return course
    how = "with its last value" if after == HOLD else f"as {after}"
    notes.tell(f"The model's series ended early, and went on {how}.")
    if kind == "cumulative" and wanted.bounds is not None and after == HOLD:
        after = 0.0
    value = None if isinstance(after, str) or after is None else (after - change.offset) / change.scale
    if wanted.bounds is None:  # an observation at the very end still gets the model's own value
        course = course.continued(None, course.times[-1] + slack * (1 + course.held * 1.01))
    return course.continued(value, wanted.last)


def _outside(course: Course, axis: ModelAxis, wanted: Wanted, slack: float, *, has_periods: bool) -> Mask:
    """The rows that the course does not reach, if none of them is needed."""
    starts, ends = (wanted.times,) * 2 if wanted.bounds is None else wanted.bounds.T
    first, last, spelt = course.times[0], course.times[-1], axis.spelt
    late = ends > last + slack
    outside = late | ~(starts >= first - slack) | np.isnan(ends)
    if not (missed := outside & wanted.needed).any():
        return outside
    if wanted.last < first or wanted.first > last:
        raise Mismatch(
            f"has no time in common with its observations\nIt runs from {spelt(first)} to {spelt(last)}, and they "
            f"from {spelt(wanted.first)} to {spelt(wanted.last)}."
        )
    which = "that is at" if wanted.bounds is None else "that one's period {} at"
    if (late & missed).any():
        remedy = ' If it may end early, set after_end = "hold", or to the value that follows its end.'
        if wanted.bounds is not None and not has_periods:
            remedy += " If its own values are means or totals, give its output an aggregate and a period."
        raise Mismatch(
            "ends before its last observation, and after_end is not set\n"
            f"It ends at {spelt(last)}, and {which.format('ends')} {spelt(ends[missed].max())}. "
            f"A series is never extrapolated.{remedy}"
        )
    raise Mismatch(
        f"starts after its first observation\nIt starts at {spelt(first)}, and {which.format('starts')} "
        f"{spelt(starts[missed].min())}. A series is never extrapolated."
    )


def _doubt_if_coarse(course: Course, starts: Array, ends: Array, kind: str, notes: Notes) -> None:
    times = course.times
    if kind == "instant" and not course.held:
        inside = np.searchsorted(times, ends, side="left") - np.searchsorted(times, starts, side="right")
        if starts.size and not inside.any():
            notes.doubt(
                "The model prints nothing within the observations' periods, so each was taken from a straight line "
                "across it. If the model's values are means or totals too, give its output an aggregate and a period. "
                "Otherwise let it print more often."
            )
    elif kind != "instant":
        for edges in (starts, ends):
            after = np.clip(np.searchsorted(times, edges), 1, times.size - 1)
            is_cut = (times[after - 1] < edges) & (edges < times[after])
            if (is_cut & (times[after] - times[after - 1] > _COARSE * (ends - starts))).any():
                notes.doubt(
                    "The observations' periods cut through the model's, within which it was taken to be constant. "
                    "Check the stamp and the time zone of both, or let the model print shorter periods."
                )
