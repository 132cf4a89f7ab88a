"""Time series in a NetCDF file: a variable over time and sites, or a variable for each site."""

import io
from typing import Any

from deki_dist.errors import InputError
from deki_dist.files.netcdf import opened
from deki_dist.headings import SITE_HEADINGS
from deki_dist.models.readers.layouts import Unreadable
from deki_dist.models.readers.series_layout import SeriesLayout
from deki_dist.problem.observations.labelled import is_time, numbers, over_time, quantity_in, texts, time_axis
from deki_dist.problem.observations.schedule import UNNAMED, Curve, Schedule


def read_netcdf(file: io.BufferedReader, layout: SeriesLayout, schedule: Schedule) -> dict[str, Curve]:
    """Only the variables that are wanted are read, so the file may be of any size."""
    try:
        with opened(file) as data:
            return _series(data, layout, schedule)
    except InputError as error:
        cause, _, detail = str(error).partition("\n")
        raise Unreadable(
            0, cause, detail and f"If it is of another format, give it a reader. {detail}"
        ) from None


def _series(data: Any, layout: SeriesLayout, schedule: Schedule) -> dict[str, Curve]:
    vectors = {str(name): data[name] for name in data.variables if data[name].ndim == 1}
    found = [name for name in vectors if (name == layout.time if layout.time else is_time(vectors[name]))]
    when = vectors[_only("time", found, list(vectors))]
    times, axis = time_axis(when, data), when.dims[0]
    timed = [str(variable.name) for variable in over_time(data, when)]

    def curve(variable: Any, values: Any = None) -> Curve:
        quantity = quantity_in(variable.attrs, time=str(axis))
        return Curve(times, numbers(variable) if values is None else values, quantity=quantity)

    chosen = layout.variable or layout.column
    sites = [name for name in timed if name in vectors and schedule.site_named(layout.renamed(name))]
    if sites and chosen is None and not layout.has_one_site:
        return {name: curve(data[name]) for name in sites}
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
        return {name if schedule.site_named(layout.renamed(name)) else UNNAMED: curve(variable)}
    labels = {name: texts(vector) for name, vector in vectors.items() if vector.dims[0] == across[0]}
    if layout.site is None:
        fitting = [
            name
            for name, words in labels.items()
            if any(schedule.site_named(layout.renamed(t)) for t in words)
        ]
    else:
        fitting = [name for name in labels if name == layout.site]
    names = labels[_only("site", fitting, list(labels))]
    if len(set(names)) < len(names):
        raise Unreadable(0, "it names one site twice")
    return {
        name: curve(variable, row)
        for name, row in zip(names, numbers(variable.transpose(*across, axis)), strict=True)
    }


def _only(key: str, found: list[str], choices: list[str]) -> str:
    if len(found) != 1:
        raise Unreadable(
            0, f"it is not clear which {key} is meant", f"Set {key} to one of: {', '.join(choices)}."
        )
    return found[0]
