"""The range of each output under the posterior: from draws that were run, or else from the linearised model."""

import warnings
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Literal

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.problem.findings import Draws, LinearOutputs
from deki_dist.problem.names import Coded
from deki_dist.store.observed import Observed

#: The 95% quantile of a normal distribution, in standard deviations.
_EDGE = NormalDist().inv_cdf(0.95)


@dataclass(frozen=True)
class Ranges:
    """The sd and the 5%, 50% and 95% quantiles of some outputs. They are NaN where nothing is known."""

    basis: Literal["draws", "linearised", "estimate only"]
    sd: Array
    lower: Array
    median: Array
    upper: Array

    @classmethod
    def of_draws(cls, outputs: Array) -> "Ranges":
        """From (draws, outputs). A draw that gave no finite value for an output is left out of that one."""
        known = np.isfinite(outputs)
        counts = known.sum(axis=0)
        ordered = np.sort(np.where(known, outputs, np.nan), axis=0)  # NaN comes last
        last, column = np.maximum(counts - 1, 0), np.arange(counts.size)

        def quantile(share: float) -> Array:
            # One more draw falls below the k-th of n with probability k / (n + 1). NumPy's default rule would give
            # a "90%" range that holds it 86% of the time with 50 draws.
            place = np.clip(share * (counts + 1) - 1, 0, last)
            below = place.astype(int)
            low, high = ordered[below, column], ordered[np.minimum(below + 1, last), column]
            return low + (place - below) * (high - low)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # fewer than two values have no sd
            sd = np.nanstd(ordered, axis=0, ddof=1)
        return cls("draws", sd, quantile(0.05), quantile(0.5), quantile(0.95))

    @classmethod
    def of_normal(cls, mean: Array, sd: Array) -> "Ranges":
        return cls("linearised", sd, mean - _EDGE * sd, mean, mean + _EDGE * sd)

    def with_noise(self, sd: Array) -> tuple[Array, Array]:
        """The 90% range of a measurement with this noise. Each side widens in quadrature, as a normal's does."""
        return (
            self.median - np.hypot(self.median - self.lower, _EDGE * sd),
            self.median + np.hypot(self.upper - self.median, _EDGE * sd),
        )

    def columns(self) -> dict[str, Array]:
        return {
            "sd": self.sd,
            "posterior_5": self.lower,
            "posterior_50": self.median,
            "posterior_95": self.upper,
        }


@dataclass(frozen=True)
class Outlook:
    """All that a calibration knows of its outputs."""

    observed: Observed
    outputs: Array  # at the estimate
    draws: Draws | None
    linear: LinearOutputs | None

    @property
    def forecast_rows(self) -> Indices:
        return np.flatnonzero(self.observed.forecast)

    def ranges(self, rows: Indices | slice = slice(None)) -> Ranges:
        """Of the model's own values."""
        if self.draws:
            return Ranges.of_draws(self.draws.outputs[:, rows])
        if self.linear:
            return Ranges.of_normal(self.outputs[rows], self.linear.sd[rows])
        return Ranges("estimate only", *np.full((4, self.outputs[rows].size), np.nan))

    def columns(self, rows: Indices) -> dict[str, Array]:
        """The numbers of forecasts.csv. A value that was given for a row is its `truth`."""
        ranges, unknown = self.ranges(rows), np.full(rows.size, np.nan)
        linear = self.linear
        prior = linear and Ranges.of_normal(linear.prior_mean[rows], linear.prior_sd[rows])
        measured = ranges.with_noise(self.observed.stated_sd(ranges.median, rows))
        return {
            "estimate": self.outputs[rows],
            **ranges.columns(),
            "measurement_5": measured[0],
            "measurement_95": measured[1],
            "prior_5": prior.lower if prior else unknown,
            "prior_95": prior.upper if prior else unknown,
            "truth": self.observed.observations[rows],
        }

    def table(self) -> dict[str, Any]:
        """All columns of forecasts.csv but the names."""
        rows = self.forecast_rows
        basis = np.full(rows.size, self.ranges(rows[:0]).basis, dtype=object)
        return self.observed.places(rows) | self.columns(rows) | {"basis": basis}

    def band(self) -> dict[str, Array]:
        """The columns that draws add to the table of all observations."""
        ranges = self.draws and self.ranges()
        return {"posterior_5": ranges.lower, "posterior_95": ranges.upper} if ranges else {}

    def held_out_share(self) -> float | None:
        """The share of the held-out data that lie in the 90% range of a new measurement, if there is one."""
        columns = self.columns(np.flatnonzero(self.observed.validate))
        low, value, high = (columns[key] for key in ("measurement_5", "truth", "measurement_95"))
        ranged = np.isfinite(low)
        return float(((low <= value) & (value <= high))[ranged].mean()) if ranged.any() else None

    def basis_sentence(self) -> str:
        """Where the ranges come from."""
        if self.draws:
            return f"The ranges come from {len(self.draws):,} posterior draws, each of which has been run."
        if self.linear:
            return (
                "The ranges are linearised at the estimate: no run has tested them, and a nonlinear model can make "
                "them far too wide or too narrow. For ranges from real runs, resume with --draws 100."
            )
        return "There are no ranges. They come when a calibration with the method deki-memory ends."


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
    if not np.isfinite([lower, upper]).all():
        return ""
    size, width = max(abs(lower), abs(upper)), upper - lower
    digits = int(np.clip(np.ceil(np.log10(size / width)) + 2, 4, 15)) if width > 0 else 6
    return " to ".join(f"{end:#.{digits}g}".removesuffix(".") for end in (lower, upper))


def forecast_cells(observed: Observed, rows: Indices, columns: dict[str, Array]) -> list[list[str]]:
    """Headings and then these rows, as texts, without the columns that are empty."""

    def values(key: str) -> list[str]:
        return [f"{value:.6g}" if np.isfinite(value) else "" for value in columns.get(key, ())]

    def ranges(key: str) -> list[str]:
        return list(map(range_text, columns.get(f"{key}_5", ()), columns.get(f"{key}_95", ())))

    ranged = any(values("posterior_50"))
    texts = {
        "forecast": observed.names_of(rows),
        "median" if ranged else "estimate": values("posterior_50" if ranged else "estimate"),
        "model's value, 90%": ranges("posterior"),
        "new measurement, 90%": ranges("measurement"),
        "linearised prior, 90%": ranges("prior"),
        "truth": values("truth"),
    }
    kept = [[title, *cells] for title, cells in texts.items() if any(cells)]
    return [list(line) for line in zip(*kept, strict=True)]
