"""Time series in a NetCDF file: a variable over time and sites, or a variable for each site."""

import io
import warnings
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.files.dates import SITE_HEADINGS, TIME_HEADINGS
from deki_dist.models.readers.layouts import Unreadable
from deki_dist.models.readers.series_layout import SeriesLayout
from deki_dist.problem.observations.schedule import UNNAMED, Schedule
from deki_dist.times import Times, times_of, unit_named

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}


def is_netcdf(start: bytes) -> bool:
    return start[:4] in _ENGINES


def read_netcdf(
    file: io.BufferedReader, layout: SeriesLayout, schedule: Schedule
) -> dict[str, tuple[Times, Array]]:
    """Only the variables that are wanted are read, so the file may be of any size."""
    import xarray

    options: dict[str, Any] = {"engine": _ENGINES[file.peek(4)[:4]], "decode_timedelta": False}
    try:
        with warnings.catch_warnings(action="ignore"), xarray.open_dataset(file, **options) as data:
            return _series(data, layout, schedule)
    except (OSError, ValueError, TypeError, IndexError, KeyError, ImportError, OverflowError) as error:
        raise Unreadable(0, "it is cut off or cannot be read as NetCDF", str(error)) from None


def _series(data: Any, layout: SeriesLayout, schedule: Schedule) -> dict[str, tuple[Times, Array]]:
    vectors = {str(name): data[name] for name in data.variables if data[name].ndim == 1}
    if layout.time is None:
        found = [
            name
            for name, vector in vectors.items()
            if name.lower() in TIME_HEADINGS or vector.dtype.kind == "M"
        ]
    else:
        found = [name for name in vectors if name == layout.time]
    when = vectors[_only("time", found, list(vectors))]
    if (times := times_of(when.values)) is None:
        raise Unreadable(0, f"its {when.name!r} holds neither numbers nor dates of the standard calendar")
    times = Times(times.values, times.kind, unit_named(str(when.attrs.get("units", ""))))
    axis = when.dims[0]
    timed = [
        str(name)
        for name, variable in data.data_vars.items()
        if axis in variable.dims and name != when.name and variable.dtype.kind in "fiu"
    ]
    chosen = layout.variable or layout.column
    sites = [name for name in timed if name in vectors and schedule.site_named(layout.renamed(name))]
    if sites and chosen is None and not layout.has_one_site:
        return {name: (times, _floats(data[name])) for name in sites}
    variable = data[_only("variable", [name for name in timed if chosen in (None, name)], timed)]
    across = [name for name in variable.dims if name != axis and variable.sizes[name] > 1]
    across = across or [name for name in variable.dims if str(name).lower() in SITE_HEADINGS][:1]
    if len(across) > 1:
        raise Unreadable(
            0, f"its {variable.name!r} is a grid over {across}", "Pick the sites with a reader function."
        )
    variable = variable.squeeze([name for name in variable.dims if name not in (axis, *across)])
    if not across:
        name = str(variable.name)
        return {name if schedule.site_named(layout.renamed(name)) else UNNAMED: (times, _floats(variable))}
    labels = {name: _texts(vector) for name, vector in vectors.items() if vector.dims[0] == across[0]}
    if layout.site is None:
        fitting = [
            name
            for name, texts in labels.items()
            if any(schedule.site_named(layout.renamed(t)) for t in texts)
        ]
    else:
        fitting = [name for name in labels if name == layout.site]
    names = labels[_only("site", fitting, list(labels))]
    if len(set(names)) < len(names):
        raise Unreadable(0, "it names one site twice")
    return {
        name: (times, row)
        for name, row in zip(names, _floats(variable.transpose(*across, axis)), strict=True)
    }


def _only(key: str, found: list[str], choices: list[str]) -> str:
    if len(found) != 1:
        raise Unreadable(
            0, f"it is not clear which {key} is meant", f"Set {key} to one of: {', '.join(choices)}."
        )
    return found[0]


def _floats(variable: Any) -> Array:
    """NetCDF's default fill value stands in whatever was never written, even if no attribute declares it."""
    values = np.array(variable.values, dtype=float, order="C")
    return np.where(np.isclose(values, 9.969209968386869e36, rtol=1e-6), np.nan, values)


def _texts(vector: Any) -> list[str]:
    items = vector.values.tolist()
    return [
        (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip() for item in items
    ]
