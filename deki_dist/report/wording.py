"""Forecasts, parameters, draws and Φ in words and cells, as the summary, the page and a notebook show them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.problem.names import Coded
from deki_dist.problem.outcomes import Draws
from deki_dist.report.number_formats import RowFormat
from deki_dist.store.observed import Observed
from deki_dist.store.uncertainty import Uncertainty


def title_of(folder: Path) -> str:
    """The path, or its last three parts with a mark that it is cut."""
    is_short = len(folder.parts) <= 3 + bool(folder.anchor)
    return folder.as_posix() if is_short else "/".join(["…", *folder.parts[-3:]])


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
    return RowFormat.of(lower, upper).range(lower, upper)


def prior_label(*, sampled: bool) -> str:
    return "prior, 90%" if sampled else "linearised prior, 90%"


def forecast_cells(
    observed: Observed, rows: Indices, columns: dict[str, Array], *, sampled_prior: bool = False
) -> list[list[str]]:
    """Headings and then these rows, as texts, without the columns that are empty."""
    unknown = np.full(rows.size, np.nan)
    has_medians = not np.isnan(columns.get("posterior_50", unknown)).any()
    keys = {
        "estimate": [] if has_medians else ["estimate"],
        "median": ["posterior_50"],
        "model's value, 90%": ["posterior_5", "posterior_95"],
        "new measurement, 90%": ["measurement_5", "measurement_95"],
        prior_label(sampled=sampled_prior): ["prior_5", "prior_95"],
        "truth": ["truth"],
    }
    shown = {title: [columns.get(key, unknown) for key in own] for title, own in keys.items() if own}
    texts = number_columns(shown, "model's value, 90%")
    return without_empty({"forecast": observed.names_of(rows)} | texts)


def parameter_columns(
    names: Sequence[str],
    estimate: Array,
    posterior: Uncertainty | None,
    rows: Indices,
    more: Mapping[str, Sequence[Array]] | None = None,
) -> dict[str, list[str]]:
    """The texts of these parameters by heading. `more` has further columns of these rows, as for `number_columns`."""
    sd, lower, upper, informed = (
        (part[rows] for part in (posterior.sd, posterior.lower, posterior.upper, posterior.informed))
        if posterior
        else np.full((4, rows.size), np.nan)
    )
    numbers = {"estimate": [estimate[rows]], "sd": [sd], "posterior, 90%": [lower, upper], **(more or {})}
    shares = ["" if np.isnan(share) else f"{np.floor(1000 * share) / 10:.1f}%" for share in informed]
    texts = number_columns(numbers, "posterior, 90%")
    return {"parameter": [names[row] for row in rows.tolist()], **texts, "informed": shares}


def number_columns(columns: Mapping[str, Sequence[Array]], precise: str) -> dict[str, list[str]]:
    """Columns in one unit as texts, with one format for each row. A column is one array, or the two ends of a range.

    The range called `precise` decides the digits. Where it is not known, the row's first number does.
    """
    texts: dict[str, list[str]] = {title: [] for title in columns}
    for row, (lower, upper) in enumerate(zip(*columns[precise], strict=True)):
        numbers = {title: [float(part[row]) for part in parts] for title, parts in columns.items()}
        known = [number for own in numbers.values() for number in own if not np.isnan(number)]
        ends = known[:1] * 2 if known and np.isnan([lower, upper]).any() else [lower, upper]
        form = RowFormat.of(*ends, *known)
        for title, own in numbers.items():
            texts[title].append(form.range(*own) if len(own) == 2 else form.number(*own))
    return texts


def without_empty(columns: Mapping[str, Sequence[str]]) -> list[list[str]]:
    """The headings and then the rows of those columns that say anything."""
    kept = [[title, *cells] for title, cells in columns.items() if any(cells)]
    return [list(line) for line in zip(*kept, strict=True)]
