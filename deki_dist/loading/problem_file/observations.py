"""The observations of a problem file, with their noise."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.checks import real_array
from deki_dist.errors import InputError, suggestion
from deki_dist.loading.problem_file.named_files import NamedFiles
from deki_dist.loading.problem_file.observation_rows import (
    QUANTITY_KEYS,
    Rows,
    file_rows,
    listed_rows,
    no_data_codes,
    with_forecasts,
)
from deki_dist.loading.problem_file.schema import Level, ObservationFileSection, ObservationsSection
from deki_dist.notes import Notes
from deki_dist.problem.names import Coded, Numbered
from deki_dist.problem.noise.settings import ESTIMATE, Noise
from deki_dist.problem.observations.frames import Readings
from deki_dist.problem.observations.quantity import PLAIN, Quantity, by_site
from deki_dist.problem.observations.schedule import UNNAMED, ScheduledNames
from deki_dist.problem.observations.units import SAME, conversion
from deki_dist.problem.observations.uses import USUAL_CODES, report_gaps
from deki_dist.times.axis import Times
from deki_dist.times.clock import Clock, converted
from deki_dist.times.zones import is_known, is_zone_of

log = logging.getLogger("deki_dist")

#: What stands for "estimate" in a column of sds, where NaN stands for an empty cell.
_TO_ESTIMATE = float(np.finfo(float).min)
_LEVELS = ("sd", "relative_sd")
_MATCHING_KEYS = {"interpolation", "start_date", "time_unit", "time_zone"}
_NOISE_KEYS = {"correlation_time", "outliers", "log"}


def read_observations(files: NamedFiles, given: str | list[Any] | dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Problem` that describe the data."""
    section = _section(given)
    if [section.file, section.files or None, section.values].count(None) != 2:
        raise InputError("[observations] needs either file or values, and not both.")
    rows = _all_rows(files, section, notes := Notes())
    given_size = rows.values.size
    if section.forecasts:
        lists: dict[str, Any] = {
            key: _filled(rows, key, own) for key in _LEVELS if isinstance(own := getattr(section, key), list)
        }
        rows = with_forecasts(replace(rows, **lists), section.forecasts)
        section = section.model_copy(update=dict.fromkeys(lists))
    size = rows.values.size
    names = rows.names or (ScheduledNames(rows.sites, rows.times) if rows.times else Numbered("y", size))
    sd, relative = _filled(rows, "sd", section.sd), _filled(rows, "relative_sd", section.relative_sd)
    free_sd, free_relative = sd == _TO_ESTIMATE, relative == _TO_ESTIMATE
    sd, relative = np.where(free_sd, 0, sd), np.where(free_relative, 0, relative)
    values = np.where(rows.coded, np.nan, rows.values)
    forecast, validate = (_marked(rows.uses, use) for use in ("forecast", "validate"))
    gaps = np.isnan(values) & ~forecast
    fitted = ~(gaps | forecast | validate)

    def refuse(bad: Any, fault: str, shown: Array = values) -> None:
        if (bad := bad & ~gaps).any():
            row = int(np.argmax(bad))
            place = "The" if section.values else f"{rows.place(row)}: the"
            raise InputError(f"{place} observation {names[row]!r} {fault.format(shown[row])}")

    refuse(np.isinf(values), "has the value {}. It must be finite, or NA to leave it out.")
    for name, column in (("sd", sd), ("relative_sd", relative)):
        refuse(
            (column < 0) | np.isinf(column), f"has the {name} {{}}. It must be finite and above zero.", column
        )
    if section.covariance is None:
        no_sd = fitted & np.isnan(sd) & np.isnan(relative)
        refuse(
            no_sd, 'has no sd. Give one in the table, or sd under [observations], which may be "estimate".'
        )
        silent = fitted & (sd == 0) & ~((relative > 0) | free_sd | free_relative)
        refuse(silent, "has the sd {}. It must be finite and above zero.", sd)
    for name, free in (("sd", free_sd), ("relative_sd", free_relative)):
        if getattr(section, name) == ESTIMATE and not (free & fitted).any():
            log.warning(
                '%s = "estimate" has no effect, because the table gives every observation its own.', name
            )
    if (relative[fitted] >= 1).any():
        log.warning("relative_sd is up to %g%%. It is a share: 5%% is 0.05.", 100 * np.nanmax(relative))
    if (suspect := np.isin(values, USUAL_CODES)).any():
        row = int(suspect.argmax())
        advice = "%s: %g is taken as a measurement. If it stands for no data, set missing = [%g]."
        log.warning(advice, rows.place(row), values[row], values[row])
    report_gaps(gaps, rows.coded, names)
    noise = _levels(sd, free_sd)
    if free_sd.any() or free_relative.any() or section.model_fields_set & _NOISE_KEYS:
        noise = Noise(noise, **section.model_dump(include=_NOISE_KEYS))
    covariance = files.matrix(section.covariance, names[:given_size] if size > given_size else names)
    if covariance is not None and real_array("covariance", covariance).shape == (given_size, given_size):
        covariance = np.pad(covariance, (0, size - given_size))
    return {
        "observations": _observations(rows, values, section, notes),
        "inequality": rows.sides,
        "observation_names": rows.names if rows.times else names,
        "fitted": fitted,
        "validate": validate & ~gaps,
        "forecast": forecast,
        "groups": rows.groups,
        "noise": noise,
        "relative_noise": _levels(relative, free_relative),
        "covariance": covariance,
        **section.model_dump(include={"validate_after", *_MATCHING_KEYS}),
    }


