"""A prediction's figures: fans that follow on from the history, and the spreads of single outputs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from deki_dist.arrays import Array, Indices
from deki_dist.report.plots import fans
from deki_dist.report.plots.fans import Band
from deki_dist.report.plots.style import BLUE, blank_figure, shared_legend
from deki_dist.store.background import History
from deki_dist.store.observed import Observed
from deki_dist.times.axis import as_dates

BASELINE = "#6b747d"
#: A fan that takes less than this share of its panel is shown again, close up.
_NARROW = 0.25


def fan_charts(
    observed: Observed, outputs: Array, sites: dict[str, Indices], history: History | None
) -> Figure:
    figure = blank_figure(0.5 + 2.3 * len(sites))
    grid = figure.add_gridspec(len(sites), 3)
    for line, (site, rows) in enumerate(sites.items()):
        times = np.empty(0) if observed.times is None else observed.times[rows]
        band, code = Band.of_draws("scenario", BLUE, outputs[:, rows]), observed.sites.codes[rows[0]]
        past = np.flatnonzero(history.sites == code) if history else np.empty(0, dtype=int)
        earlier = history.times[past] if history else np.empty(0)
        is_narrow = 0 < np.ptp(times) < _NARROW * np.ptp(np.concatenate([times, earlier]))
        panels = [(grid[line, :], site, past, 12)]
        if is_narrow:
            margin = 0.25 * np.ptp(times)
            near = past[(earlier >= times[0] - margin) & (earlier <= times[-1] + margin)]
            panels = [(grid[line, :2], site, past, 9), (grid[line, 2], "close up", near, 6)]
        for place, title, entries, ticks in panels:
            axes = figure.add_subplot(place)
            if history and entries.size:
                _draw_history(axes, observed, history, entries)
            fans.draw_fan(axes, observed.time_axis(rows), band)
            fans.label_series(axes, observed, title, site, ticks)
    shared_legend(figure)
    return figure


def _draw_history(axes: Any, observed: Observed, history: History, entries: Indices) -> None:
    times = history.times[entries]
    when = as_dates(times) if observed.time_kind in ("date", "zoned") else times
    fans.draw_fan(axes, when, Band("calibration", BASELINE, history.quantiles[:, entries]))
    fans.draw_readings(axes, when, history.fitted[entries], history.held_out[entries])


def spreads(names: list[str], bands: list[Band]) -> Figure:
    """A panel for each of a few outputs."""
    columns = 3 if len(names) > 4 or len(names) == 3 else min(len(names), 2)
    lines = -(-len(names) // columns)
    figure = blank_figure(0.45 + (1.55 if any(band.draws is not None for band in bands) else 0.95) * lines)
    for place, name in enumerate(names):
        fans.draw_spread(
            figure.add_subplot(lines, columns, place + 1), name, [band.at([place]) for band in bands]
        )
    shared_legend(figure)
    return figure


def in_order(names: list[str], *panels: list[Band]) -> Figure:
    """Many outputs along one axis, with a panel for each list of bands."""
    figure = blank_figure(1.0 + 2.2 * len(panels))
    for axes, bands in zip(
        figure.subplots(len(panels), squeeze=False, sharex=True)[:, 0], panels, strict=True
    ):
        fans.draw_in_order(axes, names, bands)
    shared_legend(figure)
    return figure
