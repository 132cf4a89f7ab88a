"""A sample's parameters: where runs failed, and what its fields look like."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from deki_dist.analysis.sampled import Sampled
from deki_dist.arrays import Array
from deki_dist.report.plots.style import BLUE, RED, blank_figure, clipped, shared_legend

_MOST_FAILING, _EXAMPLES = 4, 4
#: Positive values have a log scale if they span this factor, and their median is in the lowest part of their range.
_WIDE, _LOWEST = 20.0, 0.25


def failures(sample: Sampled) -> Figure:
    """The runs that worked and those that failed, along each parameter that goes with the failures."""
    shown = sample.failing[:_MOST_FAILING]
    figure = blank_figure(0.5 + 1.3 * len(shown))
    heights = sample.failed + np.random.default_rng(0).uniform(-0.25, 0.25, sample.failed.size)
    for number, failing in enumerate(shown, 1):
        axes, values = figure.add_subplot(len(shown), 1, number), sample.parameters[:, failing.place]
        axes.plot(values[~sample.failed], heights[~sample.failed], ".", color=BLUE, label="gave outputs")
        axes.plot(values[sample.failed], heights[sample.failed], "x", color=RED, markersize=5, label="failed")
        for end in filter(np.isfinite, (failing.lower, failing.upper)):
            axes.axvline(end, color="0.4", linewidth=0.8, linestyle=":")
        axes.set(ylim=(-0.5, 1.5), yticks=[], xlabel=clipped(failing.name, 60))
        axes.spines["left"].set_visible(False)
        if _is_skewed(values):
            axes.set_xscale("log")
            _plain_ticks(axes.xaxis)
    shared_legend(figure)
    return figure


def field(sample: Sampled, name: str) -> Figure:
    """The set that is closest to the data, and the first few others. Of three axes, the first is cut in its middle."""
    cells, shape = sample.fields[name]
    rows = [sample.best, *(row for row in range(min(_EXAMPLES, sample.failed.size)) if row != sample.best)]
    rows, lengths = rows[:_EXAMPLES], [length for length in shape if length > 1]
    images = sample.parameters[rows, cells].reshape(len(rows), *lengths)
    while images.ndim > 3:
        images = images[:, images.shape[1] // 2]
    titles = [
        f"{sample.noun} {clipped(sample.labels[row], 14)}"
        + (", closest" if row == sample.best else ", failed" * bool(sample.failed[row]))
        for row in rows
    ]
    figure, logged = blank_figure(2.6), _is_skewed(images)
    if images.ndim == 2:
        axes = figure.add_subplot(xlabel="entry", ylabel=clipped(name), yscale="log" if logged else "linear")
        axes.plot(images.T, linewidth=1, label=titles if len(titles) > 1 else titles[0])
        if logged:
            _plain_ticks(axes.yaxis)
        shared_legend(figure)
        return figure
    norm = (LogNorm if logged else Normalize)(images.min(), images.max())
    panels = figure.subplots(1, len(rows), sharey=True, squeeze=False)[0]
    aspect = "equal" if 1 / 3 < images.shape[1] / images.shape[2] < 3 else "auto"
    for axes, image, title in zip(panels, images, titles, strict=True):
        drawn = axes.imshow(image, norm=norm, aspect=aspect, interpolation="nearest")
        axes.set(title=title, xlabel="column")
    panels[0].set_ylabel("row")
    bar = figure.colorbar(drawn, ax=panels, label=clipped(name), shrink=0.8, pad=0.02)
    if logged:
        _plain_ticks(bar.ax.yaxis)
    return figure


def _is_skewed(values: Array) -> bool:
    low, high = values.min(), values.max()
    return bool(0 < _WIDE * low < high and np.median(values) < _LOWEST * high)


def _plain_ticks(axis: Any) -> None:
    """A log axis writes its powers as mathematics, which the style leaves as it is."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")
