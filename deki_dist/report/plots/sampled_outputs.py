"""The data among a sample's runs: series under their fans, and other data each against its own range."""

from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deki_dist.analysis.sampled import Sampled
from deki_dist.arrays import Array, Indices
from deki_dist.report.plots.style import AMBER, BLUE, RED, blank_figure, clipped, shared_legend

Panel = tuple[str, Indices]

#: Longer series are thinned to this many points, and so many single runs are drawn over a fan.
_MOST_POINTS, _MOST_LINES = 1500, 12
#: Up to this many data that are no series each get a line, with their name.
MOST_NAMED = 30
#: A panel of positive values has a log scale if the runs typically span this factor.
_WIDE = 25.0


def series_panels(sample: Sampled) -> list[Panel]:
    """Each site with its rows in the order of time. Those with data out of reach come first."""
    observed = sample.observed
    if (times := observed.times) is None:
        return []
    shown = np.isfinite(times) & observed.needed
    sites = [(site, rows[shown[rows]]) for site, rows in observed.sites.rows(times).items()]
    return _worst_first(sample, [(site, rows) for site, rows in sites if rows.size > 1])


def other_rows(sample: Sampled) -> Indices:
    """The outputs that are in no series and have a value in some run."""
    others = sample.observed.needed & np.isfinite(sample.ranges.median)
    for _, rows in series_panels(sample):
        others[rows] = False
    return np.flatnonzero(others)


def group_panels(sample: Sampled, rows: Indices) -> list[Panel]:
    groups = sample.observed.groups
    codes = groups.codes[rows]
    if np.unique(codes).size > rows.size / 3:
        return [("", rows)]
    return _worst_first(sample, [(groups.labels[code], rows[codes == code]) for code in np.unique(codes)])


def _worst_first(sample: Sampled, panels: list[Panel]) -> list[Panel]:
    outside, beyond = sample.reach.is_outside, np.abs(sample.reach.beyond)
    return sorted(panels, key=lambda panel: (not outside[panel[1]].any(), beyond[panel[1]].max() <= 3))


