"""The pieces from which pictures of many draws are made: fans over time, and spreads of single values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator, NullLocator

from deki_dist.analysis.forecasts import Ranges
from deki_dist.analysis.shared_outputs import quantities_of, time_unit_of
from deki_dist.arrays import Array, Indices
from deki_dist.problem.names import Coded
from deki_dist.report.plots.style import AMBER, clipped
from deki_dist.store.observed import Observed

MOST_SITES, MOST_SPREADS = 10, 9
#: With no more times than this, each is marked, since the lines between them are not the model's.
_FEW_TIMES = 12
_MOST_TICKS = 40
#: An output that lies this many times further out than most is of another kind, and would squash them.
_FAR = 20.0


@dataclass(frozen=True)
class Band:
    """One job's view of some outputs."""

    label: str
    colour: str
    quantiles: Array  # (3, outputs): 5%, 50% and 95%
    draws: Array | None = None  # (draws, outputs)

    @classmethod
    def of_draws(cls, label: str, colour: str, draws: Array) -> "Band":
        ranges = Ranges.of_draws(draws)
        return cls(label, colour, np.array([ranges.lower, ranges.median, ranges.upper]), draws)

    def at(self, places: Any) -> "Band":
        draws = None if self.draws is None else self.draws[:, places]
        return Band(self.label, self.colour, self.quantiles[:, places], draws)

    @property
    def legend(self) -> str:
        return self.label + (", median" if np.isnan(self.quantiles[0]).all() else ", median and 90%")


def series_and_singles(observed: Observed, rows: Indices) -> tuple[dict[str, Indices], Indices]:
    """Places in `rows`: each site's that have a time, in its order, and those that are alone or have none."""
    if observed.times is None:
        return {}, np.arange(rows.size)
    times = observed.times[rows]
    every = Coded(observed.sites.labels, observed.sites.codes[rows]).rows(times)
    sites = {site: timed for site, own in every.items() if (timed := own[np.isfinite(times[own])]).size}
    single = np.ones(rows.size, dtype=bool)
    for own in sites.values():
        single[own] = own.size == 1
    return sites, np.flatnonzero(single)


def draw_fan(axes: Any, when: Any, band: Band) -> None:
    low, median, high = np.where(np.isfinite(band.quantiles), band.quantiles, np.nan)
    if np.isnan(median).all():
        return
    if len(when) > 1:
        axes.fill_between(when, low, high, color=band.colour, alpha=0.25, linewidth=0)
    if few := len(when) <= _FEW_TIMES:
        axes.vlines(when, low, high, color=band.colour, linewidth=6 if len(when) == 1 else 1.5, alpha=0.5)
    marker = "o" if few else ""
    axes.plot(
        when, median, color=band.colour, linewidth=1.3, marker=marker, markersize=3.5, label=band.legend
    )


def draw_readings(axes: Any, when: Any, fitted: Array, held_out: Array) -> None:
    for values, colour, label in ((fitted, "0.15", "observed"), (held_out, AMBER, "held out")):
        if count := np.isfinite(values).sum():
            axes.plot(when, values, ".", color=colour, markersize=4 if count < 200 else 1.5, label=label)


def label_series(axes: Any, observed: Observed, title: str, site: str, ticks: int) -> None:
    axes.set_title(clipped(title, 60), loc="left")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_ylabel(clipped(quantities_of(observed).get(site, {}).get("unit") or ""))
    if observed.time_kind in ("date", "zoned"):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=ticks))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if observed.time_kind != "date":
        unit = {"zoned": "UTC", "duration": "s"}.get(observed.time_kind) or time_unit_of(observed)
        axes.set_xlabel(f"time ({unit})" if unit else "time")


def draw_spread(axes: Any, title: str, bands: Sequence[Band]) -> None:
    """Each band has one output. Its draws make a histogram, and below those each has a bar for its range."""
    finite = [np.empty(0) if each.draws is None else each.draws[np.isfinite(each.draws)] for each in bands]
    for level, (band, values) in enumerate(zip(bands, finite, strict=True), 1):
        if values.size and np.ptp(values) > 1e-9 * np.abs(values).max():
            counts, edges = np.histogram(values, int(np.clip(1.5 * np.sqrt(values.size), 4, 30)))
            axes.stairs(counts / counts.max(), edges, fill=True, color=band.colour, alpha=0.3)
        (low,), (median,), (high,) = band.quantiles
        if np.isfinite([low, high]).all():
            axes.hlines(-0.16 * level, low, high, color=band.colour, linewidth=4, alpha=0.6)
        if np.isfinite(median):
            axes.plot(median, -0.16 * level, "o-", color=band.colour, markersize=4, label=band.legend)
    endless = [
        f"{band.label}: {count} of {len(band.draws)} infinite"
        for band in bands
        if band.draws is not None and (count := np.isinf(band.draws).sum())
    ]
    axes.set_title(clipped(title, 38), loc="left")
    top = 1.05 if any(band.draws is not None for band in bands) else 0.0
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.set(ylim=(-0.16 * len(bands) - 0.12, top), yticks=[], xlabel="\n".join(endless))
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4) if axes.has_data() else NullLocator())


def draw_in_order(axes: Any, names: Sequence[str], bands: Sequence[Band]) -> None:
    """Many outputs that are no series, one after another."""
    places, few = np.arange(len(names)), len(names) <= _MOST_TICKS
    for number, band in enumerate(bands):
        low, median, high = np.where(np.isfinite(band.quantiles), band.quantiles, np.nan)
        if np.isnan(median).all():
            continue
        at = places + (0.12 if few else 0.3) * (number - (len(bands) - 1) / 2)
        axes.vlines(at, low, high, color=band.colour, linewidth=3 if few else 1, alpha=0.5)
        axes.plot(at, median, ".", color=band.colour, markersize=5 if few else 2.5, label=band.legend)
    _leave_out_far_ones(axes, bands)
    ticks = places[:: -(-len(names) // _MOST_TICKS)]
    axes.set_xticks(ticks, [clipped(names[place], 18) for place in ticks], rotation=90, fontsize=7)


def _leave_out_far_ones(axes: Any, bands: Sequence[Band]) -> None:
    every = np.ma.masked_invalid(np.concatenate([band.quantiles for band in bands]))
    if not (ends := every.compressed()).size:
        return
    low, high = np.quantile(ends, [0.1, 0.9])
    far = (np.abs(every - (low + high) / 2) > _FAR * (high - low)).filled(False).any(axis=0)
    if high > low and far.any() and (near := every[:, ~far]).count() and near.ptp() > 0:
        axes.set_ylim(near.min() - 0.05 * near.ptp(), near.max() + 0.05 * near.ptp())
        axes.set_title(f"{far.sum():,} off the scale", loc="right", color="0.4")
