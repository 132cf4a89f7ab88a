"""The range of each output under the posterior: from draws that were run, or else from the linearised model."""

import warnings
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, Literal

import numpy as np

from deki_dist.analysis.voice import worded
from deki_dist.arrays import Array, Indices
from deki_dist.problem.outcomes import Draws, LinearOutputs, PriorOutputs
from deki_dist.store.observed import Observed
from deki_dist.store.records import Caller

#: The 95% quantile of a normal distribution, in standard deviations.
_EDGE = NormalDist().inv_cdf(0.95)
#: One more draw falls outside the extremes of n draws with probability 2 / (n + 1), so fewer give no 90% range.
FEWEST_DRAWS = 19
#: A linearised prior that is this many times narrower than the draws is shown by them to be false.
_TOO_NARROW = 3.0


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
        """From (draws, outputs). Infinities keep their order, and a NaN is left out of its output."""
        counts, ordered = np.sum(~np.isnan(outputs), axis=0), np.sort(outputs, axis=0)  # NaN comes last
        last, column = np.maximum(counts - 1, 0), np.arange(counts.size)

        def quantile(share: float) -> Array:
            # One more draw falls below the k-th of n with probability k / (n + 1). NumPy's default rule would give
            # a "90%" range that holds it 86% of the time with 50 draws.
            place = np.clip(share * (counts + 1) - 1, 0, last)
            below = place.astype(int)
            low, high = ordered[below, column], ordered[np.minimum(below + 1, last), column]
            between = np.where(np.isinf(low), low, low + (place - below) * (high - low))
            return np.where(place > below, between, low)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of infinities, and of fewer than two values
            sd = np.where(np.isinf(ordered).any(axis=0), np.inf, np.nanstd(ordered, axis=0, ddof=1))
            found = sd, quantile(0.05), quantile(0.95)
            sd, lower, upper = (np.where(counts < FEWEST_DRAWS, np.nan, column) for column in found)
            return cls("draws", sd, lower, quantile(0.5), upper)

    @classmethod
    def of_normal(cls, mean: Array, sd: Array) -> "Ranges":
        return cls("linearised", sd, mean - _EDGE * sd, mean + 0 * sd, mean + _EDGE * sd)

    def with_noise(self, sd: Array) -> tuple[Array, Array]:
        """The 90% range of a measurement with this noise. Each side widens in quadrature, as a normal's does."""
        with np.errstate(invalid="ignore"):
            widened = (
                self.median - np.hypot(self.median - self.lower, _EDGE * sd),
                self.median + np.hypot(self.upper - self.median, _EDGE * sd),
            )
        endless = np.isinf(self.median) & ~np.isnan(sd)
        return np.where(endless, self.lower, widened[0]), np.where(endless, self.upper, widened[1])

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
    caller: Caller = field(default_factory=Caller)
    #: If there is one, the prior's ranges come from it, and are otherwise linearised.
    sampled_prior: PriorOutputs | None = None

    @property
    def drawn(self) -> Draws | None:
        """The draws, if the ranges come from them."""
        enough = self.draws and (len(self.draws) >= FEWEST_DRAWS or not self.linear)
        return self.draws if enough else None

    @property
    def forecast_rows(self) -> Indices:
        return np.flatnonzero(self.observed.forecast)

    def ranges(self, rows: Indices | slice = slice(None)) -> Ranges:
        """Of the model's own values."""
        if draws := self.drawn:
            return Ranges.of_draws(draws.outputs[:, rows])
        if linear := self.linear:
            return Ranges.of_normal(
                (self.outputs if linear.mean is None else linear.mean)[rows], linear.sd[rows]
            )
        return Ranges("estimate only", *np.full((4, self.outputs[rows].size), np.nan))

    def columns(self, rows: Indices) -> dict[str, Array]:
        """The numbers of forecasts.csv. A value that was given for a row is its `truth`."""
        ranges = self.ranges(rows)
        prior = self._prior(rows, ranges)
        measured = ranges.with_noise(self.observed.stated_sd(ranges.median, rows))
        return {
            "estimate": self.outputs[rows],
            **ranges.columns(),
            "measurement_5": measured[0],
            "measurement_95": measured[1],
            "prior_5": prior.lower,
            "prior_95": prior.upper,
            "truth": self.observed.observations[rows],
        }

    def _prior(self, rows: Indices, posterior: Ranges) -> Ranges:
        """Data do not widen a range, so a linearised one that is narrower than the posterior's gets that width."""
        if known := self.sampled_prior:
            return Ranges(
                "draws", np.full(rows.size, np.nan), known.lower[rows], known.median[rows], known.upper[rows]
            )
        if not self.linear:
            return Ranges.of_normal(*np.full((2, rows.size), np.nan))
        with np.errstate(invalid="ignore"):
            sd, least = self.linear.prior_sd[rows], (posterior.upper - posterior.lower) / (2 * _EDGE)
            sd = np.where(least > _TOO_NARROW * sd, np.nan, np.where(least > sd, least, sd))
        return Ranges.of_normal(self.linear.prior_mean[rows], sd)

    def table(self) -> dict[str, Any]:
        """All columns of forecasts.csv but the names."""
        rows = self.forecast_rows
        return self.observed.places(rows) | self.columns(rows) | {"basis": self.bases(rows)}

    def bases(self, rows: Indices) -> Any:
        """Where each of these rows' ranges comes from."""
        ranges = self.ranges(rows)
        return np.where(np.isnan(ranges.median), "estimate only", ranges.basis).astype(object)

    def band(self) -> dict[str, Array]:
        """The columns that draws add to the table of all observations."""
        ranges = self.drawn and self.ranges()
        return {"posterior_5": ranges.lower, "posterior_95": ranges.upper} if ranges else {}

    def held_out_inside(self) -> Array:
        """For each held-out datum that has a range, 1 if it lies in that of a new measurement and else 0; else NaN."""
        rows, inside = np.flatnonzero(self.observed.validate), np.full(self.outputs.size, np.nan)
        columns = self.columns(rows)
        low, value, high = (columns[key] for key in ("measurement_5", "truth", "measurement_95"))
        inside[rows] = np.where(np.isnan(low), np.nan, (low <= value) & (value <= high))
        return inside

    def basis_sentence(self) -> str:
        """Where the ranges come from."""
        if draws := self.drawn:
            if len(draws) < FEWEST_DRAWS:
                return f"The medians come from {len(draws)} posterior draws, which are too few for a range."
            return f"The ranges come from {len(draws):,} posterior draws, each of which has been run."
        if not self.linear:
            return "There are no ranges. They come when a calibration with the method deki-memory converges."
        return worded(
            "The ranges are linearised at the estimate, "
            + (
                "from runs that measured the slopes and then tested them."
                if self.linear.tested
                else "and no run has tested them: a nonlinear model can make them far too wide or too narrow."
            )
            + " For ranges that follow the model's curvature, use {draws}.",
            self.caller,
        )
