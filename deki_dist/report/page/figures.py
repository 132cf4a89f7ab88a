"""The figures that only the report has: plot.png, parameters' ranges and the workers' timeline."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from deki_dist.arrays import Array
from deki_dist.report.contents import Contents
from deki_dist.report.plots.fields import draw_field
from deki_dist.report.plots.progress import draw_loss
from deki_dist.report.plots.style import AMBER, BLUE, GREY, PALE_BLUE, RED, blank_figure, clipped
from deki_dist.store.records import Run
from deki_dist.store.snapshot import Snapshot

_MOST_LANES = 64
#: As a share of the timeline's length, about three pixels.
_NARROWEST_RUN = 0.003


def overview(contents: Contents, snapshot: Snapshot, draws_began: int | None) -> Figure:
    """Loss against runs, beside the first field that is an image."""
    figure = blank_figure(3)
    name = next((name for name, image in snapshot.fields.items() if image.ndim > 1), None)
    parts: Any = figure.subfigures(1, 2, width_ratios=(2, 3)) if name else [figure]
    axes = parts[0].subplots()
    fitted = int(contents.problem.fitted.sum())
    draw_loss(axes, contents.history, fitted, "runs", "simulator runs", draws_began)
    axes.legend()
    if name:
        draw_field(parts[1], name, snapshot.fields[name], contents.problem.true_fields.get(name))
    return figure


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


def _kind(run: Run) -> str:
    return "coarse" if run.coarse and run.verdict == "ok" else run.verdict


def timeline(contents: Contents) -> Figure:
    colours = {"ok": BLUE, "failed": RED, "lost": AMBER, "unused": GREY, "coarse": PALE_BLUE}
    workers = list(dict.fromkeys(run.worker for run in contents.last_runs))[-_MOST_LANES:]
    lanes = {worker: lane for lane, worker in enumerate(workers)}
    figure = blank_figure(1.2 + 0.16 * len(workers))
    axes, legend = figure.subplots(), []
    span = np.ptp([run.started for run in contents.last_runs])
    for verdict, colour in colours.items():
        runs = [run for run in contents.last_runs if _kind(run) == verdict and run.worker in lanes]
        if not runs:
            continue
        y, left, width = np.array([(lanes[run.worker], run.started, run.seconds) for run in runs]).T
        axes.hlines(y, left, left + width, color=colour, linewidth=8)
        # A white line parts two runs, but would hide one that is no wider than itself.
        parted = (width > _NARROWEST_RUN * span) & (verdict == "ok" and len(runs) < 300)
        axes.vlines(left, y - 0.3, y + 0.3, colors=np.where(parted, "white", colour).tolist(), linewidth=0.5)
        legend.append(Patch(color=colour, label=verdict))
    axes.set_yticks(range(len(workers)), [clipped(worker) for worker in workers])
    axes.set(xlabel="wall time (s)", ylim=(len(workers) - 0.4, -0.6))
    figure.legend(handles=legend, loc="outside upper center", ncols=5)
    return figure
