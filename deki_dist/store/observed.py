"""The observations as a result keeps them, and how well outputs fit them."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.problem.names import Coded
from deki_dist.problem.observations.schedule import Schedule
from deki_dist.problem.observations.uses import uses
from deki_dist.problem.problem import Problem
from deki_dist.times.axis import Kind, Times, as_dates
from deki_dist.times.clock import Clock


@dataclass(frozen=True, kw_only=True)
class Observed:
    """Plain data, so that it can be saved. The fields with defaults are absent from older run folders."""

    observation_names: Sequence[str]
    observations: Array
    noise_sd: Array  # NaN where an observation is not fitted
    fitted: Mask
    validate_rows: Mask | None = None
    forecast_rows: Mask | None = None
    stated_noise: tuple[Array, Array] | None = None
    #: As `Problem.inequality`.
    inequality: Array | None = None
    #: What is added to a value before a relative sd is taken of it, as for logarithms with an offset.
    offsets: Array | None = None
    site_codes: tuple[list[str], Indices] | None = None
    group_codes: tuple[list[str], Indices] | None = None
    #: As `Problem.times`, or None if the observations are no time series.
    times: Array | None = None
    time_kind: str = "number"
    time_unit: str | None = None
    #: The rest of the problem's `Schedule`: its interpolation, the unit of its times, and its clock's three parts.
    matching: tuple[str, str | None, tuple[Any, ...] | None, str | None, str | None] | None = None
    #: Its units, zones, periods and no-data codes, as `Schedule.stated` gives them.
    stated: Mapping[str, Any] | None = None

    @staticmethod
    def fields_of(problem: Problem) -> dict[str, Any]:
        schedule = problem.schedule if problem.schedule and not problem.schedule.implicit else None
        return {
            "observation_names": problem.observation_names,
            "observations": problem.observations,
            "noise_sd": problem.noise_sd,
            "fitted": problem.fitted,
            "validate_rows": problem.validate,
            "forecast_rows": problem.forecast,
            "stated_noise": problem.stated_noise,
            "inequality": problem.inequality,
            "site_codes": (problem.sites.labels, problem.sites.codes),
            "group_codes": (problem.groups.labels, problem.groups.codes),
            "times": problem.times if schedule else None,
            "time_kind": schedule.times.kind if schedule else "number",
            "time_unit": problem.time_unit,
            "matching": schedule and _matching(schedule),
            "stated": schedule and schedule.stated(),
        }

    @classmethod
    def of(cls, problem: Problem) -> "Observed":
        return Observed(**cls.fields_of(problem))

    def with_noise(self, learnt: Mapping[str, Any] | None) -> Self:
        """These observations with the noise that a calibration has learnt, which is `Result.scoring`."""
        if not learnt:
            return self
        return replace(
            self,
            noise_sd=learnt["noise_sd"],
            stated_noise=learnt["stated_noise"],
            offsets=learnt.get("offsets"),
        )

    @cached_property
    def validate(self) -> Mask:
        return np.zeros(self.fitted.size, dtype=bool) if self.validate_rows is None else self.validate_rows

    @cached_property
    def forecast(self) -> Mask:
        return ~self.fitted if self.forecast_rows is None else self.forecast_rows

    @property
    def needed(self) -> Mask:
        """All rows but the gaps."""
        return self.fitted | self.validate | self.forecast

    def schedule(self) -> Schedule | None:
        """The problem's schedule, if the observations are series."""
        if self.times is None or self.matching is None:
            return None
        interpolation, own_unit, start, unit, zone = self.matching
        times = Times(self.times, cast(Kind, self.time_kind), own_unit)
        clock = Clock(Times(*start) if start else None, unit, zone)
        return Schedule(self.sites, times, self.needed, clock, interpolation).with_stated(self.stated or {})

    @cached_property
    def sites(self) -> Coded:
        return Coded(*self.site_codes) if self.site_codes else Coded.same("", self.fitted.size)

    @cached_property
    def groups(self) -> Coded:
        return Coded(*self.group_codes) if self.group_codes else self.sites

    @property
    def use(self) -> Coded:
        return uses(self.fitted, self.validate, self.forecast)

    def time_axis(self, rows: Indices | slice = slice(None)) -> Any:
        """The times of these rows as numbers, or as NumPy's dates."""
        times = np.full(self.fitted.size, np.nan)[rows] if self.times is None else self.times[rows]
        return as_dates(times) if self.time_kind in ("date", "zoned") else times

    def places(self, rows: Indices | slice = slice(None)) -> dict[str, Any]:
        """The columns site and time of these rows, if the observations are series."""
        if self.times is None:
            return {}
        sites = np.array(self.sites.labels, dtype=object)[self.sites.codes[rows]]
        return {"site": sites, "time": self.time_axis(rows)}

    def names_of(self, rows: Indices) -> list[str]:
        names = self.observation_names
        # Generated names are spelt much faster all together than one by one.
        names = list(names) if rows.size > len(names) // 10 else names
        return [names[row] for row in rows.tolist()]

    def measurement_sd(self, outputs: Array) -> Array:
        """The sd of every observation, or NaN if none was given. Where there is no observed value, as for a
        forecast, a relative sd is a share of `outputs`."""
        sizes = np.where(np.isfinite(self.observations), self.observations, outputs)
        return np.where(self.fitted, self.noise_sd, self.stated_sd(sizes))

    def stated_sd(self, sizes: Array, rows: Indices | slice = slice(None)) -> Array:
        """The sd of measurements of these sizes in these rows, or NaN if none was given."""
        absolute, relative = (part[rows] for part in self.stated_noise) if self.stated_noise else (0.0, 0.0)
        sizes = np.nan_to_num(sizes, posinf=0, neginf=0) + (0 if self.offsets is None else self.offsets[rows])
        stated = np.hypot(absolute, relative * sizes)
        return np.where(stated > 0, stated, np.nan)


def _matching(schedule: Schedule) -> tuple[Any, ...]:
    clock = schedule.clock
    start = clock.start and astuple(clock.start)
    return schedule.interpolation, schedule.times.unit, start, clock.unit, clock.zone
