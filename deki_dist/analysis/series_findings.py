"""What the estimate's outputs show of a poor match in time. Only that run counts, since a probe may well end early."""

from collections.abc import Iterator

import numpy as np

from deki_dist.analysis.verdict import misfit_limit
from deki_dist.arrays import Array, Indices, Mask
from deki_dist.findings import Finding, Gravity, Kind
from deki_dist.problem.observations.measured import Measured
from deki_dist.problem.outcomes import LinearFit

#: A site is doubted if more than this share of its observations lie after its series' end, and at least so many.
_MOSTLY, _FEWEST = 0.9, 5
#: Straight stretches are blamed if their typical residual is this many times that of the rest.
_WORSE = 2.0


def of_the_series(problem: Measured, fit: LinearFit) -> Iterator[Finding]:
    if problem.schedule is None or fit.residuals.size != (fitted := np.flatnonzero(problem.fitted)).size:
        return
    codes, times = problem.sites.codes[fitted], problem.times[fitted]
    order = np.lexsort((times, codes))
    codes, times, values = codes[order], times[order], fit.outputs[fitted][order]
    labels, quantities = problem.sites.labels, problem.schedule.quantities or {}
    for code, site in enumerate(labels):
        if site in quantities and quantities[site].after_end is not None:
            own = values[slice(*np.searchsorted(codes, [code, code + 1]))]
            if (count := _unchanged_at_the_end(own)) >= max(_MOSTLY * own.size, _FEWEST):
                yield Finding(
                    Kind.MATCHING,
                    Gravity.DOUBT,
                    f"At the estimate, the series{f' of {site!r}' * bool(site)} has one value for the last {count:,} "
                    f"of its {own.size:,} observations, as after_end gives beyond its end.",
                    "Check that the model runs over the observed dates, and counts in the same unit of time.",
                )
                break
    straight, squares = _on_straight_lines(codes, times, values), fit.residuals[order] ** 2
    if (
        _FEWEST <= (count := int(straight.sum())) <= squares.size - _FEWEST
        and squares[straight].sum() > max(misfit_limit(count), squares[~straight].sum())
        and np.median(squares[straight]) > _WORSE**2 * np.median(squares[~straight])
    ):
        worst = problem.observation_names[int(fitted[order][np.argmax(squares * straight)])]
        yield Finding(
            Kind.MATCHING,
            Gravity.DOUBT,
            f"Most of the misfit lies where the model's values follow one straight line, as at {worst!r}.",
            "If that is a long step between the model's outputs, let it print more often.",
        )


def _unchanged_at_the_end(values: Array) -> int:
    same = np.isclose(values[::-1], values[-1:], rtol=1e-9, atol=0)
    return int(np.cumprod(same).sum())


def _on_straight_lines(codes: Indices, times: Array, values: Array) -> Mask:
    """The rows that lie on a sloping line with both of their neighbours."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        slopes = np.where(np.diff(codes), np.nan, np.diff(values) / np.diff(times))
        straight = np.zeros(values.size, dtype=bool)
        straight[1:-1] = np.abs(np.diff(slopes)) < 1e-7 * np.abs(slopes[1:])
    return straight
