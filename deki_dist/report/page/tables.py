"""The tables of a calibration's page, each as its headings and then its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from deki_dist.analysis import bounds
from deki_dist.analysis.scores import Score
from deki_dist.arrays import Indices, Mask
from deki_dist.report.number_formats import RowFormat, number_text
from deki_dist.report.parameter_choice import field_cells, telling
from deki_dist.report.wording import parameter_columns, without_empty
from deki_dist.store.description import Description
from deki_dist.store.records import Effort, duration
from deki_dist.store.snapshot import Snapshot

Cells = list[list[str]]
_MOST_PARAMETERS, _MOST_RESIDUALS = 30, 10


@dataclass(frozen=True)
class Shown:
    """The parameters that the page lists: of the single ones, and of the fields' cells."""

    singles: Indices
    cells: Indices
    is_cell: Mask
    at_bound: Mask

    @classmethod
    def of(cls, problem: Description, snapshot: Snapshot) -> "Shown":
        """Of many: some at a bound, then those best informed, or else those that moved most."""
        ranges = (problem.prior_lower, problem.prior_upper), (problem.lower_bound, problem.upper_bound)
        at_bound = bounds.at_bound(snapshot.parameters, problem.start, *ranges, snapshot.uncertainty)
        if snapshot.uncertainty is not None:
            score = snapshot.uncertainty.informed
        else:
            width = problem.prior_upper - problem.prior_lower
            score = np.abs(snapshot.parameters - problem.start) / np.where(width > 0, width, np.inf)
        is_cell = field_cells(problem.names, snapshot.fields)
        singles, cells = (telling(among, score, _MOST_PARAMETERS, at_bound) for among in (~is_cell, is_cell))
        return cls(singles, cells, is_cell, at_bound)


def parameter_cells(problem: Description, snapshot: Snapshot, rows: Indices) -> Cells:
    low, high = problem.prior_lower[rows], problem.prior_upper[rows]
    more = {"prior, 90%": [low, high]} | ({} if problem.truth is None else {"truth": [problem.truth[rows]]})
    columns = parameter_columns(problem.names, snapshot.parameters, snapshot.uncertainty, rows, more)
    columns["prior, 90%"] = np.where(low == high, "fixed", columns["prior, 90%"]).tolist()
    return without_empty(columns)


def group_cells(scores: Sequence[Score], phi: Mapping[str, float] | None) -> Cells:
    misfit, total = ("Φ", sum(phi.values())) if phi else ("χ²", 0.0)
    unnamed = "others" if any(score.group for score in scores) else "all"
    formats = [RowFormat.of(0, score.rmse) for score in scores]
    return without_empty(
        {
            "group": [score.group or unnamed for score in scores],
            "data": ["fitted" if score.use == "fit" else "held out" for score in scores],
            "count": [f"{score.count:,}" for score in scores],
            misfit: [number_text(score.chi2) for score in scores],
            "share": [f"{each.chi2 / total:.1%}" if total and each.use == "fit" else "" for each in scores],
            f"{misfit} / count": [number_text(score.chi2 / score.count) for score in scores],
            "RMSE": [form.number(score.rmse) for form, score in zip(formats, scores, strict=True)],
            "bias": [form.number(score.bias) for form, score in zip(formats, scores, strict=True)],
            "NSE": [number_text(score.nse) for score in scores],
        }
    )


def residual_cells(problem: Description, snapshot: Snapshot) -> Cells:
    """Of the observations that are fitted worst."""
    used = np.flatnonzero(problem.fitted)
    cells = [["observation", "observed", "simulated", "sd", "residual / sd"]]
    for row in used[np.argsort(-np.abs(snapshot.residuals[used]), kind="stable")[:_MOST_RESIDUALS]].tolist():
        observed, simulated, sd = problem.observations[row], snapshot.outputs[row], problem.noise_sd[row]
        form = RowFormat.of(observed, observed + sd, simulated)
        numbers = map(form.number, (observed, simulated, sd))
        cells.append([problem.observation_names[row], *numbers, number_text(snapshot.residuals[row])])
    return cells


def model_cells(efforts: Sequence[Effort]) -> list[list[str]]:
    """The runs of each model, if there are two."""
    rows = [
        [
            name,
            f"{each.runs:,}",
            f"{each.failures:,}",
            f"{each.seconds / max(each.runs, 1):.3g} s",
            duration(each.seconds),
        ]
        for name, each in zip(("real", "coarse"), efforts, strict=False)
    ]
    return [["model", "runs", "failed or lost", "mean time", "time in all"], *rows] if rows else []