def fans(sample: Sampled, panels: list[Panel], *, in_time: bool) -> Figure:
    observed, columns = sample.observed, 1 if len(panels) <= 4 else 2
    lines = -(-len(panels) // columns)
    figure = blank_figure(0.9 + 2.1 * lines)
    for number, (title, rows) in enumerate(panels, 1):
        axes, rows = figure.add_subplot(lines, columns, number), _thinned(sample, rows)
        if not in_time:
            rows = rows[np.argsort(sample.ranges.median[rows], kind="stable")]
        where = observed.time_axis(rows) if in_time else np.arange(rows.size) + 1
        _draw_fan(axes, sample, rows, where, in_time=in_time)
        axes.set_title(clipped(title, 60), loc="left")
        if in_time and observed.time_kind in ("date", "zoned"):
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=12 // columns + 2))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        if not in_time:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if number > len(panels) - columns and not (in_time and observed.time_kind == "date"):
            unit = "UTC" if observed.time_kind == "zoned" else observed.time_unit
            time = f"time ({unit})" if unit else "time"
            axes.set_xlabel(time if in_time else "outputs, in the order of their medians")
    shared_legend(figure)
    return figure


def _thinned(sample: Sampled, rows: Indices) -> Indices:
    """Evenly spaced rows, and as many again that are out of reach."""
    even = np.arange(rows.size) % (rows.size // _MOST_POINTS + 1) == 0
    outside = sample.reach.is_outside[rows]
    return rows[even | (outside & (np.cumsum(outside) % (outside.sum() // _MOST_POINTS + 1) == 0))]


def _draw_fan(axes: Any, sample: Sampled, rows: Indices, where: Any, *, in_time: bool) -> None:
    ranges, values = sample.ranges, sample.observed.observations[rows]
    least, greatest, lower, upper = (
        _finite(each[rows]) for each in (*sample.extremes, ranges.lower, ranges.upper)
    )
    style = {"color": BLUE, "linewidth": 0, "step": None if in_time else "mid"}
    axes.fill_between(where, least, greatest, alpha=0.13, label=f"all {sample.noun}s", **style)
    if np.isfinite(lower).any():
        axes.fill_between(where, lower, upper, alpha=0.25, label="90% of them", **style)
    if in_time:
        some = sample.outputs[np.ix_(np.flatnonzero(~sample.failed)[:_MOST_LINES], rows)]
        axes.plot(where, _finite(some).T, color=BLUE, linewidth=0.4, alpha=0.45)
    axes.plot(where, _finite(ranges.median[rows]), color=BLUE, linewidth=1.4, label="median")
    for chosen, marks in _marks(sample, rows):
        size = marks["markersize"] * (1 if chosen.sum() <= 200 else 0.5)
        axes.plot(where[chosen], values[chosen], **marks | {"markersize": size})
    if np.all(least > 0) and not np.any(values <= 0) and np.median(greatest / least) > _WIDE:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")


def strips(sample: Sampled, rows: Indices) -> Figure:
    """A line for each output, on a scale of its own that holds all runs and the datum."""
    observed, ranges, count = sample.observed, sample.ranges, rows.size
    runs, values = _finite(sample.outputs[np.ix_(~sample.failed, rows)]), observed.observations[rows]
    low, high = (pick.reduce(np.vstack([runs, values])) for pick in (np.fmin, np.fmax))
    logged = (low > 0) & (high > _WIDE * low)

    def placed(numbers: Array) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            start, end, here = (
                np.where(logged, np.log(each), each) for each in (low, high, _finite(numbers))
            )
            return np.where(end > start, (here - start) / (end - start), here - start + 0.5)

    figure, lines = blank_figure(0.6 + 0.3 * count), np.arange(count)
    axes = figure.add_subplot()
    if np.isfinite(ranges.lower[rows]).any():
        ends = placed(ranges.lower[rows]), placed(ranges.upper[rows])
        axes.hlines(lines, *ends, color=BLUE, alpha=0.2, linewidth=11, label="90% of them")
    each = placed(runs[:300])
    heights = np.broadcast_to(lines, each.shape)
    axes.plot(
        each.ravel(), heights.ravel(), "|", color=BLUE, alpha=0.5, markersize=7, label=f"{sample.noun}s"
    )
    for chosen, marks in _marks(sample, rows):
        axes.plot(placed(values)[chosen], lines[chosen], **marks | {"markersize": 6})
    for line, start, end, is_log in zip(lines.tolist(), low, high, logged, strict=True):
        text: dict[str, Any] = {"va": "center", "fontsize": 8, "color": "0.35"}
        axes.text(-0.02, line, f"{start:.4g}", ha="right", **text)
        axes.text(1.02, line, f"{end:.4g}" + " (log)" * bool(is_log), **text)
    axes.set_yticks(lines, [clipped(name) for name in observed.names_of(rows)])
    axes.set(xlim=(-0.11, 1.14), ylim=(count - 0.4, -0.6), xticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.tick_params(length=0)
    shared_legend(figure)
    return figure


def _marks(sample: Sampled, rows: Indices) -> list[tuple[Any, dict[str, Any]]]:
    observed, outside = sample.observed, sample.reach.is_outside[rows]
    kinds = (
        (observed.fitted[rows] & ~outside, "0.1", 2.5, "observed"),
        (observed.validate[rows] & ~outside, AMBER, 2.5, "held out"),
        (outside, RED, 5, "out of reach" if sample.from_prior else "far outside"),
    )
    return [
        (chosen, {"marker": "o", "linestyle": "", "color": colour, "markersize": size, "label": label})
        for chosen, colour, size, label in kinds
        if chosen.any()
    ]


def _finite(values: Array) -> Array:
    """An axis cannot span numbers near the largest."""
    return np.where(np.abs(values) < 1e150, values, np.nan)
