"""Forecasts, draws and Φ in words and cells, as the summary and the page both show them."""

from collections.abc import Mapping

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.problem.names import Coded
from deki_dist.problem.outcomes import Draws
from deki_dist.store.observed import Observed


def phi_lines(phi: Mapping[str, float] | None) -> list[str]:
    return [] if phi is None else [f"The objective function Φ (phi) is {sum(phi.values()):,.6g}."]


def leading(observed: Observed, rows: Indices, most: int) -> Indices:
    """All of a few rows. Of many: those with no time, then evenly spaced ones of each series, up to its last."""
    if rows.size <= most or observed.times is None:
        return rows[:most]
    timed = np.isfinite(observed.times[rows])
    single, rows = rows[~timed], rows[timed]
    sites = Coded(observed.sites.labels, observed.sites.codes[rows]).rows(observed.times[rows])
    series = [rows[places] for places in sites.values() if places.size][:most]
    share = max((most - single.size) // max(len(series), 1), 1)
    spaced = (own[np.unique((np.arange(1, share + 1) * own.size - 1) // share)] for own in series)
    return np.concatenate([single, *spaced])[:most]


def draws_sentence(draws: Draws, fitted: int) -> str:
    made = f"{len(draws):,} of {draws.asked:,} draws were made in {draws.runs:,} runs"
    made += f", and {draws.dropped:,} candidate(s) were dropped." if draws.dropped else "."
    if not draws:
        return made
    return f"{made} Their median χ² is {np.median(draws.misfit):,.4g} for {fitted:,} observations."


def range_text(lower: float, upper: float) -> str:
    """A range, with enough digits to give its width to a few percent. It is empty if an end is unknown."""
    if np.isnan([lower, upper]).any():
        return ""
    size, width = max(abs(lower), abs(upper)), upper - lower
    digits = int(np.clip(np.ceil(np.log10(size / width)) + 2, 4, 15)) if 0 < width < np.inf else 6
    return " to ".join(f"{end:#.{digits}g}".removesuffix(".") for end in (lower, upper))


def forecast_cells(observed: Observed, rows: Indices, columns: dict[str, Array]) -> list[list[str]]:
    """Headings and then these rows, as texts, without the columns that are empty."""

    def values(key: str) -> list[str]:
        return ["" if np.isnan(value) else f"{value:.6g}" for value in columns.get(key, ())]

    def ranges(key: str) -> list[str]:
        return list(map(range_text, columns.get(f"{key}_5", ()), columns.get(f"{key}_95", ())))

    medians = values("posterior_50")
    texts = {
        "forecast": observed.names_of(rows),
        "estimate": [] if medians and all(medians) else values("estimate"),
        "median": medians,
        "model's value, 90%": ranges("posterior"),
        "new measurement, 90%": ranges("measurement"),
        "linearised prior, 90%": ranges("prior"),
        "truth": values("truth"),
    }
    kept = [[title, *cells] for title, cells in texts.items() if any(cells)]
    return [list(line) for line in zip(*kept, strict=True)]
