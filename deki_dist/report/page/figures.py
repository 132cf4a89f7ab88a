"""The figures that only the report has: fields, parameters' ranges and the workers' timeline."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from deki_dist.arrays import Array
from deki_dist.report.contents import Contents
from deki_dist.report.plots.progress import draw_loss, thinned
from deki_dist.report.plots.style import AMBER, BLUE, GREY, RED, blank_figure, clipped, shared_legend
from deki_dist.store.snapshot import Snapshot

_MOST_LANES = 64


def overview(contents: Contents, snapshot: Snapshot) -> Figure:
    """Loss against runs, beside the first field that is an image."""
    figure = blank_figure(3)
    name = next((name for name, image in snapshot.fields.items() if image.ndim > 1), None)
    parts: Any = figure.subfigures(1, 2, width_ratios=(2, 3)) if name else [figure]
    axes = parts[0].subplots()
    draw_loss(axes, contents.history, int(contents.problem.fitted.sum()), "runs", "simulator runs")
    axes.legend()
    if name:
        _draw_field(parts[1], name, snapshot.fields[name], contents.problem.true_fields.get(name))
    return figure


def field(name: str, estimate: Array, truth: Array | None) -> Figure:
    figure = blank_figure(3.4 if estimate.ndim > 1 else 2.4)
    _draw_field(figure, name, estimate, truth)
    return figure


def _draw_field(figure: Any, name: str, estimate: Array, truth: Array | None) -> None:
    shown = {"recovered": estimate} if truth is None else {"true": truth, "recovered": estimate}
    name = clipped(name)
    if estimate.ndim == 1:
        axes = figure.subplots()
        for (label, values), colour in zip(reversed(shown.items()), (BLUE, GREY), strict=False):
            index = thinned(np.arange(values.size))
            axes.plot(index, values[index], color=colour, label=label, linewidth=1)
        axes.set(title=name, xlabel="index")
        axes.legend()
        return
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    image = _draw_images(panels, {f"{label} {name}": values for label, values in shown.items()})
    figure.colorbar(image, ax=panels, shrink=0.7)


def field_spread(name: str, spread: Mapping[str, Array]) -> Figure:
    """The draws' mean and sd, and a few of them."""
    mean, sd, examples, name = spread["mean"], spread["sd"], spread["examples"], clipped(name)
    if mean.ndim == 1:
        figure, index = blank_figure(2.4), thinned(np.arange(mean.size))
        axes = figure.subplots()
        low, high = (mean - 2 * sd)[index], (mean + 2 * sd)[index]
        axes.fill_between(index, low, high, color=BLUE, alpha=0.2, linewidth=0, label="± 2 sd")
        axes.plot(index, examples[:, index].T, color="0.45", linewidth=0.6, label=["draws"] * len(examples))
        axes.plot(index, mean[index], color=BLUE, label="mean")
        axes.set(title=name, xlabel="index")
        shared_legend(figure)
        return figure
    figure = blank_figure(2.6)
    shown = {"mean": mean} | {f"draw {number}": example for number, example in enumerate(examples, 1)}
    *panels, last = figure.subplots(1, len(shown) + 1)
    figure.colorbar(_draw_images(panels, shown), ax=panels, location="bottom", shrink=0.5, aspect=40)
    figure.colorbar(_draw_images([last], {"sd": sd}, "magma"), ax=last, location="bottom", aspect=18)
    figure.suptitle(f"{name} in the posterior draws", fontsize=10)
    return figure


def _draw_images(panels: Sequence[Any], images: Mapping[str, Array], colours: str | None = None) -> Any:
    """Draw titled images of one shape on one colour scale, and return the last for a colour bar."""
    note = " (middle slice)" * (next(iter(images.values())).ndim > 2)
    while next(iter(images.values())).ndim > 2:
        images = {title: values[len(values) // 2] for title, values in images.items()}
    scale = np.ma.masked_invalid(list(images.values()))
    for axes, (title, values) in zip(panels, images.items(), strict=True):
        aspect = "equal" if max(values.shape) <= 4 * min(values.shape) else "auto"
        image = axes.imshow(
            values, colours, origin="lower", vmin=scale.min(), vmax=scale.max(), aspect=aspect
        )
        axes.set(title=title + note, xticks=[], yticks=[])
        axes.spines[:].set_visible(False)
    return image


def ranges(contents: Contents, snapshot: Snapshot, rows: Sequence[int]) -> Figure:
    """Estimates on a scale on which each prior's 90% range runs from -1 to 1."""
    problem, index = contents.problem, np.array(rows)
    low, high, start = problem.prior_lower[index], problem.prior_upper[index], problem.start[index]
    with np.errstate(all="ignore"):
        logarithmic = (low > 0) & (np.abs(np.log(low / start * high / start)) < 0.1 * np.log(high / low))
        logarithmic &= high > 2 * low

    def scaled(values: Array) -> Array:
        with np.errstate(all="ignore"):
            a, b, x = (np.where(logarithmic, np.log(v), v) for v in (low, high, values[index]))
            return np.nan_to_num(2 * (x - a) / (b - a) - 1, posinf=np.nan, neginf=np.nan)

    figure = blank_figure(1.1 + 0.2 * len(index))
    axes, y = figure.subplots(), np.arange(len(index))
    axes.hlines(y, -1, 1, color=GREY, alpha=0.45, linewidth=8, label="prior, 90%")
    if (posterior := snapshot.uncertainty) is not None:
        axes.hlines(
            y,
            scaled(posterior.lower),
            scaled(posterior.upper),
            color=BLUE,
            linewidth=4,
            label="posterior, 90%",
        )
    axes.plot(scaled(snapshot.parameters), y, "o", color="black", markersize=3, label="estimate")
    if problem.truth is not None:
        axes.plot(scaled(problem.truth), y, "x", color=RED, markersize=5, label="truth")
    axes.set_yticks(y, [clipped(problem.names[row]) for row in rows])
    axes.set_xticks([-1, 1], ["prior 5%", "prior 95%"])
    axes.set_ylim(len(index) - 0.4, -0.6)
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def timeline(contents: Contents) -> Figure:
    colours = {"ok": BLUE, "failed": RED, "lost": AMBER, "unused": GREY}
    workers = list(dict.fromkeys(run.worker for run in contents.last_runs))[-_MOST_LANES:]
    lanes = {worker: lane for lane, worker in enumerate(workers)}
    figure = blank_figure(1.2 + 0.16 * len(workers))
    axes, legend = figure.subplots(), []
    for verdict, colour in colours.items():
        runs = [run for run in contents.last_runs if run.verdict == verdict and run.worker in lanes]
        if not runs:
            continue
        y, left, width = np.array([(lanes[run.worker], run.started, run.seconds) for run in runs]).T
        axes.hlines(y, left, left + width, color=colour, linewidth=8)
        axes.vlines(
            left,
            y - 0.3,
            y + 0.3,
            color="white" if verdict == "ok" and len(runs) < 300 else colour,
            linewidth=0.5,
        )
        legend.append(Patch(color=colour, label=verdict))
    axes.set_yticks(range(len(workers)), [clipped(worker) for worker in workers])
    axes.set(xlabel="wall time (s)", ylim=(len(workers) - 0.4, -0.6))
    figure.legend(handles=legend, loc="outside upper center", ncols=4)
    return figure
