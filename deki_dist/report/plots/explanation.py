"""One forecast's drivers, its map of a field, and the worth of the sites."""

from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deki_dist.arrays import Array, Indices
from deki_dist.report.explanation_cells import Columns, shown_parameters, shown_sites
from deki_dist.report.plots.fields import colour_bar, draw_images
from deki_dist.report.plots.progress import thinned
from deki_dist.report.plots.style import AMBER, BLUE, GREY, blank_figure, clipped, shared_legend

_ERRORS: Any = {"ecolor": "0.15", "elinewidth": 1}


def drivers(columns: Columns) -> Figure:
    rows = shown_parameters(columns)
    figure, y = blank_figure(1.1 + 0.27 * rows.size), np.arange(rows.size)
    effects, shares = figure.subplots(1, 2, sharey=True)
    effect = columns["effect"][rows]
    errors = np.minimum(columns["error"][rows], 10 * np.abs(effect).max())
    effects.barh(
        y, effect, 0.6, xerr=errors, color=np.where(columns["driver"][rows], "0.45", "0.8"), error_kw=_ERRORS
    )
    effects.axvline(0, color="black", linewidth=0.8)
    effects.set_xlabel("change of the forecast for one prior sd")
    effects.xaxis.set_major_locator(MaxNLocator(5))
    _label(effects, columns["parameter"][rows])
    has_posterior = not np.isnan(columns["posterior_share"][rows]).all()
    _share_bars(
        shares, y - 0.18 * has_posterior, columns, "share", rows, 0.6 - 0.24 * has_posterior, GREY, "prior"
    )
    if has_posterior:
        _share_bars(shares, y + 0.18, columns, "posterior_share", rows, 0.36, BLUE, "posterior")
    shares.set_xlabel("share of the forecast's variance")
    shared_legend(figure)
    return figure


def worth(columns: Columns) -> Figure | None:
    kinds = [
        (rows, colour, label)
        for measured, colour, label in (
            (False, AMBER, "variance that a candidate would remove"),
            (True, BLUE, "variance that a measured site removed"),
        )
        if (rows := shown_sites(columns, measured=measured)).size
    ]
    if not kinds:
        return None
    height = max(rows.size for rows, *_ in kinds)
    figure = blank_figure(0.8 + 0.25 * height)
    for axes, (rows, colour, label) in zip(
        figure.subplots(1, len(kinds), squeeze=False)[0], kinds, strict=True
    ):
        _share_bars(axes, np.arange(rows.size), columns, "reduction", rows, 0.6, colour, label)
        _label(axes, columns["site"][rows])
        axes.set(xlabel=label, ylim=(height - 0.4, -0.6))
    return figure


def _share_bars(
    axes: Any, y: Any, columns: Columns, key: str, rows: Indices, height: float, colour: str, label: str
) -> None:
    share, error = np.nan_to_num(columns[key][rows]), np.nan_to_num(columns[f"{key}_error"][rows])
    ends = np.minimum(error, [np.abs(share), np.abs(1 - share)])
    axes.barh(y, share, height, xerr=ends, color=colour, label=label, error_kw=_ERRORS)
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:zg}%")
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def _label(axes: Any, names: Any) -> None:
    axes.set_yticks(range(len(names)), [clipped(name, 36) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)


def field_map(name: str, effect: Array, error: Array) -> Figure:
    """Each cell's effect, beside its error on the same scale."""
    if effect.ndim == 1:
        figure, index = blank_figure(2.2), thinned(np.arange(effect.size))
        axes = figure.subplots()
        axes.fill_between(
            index, (effect - error)[index], (effect + error)[index], color=BLUE, alpha=0.25, linewidth=0
        )
        axes.plot(index, effect[index], color=BLUE, linewidth=1.2)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(title=f"effect of {clipped(name)}, with its error", xlabel="index")
        return figure
    title = clipped(name)
    while effect.ndim > 2:  # the layer that matters most
        layer = int(np.argmax(np.sum(effect.reshape(len(effect), -1) ** 2, axis=1)))
        effect, error, title = effect[layer], error[layer], f"{title} [{layer}]"
    figure = blank_figure(0.9 + 2.5 * float(np.clip(effect.shape[0] / effect.shape[1], 0.3, 1)))
    panels = figure.subplots(1, 2)
    image = draw_images(panels, {f"effect of {title}": effect, "its error": error}, "RdBu_r")
    norm = CenteredNorm(halfrange=float(np.abs(effect).max()) or 1.0)
    for axes in panels:
        axes.images[0].set_norm(norm)
    colour_bar(image, panels[-1])
    return figure
