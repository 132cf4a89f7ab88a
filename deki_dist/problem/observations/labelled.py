"""What xarray's objects state by the CF conventions, whether they come from a simulator or from a NetCDF file."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.headings import TIME_HEADINGS
from deki_dist.problem.observations.quantity import PLAIN, Quantity
from deki_dist.times.axis import Times
from deki_dist.times.objects import times_of
from deki_dist.times.stated import in_units

#: What NetCDF leaves in whatever was never written, unless the variable declares a fill value. Bytes have none.
_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806, "u2": 65535, "u4": 4294967295}
_DEFAULT_FILLS |= {"u8": 18446744073709551614}
_FLOAT_FILL = 9.969209968386869e36
_PACKING = (("scale_factor", 1), ("add_offset", 0))
_METHODS = {"mean": "mean", "sum": "total", "point": "instant"}


def is_time(variable: Any) -> bool:
    if variable.ndim != 1:
        return False
    if str(variable.name).lower() in TIME_HEADINGS or variable.dtype.kind == "M":
        return True
    has_dates = variable.dtype.kind == "O" and variable.size and hasattr(variable.values[0], "calendar")
    return bool(has_dates) or " since " in str(variable.attrs.get("units", ""))


def time_axis(when: Any, others: Mapping[Any, Any]) -> Times:
    """A variable of times, decoded or not, with the bounds that it names among `others`."""
    index = when.to_index() if when.name in when.dims else when.values
    if (times := times_of(index)) is None:
        raise InputError(f"its {when.name!r} holds neither numbers nor dates.")
    edges = others.get(_bounds_of(when))
    if edges is not None and edges.ndim == 2 and edges.size == 2 * when.size and when.dims[0] in edges.dims:
        flat = times_of(edges.transpose(when.dims[0], ...).values.ravel())
        if flat is None or flat.kind != times.kind:
            raise InputError(f"its {edges.name!r} is not in the terms of its {when.name!r}.")
        times = replace(times, bounds=flat.values.reshape(-1, 2), rounding=max(times.rounding, flat.rounding))
    if times.kind != "number":  # xarray turns dates with a zone into UTC, and then forgets it
        was_zoned = re.search(r":\d\d(\.\d*)? ?(Z|UTC|[+-]\d)", str(when.encoding.get("units", "")))
        return replace(times, zone="UTC") if times.kind == "date" and was_zoned else times
    if when.attrs.keys() & dict(_PACKING).keys():
        times = replace(times, values=numbers(when))
    elif (unwritten := np.isnan(numbers(when))).any():
        times = replace(times, values=np.where(unwritten, np.nan, times.values))
    return in_units(times, str(when.attrs.get("units", "")), str(when.attrs.get("calendar", "")))


def over_time(data: Any, when: Any) -> list[Any]:
    """A Dataset's variables of numbers that run along the times `when`."""
    return [
        variable
        for name, variable in data.data_vars.items()
        if when.dims[0] in variable.dims
        and name not in (when.name, _bounds_of(when))
        and variable.dtype.kind in "fiu"
    ]


def _bounds_of(when: Any) -> str:
    return when.attrs.get("bounds", when.encoding.get("bounds", f"{when.name}_bnds"))


def quantity_in(attrs: Mapping[Any, Any], site: str = "", time: str = "time") -> Quantity:
    """From the attributes of an xarray or a pandas object. In the second, each may be a mapping from sites."""
    if not attrs:
        return PLAIN
    attrs = {str(key).lower(): given for key, given in attrs.items()} | dict(attrs)
    keys = {key: attrs.get(key) for key in ("aggregate", "period", "stamp")}
    keys["unit"] = attrs.get("units", attrs.get("unit"))
    keys = {key: given.get(site) if isinstance(given, Mapping) else given for key, given in keys.items()}
    keys["unit"] = str(keys["unit"] or "").strip() or None
    pattern = rf"\b(?:{re.escape(time)}|time): *(?:\w+: *)*(\w+)"
    if method := re.search(pattern, str(attrs.get("cell_methods", ""))[:500]):
        keys["aggregate"] = keys["aggregate"] or _METHODS.get(method[1], "instant")
    try:
        stated = Quantity.of(**keys)
    except InputError:  # other programs use these words too
        if keys["aggregate"] in _METHODS.values():
            raise
        stated = Quantity.of(keys["unit"])
    return stated


def numbers(variable: Any) -> Array:
    """A variable's values, unpacked, and NaN where they are fill values or lie outside its valid range."""
    raw, attrs = np.asarray(variable.values), variable.attrs
    if raw.dtype.kind not in "fiub":
        raise InputError(f"its {variable.name!r} does not hold numbers.")
    stored, codes = raw.dtype, [attrs[key] for key in ("_FillValue", "missing_value") if key in attrs]
    if "_FillValue" not in attrs and (default := _DEFAULT_FILLS.get(stored.str[1:])):
        codes.append(default)
    with np.errstate(all="ignore"):
        absent = (
            np.isin(raw, np.concatenate([np.ravel(code).astype(stored) for code in codes]))
            if codes
            else False
        )
    if str(attrs.get("_Unsigned", "")).lower() == "true" and stored.kind == "i":
        raw = raw.view(stored.str.replace("i", "u"))
    packed = np.array(raw, dtype=float, order="C")
    scale, offset = (float(str(np.ravel(attrs.get(key, default))[0])) for key, default in _PACKING)
    values = packed if (scale, offset) == (1, 0) else packed * scale + offset
    absent |= np.abs(packed - _FLOAT_FILL) < 1e31
    limits = [*np.ravel(attrs.get("valid_range", [None, None]))][:2]
    for key, limit, sign in zip(("valid_min", "valid_max"), limits, (1, -1), strict=False):
        limit = np.ravel(attrs.get(key, limit))[0]
        if isinstance(limit, np.number):
            # A limit is for the packed values, unless its type shows that it was meant for the others.
            is_packed = limit.dtype.kind != "f" or stored.kind == "f"
            if limit.dtype.kind != "f" and variable.encoding.keys() & dict(_PACKING).keys():
                limit = limit * variable.encoding.get("scale_factor", 1) + variable.encoding.get(
                    "add_offset", 0
                )
            limit = limit.astype(raw.dtype) if limit.dtype == stored or stored.kind == "f" else limit
            absent |= sign * ((packed if is_packed else values) - float(limit)) < 0
    return np.where(absent, np.nan, values)


def sites_along(dim: Any, data: Any, others: Mapping[Any, Any]) -> list[str]:
    """The names along a dimension: those marked as such, its coordinate, its one variable of texts, or its count."""
    along = [vector for vector in others.values() if vector.dims == (dim,)]
    marked = [vector for vector in along if vector.attrs.get("cf_role") == "timeseries_id"]
    wordy = [vector for vector in along if vector.dtype.kind in "OSUT"]
    return texts(next(iter(marked), wordy[0] if len(wordy) == 1 and dim not in others else data[dim]))


def texts(vector: Any) -> list[str]:
    items = vector.values.tolist()
    return [
        (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip() for item in items
    ]
