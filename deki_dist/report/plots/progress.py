"""The loss as a calibration went on, and the fit that it reached."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from deki_dist.arrays import Array
from deki_dist.report.plots.style import BLUE, GREY, blank_figure
from deki_dist.store.observed import Observed
from deki_dist.store.records import Step

_MOST_POINTS = 5000


def thinned(index: Any) -> Any:
    return index[:: len(index) // _MOST_POINTS + 1]


def draw_loss(axes: Any, history: Sequence[Step], fitted: int, against: str, label: str) -> None:
    x = [getattr(step, against) for step in history]
    losses = np.array([step.loss for step in history])
    axes.plot(
        x, losses, color=BLUE, marker="o" if len(x) < 60 else None, markersize=3, drawstyle="steps-post"
    )
    axes.axhline(fitted / 2, color=GREY, linestyle="--", label="typical for a fit within the noise")
    shown = [*losses[np.isfinite(losses)], fitted / 2]
    # Within one decade, a logarithmic axis may have no round number to label.
    if min(shown) > 0 and (span := max(shown) / min(shown)) > 10:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 1000 else (1,)))
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel=label, ylabel="loss")
    axes.set_xlim(left=0)


def loss(history: Sequence[Step], fitted: int) -> Figure:
    figure = blank_figure(3)
    by_runs, by_time = figure.subplots(1, 2)
    draw_loss(by_runs, history, fitted, "runs", "simulator runs")
    draw_loss(by_time, history, fitted, "wall_time", "wall time (s)")
    figure.legend(*by_runs.get_legend_handles_labels(), loc="outside upper center")
    return figure


def fit(observed: Observed, outputs: Array, residuals: Array) -> Figure:
    figure, used = blank_figure(3), np.flatnonzero(observed.fitted)
    worst = used[np.argsort(-np.abs(residuals[used]))[:100]]
    rows = np.union1d(thinned(used), worst)
    size = 12 if rows.size < 300 else 2
    scatter, weighted = figure.subplots(1, 2, width_ratios=(2, 3))
    scatter.scatter(observed.observations[rows], outputs[rows], s=size, color=BLUE)
    ends = [observed.observations[rows].min(), observed.observations[rows].max()]
    scatter.plot(ends, ends, color=GREY, linewidth=1, zorder=0)
    scatter.set(xlabel="observed", ylabel="simulated")
    weighted.axhspan(-2, 2, color=GREY, alpha=0.25, linewidth=0)
    weighted.scatter(rows + 1, residuals[rows], s=size, color=BLUE)
    weighted.set(xlabel="observation number", ylabel="(simulated − observed) / sd")
    weighted.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
