"""What the estimate's outputs show of a poor match in time. Only that run counts, since a probe may well end early."""

from collections.abc import Iterator

import numpy as np

from deki_dist.analysis.verdict import misfit_limit
from deki_dist.arrays import Array
from deki_dist.findings import Finding, Gravity, Kind
from deki_dist.problem.observations.measured import Measured
from deki_dist.problem.observations.quantity import PLAIN
from deki_dist.problem.outcomes import LinearFit

#: A site is doubted if more than this share of its observations lie after its series' end, and it has at least so many.
_MOSTLY, _FEWEST = 0.9, 5
#: A straight stretch holds at least so many steps between observations.
_STRAIGHT = 3


def of_the_series(problem: Measured, fit: LinearFit) -> Iterator[Finding]:
    """At most one finding, since the sites are likely to share its cause."""
    if problem.schedule is None:
        return
    quantities, times = problem.schedule.quantities or {}, problem.times
    is_poor = fit.residuals @ fit.residuals > misfit_limit(fit.residuals.size)
    if not (is_poor or any(own.after_end is not None for own in quantities.values())):
        return
    for site, rows in problem.sites.rows(times).items():
        if (rows := rows[problem.fitted[rows]]).size < _FEWEST:
            continue
        values = fit.outputs[rows]
        count = int(np.cumprod(np.isclose(values[::-1], values[-1], rtol=1e-9, atol=0)).sum())
        if quantities.get(site, PLAIN).after_end is not None and count >= _MOSTLY * rows.size:
            yield Finding(
                Kind.MATCHING,
                Gravity.DOUBT,
                f"At the estimate, the series{f' of {site!r}' * bool(site)} has one value for the last {count:,} "
                f"of its {rows.size:,} observations, as after_end gives beyond its end.",
                "Check that the model runs over the observed dates, and counts in the same unit of time.",
            )
            return
        if not (is_poor and (stretch := _worst_stretch(times[rows], values))):
            continue
        sag, first, last = stretch
        if sag > np.sqrt(np.mean((values - problem.observations[rows]) ** 2)):
            start, end = (problem.observation_names[int(rows[at])] for at in (first, last))
            yield Finding(
                Kind.MATCHING,
                Gravity.DOUBT,
                f"From {start!r} to {end!r}, the model's values follow one straight line, which a curve could miss "
                f"by {sag:.2g}. That may explain the misfit.",
                "If that is one long step between the model's outputs, let it print more often.",
            )
            return


def _worst_stretch(times: Array, values: Array) -> tuple[float, int, int] | None:
    """The straight stretch that a smooth curve would miss most: by how much, and its first and last row.

    A parabola whose slope changes by s over a step h lies up to s · h / 8 from its chord.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        slopes = np.diff(values) / np.diff(times)
        bends = np.flatnonzero(~(np.abs(np.diff(slopes)) < 1e-7 * np.abs(slopes[1:]))) + 1
        firsts, lasts = np.append(0, bends), np.append(bends, slopes.size)
        firsts, lasts = firsts[lasts - firsts >= _STRAIGHT], lasts[lasts - firsts >= _STRAIGHT]
        around = np.pad(slopes, 2, constant_values=np.nan)  # the step beside a stretch holds its corner
        changes = np.fmin(*(np.abs(around[at] - slopes[firsts]) for at in (firsts, lasts + 3)))
        sags = np.nan_to_num(changes * (times[lasts] - times[firsts]) / 8, posinf=0)
    if not sags.any():
        return None
    return float(sags.max()), int(firsts[sags.argmax()]), int(lasts[sags.argmax()])
