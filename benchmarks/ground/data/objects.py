"""A side of a mix as a Python object."""

from datetime import datetime
from operator import gt
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.ground.data.columns import Draft

_METHODS = {"instant": "point", "mean": "mean", "total": "sum"}
_PERIOD_KEYS = ("aggregate", "period", "stamp")


def built(draft: Draft) -> Any:
    builders = {"pandas": _pandas, "xarray": _xarray, "structured": _structured, "dict": _dict}
    return builders[draft.side.format](draft)


def _array(cells: list[Any]) -> Any:
    if isinstance(cells[0], datetime):
        return np.array(cells, "datetime64[ns]")
    return np.array(cells, float) if cells[0] is None or isinstance(cells[0], float) else np.array(cells)


def _period_attrs(draft: Draft) -> dict[str, Any]:
    is_own = draft.side.period_in == "attrs"
    return {key: draft.keys.pop(key) for key in _PERIOD_KEYS if is_own and key in draft.keys}


def _pandas(draft: Draft) -> Any:
    side, columns = draft.side, draft.columns()
    frame = pd.DataFrame({own.heading: own.cells for own in columns})
    # pandas has no interval that ends, by the clock, before it starts.
    runs_back = draft.has_bounds and any(map(gt, draft.times("start"), draft.times("end")))
    if side.layout == "wide" and not runs_back and draft.random.random() < 0.8:
        titles = [own.heading for own in columns[: -len(draft.sites)]]
        index = pd.Index(frame[titles[0]])
        is_day = side.follows_the_clock and side.times == "objects" and side.zone_in != "objects"
        if draft.has_bounds and is_day:
            index = pd.PeriodIndex(frame[titles[-2]], freq="D" if side.period == "1 d" else "M")
        elif draft.has_bounds:
            index = pd.IntervalIndex.from_arrays(frame[titles[-2]], frame[titles[-1]])
        frame = frame.drop(columns=titles).set_axis(index.rename(titles[0].replace("start", "time")))
        if len(draft.sites) == 1 and draft.random.random() < 0.5:
            frame = frame.iloc[:, 0]
    frame.attrs = _period_attrs(draft)
    if side.unit_in == "attrs":
        by_site = dict(zip(draft.sites, draft.units, strict=True))
        frame.attrs["units"] = draft.units[0] if len(set(draft.units)) == 1 else by_site
    return frame


def dataset(draft: Draft) -> Any:
    """A variable for each site, or for a long layout, one over time and sites."""
    side, shared, time = draft.side, _period_attrs(draft), {}
    if side.times == "since":
        time = {"units": draft.since} | ({"calendar": side.calendar} if side.calendar else {})
    variables = {}
    if draft.has_bounds:
        time["bounds"] = "time_bnds"
        variables["time_bnds"] = (
            ("time", "nv"),
            np.stack([_array(draft.times(p)) for p in ("start", "end")], 1),
        )
        shared["cell_methods"] = f"time: {_METHODS[side.aggregate]}"
        draft.keys.pop("aggregate", None)
    attrs = [shared | ({"units": unit} if side.unit_in == "attrs" else {}) for unit in draft.units]
    values = np.array([draft.values(site) for site in range(len(draft.sites))], float)
    coords: dict[str, Any] = {"time": ("time", _array(draft.times()), time)}
    if side.layout == "wide":
        variables |= {site: ("time", *own) for site, *own in zip(draft.sites, values, attrs, strict=True)}
    else:
        coords["station"] = draft.sites
        turned = [(("station", "time"), values), (("time", "station"), values.T)]
        variables["signal"] = (*draft.random.choice(turned), attrs[0])
    return xr.Dataset(variables, coords)


def _xarray(draft: Draft) -> Any:
    data = dataset(draft)
    return data[next(iter(data))] if len(data) == 1 and draft.random.random() < 0.5 else data


def _structured(draft: Draft) -> Any:
    columns = draft.columns()
    return np.rec.fromarrays([_array(own.cells) for own in columns], names=[own.heading for own in columns])


def _dict(draft: Draft) -> Any:
    times, *columns = draft.columns()
    if draft.random.random() < 0.5:
        return {own.heading: pd.Series(own.cells, times.cells, dtype=float) for own in columns}
    return {own.heading: (times.cells, np.array(own.cells, float)) for own in columns}
