"""The site and time of each observation, and which of a model's series belongs to each site."""

import decimal
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices, Mask, digest
from deki_dist.errors import InputError, SimulatorError
from deki_dist.headings import UNIT, unit_in
from deki_dist.notes import Notes
from deki_dist.problem.names import Coded, LazyNames
from deki_dist.problem.observations.common_axis import Calendar, PlacedObservations
from deki_dist.problem.observations.matching import Mismatch, ModelAxis, sampled
from deki_dist.problem.observations.quantity import PLAIN, Quantity
from deki_dist.problem.observations.units import is_unit
from deki_dist.problem.observations.uses import code_advice, usual_codes_in
from deki_dist.times.axis import Times, as_dates, spelt
from deki_dist.times.clock import Clock, Placing, tie

#: The site of a series that has no name.
UNNAMED = ""
#: The parts of a problem's fingerprint. Folders of format 2 lack the second.
TIMES, STATED = "the observations' sites and times", "the observations' units, zones and periods"
_MISREAD = (
    "An older release made the first runs, and matched them wrongly, since it ignored units, periods and zones. They "
    "do not agree with the later ones, so the result does not hold. Start a new calibration."
)
_NUMBER = re.compile(r"[+-]?\d{1,25}(\.\d{0,25})?", re.ASCII)


@dataclass(frozen=True)
class Curve:
    """A model's values at one site, at its own times. `clock` and `interpolation` override the problem's."""

    times: Times
    values: Array
    clock: Clock = Clock()  # noqa: RUF009 (it is frozen)
    interpolation: str | None = None
    quantity: Quantity = PLAIN


