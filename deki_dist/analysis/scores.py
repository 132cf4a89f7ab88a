"""How well each group of observations is fitted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from deki_dist.analysis.forecasts import Outlook
from deki_dist.arrays import Array, Indices


@dataclass(frozen=True)
class Score:
    """The fit of one group's fitted or held-out observations."""

    group: str
    use: str
    count: int
    chi2: float  # by each observation's own sd, so without any correlations; Φ for a PEST project
    rmse: float
    bias: float  # the mean of simulated less observed
    nse: float  # Nash-Sutcliffe efficiency; NaN if the observations do not vary
    in_range: (
        float  # the share of held-out data within the 90% range of a new measurement; NaN if there is none
    )


def scores(outlook: Outlook, phi: Mapping[str, float] | None, residuals: Array | None = None) -> list[Score]:
    """The worst groups come first. `residuals` replaces those of the fitted rows."""
    observed, inside = outlook.observed, outlook.held_out_inside()
    errors = outlook.outputs - observed.observations
    weighted = errors / observed.measurement_sd(outlook.outputs)
    if residuals is not None:
        weighted = np.where(observed.fitted, residuals, weighted)

    def scores_of(group: str, rows: Indices) -> Iterator[Score]:
        for use, chosen in (("fit", observed.fitted), ("validate", observed.validate)):
            if (own := rows[chosen[rows] & np.isfinite(errors[rows])]).size:
                square, values = float(np.mean(errors[own] ** 2)), observed.observations[own]
                yield Score(
                    group,
                    use,
                    own.size,
                    phi[group] if phi and use == "fit" else float(weighted[own] @ weighted[own]),
                    square**0.5,
                    float(errors[own].mean()),
                    1 - square / float(values.var()) if np.ptp(values) > 0 and values.var() > 0 else np.nan,
                    share_inside(inside[own]),
                )

    def badness(own: list[Score]) -> float:
        return max((np.nan_to_num(score.chi2) / (1 if phi else score.count) for score in own), default=0)

    with np.errstate(over="ignore", invalid="ignore"):
        groups = [list(scores_of(group, rows)) for group, rows in observed.groups.rows().items()]
    return [score for own in sorted(groups, key=badness, reverse=True) for score in own]


def share_inside(inside: Array) -> float:
    """Of those entries of `Outlook.held_out_inside` that are known."""
    known = inside[~np.isnan(inside)]
    return float(known.mean()) if known.size else np.nan
