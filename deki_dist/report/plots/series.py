"""Each site's series: observed with its noise, simulated, a band round that, and the held-out period."""

from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from deki_dist.analysis.forecasts import Ranges
from deki_dist.arrays import Array, Indices
from deki_dist.problem.outcomes import PriorOutputs
from deki_dist.report.plots.style import AMBER, BLUE, GREY, RED, Blank, blank_figure, clipped, shared_legend
from deki_dist.store.observed import Observed

MOST_SITES = 12
#: A panel is about this many pixels wide. Longer series are thinned to each pixel's least and greatest values.
_PIXELS = 1000
#: With more observations than this in a panel, error bars would merge, and are drawn as a ribbon.
_MOST_BARS = 200
#: The prior's band may extend a panel by this share of its height, both above and below. The rest is cut off.
_PRIOR_ROOM = 0.3


def worst_sites(observed: Observed, outputs: Array) -> list[tuple[str, Indices]]:
    """The sites that have series, each with its rows in the order of time, by falling mean squared residual.

    A site with a single time has no series.
    """
    if (times := observed.times) is None:
        return []
    with np.errstate(over="ignore"):
        squares = ((outputs - observed.observations) / observed.measurement_sd(outputs)) ** 2
    counted = (observed.fitted | observed.validate) & ~np.isnan(squares)
    sites = [
        (site, rows) for site, rows in observed.sites.rows(times).items() if (np.diff(times[rows]) > 0).any()
    ]
    return sorted(
        sites, key=lambda site: -squares[site[1]][counted[site[1]]].sum() / max(counted[site[1]].sum(), 1)
    )


def series(
    observed: Observed,
    outputs: Array,
    band: Ranges | None = None,
    prior: PriorOutputs | None = None,
    blank: Blank = blank_figure,
) -> Figure | None:
    """The worst sites, or None if there are no series. `band` and `prior` have a range for each observation."""
    return _panels(observed, outputs, band, worst_sites(observed, outputs)[:MOST_SITES], prior, blank)


def further_forecasts(
    observed: Observed, outputs: Array, band: Ranges, prior: PriorOutputs | None = None
) -> Figure | None:
    """Sites with forecasts that `series` has no room for, or None."""
    sites = [site for site in worst_sites(observed, outputs)[MOST_SITES:] if observed.forecast[site[1]].any()]
    return _panels(observed, outputs, band, sites[:MOST_SITES], prior)


def _panels(
    observed: Observed,
    outputs: Array,
    band: Ranges | None,
    sites: list[tuple[str, Indices]],
    prior: PriorOutputs | None = None,
    blank: Blank = blank_figure,
) -> Figure | None:
    if not sites:
        return None
    columns = 1 if len(sites) <= 4 else 2
    lines = -(-len(sites) // columns)
    figure, sd = blank(0.6 + 1.9 * lines), observed.measurement_sd(outputs)
    for number, (site, rows) in enumerate(sites, 1):
        axes = figure.add_subplot(lines, columns, number)
        _draw_site(axes, observed, rows, outputs, sd, band)
        if prior:
            _draw_prior(axes, observed, rows, prior)
        axes.set_title(clipped(site, 60), loc="left")
        if observed.time_kind in ("date", "zoned"):
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=12 // columns + 2))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        if number > len(sites) - columns and observed.time_kind != "date":
            unit = "UTC" if observed.time_kind == "zoned" else observed.time_unit
            axes.set_xlabel(f"time ({unit})" if unit else "time")
    shared_legend(figure)
    return figure


def _draw_site(
    axes: Any, observed: Observed, every: Indices, outputs: Array, sd: Array, band: Ranges | None
) -> None:
    values, when = observed.observations, observed.time_axis
    rows = every[np.isfinite(outputs[every])]
    if (lone := rows[observed.forecast[rows]]).size == 1:
        _draw_lone_forecast(axes, observed, lone, outputs, band)
        rows = rows[rows != lone[0]]
    rows = _thinned(rows, outputs)
    axes.plot(
        when(rows),
        outputs[rows],
        "-" if rows.size > 1 else "_",
        color=BLUE,
        linewidth=1.2,
        label="simulated",
        zorder=4,
    )
    if band is not None and np.isfinite(band.lower[rows]).any():
        style = {"color": BLUE, "alpha": 0.3, "label": f"90%, {band.basis}", "zorder": 3}
        fill, width = (axes.fill_between, 0) if rows.size > 1 else (axes.vlines, 8)
        fill(when(rows), band.lower[rows], band.upper[rows], linewidth=width, **style)
    if (rows := _thinned(every[observed.forecast[every] & np.isfinite(values[every])], values)).size:
        axes.plot(when(rows), values[rows], "x", color=RED, markersize=3, label="truth", zorder=5)
    for chosen, colour, label in (
        (observed.fitted, "0.2", "observed ± 2 sd"),
        (observed.validate, AMBER, "held out"),
    ):
        if not (rows := _thinned(every[chosen[every]], values)).size:
            continue
        low, high = values[rows] - 2 * sd[rows], values[rows] + 2 * sd[rows]
        if few := rows.size <= _MOST_BARS:
            axes.vlines(when(rows), low, high, color=colour, linewidth=0.7, alpha=0.6)
        else:
            axes.fill_between(when(rows), low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(when(rows), values[rows], ".", color=colour, markersize=4 if few else 1.5, label=label)
    for chosen, colour, label in ((observed.validate, AMBER, ""), (observed.forecast, GREY, "forecast")):
        # Rows that are scattered among the fitted ones make no period.
        if (places := np.flatnonzero(chosen[every])).size > 1 and not observed.fitted[
            every[places[0] : places[-1]]
        ].any():
            axes.axvspan(*when(every[places[[0, -1]]]), color=colour, alpha=0.15, label=label, zorder=0)


def _draw_lone_forecast(
    axes: Any, observed: Observed, row: Indices, outputs: Array, band: Ranges | None
) -> None:
    """One date makes no period, and a line to it would show a course that was never simulated."""
    when = observed.time_axis(row)
    if band is not None and np.isfinite([band.lower[row], band.upper[row]]).all():
        axes.vlines(when, band.lower[row], band.upper[row], color=BLUE, alpha=0.3, linewidth=10)
    axes.plot(when, outputs[row], "D", color=BLUE, markersize=4, label="forecast for one time", zorder=4)


def _draw_prior(axes: Any, observed: Observed, every: Indices, prior: PriorOutputs) -> None:
    """Behind all else, which must have been drawn."""
    known = every[np.isfinite(prior.lower[every]) & np.isfinite(prior.upper[every])]
    if not known.size:
        return
    rows = known[np.isin(known, [*_thinned(known, prior.lower), *_thinned(known, prior.upper)])]
    (bottom, top), lower, upper = axes.get_ylim(), prior.lower[rows], prior.upper[rows]
    room = _PRIOR_ROOM * (top - bottom)
    style = {"color": GREY, "alpha": 0.35, "linewidth": 0, "label": "prior, 90%", "zorder": 0.5}
    axes.fill_between(observed.time_axis(rows), lower, upper, **style)
    wanted = axes.get_ylim()
    axes.set_ylim(max(wanted[0], bottom - room), min(wanted[1], top + room))


def _thinned(rows: Indices, values: Array) -> Indices:
    if rows.size <= 2 * _PIXELS:
        return rows
    parts = np.array_split(np.arange(rows.size), _PIXELS)
    extremes = [part[pick(values[rows[part]])] for part in parts for pick in (np.argmin, np.argmax)]
    return rows[np.unique([0, *extremes, rows.size - 1])]
