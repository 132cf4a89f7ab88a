"""What `predict` finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.analysis.forecasts import FEWEST_DRAWS, Ranges
from deki_dist.analysis.range_findings import not_finite_among
from deki_dist.arrays import Array, Indices
from deki_dist.findings import listed
from deki_dist.report.wording import leading
from deki_dist.store.background import Background
from deki_dist.store.journal import Cause
from deki_dist.store.observed import Observed


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """A scenario's outputs at each posterior draw, with their labels."""

    outputs: Array = field(repr=False)  # (draws, outputs), with a row of NaN for a draw whose run failed
    observed: Observed = field(repr=False)  # the outputs' names, sites and times
    succeeded: int  # the draws that gave outputs
    causes: Sequence[Cause] = field(repr=False)  # of failed runs, the commonest first
    remarks: Sequence[str] = field(repr=False)  # on bad workers, and on matching the series
    background: Background | None = field(repr=False)
    folder: Path | None

    @property
    def names(self) -> Sequence[str]:
        """Those of the columns of `outputs`."""
        return self.observed.observation_names

    @property
    def failures(self) -> dict[str, int]:
        """The count of failed runs for each cause."""
        return {each.cause: each.count for each in self.causes}

    @property
    def warnings(self) -> list[str]:
        found = []
        if self.background and self.background.is_faulty:
            found.append(f"The draws come from a calibration that has a fault: {self.background.verdict}.")
        if self.background and self.background.unheeded:
            found.append(unheeded_sentence(next(iter(self.background.changes))))
        if self.background:
            found += self.background.undrawn
        if failed := len(self.outputs) - self.succeeded:
            cause = self.causes[0].cause if self.causes else "unknown"
            again = (
                "To run only those again, repeat this with --retry-failed, or retry_failed=True in Python. "
            )
            found.append(
                f"{failed:,} of {len(self.outputs):,} draws gave no outputs, so the ranges may miss extreme cases. "
                f"{again * (self.folder is not None)}The commonest cause: {cause}"
            )
        if self.succeeded < FEWEST_DRAWS:
            found.append(
                f"A 90% range takes {FEWEST_DRAWS} draws, and there are {self.succeeded}. Only medians are given."
            )
        worked = self.outputs[~np.isnan(self.outputs).all(axis=1)]
        found += map(str, not_finite_among(worked, self.observed, self.rows))
        return [*found, *self.remarks]

    def forecast_table(self) -> Any:
        """A DataFrame of each output's quantiles, indexed by name, with the columns of forecasts.csv."""
        import pandas

        rows = self.rows
        table = pandas.DataFrame(
            self.observed.places(rows) | self.columns(rows),
            pandas.Index(self.observed.names_of(rows), name="name"),
        )
        if self.observed.time_kind == "zoned":
            table["time"] = table["time"].dt.tz_localize("UTC")
        return table

    def draw_table(self) -> Any:
        """`outputs` as a DataFrame, with a row for each draw and a column for each output's name."""
        import pandas

        draws, names = (
            pandas.RangeIndex(len(self.outputs), name="draw"),
            pandas.Index(list(self.names), name="name"),
        )
        return pandas.DataFrame(self.outputs, draws, names, copy=True)

    @property
    def rows(self) -> Indices:
        return np.flatnonzero(self.observed.needed)

    def columns(self, rows: Indices) -> dict[str, Array]:
        return Ranges.of_draws(self.outputs[:, rows]).columns()

    def leading(self, rows: Indices, most: int) -> Indices:
        """The few of these rows that a summary shows."""
        return forecasts_first(self.observed, rows, self.background and self.background.forecast[rows], most)

    def changes_sentence(self) -> str:
        if not self.background:
            return ""
        changes = self.background.changes
        each = (
            f"{name} by a tie" if np.isnan(value) else f"{name} = {value:.6g}"
            for name, value in changes.items()
        )
        return " ".join([*[f"It sets {listed(each, len(changes))}."] * bool(changes), *self.background.notes])


def forecasts_first(observed: Observed, rows: Indices, is_forecast: Any, most: int) -> Indices:
    """All of a few rows. Of many, forecasts come before the outputs that the calibration had data for."""
    if rows.size <= most or is_forecast is None or not is_forecast.any():
        return leading(observed, rows, most)
    first = leading(observed, rows[is_forecast], most)
    if first.size == most or is_forecast.all():
        return first
    return np.concatenate([first, leading(observed, rows[~is_forecast], most - first.size)])


def unheeded_sentence(parameter: str) -> str:
    return (
        f"The scenario sets {parameter!r}, but every output is the same as in the calibration. "
        "Check that the simulator reads a parameter of that name."
    )
