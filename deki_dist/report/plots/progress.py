"""The loss as a calibration went on, and the fit that it reached."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deki_dist.arrays import Array
from deki_dist.problem.outcomes import Draws
from deki_dist.report.number_formats import number_text
from deki_dist.report.plots.style import BLUE, GREY, Blank, blank_figure, clipped, log_ticks, shared_legend
from deki_dist.store.observed import Observed
from deki_dist.store.records import Step

_MOST_POINTS, _MOST_GROUPS = 5000, 12


def thinned(index: Any) -> Any:
    return index[:: len(index) // _MOST_POINTS + 1]


def runs_before(draws: Draws | None, runs: int) -> int | None:
    """How many of a calibration's runs were not for its draws, if it has any."""
    return max(runs - draws.runs, 0) if draws and draws.runs else None


def draw_loss(
    axes: Any, history: Sequence[Step], fitted: int, against: str, label: str, draws_began: int | None = None
) -> None:
    """`draws_began` counts runs, whatever the loss is drawn against."""
    x = [getattr(step, against) for step in history]
    losses = np.array([step.loss for step in history])
    axes.plot(
        x, losses, color=BLUE, marker="o" if len(x) < 60 else None, markersize=3, drawstyle="steps-post"
    )
    axes.axhline(fitted / 2, color=GREY, linestyle="--", label="typical for a fit within the noise")
    if draws_began is not None:
        began = np.interp(draws_began, [0, *(step.runs for step in history)], [0, *x])
        axes.axvspan(began, x[-1], color=BLUE, alpha=0.12, linewidth=0, label="posterior draws")
    shown = [*losses[np.isfinite(losses)], fitted / 2]
    # Within one decade, a logarithmic axis may have no round number to label.
    if min(shown) > 0 and max(shown) / 10 > min(shown):
        axes.set_yscale("log")
        log_ticks(axes.yaxis)
    axes.set(xlabel=label, ylabel="loss")
    axes.set_xlim(left=0)


def loss(
    history: Sequence[Step], fitted: int, draws_began: int | None = None, blank: Blank = blank_figure
) -> Figure:
    figure = blank(3)
    by_runs, by_time = figure.subplots(1, 2)
    draw_loss(by_runs, history, fitted, "runs", "simulator runs", draws_began)
    draw_loss(by_time, history, fitted, "wall_time", "wall time (s)", draws_began)
    shared_legend(figure)
    return figure


def phi_by_group(phi: Mapping[str, float], blank: Blank = blank_figure) -> Figure:
    groups = sorted(phi, key=lambda group: -phi[group])[:_MOST_GROUPS]
    figure, values = blank(0.8 + 0.25 * len(groups)), [phi[group] for group in groups]
    axes, places = figure.subplots(), range(len(groups))
    axes.bar_label(axes.barh(places, values, color=BLUE), list(map(number_text, values)), padding=3)
    axes.set_yticks(places, list(map(clipped, groups)))
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel("Φ by group" + f", the largest {len(groups)} of {len(phi):,}" * (len(groups) < len(phi)))
    return figure


def fit(observed: Observed, outputs: Array, residuals: Array, blank: Blank = blank_figure) -> Figure:
    figure, used = blank(3), np.flatnonzero(observed.fitted)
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
