"""The report's figures. Each is a bitmap of fixed size, however large the problem."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from deki_dist.arrays import Array
from deki_dist.store.calibration_folder import Snapshot
from deki_dist.store.contents import Contents

BLUE, GREY, RED, AMBER = "#1f6fb2", "#a9b0b8", "#c0392b", "#e69f00"
STYLE: Any = {
    "text.parse_math": False,  # names are the user's text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
}
_MOST_POINTS = 5000
_MOST_LANES = 64


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def _figure(height: float) -> Figure:
    return Figure(figsize=(9, height), layout="constrained")


def _draw_loss(axes: Any, contents: Contents, against: str, label: str) -> None:
    history = contents.history
    x = [getattr(step, against) for step in history]
    losses = np.array([step.loss for step in history])
    axes.plot(
        x, losses, color=BLUE, marker="o" if len(x) < 60 else None, markersize=3, drawstyle="steps-post"
    )
    expected = contents.problem.fitted.sum() / 2
    if np.nanmin(losses) > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        narrow = max(losses[np.isfinite(losses)].max(), expected) < 10 * min(losses.min(), expected)
        axes.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if narrow else "")
    axes.axhline(expected, color=GREY, linestyle="--", label="typical for a fit within the noise")
    axes.set(xlabel=label, ylabel="loss")
    axes.set_xlim(left=0)


def loss(contents: Contents) -> Figure:
    figure = _figure(3)
    by_runs, by_time = figure.subplots(1, 2)
    _draw_loss(by_runs, contents, "runs", "simulator runs")
    _draw_loss(by_time, contents, "wall_time", "wall time (s)")
    by_runs.legend()
    return figure


def overview(contents: Contents, snapshot: Snapshot) -> Figure:
    """Loss against runs, beside the first field that is an image."""
    figure = _figure(3)
    name = next((name for name, image in snapshot.fields.items() if image.ndim > 1), None)
    parts: Any = figure.subfigures(1, 2, width_ratios=(2, 3)) if name else [figure]
    _draw_loss(axes := parts[0].subplots(), contents, "runs", "simulator runs")
    axes.legend()
    if name:
        _draw_field(parts[1], name, snapshot.fields[name], contents.problem.true_fields.get(name))
    return figure


def field(name: str, estimate: Array, truth: Array | None) -> Figure:
    figure = _figure(3.4 if estimate.ndim > 1 else 2.4)
    _draw_field(figure, name, estimate, truth)
    return figure


def _draw_field(figure: Any, name: str, estimate: Array, truth: Array | None) -> None:
    shown = {"recovered": estimate} if truth is None else {"true": truth, "recovered": estimate}
    name = _clipped(name)
    if estimate.ndim == 1:
        axes = figure.subplots()
        for (label, values), colour in zip(reversed(shown.items()), (BLUE, GREY), strict=False):
            index = _thinned(np.arange(values.size))
            axes.plot(index, values[index], color=colour, label=label, linewidth=1)
        axes.set(title=name, xlabel="index")
        axes.legend()
        return
    while next(iter(shown.values())).ndim > 2:
        shown = {label: values[len(values) // 2] for label, values in shown.items()}
    scale = np.ma.masked_invalid(list(shown.values()))
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    for axes, (label, values) in zip(panels, shown.items(), strict=True):
        aspect = "equal" if max(values.shape) <= 4 * min(values.shape) else "auto"
        image = axes.imshow(values, origin="lower", vmin=scale.min(), vmax=scale.max(), aspect=aspect)
        axes.set(
            title=f"{label} {name}" + (" (middle slice)" if estimate.ndim > 2 else ""), xticks=[], yticks=[]
        )
        axes.spines[:].set_visible(False)
    figure.colorbar(image, ax=panels, shrink=0.7)


def fit(contents: Contents, snapshot: Snapshot) -> Figure:
    problem, figure = contents.problem, _figure(3)
    used = np.flatnonzero(problem.fitted)
    worst = used[np.argsort(-np.abs(snapshot.residuals[used]))[:100]]
    rows = np.union1d(_thinned(used), worst)
    size = 12 if rows.size < 300 else 2
    scatter, residuals = figure.subplots(1, 2, width_ratios=(2, 3))
    scatter.scatter(problem.observations[rows], snapshot.outputs[rows], s=size, color=BLUE)
    ends = [problem.observations[rows].min(), problem.observations[rows].max()]
    scatter.plot(ends, ends, color=GREY, linewidth=1, zorder=0)
    scatter.set(xlabel="observed", ylabel="simulated")
    residuals.axhspan(-2, 2, color=GREY, alpha=0.25, linewidth=0)
    residuals.scatter(rows + 1, snapshot.residuals[rows], s=size, color=BLUE)
    residuals.set(xlabel="observation number", ylabel="(simulated − observed) / sd")
    residuals.xaxis.set_major_locator(MaxNLocator(integer=True))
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

    figure = _figure(1.1 + 0.2 * len(index))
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
    axes.set_yticks(y, [_clipped(problem.names[row]) for row in rows])
    axes.set_xticks([-1, 1], ["prior 5%", "prior 95%"])
    axes.set_ylim(len(index) - 0.4, -0.6)
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def timeline(contents: Contents) -> Figure:
    colours = {"ok": BLUE, "failed": RED, "lost": AMBER, "unused": GREY}
    workers = list(dict.fromkeys(run.worker for run in contents.last_runs))[-_MOST_LANES:]
    lanes = {worker: lane for lane, worker in enumerate(workers)}
    figure = _figure(1.2 + 0.16 * len(workers))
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
    axes.set_yticks(range(len(workers)), [_clipped(worker) for worker in workers])
    axes.set(xlabel="wall time (s)", ylim=(len(workers) - 0.4, -0.6))
    figure.legend(handles=legend, loc="outside upper center", ncols=4)
    return figure


def _thinned(index: Any) -> Any:
    return index[:: len(index) // _MOST_POINTS + 1]


def _clipped(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= 30 else text[:29] + "…"
