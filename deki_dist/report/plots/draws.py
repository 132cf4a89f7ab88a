"""Forecasts and posterior draws: each forecast's ranges, the draws' misfits, and pairs of parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import chdtri

from deki_dist.analysis.forecasts import Outlook
from deki_dist.arrays import Array, Indices, Mask
from deki_dist.report.parameter_choice import telling
from deki_dist.report.plots.style import (
    AMBER,
    BLUE,
    GREY,
    RED,
    Blank,
    blank_figure,
    clipped,
    log_ticks,
    shared_legend,
)
from deki_dist.report.wording import leading, prior_label
from deki_dist.store.uncertainty import Uncertainty

MOST_FORECASTS, MOST_PAIRED = 6, 5
#: A truth further off than this many widths of a panel would squash the ranges, and gets an arrow at the edge.
_FARTHEST_TRUTH = 2.0


def forecasts_shown(outlook: Outlook) -> Indices:
    """The rows of the leading forecasts that have a range."""
    rows = leading(outlook.observed, outlook.forecast_rows, MOST_FORECASTS)
    return rows[np.isfinite(outlook.ranges(rows).sd)]


def forecasts(outlook: Outlook, blank: Blank = blank_figure) -> Figure | None:
    """A line for each of the leading forecasts: beside its prior range, and close up. None if none has a range."""
    if not (rows := forecasts_shown(outlook)).size:
        return None
    columns = outlook.columns(rows)
    has_prior = bool(np.isfinite(columns["prior_5"]).any())
    figure = blank(0.45 + 1.15 * rows.size)
    panels = figure.subplots(rows.size, 1 + has_prior, squeeze=False)
    for place, (row, line) in enumerate(zip(rows.tolist(), panels, strict=True)):
        own = {key: float(column[place]) for key, column in columns.items()}
        line[0].set_title(clipped(outlook.observed.observation_names[row], 50), loc="left")
        if has_prior:
            _bar(line[0], own, "prior", 0.5, GREY, 14, prior_label(sampled=bool(outlook.sampled_prior)))
            _bar(line[0], own, "posterior", 0.5, BLUE, 7, "_")
            line[1].set_title("close up", loc="right", color="0.4")
        if outlook.drawn:
            values = outlook.drawn.outputs[:, row]
            counts, edges = _histogram(values[np.isfinite(values)])
            heights = 0.4 + 0.6 * counts / counts.max()
            line[-1].stairs(heights, edges, baseline=0.4, fill=True, color=BLUE, alpha=0.3, label="draws")
        model = "model's value, 90%" + ", linearised" * (not outlook.drawn)
        _bar(line[-1], own, "posterior", 0.28 if outlook.drawn else 0.6, BLUE, 6, model)
        _bar(line[-1], own, "measurement", 0.1 if outlook.drawn else 0.35, AMBER, 4, "new measurement, 90%")
        for axes in line:
            _mark_truth(axes, own["truth"])
            axes.set(ylim=(0, 1), yticks=[])
            axes.spines["left"].set_visible(False)
            axes.xaxis.set_major_locator(MaxNLocator(5))
    shared_legend(figure)
    return figure


def _bar(
    axes: Any, own: dict[str, float], key: str, height: float, colour: str, width: int, label: str
) -> None:
    if np.isfinite(ends := [own[f"{key}_5"], own[f"{key}_95"]]).all():
        style = {"color": colour, "solid_capstyle": "butt", "marker": "|", "markersize": width}
        axes.plot(ends, [height] * 2, linewidth=width, label=label, **style)


def _histogram(values: Array) -> tuple[Any, Any]:
    bins = int(np.clip(2 * np.sqrt(values.size), 5, 40))
    # Values that differ only by round-off cannot be split into bins.
    least = 1e-9 * (np.abs(values).max() or 1.0)
    return np.histogram(values, bins, (values.min() - least, values.max() + least))


def _mark_truth(axes: Any, truth: float) -> None:
    if not np.isfinite(truth):
        return
    low, high = axes.get_xlim()
    if max(low - truth, truth - high) <= _FARTHEST_TRUTH * (high - low):
        axes.plot([truth] * 2, [0, 1], color=RED, linewidth=1.2, label="truth")
    else:
        edge, arrow = (low, "<") if truth < low else (high, ">")
        axes.plot(edge, 0.5, arrow, color=RED, label="truth, off the scale")


def misfits(values: Array, estimate: float, fitted: int, blank: Blank = blank_figure) -> Figure:
    """The draws' χ², beside the range that the true parameters would give."""
    figure, (low, high) = blank(2.3), chdtri(fitted, [0.95, 0.05])
    axes, values = figure.subplots(), values[np.isfinite(values)]
    axes.axvspan(low, high, color=GREY, alpha=0.35, linewidth=0, label="what the noise explains, 90%")
    if wide := values.size and values.min() > 0 and values.max() > 20 * high:
        axes.set_xscale("log")
    if values.size:
        counts, edges = _histogram(np.log(values) if wide else values)
        axes.stairs(counts, np.exp(edges) if wide else edges, fill=True, color=BLUE, alpha=0.8, label="draws")
    axes.axvline(estimate, color="black", linewidth=1.2, label="estimate")
    if wide:
        log_ticks(axes.xaxis)
    axes.set(xlabel="misfit χ²", ylabel="draws")
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    shared_legend(figure)
    return figure


def paired(among: Mask, uncertainty: Uncertainty | None) -> Indices:
    """Those of these parameters that the data inform most."""
    informed = uncertainty.informed if uncertainty else np.zeros(among.size)
    return np.sort(telling(among, informed, MOST_PAIRED))


def pairs(
    names: Sequence[str],
    values: Array,
    estimate: Array,
    truth: Array | None,
    kind: str = "draws",
    blank: Blank = blank_figure,
) -> Figure:
    """Histograms of the columns of (draws, parameters), and below them each pair."""
    count = len(names)
    figure = blank(1.0 + 1.1 * count)
    panels: Any = figure.subplots(count, count, squeeze=False, sharex="col")
    for row, column in np.ndindex(count, count):
        axes = panels[row, column]
        if column > row:
            axes.remove()
            continue
        if column == row:
            axes.stairs(
                *_histogram(values[:, row]),
                fill=True,
                color=BLUE,
                alpha=0.6,
                label=kind if count == 1 else "_",
            )
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        else:
            axes.plot(*values[:, [column, row]].T, ".", color=BLUE, alpha=0.5, markersize=4, label=kind)
            axes.yaxis.set_major_locator(MaxNLocator(3))
            axes.tick_params(labelleft=column == 0)
            axes.set_ylabel(clipped(names[row], 18) if column == 0 else "")
        for point, marker, colour, label in (
            (estimate, "o", "black", "estimate"),
            (truth, "x", RED, "truth"),
        ):
            if point is not None and column == row:
                axes.axvline(point[row], color=colour, linewidth=1, label=label if count == 1 else "_")
            elif point is not None:
                axes.plot(point[column], point[row], marker, color=colour, markersize=5, label=label)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.ticklabel_format(scilimits=(-3, 6))
        axes.set_xlabel(clipped(names[column], 22) if row == count - 1 else "")
    shared_legend(figure)
    return figure