def read_wanted(files: NamedFiles, given: str | list[Any] | dict[str, Any]) -> dict[str, Any]:
    """The arguments of a `Problem` that has these outputs. They need no values and no noise, and get zeros."""
    section = _section(given).model_copy(update={"use": "forecast"})
    if not (section.file or section.files or section.values):
        if not section.forecasts:
            raise InputError("[observations] needs file or forecasts, to say which outputs are wanted.")
        return {"observations": np.zeros(len(section.forecasts)), "observation_names": section.forecasts}
    rows = _all_rows(files, section, notes := Notes())
    rows = with_forecasts(rows, section.forecasts) if section.forecasts else rows
    zeros = np.zeros(rows.values.size)
    return {
        "observations": _observations(rows, zeros, section, notes),
        "observation_names": rows.names,
        **section.model_dump(include=_MATCHING_KEYS),
    }


def _observations(rows: Rows, values: Array, section: ObservationsSection, notes: Notes) -> Readings | Array:
    if rows.times is None:
        notes.log()
        return values
    entries = [entry for entry in section.files or () if isinstance(entry, dict) and "missing" in entry]
    sections = [section, *(section.model_copy(update={"missing": entry["missing"]}) for entry in entries)]
    codes = [code for part in sections for code in no_data_codes(part)[0]]
    return Readings(
        rows.sites, rows.times, values, quantities=rows.quantities, notes=notes, missing=tuple(codes)
    )


def _section(given: str | list[Any] | dict[str, Any]) -> ObservationsSection:
    table = dict(given) if isinstance(given, dict) else {"file": given}
    if isinstance(table.get("file"), list) and "files" not in table:
        table["files"] = table.pop("file")
    return ObservationsSection.read(table, "[observations]")


def _levels(column: Array, free: Mask) -> Any:
    """A column of sds as `Problem` takes it."""
    if free.any():
        return ESTIMATE if free.all() else np.where(free, ESTIMATE, np.nan_to_num(column).astype(object))
    return None if np.isnan(column).all() else np.nan_to_num(column)


def _marked(uses: Coded, use: str) -> Mask:
    return np.array([label == use for label in uses.labels])[uses.codes]


def _all_rows(files: NamedFiles, section: ObservationsSection, notes: Notes) -> Rows:
    sections: list[ObservationFileSection] = [section]
    if section.values is not None:
        rows = listed_rows(section.values, section)
    elif not section.files:
        rows = _grouped(file_rows(files, section, UNNAMED, notes))
    else:
        shared = section.model_dump(include=set(ObservationFileSection.model_fields) - {"sd", "relative_sd"})
        parts, clocks = [], []
        for entry in section.files:
            own = {"file": entry} if isinstance(entry, str) else entry
            sections.append(
                part := ObservationFileSection.read(shared | own, "an entry of the observations' files")
            )
            if part.file is None:
                raise InputError("Each entry of the observations' files needs file.")
            rows = _grouped(file_rows(files, part, PurePath(part.file.replace("\\", "/")).stem, notes))
            noise: dict[str, Any] = {
                key: _filled(rows, key, getattr(part, key)) for key in ("sd", "relative_sd")
            }
            parts.append(replace(rows, **noise))
            clocks.append(Clock.of(part.start_date, part.time_unit, part.time_zone))
        rows = _joined(parts, clocks, Clock.of(section.start_date, section.time_unit, section.time_zone))
    for part in sections:
        if (keys := part.model_dump(include=QUANTITY_KEYS, exclude_none=True)) and rows.times is None:
            raise InputError(
                f"{min(keys)} in [observations] is for time series, but the observations have no times."
            )
        by_site(rows.sites.labels, keys)  # refuses a site that no file has
    return rows


def _grouped(rows: Rows) -> Rows:
    """A row with no group is in that of its site."""
    if rows.groups.labels == [""]:
        rows = replace(rows, groups=rows.sites)
    elif "" in rows.groups.labels:
        groups = [group or site for group, site in zip(rows.groups, rows.sites, strict=True)]
        rows = replace(rows, groups=Coded.of(groups))
    return rows


