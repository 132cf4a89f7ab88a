"""The observations, and each of a model's series, on the axis that they share."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.errors import InputError
from deki_dist.notes import Notes
from deki_dist.problem.observations.matching import Wanted
from deki_dist.problem.observations.other_calendar import Parts, parts_of, reach_of
from deki_dist.problem.observations.quantity import PLAIN, Quantity
from deki_dist.times.axis import Times, spelt_one
from deki_dist.times.calendars import by_date
from deki_dist.times.clock import Placing
from deki_dist.times.periods import spans, why_uneven
from deki_dist.times.stated import rounding_of
from deki_dist.times.units import SECONDS
from deki_dist.times.zones import offsets_at

#: A model's own calendar, and the zone of its clock.
Calendar = tuple[str, str | None]


class PlacedObservations:
    """The observations for one way of placing them. It is made once, and serves every run."""

    def __init__(
        self,
        times: Times,
        rows: Mapping[str, Indices],
        needed: Mask,
        quantities: Mapping[str, Quantity],
        placing: Placing,
        calendar: Calendar | None = None,
    ) -> None:
        self._own, self._placing, self._calendar = times, placing, calendar
        self._placed = placed = placing(times, lambda: map(np.sort, rows.values()))
        self._rounding = rounding_of(placed)
        #: What is doubtful in the observations themselves, and what is so only beside the model's calendar.
        self.notes, self.calendar_notes = Notes(), Notes()
        self.wanted: dict[str, Wanted] = {}
        for site, own in rows.items():
            if not np.isnan(placed.values[own[-1]]):
                self.notes.site = self.calendar_notes.site = site
                try:
                    self.wanted[site] = self._wanted(own, needed[own], quantities.get(site, PLAIN))
                except InputError as error:
                    raise InputError(f"{f'at {site!r}, ' * bool(site)}{error}") from None

    def _wanted(self, rows: Indices, needed: Mask, quantity: Quantity) -> Wanted:
        placed, bounds = self._placed, None
        times = placed.values[rows]
        has_bounds = placed.bounds is not None and not np.isnan(placed.bounds[rows]).all()
        if quantity.kind(has_bounds=has_bounds) != "instant":
            own = replace(placed.at(rows), zone=quantity.zone or placed.zone)
            bounds = spans(own, quantity.period, quantity.stamp, self._placing.unit, None, self.notes)
            if (open_ended := np.isnan(bounds).any(axis=1) & needed).any():
                raise InputError(
                    f"the period of the reading at {self.spelt(times[open_ended.argmax()], by_calendar=False)} is not "
                    "known, as no other bounds it. Leave its value empty, or give period, or the columns start and end."
                    + why_uneven(own)
                )
        times, parts = self._by_date(times, bounds, needed) if self._calendar else (times, None)
        bounds = reach_of(parts) if parts else bounds
        reach = times if bounds is None else bounds[~np.isnan(bounds)]
        return Wanted(
            rows,
            times,
            bounds,
            float(reach.min()),
            float(reach.max()),
            needed,
            quantity,
            self._rounding,
            parts,
        )

    def _by_date(self, times: Array, bounds: Array | None, needed: Mask) -> tuple[Array, Parts | None]:
        name, zone = self._calendar or ("", None)

        def shown(instants: Array) -> Array:
            return (
                instants + offsets_at(instants, zone) if zone and self._placed.kind == "zoned" else instants
            )

        if bounds is None:
            parts, (times, lacking) = None, by_date(shown(times), None, name)
        else:
            parts, lacking = parts_of(shown(bounds.ravel()).reshape(-1, 2), name)
        self.calendar_notes.tell(f"The model's calendar is {name}, and was matched by date.")
        if (lacking & needed).any():
            self.calendar_notes.doubt(
                f"The model's calendar, {name}, lacks some of the observed dates, so the last day of their month "
                "stood in for them. To leave those readings out, empty their values."
            )
        return times, parts

    def spelt(self, time: float, *, by_calendar: bool = True) -> str:
        """A time of the common axis, in the observations' own terms."""
        placing, own, at = self._placing, self._own, np.array([time])
        if self._calendar and by_calendar:
            return spelt_one(by_date(at, self._calendar[0], None)[0][0], "date")
        if self._placed.kind == "zoned" and own.kind != "zoned" and own.dated:
            return spelt_one(time + offsets_at(at, placing.zone or "UTC")[0], "date")
        if placing.start is not None and placing.unit != "month":
            zero = placing(Times(np.zeros(1))).values[0]
            return spelt_one(round((time - zero) / SECONDS[placing.unit or ""], 9), own.kind)
        return spelt_one(time, self._placed.kind)
