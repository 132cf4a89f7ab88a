"""Series that share their times: pandas' Series and wide DataFrames, and xarray's DataArrays and Datasets.

They are known by their attributes, so that nobody else pays for importing those libraries.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.headings import END_HEADINGS, START_HEADINGS, TIME_HEADINGS, ZONE_HEADINGS, bare, unit_in
from deki_dist.problem.observations import labelled
from deki_dist.problem.observations.quantity import Quantity
from deki_dist.problem.observations.schedule import UNNAMED
from deki_dist.times.axis import Times
from deki_dist.times.objects import between, times_of
from deki_dist.times.stated import are_intervals, described
from deki_dist.times.zone_column import in_zones
from deki_dist.times.zones import Series


@dataclass(frozen=True)
class Wide:
    """`values` has a row for each time and a column for each site. It `is_single` if it came as one series."""

    times: Times
    sites: list[str]
    values: Array
    quantities: list[Quantity]
    is_single: bool
    #: True if the times are only pandas' default index.
    implicit: bool = False


def as_frame(given: Any) -> Any:
    """A NumPy structured array, as FMPy returns, as a DataFrame. Anything else as it is."""
    if not (isinstance(given, np.ndarray) and given.dtype.names and given.ndim == 1):
        return given
    import pandas as pd

    columns = {}
    for name in given.dtype.names:
        column = np.asarray(given[name]).astype(str if given[name].dtype.kind == "S" else given[name].dtype)
        for place in np.ndindex(column.shape[1:]):
            columns[f"{name}{list(place) or ''}".replace(", ", ",")] = column[:, *place]
    return pd.DataFrame(columns)


def wide_of(given: Any) -> Wide | None:
    """None if `given` is none of these, or has no times."""
    if hasattr(given, "coords") and hasattr(given, "attrs"):
        return _from_xarray(given)
    if not hasattr(given, "iloc") or given.index.nlevels > 1:
        return None
    times, taken = times_in_columns(given) if given.ndim == 2 else (None, [])
    if times is not None and _only_counts(given.index):
        given, implicit = given.drop(columns=taken), False
    elif (times := times_of(given.index)) is not None:
        times, implicit = headed(times, given.index.name), is_default(given.index)
        given = given.drop(columns=taken) if taken else given
    else:
        return None
    if given.ndim == 2 and (zones := _zone_column(given)) is not None:
        times, given = with_zones(times, given), given.drop(columns=zones)
    if given.ndim == 1:
        sites = [given.name if isinstance(given.name, str) else UNNAMED]
    elif given.columns.has_duplicates:
        raise InputError(f"The site {given.columns[given.columns.duplicated()][0]!r} has two columns.")
    else:
        sites = [str(title) for title in given.columns]
    attrs, values = given.attrs, numbers(given).reshape(len(given), len(sites))
    return Wide(times, sites, values, [quantity_of(attrs, site) for site in sites], given.ndim == 1, implicit)


def times_in_columns(frame: Any) -> tuple[Times | None, list[Any]]:
    """The times that a DataFrame's columns hold, and the titles of those columns."""
    titles = {bare(title): title for title in frame.columns.tolist()[::-1] if isinstance(title, str)}
    when, start, end = (
        next((titles[word] for word in words if word in titles), None)
        for words in (TIME_HEADINGS, START_HEADINGS, END_HEADINGS)
    )
    if when is None and not _only_counts(frame.index):
        return None, []
    times = None if when is None else times_of(frame[when])
    if times is None and when is not None and _only_counts(frame.index):
        raise InputError(
            "The times of a series must be dates or numbers. Turn texts into dates with to_datetime."
        )
    if start and end and (starts := times_of(frame[start])) and (ends := times_of(frame[end])):
        own, bounds = times or starts, between(starts, ends).bounds
        if own.kind == starts.kind == ends.kind and frame.shape[1] > 2 and are_intervals(own, bounds):
            return headed(replace(own, bounds=bounds), when or start), [*filter(None, [when]), start, end]
    return times and headed(times, when), [when] * (times is not None)


def _zone_column(frame: Any) -> str | None:
    titles = (title for title in frame.columns.tolist() if isinstance(title, str))
    return next((t for t in titles if bare(t) in ZONE_HEADINGS and frame.dtypes[t].kind not in "fiu"), None)


def with_zones(times: Times, frame: Any, series: Series | None = None) -> Times:
    """A DataFrame's times as instants, if it has a column of zones."""
    if (title := _zone_column(frame)) is None:
        return times
    zones = [str(zone).strip() for zone in frame[title].astype(object).where(frame[title].notna(), "")]
    return in_zones(times, zones, title, lambda row: f"In row {row + 1}", series)


def _only_counts(index: Any) -> bool:
    """Whether an index numbers the rows, as the default one does even after some rows have been dropped."""
    return index.name is None and index.dtype.kind in "iu"


def headed(times: Times, title: Any) -> Times:
    return described(times, title, may_be_packed=False) if isinstance(title, str) else times


def quantity_of(attrs: Any, site: str, title: str | None = None) -> Quantity:
    """What a pandas object's `attrs` state of a site, or else what its title suggests."""
    stated = labelled.quantity_in(attrs, site)
    if (title := title or site).endswith((")", "]")) and not stated.unit and (unit := unit_in(title)):
        return replace(stated, unit=unit, unit_is_guess=bare(title) != "value")
    return stated


def is_default(index: Any) -> bool:
    return getattr(index, "start", None) == 0 and index.step == 1 and index.name is None


def numbers(given: Any) -> Array:
    try:
        if np.iscomplexobj(given):
            raise TypeError("they must be real")
        if hasattr(given, "iloc"):
            return np.array(given.to_numpy(dtype=float, na_value=np.nan), float)
        return np.asarray(np.ma.filled(np.array(given, float, subok=True), np.nan))
    except (TypeError, ValueError) as error:
        limits = ' Mark a detection limit with "<" in a column remark, or with inequality.' * (
            "'<" in str(error)
        )
        raise InputError(f"The values of a series must be numbers: {error}.{limits}") from None


def _from_xarray(given: Any) -> Wide | None:
    is_set = hasattr(given, "data_vars")
    others = {name: given[name] for name in (given.variables if is_set else given.coords)}
    found = [vector for vector in others.values() if labelled.is_time(vector)]
    if (
        when := next((vector for vector in found if vector.name in vector.dims), next(iter(found), None))
    ) is None:
        return None
    axis, times = when.dims[0], labelled.time_axis(when, others)
    variables = labelled.over_time(given, when) if is_set else [given]
    sites, columns, quantities = [], [], []
    for variable in variables:
        name = variable.name if isinstance(variable.name, str) else UNNAMED
        across = [
            dim for dim in variable.dims if dim != axis and (variable.sizes[dim] > 1 or variable.ndim == 2)
        ]
        if len(across) > 1:
            raise InputError(
                f"{name or 'The DataArray'} is a grid over {across}. Pick its sites, as with sel."
            )
        labels = labelled.sites_along(across[0], given, others) if across else [name]
        sites += [f"{label} {name}" for label in labels] if across and len(variables) > 1 else labels
        columns.append(
            labelled.numbers(variable.transpose(axis, ...)).reshape(times.values.size, len(labels))
        )
        quantities += [labelled.quantity_in(variable.attrs, time=str(axis))] * len(labels)
    if len(set(sites)) < len(sites):
        raise InputError("The xarray object names one site twice.")
    return (
        Wide(times, sites, np.hstack(columns), quantities, not is_set and given.ndim == 1) if sites else None
    )
