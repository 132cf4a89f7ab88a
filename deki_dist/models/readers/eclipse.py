"""Time series in an Eclipse-style summary, as OPM Flow writes it.

The simulator solves each step for its end. So a rate holds over the whole step that it ends, a total grows along a
straight line within the step, and a state such as a pressure is known only at the ends.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.errors import suggestion
from deki_dist.headings import UNIT, unit_in
from deki_dist.models.readers.eclipse_files import files_of, is_formatted, read_specification, read_steps
from deki_dist.models.readers.eclipse_keys import CUT_NAMES, SHORT, Keys, Vector
from deki_dist.models.readers.layouts import Unreadable
from deki_dist.models.readers.series_layout import SeriesLayout
from deki_dist.notes import Notes
from deki_dist.problem.observations.quantity import Quantity
from deki_dist.problem.observations.schedule import UNNAMED, Curve, Schedule
from deki_dist.problem.observations.units import is_unit
from deki_dist.times.axis import Times, dated, spelt_one
from deki_dist.times.clock import Clock
from deki_dist.times.stated import rounding_of
from deki_dist.times.units import SECONDS, unit_named

_PER_TIME = re.compile(r"[^/]*/(D|DA|DAY|H|HR)", re.I)
#: Ratios of rates, and the codes and counts of wells' states.
_LIKE_A_RATE = re.compile(r"[FGWCS](WCT|GOR|OGR|WGR|GLR|STAT|MCT|MW)")
_TOTAL = re.compile(r"[FGWCRSA]([OWGLVNCST][PIF]T|[OG]MT|G[SC]T|GIMT|AQT)")
#: These are written as 0 while their well is shut or not yet drilled.
_WELL_PRESSURES = ("WBHP", "WTHP", "WBHPH", "WTHPH")
#: The units of a productivity index, which do not fit the eight characters that a unit has.
_CUT_UNITS = {"SM3/DAY/": "SM3/DAY/BAR", "STB/DAY/": "STB/DAY/PSI", "SCC/HR/A": "SCC/HR/ATM"}


def read_summary(
    file: Path,
    layout: SeriesLayout,
    schedule: Schedule,
    notes: Notes,
    *,
    clock: Clock,
    interpolation: str | None,
    alone: bool,
) -> dict[str, Curve]:
    """The series of the observed sites, under their own names. If the file is `alone`, it must have them all."""
    formatted = is_formatted(file.name)
    listing, *steps = files_of(file)
    spec = read_specification(listing, formatted=formatted)
    keys = Keys(spec.vectors, spec.grid, cuts_names=spec.cuts_names)
    asked = _asked(layout, schedule)
    found = keys.find(["TIME", *asked.values()], notes)
    if "TIME" not in found or (unit := unit_named(spec.vectors[found["TIME"][0]].unit.lower())) is None:
        raise Unreadable(0, "it has no vector TIME in a known unit")
    _refuse_absent(asked, {site for site, key in asked.items() if key in found}, keys, schedule, alone=alone)

    columns = sorted({column for own in found.values() for column in own})
    table = dict(
        zip(columns, read_steps(steps, columns, len(spec.vectors), formatted=formatted).T, strict=True)
    )
    ends = table[found["TIME"][0]]
    if not (np.isfinite(ends).all() and ends[0] >= 0 and (np.diff(ends) >= 0).all()):
        raise Unreadable(0, "its times are out of order", "It may hold the steps of more than one run.")
    start = clock.start or dated([spec.start])
    axis = _Steps(ends, unit, start, clock, schedule, from_start=not spec.is_restart)
    if not axis.counts:
        notes.tell(f"The summary's times were counted from {spelt_one(axis.start, 'date')}.")

    curves = {}
    for site, key in asked.items():
        if key not in found:
            continue
        first, *others = found[key]
        vector, values, notes.site = spec.vectors[first], table[first], site
        if not all(np.array_equal(values, table[other], equal_nan=True) for other in others):
            is_cut = spec.cuts_names and len(vector.name) == SHORT
            raise Unreadable(
                0, f"it has {len(others) + 1} different vectors that could be {key}", CUT_NAMES * is_cut
            )
        curves[site] = _curve(vector, values, axis, interpolation or schedule.interpolation, notes)
    notes.site = ""
    return curves


def _asked(layout: SeriesLayout, schedule: Schedule) -> dict[str, str]:
    """The key that each observed site would have in the file."""
    sites = schedule.sites.labels
    if layout.variable:
        name = layout.renamed(layout.variable)
        other = UNNAMED if len(sites) == 1 and not layout.site_name else name
        return {schedule.site_named(name) or other: layout.variable}
    before, _, after = map(re.escape, (layout.site_name or "{site}").partition("{site}"))
    pattern = re.compile(f"{before}(.+){after}", re.I)
    return {site: fit[1] for site in sites if (fit := pattern.fullmatch(_without_unit(site)))}


def _without_unit(site: str) -> str:
    """The brackets in "FOPR (STB/DAY)" are no part of the key, but those in "WBHP:A(2)" are."""
    found = UNIT.search(site)
    return site[: found.start()] if found and found[0][0].isspace() and is_unit(unit_in(site)) else site


def _refuse_absent(
    asked: dict[str, str], given: set[str], keys: Keys, schedule: Schedule, *, alone: bool
) -> None:
    labels = schedule.sites.labels
    needed = {labels[code] for code in np.unique(schedule.sites.codes[schedule.needed]).tolist()}
    absent = [
        key for site, key in asked.items() if site not in given and (not given or (alone and site in needed))
    ]
    if absent:
        raise Unreadable(
            0,
            f"it has no vector {absent[0]!r}",
            f"A vector is written only if the deck's SUMMARY section asks for it. {suggestion(absent[0], keys.usual)}",
        )
    if not given:
        raise Unreadable(
            0, "it has no observed site", "Name each site by its key, as WBHP:PROD, or set variable."
        )


class _Steps:
    """The simulator's steps. Their ends are stored in single precision, and of several equal ones the first counts."""

    def __init__(
        self, ends: Array, unit: str, start: Times, clock: Clock, schedule: Schedule, *, from_start: bool
    ) -> None:
        self.ends, self.rows = np.unique(ends, return_index=True)
        self.unit, self.clock = unit, replace(clock, start=start)
        #: Whether a step from time 0 is to be put before the first end. Flow writes no row for the start.
        self.lacks_start = from_start and self.ends[0] > 0
        self.start = float(start.values[0])
        #: Beside observed dates, the steps are given as dates, since a deck's calendar has no summer time.
        self.counts = not schedule.times.dated or start.kind != "date" or clock.unit is not None
        self._precision = np.spacing(self.ends.astype(np.float32)).astype(float)
        observed = (
            "s" if schedule.times.kind != "number" else schedule.clock.unit or schedule.times.unit or unit
        )
        self._blur = rounding_of(schedule.times) * SECONDS.get(observed, 0.0) / SECONDS[unit]
        self._times: dict[bytes, Times] = {}

    def shaped(self, values: Array, held: Mask, at_start: float | None) -> tuple[Times, Array]:
        """Points to be joined by straight lines. `held` marks the steps, after the first, whose value holds backwards.

        The jump to such a value comes just after the step before it, by as much as the times may be off. So an
        observation at a step's end always gets that step's value.
        """
        margin = np.minimum(self._precision + self._blur, np.diff(self.ends, append=np.inf) / 3)
        jumps = np.flatnonzero(held)
        ends = self.ends + margin * np.r_[held, held[-1:].any()]
        times = np.insert(ends, jumps + 1, (self.ends + 2 * margin)[jumps])
        values = np.insert(values, jumps + 1, values[jumps + 1])
        if self.lacks_start and at_start is not None:
            times, values = np.r_[0.0, times], np.r_[at_start, values]
        return self._placed(times), values

    def _placed(self, times: Array) -> Times:
        """Series with the same times share them, so that they are converted once."""
        if (key := times.tobytes()) not in self._times:
            rounding, scale = float(self._precision[-1]), SECONDS[self.unit]
            self._times[key] = (
                Times(times, unit=self.unit, rounding=rounding)
                if self.counts
                else Times(self.start + times * scale, "date", rounding=rounding * scale)
            )
        return self._times[key]


def _curve(vector: Vector, values: Array, steps: _Steps, interpolation: str, notes: Notes) -> Curve:
    values, keyword = values[steps.rows], vector.keyword
    held, at_start, aggregate = np.zeros(values.size - 1, dtype=bool), None, None
    if _PER_TIME.fullmatch(vector.unit) or _LIKE_A_RATE.match(keyword):
        held, at_start, interpolation = ~held, values[0], "linear"
        notes.tell("Each value was taken to hold over the simulator's step that it ends.")
    elif _TOTAL.match(keyword) and vector.unit:
        at_start, aggregate, interpolation = 0.0, "cumulative", "linear"
    elif keyword in _WELL_PRESSURES and interpolation == "linear":
        held = (values[:-1] == 0) != (values[1:] == 0)
    quantity = Quantity(unit=_CUT_UNITS.get(vector.unit, vector.unit) or None, aggregate=aggregate)
    return Curve(*steps.shaped(values, held, at_start), steps.clock, interpolation, quantity)
