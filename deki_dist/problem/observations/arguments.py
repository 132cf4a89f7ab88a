"""The arguments of `Problem` that describe its observations, checked and put in one order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.checks import real_array
from deki_dist.errors import InputError
from deki_dist.headings import SIDES
from deki_dist.problem.labels import aligned, labels_of
from deki_dist.problem.names import Coded, Numbered, checked_names
from deki_dist.problem.observations.frames import Readings, in_usual_calendar, readings_of
from deki_dist.problem.observations.quantity import PLAIN, Quantity, by_site
from deki_dist.problem.observations.schedule import ScheduledNames
from deki_dist.problem.observations.uses import USES
from deki_dist.times.clock import Clock, converted
from deki_dist.times.objects import moment
from deki_dist.times.units import SECONDS


def stated_readings(observations: Any, keys: Mapping[str, Any], missing: Any = ()) -> Readings | None:
    """Observations that are series, with what the `keys` of `Quantity.of` say of them."""
    keys = {key: given for key, given in keys.items() if given is not None}
    if (readings := readings_of(observations)) is None:
        if keys:
            raise InputError(f"{min(keys)} is for time series, but the observations have no times.")
        return None
    codes = real_array("missing", missing).ravel().tolist()
    stated = by_site(readings.sites.labels, keys)
    if readings is not observations:
        _doubt_inherited_periods(readings, stated)
    readings = readings.in_one_unit(stated, codes)
    for quantity in readings.quantities.values():
        if quantity.aggregate == "cumulative":
            raise InputError(
                'Observations that are running totals are of their instant: set aggregate = "instant".'
            )
        if quantity.aggregate == "total" and quantity.after_end not in (None, "hold", 0):
            raise InputError('For totals, after_end must be "hold" or 0.')
    if keys.get("aggregate") == "instant" and keys.keys() & {"period", "stamp"}:
        raise InputError('aggregate is "instant", so there can be no period or stamp.')
    return replace(readings, times=in_usual_calendar(readings.times))


def _doubt_inherited_periods(readings: Readings, keys: Mapping[str, Quantity]) -> None:
    """pandas and xarray hand a series' attrs on to what is resampled from it."""
    periods = {
        site: own.period for site, own in readings.quantities.items() if not keys.get(site, PLAIN).period
    }
    if not (readings.times.dated and readings.times.bounds is None and any(periods.values())):
        return
    for site, rows in readings.sites.rows().items():
        count, unit = periods.get(site) or (0, None)
        gaps = np.diff(np.unique(readings.times.values[rows]))
        if unit in SECONDS and gaps.size and gaps.min() > max(1.5 * count * SECONDS[unit], 0.85 * gaps.max()):
            readings.notes.site = site
            readings.notes.doubt(
                f"The observations' attrs give a period of {count:g} {unit}, which is shorter than their spacing, "
                "and may be left over from before a resample. Give Problem the true period."
            )
    readings.notes.site = ""


def plain_values(observations: Any, names: Sequence[str] | None) -> tuple[Array, Sequence[str]]:
    if isinstance(observations, Mapping):
        if names is not None:
            raise InputError("observations is a mapping and has its own names: leave out observation_names.")
        names, observations = list(observations), list(observations.values())
    elif names is None:
        names = labels_of(observations)
    elif (labels := labels_of(observations)) and set(labels) == set(names):
        observations = aligned("observations", observations, names)
    values = np.atleast_1d(real_array("observations", observations))
    if values.ndim > 1 or values.size == 0:
        raise InputError(
            f"observations must be a 1-D array with at least one value, but has shape {values.shape}."
        )
    if names is None:
        return values, Numbered("y", values.size)
    return values, checked_names("observation_names", names, values.size)


def scheduled_values(readings: Readings, names: Sequence[str] | None) -> tuple[Array, Sequence[str]]:
    values = readings.values.copy()
    timeless = np.bincount(readings.sites.codes, ~np.isfinite(readings.times.values))
    if (partly := (timeless > 0) & (np.bincount(readings.sites.codes) > 1)).any():
        site = readings.sites.labels[int(partly.argmax())]
        raise InputError(
            f"An observation{f' of {site!r}' * bool(site)} has no time. Give it one, or remove it."
        )
    if names is not None:
        return values, checked_names("observation_names", names, values.size)
    if readings.implicit and readings.shape is None:
        return values, Numbered("y", values.size)
    return values, ScheduledNames(readings.sites, readings.times)


def from_columns(what: str, columns: Mapping[str, Any]) -> Any:
    """An argument that was left out, from the columns of a long DataFrame."""
    if what in USES and "use" in columns:
        words = columns["use"].fillna("fit").astype(str).str.strip().str.lower()
        if unknown := set(words).difference(USES):
            raise InputError(f"use must be fit, validate or forecast, but is {min(unknown)!r:.60}.")
        return (words == what).to_numpy()
    if what == "inequality" and (remarks := columns.get("remark", columns.get("remarks"))) is not None:
        return remarks.astype(str).str.strip().map(SIDES).fillna(0).to_numpy(float)
    column = columns.get({"noise": "sd", "relative_noise": "relative_sd", "groups": "group"}.get(what, ""))
    return None if column is None else column.to_numpy()


def later_than(validate_after: Any, readings: Readings | None, clock: Clock) -> Mask:
    if readings is None:
        raise InputError("validate_after needs observations with times. Mark the rows to hold out instead.")
    given = moment("validate_after", validate_after)
    try:
        return readings.times.values > converted(given, clock, readings.times, clock).values
    except InputError as error:
        raise InputError(f"validate_after cannot be matched: {error}") from None


def checked_groups(groups: Any, size: int) -> Coded:
    if isinstance(groups, str | Mapping) or not hasattr(groups, "__len__") or len(groups) != size:
        raise InputError(
            f"groups must name a group for each of the {size} observations, but got {groups!r:.60}."
        )
    return groups if isinstance(groups, Coded) else Coded.of([str(group) for group in groups])


def in_order_of(observations: Any, covariance: Any) -> Any:
    """A covariance that is labelled with a Series' times, in that Series' order."""
    if hasattr(observations, "iloc") and hasattr(covariance, "columns") and observations.index.is_unique:
        index = observations.index
        if len(covariance) == len(index) and set(covariance.index) == set(covariance.columns) == set(index):
            return covariance.loc[index, index]
    return covariance
