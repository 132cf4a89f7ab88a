"""The figures of a comparison. A has one colour in all of them, and B another."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure

from deki_dist.analysis.forecasts import Outlook
from deki_dist.arrays import Array, Indices
from deki_dist.report.plots import fans, scenario
from deki_dist.report.plots.fans import Band
from deki_dist.report.plots.fields import colour_bar, draw_images
from deki_dist.report.plots.style import BLUE, GREY, blank_figure, clipped, shared_legend
from deki_dist.store.observed import Observed

MOST_FORECASTS, _MOST_FIELDS, _MOST_PAIRS = fans.MOST_SPREADS, 4, 6
#: Up to this many single outputs each get their own panels. Of more, `_MOST_PAIRS` do, and the others share an axis.
_ALL_IN_PAIRS = 12
_COLOURS, _DIFFERENCE = {"a": "#b5532a", "b": BLUE}, "#6a4c9c"


def scenario_figures(
    observed: Observed,
    rows: Indices,
    a: Array,
    b: Array,
    differences: Array | None,
    leading: Callable[[Indices, int], Indices],
) -> Iterator[Figure]:
    """The arrays are (draws, rows). `leading` chooses a few among places in `rows`."""
    panels = [[Band.of_draws("A", _COLOURS["a"], a), Band.of_draws("B", _COLOURS["b"], b)]]
    panels += [] if differences is None else [[Band.of_draws("B − A", _DIFFERENCE, differences)]]
    timed, singles = fans.series_and_singles(observed, rows)

    def at(places: Any) -> list[list[Band]]:
        return [[band.at(places) for band in bands] for bands in panels]

    if sites := [(site, own) for site, own in timed.items() if own.size > 1][: fans.MOST_SITES]:
        figure, grid = _grid(len(sites), len(panels), 2.3)
        for line, (site, own) in zip(grid, sites, strict=True):
            for axes, bands, title in zip(line, at(own), (site, "B − A"), strict=False):
                for band in bands:
                    fans.draw_fan(axes, observed.time_axis(rows[own]), band)
                fans.label_series(axes, observed, title, site, 7)
            for axes in line[1:]:
                axes.axhline(0, color="black", linewidth=0.7)
        shared_legend(figure)
        yield figure
    shown = singles if singles.size <= _ALL_IN_PAIRS else leading(singles, _MOST_PAIRS)
    if shown.size:
        figure, grid = _grid(shown.size, len(panels), 1.5)
        for line, place, name in zip(grid, shown, observed.names_of(rows[shown]), strict=True):
            for axes, bands, title in zip(line, at([place]), (name, "B − A"), strict=False):
                fans.draw_spread(axes, title, bands)
            for axes in line[1:]:
                axes.axvline(0, color="black", linewidth=0.7)
        shared_legend(figure)
        yield figure
    if (others := np.setdiff1d(singles, shown)).size:
        figure = scenario.in_order(observed.names_of(rows[others]), *at(others))
        for axes, title in zip(
            figure.axes, (f"A and B at the other {others.size:,} outputs", "B − A"), strict=False
        ):
            axes.set_title(title, loc="left")
        for axes in figure.axes[1:]:
            axes.axhline(0, color="black", linewidth=0.7)
        yield figure


def _grid(lines: int, columns: int, height: float) -> tuple[Figure, Any]:
    figure = blank_figure(0.5 + height * lines)
    return figure, figure.subplots(lines, columns, squeeze=False)


def fit_figures(a: Outlook, b: Outlook, sites: list[str]) -> Iterator[Figure]:
    """Both calibrations' series at the sites that they share, with the observations of both."""
    if not (sites := sites[: fans.MOST_SITES]):
        return
    figure, grid = _grid(len(sites), 1, 2.0)
    for side, outlook in (("a", a), ("b", b)):
        observed = outlook.observed
        timed = fans.series_and_singles(observed, np.arange(observed.fitted.size))[0]
        for (axes,), site in zip(grid, sites, strict=True):
            ranges, when = outlook.ranges(rows := timed[site]), observed.time_axis(rows)
            middle = np.where(np.isnan(ranges.median), outlook.outputs[rows], ranges.median)
            band = Band(side.upper(), _COLOURS[side], np.array([ranges.lower, middle, ranges.upper]))
            fans.draw_fan(axes, when, band)
            uses = (observed.fitted, observed.validate)
            fans.draw_readings(
                axes, when, *(np.where(use, observed.observations, np.nan)[rows] for use in uses)
            )
            fans.label_series(axes, observed, site, site, 12)
    shared_legend(figure)
    yield figure


def forecast_ranges(columns: Mapping[str, Any]) -> Figure:
    bands = [
        Band(side.upper(), colour, np.array([columns[f"{side}_5"], columns[side], columns[f"{side}_95"]]))
        for side, colour in _COLOURS.items()
    ]
    return scenario.spreads(list(columns["name"]), bands)


def shifts(columns: Mapping[str, Any]) -> Figure:
    """Each parameter's estimates and ranges, measured from A's estimate in the sd of their shift."""
    scale, places = np.hypot(columns["a_sd"], columns["b_sd"]), np.arange(len(columns["name"]))
    figure = blank_figure(1.1 + 0.3 * places.size)
    axes = figure.subplots()
    axes.axvline(0, color=GREY, linewidth=0.7)
    for (side, colour), offset in zip(_COLOURS.items(), (-0.15, 0.15), strict=True):
        low, middle, high = (
            (columns[key] - columns["a"]) / scale for key in (f"{side}_5", side, f"{side}_95")
        )
        axes.hlines(places + offset, low, high, color=colour, linewidth=4, alpha=0.5)
        axes.plot(
            middle,
            places + offset,
            "o",
            color=colour,
            markersize=4,
            label=f"{side.upper()}, estimate and 90%",
        )
    axes.set_yticks(places, [clipped(name) for name in columns["name"]])
    axes.set(ylim=(places.size - 0.4, -0.6), xlabel="distance from A's estimate, in sd")
    shared_legend(figure)
    return figure


def fields(a: Mapping[str, Array], b: Mapping[str, Array]) -> Iterator[Figure]:
    """Maps of the fields that both have, on one scale, and of their change."""
    alike = [
        name for name, image in a.items() if image.ndim > 1 and name in b and b[name].shape == image.shape
    ]
    for name in alike[:_MOST_FIELDS]:
        figure = blank_figure(2.9)
        *own, last = figure.subplots(1, 3)
        drawn = draw_images(own, {f"A: {clipped(name)}": a[name], f"B: {clipped(name)}": b[name]})
        colour_bar(drawn, own[-1])
        with np.errstate(all="ignore"):
            is_log = isinstance(drawn.norm, LogNorm)
            change = (
                {"log₁₀ (B / A)": np.log10(b[name] / a[name])} if is_log else {"B − A": b[name] - a[name]}
            )
        drawn = draw_images([last], change, "RdBu_r")
        drawn.set_norm(CenteredNorm(halfrange=np.abs(drawn.get_array()).max() or 1.0))
        last.set_ylabel("")
        colour_bar(drawn, last)
        yield figure