def some_values(given: Mapping[str, Any]) -> Array:
    """A few hundred of the curves' own values, which show how many digits the model prints."""
    curves = [part.values for part in given.values() if isinstance(part, Curve)]
    return np.concatenate([values[:: values.size // 32 + 1] for values in curves[:: len(curves) // 8 + 1]])


def are_alike(values: Array, others: Array, rows: Mask) -> bool:
    values, others = values[rows], others[rows]
    sizes = np.abs(values[np.isfinite(values)])
    return np.allclose(values, others, 1e-6, 1e-6 * np.median(sizes) if sizes.size else 0, equal_nan=True)


def check_interpolation(interpolation: str | None) -> None:
    if interpolation not in (None, "linear", "step"):
        raise InputError(f'interpolation must be "linear" or "step", but is {interpolation!r:.60}.')


@dataclass(frozen=True, eq=False)
class Schedule:
    """Where and when each observation was made. One with the time NaN is a single value, named by its site."""

    sites: Coded
    times: Times
    #: The rows that a run fails without. The others get NaN where the model's series do not reach.
    needed: Mask
    clock: Clock = Clock()  # noqa: RUF009 (it is frozen)
    interpolation: str = "linear"
    #: True if the times are only pandas' default index, which may mean nothing.
    implicit: bool = False
    #: The (times, sites) of the wide DataFrame that the observations came as, if they did.
    shape: tuple[int, int] | None = None
    #: What is stated of each site's values.
    quantities: Mapping[str, Quantity] | None = None
    #: The values that stand for no data in a model's series.
    missing: tuple[float, ...] = ()
    #: The observations as an older release read them, if it made some of the calibration's runs.
    former: "Schedule | None" = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _plan(self) -> dict[str, tuple[Indices, Array]]:
        """Each site's rows and their times, in the order of time."""
        times = self.times.values
        return {site: (rows, times[rows]) for site, rows in self.sites.rows(times).items() if rows.size}

    @cached_property
    def _sites_by_key(self) -> dict[str, str | None]:
        keyed: dict[str, str | None] = {}
        for site in self._plan:
            keyed[_key(site)] = None if _key(site) in keyed else site
        return keyed

    @cached_property
    def _sites_by_stem(self) -> dict[str, str | None]:
        """The sites whose names end in a unit, as those of a DataFrame's columns may, by the rest of their names."""
        keyed: dict[str, str | None] = {}
        for site in self._plan:
            if (unit := unit_in(site)) and is_unit(unit):
                key = _key(UNIT.sub("", site))
                keyed[key] = None if key in keyed else site
        return keyed

    @cached_property
    def _placings(self) -> dict[tuple[Placing, Calendar | None], PlacedObservations]:
        return {}

    @cached_property
    def _may_need_dates(self) -> bool:
        return any(quantity.may_need_dates for quantity in (self.quantities or {}).values())

    def site_named(self, name: str) -> str | None:
        """The observed site that a model's name stands for.

        Letter case, and how a number is written, count only where they tell two sites apart.
        """
        if name in self._plan:
            return name
        return self._sites_by_key.get(key := _key(name)) or self._sites_by_stem.get(key)

    def wanted(self) -> dict[str, Any]:
        """Each site's distinct times in order, as numbers, or as NumPy's dates (in UTC if they have a zone)."""
        distinct = {site: np.unique(times[~np.isnan(times)]) for site, (_, times) in self._plan.items()}
        return {site: as_dates(times) if self.times.dated else times for site, times in distinct.items()}

    def fingerprints(self) -> dict[str, str]:
        times, quantities = self.times, sorted((self.quantities or {}).items())
        how = f"{times.kind} {times.unit} {self.clock} {self.interpolation}"
        stated = [f"{site} {astuple(own)}" for site, own in quantities]
        return {
            TIMES: digest(self.sites.labels, self.sites.codes.astype(float), times.values, how),
            STATED: digest(
                stated, f"{self.missing} {times.zone}", "" if times.bounds is None else times.bounds
            ),
        }

    def stated(self) -> dict[str, Any]:
        """What is stated of the times and the values, as plain data that `with_stated` takes."""
        keys = ("unit", "zone", "offsets", "bounds", "rounding", "origins")
        times = {key: getattr(self.times, key) for key in keys}
        quantities = [[site, vars(own)] for site, own in (self.quantities or {}).items()]
        return {"times": times, "quantities": quantities, "missing": self.missing}

    def with_stated(self, stated: Mapping[str, Any]) -> "Schedule":
        quantities = {
            site: Quantity(**{**own, "period": own["period"] and tuple(own["period"])})
            for site, own in stated.get("quantities", ())
        }
        times = replace(self.times, **stated.get("times", {}))
        return replace(
            self, times=times, quantities=quantities or None, missing=tuple(stated.get("missing", ()))
        )

    def check(self, notes: Notes) -> None:
        """Refuse now what no model could be matched to, and note what is doubtful."""
        if not (self.quantities or self.clock.zone or self.times.zone or self.times.bounds is not None):
            return
        _, placing = tie(
            self.times, self.clock, self.times, self.clock, Notes(), by_months=self._may_need_dates
        )
        try:
            try:
                placed = self._placed(placing)
            except InputError as error:
                placed = self._on_the_clock(placing, None, error)
                notes.doubt(f"Among the observations, {error}")
        except InputError as error:
            raise InputError(f"The observations cannot be used: {error}") from None
        notes.add(placed.notes)

    def sample(self, given: Mapping[str, Any], notes: Notes | None = None) -> Array:
        """The value of each observation, from a `Curve` for each site and a number for each row without a time."""
        matched, notes = self._matched(given), notes or Notes()
        values = np.full(len(self.sites), np.nan)
        # The columns of a wide table share their times, which are then converted and checked once.
        axes: dict[int, tuple[ModelAxis, PlacedObservations]] = {}
        ties: dict[tuple[Any, ...], tuple[Placing, Placing]] = {}
        for site, (rows, times) in self._plan.items():
            curve = matched.get(site)
            if isinstance(curve, Curve) and curve.values.size and times[-1] == times[-1]:  # which NaN is not
                own = curve.values
                if self.missing:
                    own = np.where(np.isin(own, self.missing), np.nan, own)
                try:
                    if id(curve.times) not in axes:
                        axes[id(curve.times)] = self._axes(curve, ties, notes)
                    (axis, placed), notes.site = axes[id(curve.times)], site
                    held = (curve.interpolation or self.interpolation) == "step"
                    quantity, wanted = curve.quantity, placed.wanted[site]
                    values[rows] = sampled(axis, own, quantity, wanted, notes, held=held)
                    for code in usual_codes_in(own):
                        gapped = np.where(own == code, np.nan, own)
                        without = sampled(axis, gapped, quantity, wanted, Notes(), held=held)
                        if (np.isnan(without) & ~np.isnan(values[rows]) & self.needed[rows]).any():
                            notes.doubt(f"The model's {code_advice(code)}")
                except (InputError, Mismatch) as fault:
                    cause = f"cannot be matched: {fault}" if isinstance(fault, InputError) else fault
                    doubts = "".join(
                        f"\n{note.text}" for note in notes.all() if note.is_doubt
                    )  # may be the cause
                    raise SimulatorError(f"the series of {_called(site)} {cause}{doubts}") from None
            elif np.isnan(times[0]) and isinstance(curve, int | float | np.number):
                values[rows] = curve
            elif self.needed[rows].any():
                raise SimulatorError(_absent(site, curve, given, is_series=not np.isnan(times[0])))
        if self.former and not self.former._gave(values, given):
            notes.site = ""
            notes.doubt(_MISREAD)
        return values

    def _gave(self, values: Array, given: Mapping[str, Any]) -> bool:
        """Whether these series gave these values when nothing but their times was read."""
        bare = {
            site: replace(part, times=Times(part.times.values, part.times.kind), quantity=PLAIN)
            for site, part in given.items()
            if isinstance(part, Curve)
        }
        try:
            return are_alike(values, self.sample({**given, **bare}), self.needed)
        except SimulatorError:
            return True  # such runs failed, and left nothing wrong behind

    def _placed(self, placing: Placing, calendar: Calendar | None = None) -> PlacedObservations:
        if (key := (placing, calendar)) not in self._placings:
            rows = {site: rows for site, (rows, _) in self._plan.items()}
            self._placings[key] = PlacedObservations(
                self.times, rows, self.needed, self.quantities or {}, *key
            )
        return self._placings[key]

    def _on_the_clock(
        self, placing: Placing, calendar: Calendar | None, cause: InputError
    ) -> PlacedObservations:
        """The observations without their zone, which `cause` stands against. If that fails too, `cause` is told."""
        try:
            return self._placed(replace(placing, zone=None), calendar)
        except InputError:
            raise cause from None

    def _axes(
        self, curve: Curve, ties: dict[tuple[Any, ...], tuple[Placing, Placing]], notes: Notes
    ) -> tuple[ModelAxis, PlacedObservations]:
        times, notes.site = curve.times, ""
        by_months = self._may_need_dates or curve.quantity.may_need_dates
        if (key := (times.kind, times.unit, times.zone, id(curve.clock), by_months)) not in ties:
            ties[key] = tie(times, curve.clock, self.times, self.clock, notes, by_months=by_months)
        own, observed = ties[key]
        try:
            placed = self._placed(observed, (times.calendar, own.zone) if times.calendar else None)
            on_axis = own(times)
        except InputError as error:
            if not (own.zone and own.zone == observed.zone and times.kind == self.times.kind == "date"):
                raise
            placed = self._on_the_clock(observed, (times.calendar, None) if times.calendar else None, error)
            on_axis = times
            notes.doubt(f"Both sides' dates were compared as their clocks show them, since {error}")
        if times.calendar:
            notes.add(placed.calendar_notes)
        counted = own.unit if times.kind == "number" else None
        rate_unit = counted or curve.clock.unit or self.clock.unit or self.times.unit
        return ModelAxis(on_axis, own.unit, rate_unit, placed.spelt), placed

    def _matched(self, given: Mapping[str, Any]) -> dict[str, Any]:
        matched = dict(given)
        if not (unmet := self._plan.keys() - given.keys()):
            return matched
        found: dict[str, list[str]] = {}
        for name in given:
            if (site := self.site_named(name)) in unmet:
                found.setdefault(site, []).append(name)
        if (
            unmet := unmet - found.keys()
        ):  # "weir (m3/s)" is "weir (L/s)", but "A (deep)" is not "A (shallow)"
            stems = {_key(UNIT.sub("", site)): site for site in unmet}
            for name in given.keys() - self._plan.keys():
                if (site := stems.get(_key(UNIT.sub("", name)))) and all(
                    map(is_unit, map(unit_in, (name, site)))
                ):
                    found.setdefault(site, []).append(name)
        for site, names in found.items():
            if len(names) > 1:
                raise SimulatorError(f"both {min(names)!r} and {max(names)!r} could be the site {site!r}")
            matched[site] = given[names[0]]
        series = [site for site, (_, times) in self._plan.items() if not np.isnan(times[0])]
        curves = [name for name, curve in given.items() if isinstance(curve, Curve)]
        if len(series) == len(curves) == 1 and UNNAMED in (series[0], curves[0]):
            matched[series[0]] = given[curves[0]]
        return matched


def _absent(site: str, found: Any, given: Mapping[str, Any], *, is_series: bool) -> str:
    if isinstance(found, Curve) and not is_series:
        return (
            f"the model gives {_called(site)} as a series, but it is wanted with no time\nSay at which time, in a row "
            'of the observations that has its site, the time and the use "forecast".'
        )
    names = ", ".join(map(repr, list(given)[:8])) + ", ..." * (len(given) > 8)
    return f"there is no {'series' if is_series else 'value'} for {_called(site)}\nThe model gave {names or 'none'}."


class ScheduledNames(LazyNames):
    """ "weir 2024-03-01 06:00", with " #2" after a second reading at the same site and time."""

    def __init__(self, sites: Coded, times: Times) -> None:
        self._sites, self._times = sites, times

    def __len__(self) -> int:
        return len(self._sites)

    @cached_property
    def _repeats(self) -> Indices:
        """How many earlier rows have each row's site and time."""
        order = np.lexsort((self._times.values, self._sites.codes))
        fresh = np.r_[
            True, (np.diff(self._times.values[order]) != 0) | (np.diff(self._sites.codes[order]) != 0)
        ]
        places, repeats = np.arange(order.size), np.empty(order.size, dtype=np.int64)
        repeats[order] = places - np.maximum.accumulate(np.where(fresh, places, 0))
        return repeats

    def _name(self, index: int) -> str:
        return next(self._names([self._sites[index]], slice(index, index + 1)))

    def __iter__(self) -> Iterator[str]:
        return self._names(self._sites, slice(None))

    def _names(self, sites: Iterable[str], rows: slice) -> Iterator[str]:
        times = spelt(self._times.values[rows], self._times.kind)
        for site, time, repeat in zip(sites, times, self._repeats[rows].tolist(), strict=True):
            yield f"{site} {time}".strip() + (f" #{repeat + 1}" if repeat else "")


def _called(site: str) -> str:
    return repr(site) if site else "the observed site"


def _key(site: str) -> str:
    if _NUMBER.fullmatch(site := " ".join(unicodedata.normalize("NFC", site).casefold().split())):
        return str(decimal.Decimal(site).normalize(decimal.Context(prec=60)))
    return site
