"""The observations as a result keeps them, and how well outputs fit them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.problem.names import Coded
from deki_dist.problem.problem import Problem
from deki_dist.problem.schedule import Schedule
from deki_dist.problem.uses import uses
from deki_dist.times import Clock, Kind, Times, as_dates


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
    site_codes: tuple[list[str], Indices] | None = None
    group_codes: tuple[list[str], Indices] | None = None
    #: As `Problem.times`, or None if the observations are no time series.
    times: Array | None = None
    time_kind: str = "number"
    time_unit: str | None = None
    #: The rest of the problem's `Schedule`: its interpolation, the unit of its times, and its clock's three parts.
    matching: tuple[str, str | None, tuple[Array, Any] | None, str | None, str | None] | None = None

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
            "site_codes": (problem.sites.labels, problem.sites.codes),
            "group_codes": (problem.groups.labels, problem.groups.codes),
            "times": problem.times if schedule else None,
            "time_kind": schedule.times.kind if schedule else "number",
            "time_unit": problem.time_unit,
            "matching": schedule and _matching(schedule),
        }

    @classmethod
    def of(cls, problem: Problem) -> "Observed":
        return Observed(**cls.fields_of(problem))

    def with_noise(self, learnt: Mapping[str, Any] | None) -> Self:
        """These observations with the noise that a calibration has learnt, which is `Result.scoring`."""
        if not learnt:
            return self
        return replace(self, noise_sd=learnt["noise_sd"], stated_noise=learnt["stated_noise"])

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
        return Schedule(
            self.sites, times, self.needed, Clock(start and Times(*start), unit, zone), interpolation
        )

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
        stated = np.hypot(absolute, relative * np.nan_to_num(sizes))
        return np.where(stated > 0, stated, np.nan)

    def scores(self, outputs: Array, residuals: Array | None = None) -> list["Score"]:
        """How well each group is fitted, with the worst first. `residuals` replaces those of the fitted rows."""
        errors = outputs - self.observations
        weighted = errors / self.measurement_sd(outputs)
        if residuals is not None:
            weighted = np.where(self.fitted, residuals, weighted)

        def scores_of(group: str, rows: Indices) -> Iterator[Score]:
            for use, chosen in (("fit", self.fitted), ("validate", self.validate)):
                if (own := rows[chosen[rows] & np.isfinite(errors[rows])]).size:
                    yield Score.of(group, use, self.observations[own], errors[own], weighted[own])

        groups = [list(scores_of(group, rows)) for group, rows in self.groups.rows().items()]
        groups.sort(key=lambda scores: -max((np.nan_to_num(s.chi2) / s.count for s in scores), default=0))
        return [score for scores in groups for score in scores]


def _matching(schedule: Schedule) -> tuple[Any, ...]:
    clock = schedule.clock
    start = clock.start and (clock.start.values, clock.start.kind)
    return schedule.interpolation, schedule.times.unit, start, clock.unit, clock.zone


@dataclass(frozen=True)
class Score:
    """The fit of one group's fitted or held-out observations."""

    group: str
    use: str
    count: int
    chi2: float  # by each observation's own sd, so without any correlations
    rmse: float
    bias: float  # the mean of simulated less observed
    nse: float  # Nash-Sutcliffe efficiency; NaN if the observations do not vary

    @classmethod
    def of(cls, group: str, use: str, observed: Array, errors: Array, weighted: Array) -> "Score":
        with np.errstate(over="ignore", invalid="ignore"):
            square = float(np.mean(errors**2))
            nse = (
                1 - square / float(observed.var()) if np.ptp(observed) > 0 and observed.var() > 0 else np.nan
            )
            return cls(
                group, use, errors.size, float(weighted @ weighted), square**0.5, float(errors.mean()), nse
            )
