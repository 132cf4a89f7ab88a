"""Fields as images or lines, on a log scale where their values call for one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deki_dist.arrays import Array
from deki_dist.report.plots.progress import thinned
from deki_dist.report.plots.style import (
    BLUE,
    GREY,
    Blank,
    blank_figure,
    clipped,
    log_ticks,
    shared_legend,
)

MOST_FIELDS = 4
#: An image that is longer than this many times its breadth is stretched.
_MOST_OBLONG = 4


def drawable(fields: Mapping[str, Array]) -> list[str]:
    """Images come before lines, which may be no more than an image's coefficients."""
    names = [name for name, image in fields.items() if image.size > 1]
    return sorted(names, key=lambda name: fields[name].ndim == 1)


def is_logarithmic(values: Array) -> bool:
    """Whether they are positive, span over a decade, and have their median nearer the middle of a log scale."""
    values = values[np.isfinite(values)]
    if not values.size or (low := values.min()) <= 0 or (high := values.max()) / 10 <= low:
        return False
    median = np.median(values)
    on_linear = (median - low) / (high - low)
    on_log = (np.log(median) - np.log(low)) / (np.log(high) - np.log(low))
    return bool(abs(on_log - 0.5) <= abs(on_linear - 0.5))


def field(name: str, estimate: Array, truth: Array | None = None, blank: Blank = blank_figure) -> Figure:
    figure = blank(
        min(0.8 + _height(estimate, 7 if truth is None else 3.6), 3.6) if estimate.ndim > 1 else 2.4
    )
    draw_field(figure, name, estimate, truth)
    return figure


def draw_field(figure: Any, name: str, estimate: Array, truth: Array | None) -> None:
    shown = {"recovered": estimate} if truth is None else {"true": truth, "recovered": estimate}
    name = clipped(name)
    if estimate.ndim == 1:
        axes = figure.subplots()
        for (label, values), colour in zip(reversed(shown.items()), (BLUE, GREY), strict=False):
            index = thinned(np.arange(values.size))
            axes.plot(index, values[index], color=colour, label=label, linewidth=1)
        _frame_line(axes, name, logarithmic=is_logarithmic(np.concatenate(list(shown.values()))))
        axes.legend()
        return
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    image = draw_images(panels, {f"{label} {name}": values for label, values in shown.items()})
    colour_bar(image, panels[-1])


def field_spread(name: str, spread: Mapping[str, Array], blank: Blank = blank_figure) -> Figure:
    """The draws' mean and sd, and a few of them. On a log scale, the sd is a share of the mean."""
    mean, sd, examples, name = spread["mean"], spread["sd"], spread["examples"], clipped(name)
    if mean.ndim == 1:
        return _line_spread(blank(2.4), name, mean, sd, examples)
    figure = blank(1.35 + min(_height(mean, 1.6), 2.0))
    shown = {"mean": mean} | {f"draw {number}": example for number, example in enumerate(examples, 1)}
    *panels, last = figure.subplots(1, len(shown) + 1)
    image = draw_images(panels, shown)
    with np.errstate(all="ignore"):
        scatter = {"sd / mean": sd / mean} if isinstance(image.norm, LogNorm) else {"sd": sd}
    _scale(figure.colorbar(image, ax=panels, location="bottom", shrink=0.6, aspect=45), 7)
    image = draw_images([last], scatter, "magma")
    _scale(figure.colorbar(image, ax=last, location="bottom", aspect=18), 3)
    last.set(ylabel="", yticklabels=[])
    figure.suptitle(f"{name} in the posterior draws", fontsize=10)
    return figure


def _line_spread(figure: Figure, name: str, mean: Array, sd: Array, examples: Array) -> Figure:
    axes, index = figure.subplots(), thinned(np.arange(mean.size))
    mean, sd, examples = mean[index], sd[index], examples[:, index]
    low, high, label = mean - 2 * sd, mean + 2 * sd, "± 2 sd"
    if logarithmic := is_logarithmic(np.vstack([mean, examples])):
        log_sd = np.sqrt(np.log1p((sd / mean) ** 2))
        low, high = (mean * np.exp(side * log_sd - log_sd**2 / 2) for side in (-2, 2))
        label = "95%, if log-normal"
    axes.fill_between(index, low, high, color=BLUE, alpha=0.2, linewidth=0, label=label)
    axes.plot(index, examples.T, color="0.45", linewidth=0.6, label=["draws"] * len(examples))
    axes.plot(index, mean, color=BLUE, label="mean")
    _frame_line(axes, name, logarithmic=logarithmic)
    shared_legend(figure)
    return figure


def _frame_line(axes: Any, name: str, *, logarithmic: bool) -> None:
    axes.set(title=name, xlabel="index")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if logarithmic:
        axes.set_yscale("log")
        log_ticks(axes.yaxis)


def draw_images(panels: Sequence[Any], images: Mapping[str, Array], colours: str | None = None) -> Any:
    """Draw titled images of one shape on one colour scale, and return the last for a colour bar."""
    middle = tuple(length // 2 for length in next(iter(images.values())).shape[:-2])
    note = f" [{', '.join(map(str, middle))}, :, :]" if middle else ""
    slices = np.array([values[middle] for values in images.values()])
    known = slices[np.isfinite(slices)]
    ends = (known.min(), known.max()) if known.size else (0, 1)
    norm = LogNorm(*ends) if is_logarithmic(known) else Normalize(*ends)
    for axes, title, values in zip(panels, images, slices, strict=True):
        aspect = "equal" if max(values.shape) <= _MOST_OBLONG * min(values.shape) else "auto"
        image = axes.imshow(values, colours, norm=norm, origin="lower", aspect=aspect)
        axes.set(title=title + note, xlabel="column")
        axes.spines[:].set_visible(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        axes.tick_params(labelleft=axes is panels[0], labelsize=8, length=2)
    panels[0].set_ylabel("row")
    return image


def colour_bar(image: Any, beside: Any) -> None:
    """It is as high as the panel, whatever that one's shape."""
    _scale(beside.figure.colorbar(image, cax=beside.inset_axes((1.04, 0, 0.04, 1))), 6)


def _scale(bar: Any, most_ticks: int) -> None:
    if isinstance(bar.norm, LogNorm):
        log_ticks(bar.ax.xaxis if bar.orientation == "horizontal" else bar.ax.yaxis, most_ticks)
    else:
        bar.locator = MaxNLocator(most_ticks, steps=[1, 2, 5, 10])
        bar.formatter.set_powerlimits((-3, 5))


def _height(image: Array, width: float) -> float:
    rows, columns = image.shape[-2:]
    return width * max(rows / columns, 1 / _MOST_OBLONG)
