"""Tests of a finished fit. Each finding names the culprit and the setting that deals with it.

The tests allow for what the fit has absorbed. Each raises a false alarm on about one clean problem in a hundred,
however many readings, groups or parameters there are.
"""

from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np

from deki_dist.analysis.bounds import at_bound
from deki_dist.analysis.learnt import phimlim_of
from deki_dist.analysis.noise_findings import of_the_estimates, of_the_scoring
from deki_dist.analysis.parameter_ranges import prior_range
from deki_dist.analysis.residuals import FALSE_ALARM, Residuals, worst_first
from deki_dist.analysis.series_findings import of_the_series
from deki_dist.analysis.uneven_errors import uneven_errors
from deki_dist.analysis.verdict import misfit_limit
from deki_dist.findings import Finding, Gravity, Kind, counted, listed
from deki_dist.problem.noise.scoring import ModelScoring
from deki_dist.problem.observations.measured import Measured
from deki_dist.problem.outcomes import LinearFit
from deki_dist.problem.priors.constraints.region import Region
from deki_dist.problem.scoring import Scoring
from deki_dist.store.uncertainty import Uncertainty


def diagnose(
    scoring: Scoring,
    fit: LinearFit,
    *,
    at_rest: bool,
    uncertainty: Uncertainty | None = None,
    at_start: Sequence[Finding] = (),
    region: Region | None = None,
) -> list[Finding]:
    """`at_rest`: the method converged or stalled. For a method with no Jacobian, `fit.response` has no rows.

    `at_start` are the scoring's findings at the prior's mean, which stand for its later ones of their kind.
    """
    problem, found = scoring.problem, list(at_start)
    found += [
        each
        for each in scoring.findings(fit, at_rest=at_rest)
        if each.kind not in {one.kind for one in found}
    ]
    if isinstance(scoring, ModelScoring):
        found += of_the_scoring(scoring)
    # Until then the residuals are the search's, and say nothing of the noise.
    settled = at_rest or fit.residuals @ fit.residuals <= misfit_limit(fit.residuals.size)
    if settled and not phimlim_of(scoring.saved()):
        found += of_the_series(problem, fit)
        residuals = Residuals(scoring, fit)
        if uneven := [] if residuals.has_gross_readings() else list(uneven_errors(residuals)):
            # The other tests take the noise to be even.
            found = [each for each in found if each.kind is not Kind.DISCOUNTED] + uneven
        else:
            found += [
                *residuals.contradicted(),
                *residuals.dominant_groups(),
                *residuals.serial_correlation(),
            ]
        if isinstance(scoring, ModelScoring) and at_rest:
            found += of_the_estimates(scoring, residuals.whole)
        found += _prior_conflict(problem, fit, region, watched=bool(residuals.watched.any()))
    elif not settled and (residuals := Residuals(scoring, fit)).has_gross_readings():
        found += residuals.contradicted()
    return found + list(_on_bounds(problem, fit, uncertainty))


def _prior_conflict(
    problem: Measured, fit: LinearFit, region: Region | None, *, watched: bool
) -> Iterator[Finding]:
    """Under the prior, the estimate varies less than a draw does, and in no more directions than there are data.

    Constraints can move the prior's centre, and each that holds it back adds an exponential variable.
    """
    from scipy.special import chdtri

    prior, point = problem.prior, fit.point
    centre = region.mode if region and region.mode is not None else np.zeros(point.size)
    freedom = min(point.size, fit.residuals.size) + (region.touched(centre) if region else 0)
    distance, limit = max(float(point @ point - centre @ centre), 0), chdtri(freedom, FALSE_ALARM / 2)
    furthest = -NormalDist().inv_cdf(FALSE_ALARM / 4 / point.size)
    if distance <= limit and np.abs(point - centre).max() <= furthest:
        return
    # Each parameter's move, in units of the distance from its start to the edge of its prior's 90% range.
    values, start, (lower, upper) = prior.to_user(point), prior.to_user(0 * point), prior_range(prior)
    reach = np.where(values > start, upper - start, start - lower)
    moves = np.abs(values - start) / np.where(reach > 0, reach, np.inf)
    worst = worst_first(moves, moves >= min(1, moves.max()))
    each = (
        f"{prior.names[i]!r} ({values[i]:.4g}, against {lower[i]:.4g} to {upper[i]:.4g})"
        for i in worst.tolist()
    )
    yield Finding(
        Kind.PRIOR_CONFLICT,
        Gravity.DOUBT,
        f"The data conflict with the prior: the estimate lies {distance**0.5:,.1f} prior sd from the prior's centre"
        + (f", where chance explains {limit**0.5:,.1f}. " if distance > limit else ". ")
        + f"Furthest from the prior's 90% range: {listed(each, worst.size, most=3)}.",
        "Check the units, or widen {prior_sd}."
        + " If some readings may be wrong, use {outliers}." * (not watched),
    )


def _on_bounds(problem: Measured, fit: LinearFit, uncertainty: Uncertainty | None) -> Iterator[Finding]:
    prior = problem.prior
    lower, upper = bounds = prior.bounds()
    if not (np.isfinite(lower).any() or np.isfinite(upper).any()):
        return
    values = prior.to_user(fit.point)
    rows = np.flatnonzero(
        at_bound(values, prior.to_user(0 * fit.point), prior_range(prior), bounds, uncertainty)
    )
    if rows.size:
        nearest = np.where(values - lower < upper - values, lower, upper)
        each = (
            f"{prior.names[i]!r} ({'lower' if nearest[i] == lower[i] else 'upper'} = {nearest[i]:g})"
            for i in rows.tolist()
        )
        yield Finding(
            Kind.BOUND,
            Gravity.DOUBT,
            f"The fit presses {counted(rows.size, 'parameter')} against a bound: {listed(each, rows.size)}. Error "
            "bars are unreliable there.",
            "Move the bound, or if it is physical, look for what the model lacks.",
        )