def _joined(parts: Sequence[Rows], clocks: Sequence[Clock], clock: Clock) -> Rows:
    """Several files' rows, with their times on the axis of the first that has dates, or else of the first."""
    timed = [(part.times, own) for part, own in zip(parts, clocks, strict=True) if part.times]
    axis = _axis_for(timed, clock) if timed else None
    sites: list[str] = []
    names: list[str] = []
    times: list[Times | int] = []
    for part, own in zip(parts, clocks, strict=True):
        if part.times and axis:
            try:
                times.append(converted(part.times, own, axis, clock, part.sites.rows().values))
            except InputError as error:
                raise InputError(f"{part.place(0)}: beside the other files, {error}") from None
            sites += part.sites
        elif part.names is None and (axis or any(other.names for other in parts)):
            raise InputError(f"{part.place(0)}: beside the other files, this table needs names or times.")
        else:
            times.append(part.values.size)
            sites += part.names or part.sites
        names += part.names or ()
    starts = np.cumsum([0, *(part.values.size for part in parts)])

    def place(row: int) -> str:
        number = int(np.searchsorted(starts, row, side="right")) - 1
        return parts[number].place(row - int(starts[number]))

    arrays = ("values", "coded", "sd", "relative_sd", "sides")
    return Rows(
        **{key: np.concatenate([getattr(part, key) for part in parts]) for key in arrays},
        names=names if len(names) == starts[-1] else None,
        sites=Coded.of(sites),
        times=axis and axis.joined(times),
        quantities=_shared_quantities(parts, clocks, axis, clock),
        groups=Coded.of([group for part in parts for group in part.groups]),
        uses=Coded.of([use for part in parts for use in part.uses]),
        place=place,
    )


def _axis_for(timed: Sequence[tuple[Times, Clock]], clock: Clock) -> Times:
    """Only the section's `clock` goes on to the problem, so what a file's own keys say must go into the times."""
    axis, own = next((pair for pair in timed if pair[0].dated), timed[0])
    if axis.dated:
        is_mixed = own.zone != clock.zone or len({times.zone for times, _ in timed if times.dated}) > 1
        return Times(axis.values, "zoned") if is_mixed else axis
    if own.start and (own.zone != clock.zone or not clock.start):
        return Times(axis.values, "zoned" if own.zone or own.start.kind == "zoned" else "date")
    return (
        Times(axis.values, "number", clock.unit or own.unit or axis.unit) if axis.kind == "number" else axis
    )


def _shared_quantities(
    parts: Sequence[Rows], clocks: Sequence[Clock], axis: Times | None, clock: Clock
) -> dict[str, Quantity]:
    """Each site's quantity. Its days and months are those of its own file's zone."""
    found: dict[str, Quantity] = {}
    for part, own in zip(parts, clocks, strict=True):
        for site in part.sites.labels if part.times and axis else ():
            quantity = part.quantities.get(site, PLAIN)
            if part.times and axis and quantity.kind(has_bounds=False) != "instant":
                is_own = part.times.kind != "zoned" or is_zone_of(part.times, own.zone)
                zone = part.times.zone if is_known(part.times.zone) else own.zone if is_own else None
                quantity = replace(quantity, zone=zone if zone != (axis.zone or clock.zone) else None)
                if quantity.period and quantity.period[1] is None:
                    quantity = replace(quantity, period=(quantity.period[0], own.unit or part.times.unit))
            earlier = found.setdefault(site, quantity)
            found[site] = replace(earlier, unit=earlier.unit or quantity.unit)
            same_unit = (
                not (earlier.unit and quantity.unit) or conversion(quantity.unit, earlier.unit) == SAME
            )
            if not same_unit or replace(earlier, unit=None) != replace(quantity, unit=None):
                raise InputError(
                    f"{part.place(0)}: an earlier file gives the site {site!r} another unit, period or zone. Make "
                    "them agree, or give them different sites, and list the output once for each with site_name."
                )
    return {site: quantity for site, quantity in found.items() if quantity != PLAIN}


def _number(level: Any) -> Any:
    return _TO_ESTIMATE if level == ESTIMATE else level


def _filled(rows: Rows, name: str, default: Level | list[Any] | dict[str, Level] | None) -> Array:
    """A table's column, with the problem file's default where it is empty."""
    column: Array = getattr(rows, name)
    if default is None:
        return column
    if isinstance(default, dict):
        if unknown := sorted(default.keys() - set(rows.groups.labels)):
            hint = suggestion(unknown[0], rows.groups.labels)
            raise InputError(f"{name} names {unknown[0]!r}, which is no group. {hint}")
        values = np.array([_number(default.get(group, np.nan)) for group in rows.groups.labels])[
            rows.groups.codes
        ]
    else:
        values = real_array(
            name, list(map(_number, default)) if isinstance(default, list) else _number(default)
        )
    if values.shape not in ((), column.shape):
        raise InputError(f"{name} must be one number or {column.size} numbers, but has shape {values.shape}.")
    return np.where(np.isnan(column), values, column)
