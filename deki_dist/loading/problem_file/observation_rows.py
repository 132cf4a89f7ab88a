"""One table of observations, plain, long or wide, as a row for each value."""

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.checks import real_array
from deki_dist.errors import InputError, suggestion
from deki_dist.files.table import Table
from deki_dist.loading.problem_file.named_files import NamedFiles
from deki_dist.loading.problem_file.netcdf_rows import holds_netcdf, netcdf_readings
from deki_dist.loading.problem_file.schema import ObservationFileSection
from deki_dist.loading.problem_file.table_quantities import quantities_of, sd_scales, sides_of
from deki_dist.loading.problem_file.table_times import TableTimes
from deki_dist.notes import Notes
from deki_dist.problem.names import Coded, Numbered, refuse_repeats
from deki_dist.problem.observations.frames import in_usual_calendar
from deki_dist.problem.observations.quantity import PLAIN, Quantity, by_site, overlaid
from deki_dist.problem.observations.schedule import UNNAMED
from deki_dist.problem.observations.unit_column import in_one_unit, rescaled
from deki_dist.problem.observations.uses import USES
from deki_dist.times.axis import Times
from deki_dist.times.stated import WRAPS, wraps

_PLAIN_COLUMNS = ("name", "value", "sd", "relative_sd", "unit", "remark")
_FURTHER_COLUMNS = ("site", "time", "date", "group", "use", "start", "end", "zone")
#: The keys that say what the values are, for all sites or for each.
QUANTITY_KEYS = {"unit", "aggregate", "period", "stamp", "after_end"}
_USE_WORDS = {use: use for use in USES} | {"calibrate": "fit", "calibration": "fit", "validation": "validate"}


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Observations from one source. `place` puts a row into words, and `coded` marks the no-data codes."""

    values: Array
    coded: Mask
    sd: Array
    relative_sd: Array
    names: Sequence[str] | None
    sites: Coded
    times: Times | None
    groups: Coded
    uses: Coded
    place: Callable[[int], str]
    sides: Array
    quantities: Mapping[str, Quantity] = field(default_factory=dict)


def listed_rows(listed: list[Any] | dict[str, float], section: ObservationFileSection) -> Rows:
    """The observations that the problem file holds itself."""
    if not listed:
        raise InputError("values in [observations] is empty: no observation is left to fit.")
    values = real_array("values", list(listed.values()) if isinstance(listed, dict) else listed)
    if values.ndim > 1:
        raise InputError(f"values must be a flat list of numbers, but has shape {values.shape}.")
    rows = _bare_rows(values, section, "[observations]")
    return replace(rows, names=list(listed) if isinstance(listed, dict) else None)


def _bare_rows(values: Array, section: ObservationFileSection, place: str) -> Rows:
    size = values.size
    return Rows(
        values=values,
        coded=np.isin(values, no_data_codes(section)[0]),
        sd=np.full(size, np.nan),
        relative_sd=np.full(size, np.nan),
        sides=np.zeros(size),
        names=None,
        sites=Coded.same(UNNAMED, size),
        times=None,
        groups=Coded.same(section.group or "", size),
        uses=Coded.same(section.use or "fit", size),
        place=lambda row: place,
    )


def file_rows(files: NamedFiles, section: ObservationFileSection, default_site: str, notes: Notes) -> Rows:
    if not holds_netcdf(path := files.path(section.file or "")):
        return _table_rows(_table(files, section), section, default_site, notes)
    readings = netcdf_readings(path, (section.columns or {}).get("value"))
    sites, stated = readings.sites, readings.quantities
    if section.site and len(sites.labels) == 1:
        stated = {section.site: stated.get(sites.labels[0], PLAIN)}
        sites = Coded([section.site], sites.codes)
    quantities = overlaid(_keys(section, sites), stated)
    rows = _bare_rows(readings.values, section, str(path))
    return replace(rows, sites=sites, times=in_usual_calendar(readings.times), quantities=quantities)


def _table_rows(table: Table, section: ObservationFileSection, default_site: str, notes: Notes) -> Rows:
    """A wide table is read row by row, with an observation for each of its cells."""
    if not (table.sites or section.use == "forecast"):
        table.require("value")
    (numbers, words), clock = no_data_codes(section), TableTimes(table, section)
    keys = list(table.sites.values()) or ["value"]
    sides = sides_of(table, keys, notes)
    # Numbers are read together, as one column's decimal mark may settle another's.
    wanted = (*keys, "sd", "relative_sd", *clock.numeric)
    read = dict(zip(wanted, table.numbers(*wanted, blank=words, converts=True), strict=True))
    times = clock.read([read[key] for key in clock.numeric])
    if added := list(table.sites.values())[len(keys) :]:  # sites that are called start and end
        sides = np.pad(sides.reshape(-1, len(keys)), ((0, 0), (0, len(added)))).ravel()
    keys += added
    width, values = len(keys), np.column_stack([read[key] for key in keys]).ravel()
    coded = np.isin(values, numbers)
    if words:
        coded |= np.column_stack([[cell in words for cell in table.texts(key)] for key in keys]).ravel()

    def place(row: int) -> str:
        return table.place(table.lines[row // width])

    def repeated(column: str, default: str) -> Coded:
        if column not in table:
            return Coded.same(default, values.size)
        cells = Coded.of([cell or default for cell in table.texts(column)])
        return Coded(cells.labels, np.repeat(cells.codes, width))

    if table.sites:
        sites = Coded(list(table.sites), np.tile(np.arange(width), len(table.lines)))
    elif "name" in table and times and "site" not in table:
        sites = repeated("name", UNNAMED)  # beside times, a name is the name of a series
    else:
        sites = repeated("site", section.site or (default_site if times and "site" not in table else UNNAMED))
    own_names = sites.labels
    if section.site and len(own_names) == 1 and (table.sites or table.stated("", own_names[0])):
        sites = Coded([section.site], sites.codes)
    if times and UNNAMED in sites.labels and len(sites.labels) > 1:
        raise InputError(f"{place(sites.index(UNNAMED))}: the site is empty. Give each row its site.")
    uses = repeated("use", section.use or "fit")
    for word in uses.labels:
        if word.lower() not in _USE_WORDS:
            raise InputError(
                f"{place(uses.index(word))}: the use {word[:40]!r} is unknown. {suggestion(word.lower(), USES)}"
            )
    sd, relative = (
        np.repeat(np.where(np.isin(read[key], numbers), np.nan, read[key]), width)
        for key in ("sd", "relative_sd")
    )
    quantities: dict[str, Quantity] = {}
    units: list[str | None] = [table.unit("value") or None] * len(sites.labels)
    if times:
        times, said = times.repeated(width), _keys(section, sites)
        for rows in sites.rows().values() if times.kind == "duration" else ():
            if wraps(times.at(rows)):
                raise InputError(f"{place(int(rows[0]))}: the times that start here {WRAPS}")
        columns = dict(zip(sites.labels, zip(keys * len(own_names), own_names, strict=False), strict=True))
        quantities = quantities_of(table, columns, times, said, notes)
        if "unit" in table and width == 1:
            try:
                scale, offset, found = in_one_unit(sites, repeated("unit", ""), said, notes)
            except InputError as error:
                raise InputError(f"{table.path}: {error}") from None
            values, sd = rescaled(values, scale, offset, numbers), sd if table.unit("sd") else sd * scale
            quantities, notes.site = overlaid(found, quantities), ""
        units = [quantities[site].unit if site in quantities else None for site in sites.labels]
        quantities = overlaid(said, quantities)
    if (scales := sd_scales(table, units, notes)) is not None:
        sd = sd * scales[sites.codes]
    return Rows(
        values=values,
        coded=coded,
        sd=sd,
        relative_sd=relative,
        sides=sides,
        names=table.names() if "name" in table and not (times and "site" not in table) else None,
        sites=sites,
        times=times,
        groups=repeated("group", section.group or ""),
        uses=Coded([_USE_WORDS[word.lower()] for word in uses.labels], uses.codes),
        place=place,
        quantities=quantities,
    )


def _keys(section: ObservationFileSection, sites: Coded) -> dict[str, Quantity]:
    """What the section says of these sites. A table by site may name others, which are in other files."""
    keys, own = section.model_dump(include=QUANTITY_KEYS, exclude_none=True), set(sites.labels)
    for key, given in keys.items():
        keys[key] = (
            {site: part for site, part in given.items() if site in own} if isinstance(given, dict) else given
        )
    return by_site(sites.labels, keys)


def with_forecasts(rows: Rows, wanted: Sequence[str]) -> Rows:
    """Make forecasts of the rows that have these names or are at such sites, and add a row for each other name."""
    size = rows.values.size
    refuse_repeats("forecasts in [observations]", wanted)
    names = rows.names or (None if rows.times else Numbered("y", size))
    chosen = np.isin(rows.sites.labels, wanted)[rows.sites.codes] | np.isin(list(names or [""]), wanted)
    present = {*rows.sites.labels, *(names or ())}
    added = [name for name in wanted if name not in present]

    def longer(values: Any, filler: Any = np.nan) -> Any:
        return np.append(values, np.full(len(added), filler))

    uses = len(rows.uses.labels)
    return Rows(
        values=longer(rows.values),
        coded=longer(rows.coded, False),
        sd=longer(rows.sd),
        relative_sd=longer(rows.relative_sd),
        sides=longer(rows.sides, 0),
        quantities=rows.quantities,
        names=[*names, *added] if names else None,
        sites=Coded.of([*rows.sites, *(added if rows.times else [UNNAMED] * len(added))]),
        times=rows.times and rows.times.joined([rows.times, len(added)]),
        groups=Coded.of([*rows.groups, *added]),
        uses=Coded([*rows.uses.labels, "forecast"], longer(np.where(chosen, uses, rows.uses.codes), uses)),
        place=lambda row: rows.place(row) if row < size else "[observations]",
    )


def _table(files: NamedFiles, section: ObservationFileSection) -> Table:
    """A table with `columns` may have any others. If its rows have names, none of those makes it a series."""
    if section.columns and not section.columns.keys() & set(_FURTHER_COLUMNS):
        with contextlib.suppress(InputError):  # a gauge's export can be read only as a series
            if "name" in (table := files.table(section, "observations", _PLAIN_COLUMNS)):
                return table
    return files.table(section, "observations", (*_PLAIN_COLUMNS, *_FURTHER_COLUMNS))


def no_data_codes(section: ObservationFileSection) -> tuple[list[float], set[str]]:
    """The no-data codes that are numbers, and those that are words."""
    codes = section.missing if isinstance(section.missing, list) else [section.missing]
    words = {code for code in codes if isinstance(code, str) and not re.fullmatch(r"-?\d+(\.\d*)?", code)}
    return [float(code) for code in codes if code not in words], words
