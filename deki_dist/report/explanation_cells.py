"""An explanation in words and cells, as the terminal, the page and a notebook show it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from deki_dist.arrays import Indices
from deki_dist.findings import listed
from deki_dist.report.number_formats import RowFormat

Columns = Mapping[str, Any]
Cells = list[list[str]]

#: A headline names a driver from this share on, and a candidate from this reduction on.
_NOTABLE, _WORTHWHILE = 0.05, 0.01
_SHOWN_PARAMETERS, _SHOWN_SITES = 12, 8


def shown_parameters(columns: Columns) -> Indices:
    """All of a few, or else the drivers. If there are none, those that come nearest."""
    if len(drivers := columns["driver"]) <= _SHOWN_PARAMETERS:
        return np.arange(len(drivers))
    return np.flatnonzero(drivers)[:_SHOWN_PARAMETERS] if drivers.any() else np.arange(5)


def shown_sites(columns: Columns, *, measured: bool) -> Indices:
    return np.flatnonzero((columns["measured"] == measured) & ~np.isnan(columns["reduction"]))[:_SHOWN_SITES]


def percent(share: float, error: float) -> str:
    if np.isnan(share):
        return ""
    decimals = int(error < 0.01)
    return f"{100 * share:z.{decimals}f}%" + f" ± {100 * min(error, 1):.{decimals}f}" * bool(error >= 5e-4)


def _with_error(value: float, error: float, form: RowFormat) -> str:
    """An error that is too small for the digits is left out."""
    if not (text := form.number(value)) or not error > 0 or float(form.number(min(error, 1e300))) == 0:
        return text
    if "e" in form.spec:
        return text + f" ± {error:.1e}" * (error > 1e-3 * abs(value))
    return f"{text} ± {form.number(error) if error < 1e6 * (abs(value) + 1) else '∞'}"


def _form(values: Any) -> RowFormat:
    """Three digits for the largest."""
    size = float(np.fmax.reduce(np.abs(values), initial=0)) or 1.0
    return RowFormat(f"z.{max(2 - math.floor(math.log10(size)), 0)}f" if 1e-5 <= size < 1e7 else "z.2e")


def sd_text(sd: float, error: float) -> str:
    return _with_error(sd, error, _form([sd]))


def sensitivity_cells(columns: Columns) -> Cells:
    rows = shown_parameters(columns)
    form = _form(columns["effect"][rows])
    cells = [
        [
            columns["parameter"][row],
            _with_error(columns["effect"][row], columns["error"][row], form),
            percent(columns["share"][row], columns["share_error"][row]),
            percent(columns["posterior_share"][row], columns["posterior_share_error"][row]),
        ]
        for row in rows.tolist()
    ]
    width = 4 if any(line[3] for line in cells) else 3
    return [line[:width] for line in (["parameter", "effect", "prior share", "posterior share"], *cells)]


def worth_cells(columns: Columns, *, measured: bool) -> Cells:
    """The headings alone, if there is no such site."""
    rows, key = shown_sites(columns, measured=measured), "sd_without" if measured else "sd_with"
    form = _form(columns[key][rows])
    headings = (
        ["measured", "sd without it", "variance it removed"]
        if measured
        else ["candidate", "sd with it", "variance it would remove"]
    )
    return [
        headings,
        *(
            [
                columns["site"][row],
                _with_error(columns[key][row], columns[f"{key}_error"][row], form),
                percent(columns["reduction"][row], columns["reduction_error"][row]),
            ]
            for row in rows.tolist()
        ),
    ]


def drivers_text(columns: Columns) -> str:
    names = columns["parameter"][columns["driver"] & (columns["share"] >= _NOTABLE)]
    return listed(names, len(names), 3) or "no parameter stands out"


def best_candidate(columns: Columns, own: str | None) -> str:
    """The forecast's `own` site is passed over, and so is a candidate that may be worth nothing."""
    rows = [row for row in shown_sites(columns, measured=False).tolist() if columns["site"][row] != own]
    if not rows:
        return ""
    reduction, error = (columns[key][rows[0]] for key in ("reduction", "reduction_error"))
    if reduction < _WORTHWHILE or reduction < error:
        return "none stands out"
    return f"{columns['site'][rows[0]]}, {reduction:.0%}"
