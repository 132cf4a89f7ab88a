"""A forecast's linearised posterior sd as it stands, without each measured site, and with each candidate.

In the coordinates of the directions the posterior covariance is C = (I + A Aᵀ)⁻¹, where A holds the residuals' slopes.
Each site changes it by a matrix of low rank. Random directions stand for the rest as they do for the ranges, and
`methods/ranging` explains how. A jackknife gives their sampling error, and the slopes are disturbed by their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.algebra import svd
from deki_dist.methods.explaining import STANDARD_ERRORS
from deki_dist.methods.explaining.slopes import Slopes
from deki_dist.methods.method import stream
from deki_dist.methods.ranging.design import inflation
from deki_dist.problem.priors.chart import Chart

#: An sd is not given if the data leave the random directions fewer degrees of freedom than this.
LEAST_FREE = 10
_FOLDS, _DISTURBANCES = 20, 4
#: A parameter that is known is as one that is measured to this share of its prior sd.
_KNOWN = 1e-9


@dataclass(frozen=True, kw_only=True)
class Questions:
    """Outputs are given by their places among the values."""

    fitted: int
    forecasts: Indices
    #: For each measured site, its residuals, or an orthonormal (fitted, data) basis of those that its data move.
    measured: Sequence[Indices | Array]
    #: For each candidate, its outputs and their noise sd.
    candidates: Sequence[tuple[Indices, Array]]
    #: The terms of the parameters that might be known exactly.
    parameters: Indices


@dataclass(frozen=True)
class Worth:
    """The rows are for things as they stand, and then for each measured site, candidate and parameter in turn.

    The columns are the forecasts. An entry that the runs do not determine is NaN.
    """

    sd: Array
    sd_error: Array
    #: The share of the variance that is there without it, and gone with it.
    reduction: Array
    reduction_error: Array


def worth_of(chart: Chart, measured: Slopes, questions: Questions) -> Worth:
    measured = _standard(chart, measured, questions.parameters)

    def figures(slopes: Slopes) -> Array:
        variances, free = _variances(slopes, questions)
        return np.array([np.sqrt(variances), _reductions(variances, len(questions.measured)), free])

    every, random = np.arange(len(measured.directions)), np.flatnonzero(measured.is_random)
    found, rng = figures(measured), stream(0, 0, purpose=0xE5)
    spread = np.zeros(found.shape)
    with np.errstate(invalid="ignore"):
        for _ in range(_DISTURBANCES):
            slopes = measured.slopes + measured.errors * rng.standard_normal(measured.errors.shape)
            disturbed = Slopes(measured.directions, slopes, measured.errors, measured.is_random)
            spread += (figures(disturbed) - found) ** 2 / _DISTURBANCES
        if not measured.is_complete and (folds := min(_FOLDS, random.size)) > 1:
            kept = (np.delete(every, random[fold::folds]) for fold in range(folds))
            partial = np.array([figures(measured[rows]) for rows in kept])
            spread += (folds - 1) * partial.var(axis=0) * (1 - random.size / measured.rest)
    errors, known = 1.1 * STANDARD_ERRORS * np.sqrt(spread), found[2] >= LEAST_FREE
    sd, reduction = np.where(known, found[0], np.nan), np.where(known & known[0], found[1], np.nan)
    return Worth(sd, errors[0] + 0 * sd, reduction, np.minimum(errors[1], 1) + 0 * reduction)


def _standard(chart: Chart, measured: Slopes, parameters: Indices) -> Slopes:
    """Along orthonormal directions in which the prior is a standard normal. The parameters are the last values."""
    terms, moves = chart.terms(measured.directions)[:, parameters], chart.unstretched(measured.directions)
    slopes, errors = np.hstack([measured.slopes, terms]), np.hstack([measured.errors, 0 * terms])
    if np.array_equal(moves, measured.directions):
        return Slopes(moves, slopes, errors, measured.is_random)
    if measured.is_complete:
        inverse = np.asarray(np.linalg.inv(moves), dtype=float)
        return Slopes(
            np.eye(len(moves)), inverse @ slopes, np.sqrt(inverse**2 @ errors**2), measured.is_random
        )
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    return Slopes(moves / lengths, slopes / lengths, errors / lengths, measured.is_random).orthonormal()


def _reductions(variances: Array, measured: int) -> Array:
    now = np.broadcast_to(variances[0], variances.shape)
    is_measured = (np.arange(len(variances)) <= measured)[:, None]
    without, with_it = np.where(is_measured, variances, now), np.where(is_measured, now, variances)
    return 1 - np.divide(with_it, without, out=np.ones(without.shape), where=without != 0)


def _variances(measured: Slopes, questions: Questions) -> tuple[Array, Array]:
    """The variances, and the degrees of freedom of each."""
    weights, random = measured.weights[:, None], measured.is_random
    turn, values, patterns = svd(weights * measured.slopes[:, : questions.fitted])
    shrink, count = 1 / np.hypot(1, values), int(random.sum())

    def root(columns: Array) -> Array:
        """The symmetric square root of C, times these. Rounding leaves the informed part as small as it is."""
        along = turn.T @ columns
        beside = columns - turn @ along if len(turn) > values.size else 0
        return beside + turn @ (shrink[:, None] * along)

    half = root(weights * measured.slopes[:, questions.forecasts])
    unexplained = root(half)[random]
    free = count - float(np.sum(turn[random] ** 2 * (1 - shrink**2)))

    def changed(variance: Array, factor: Array, overlaps: Array, sign: int) -> tuple[Array, Array]:
        """For the covariance C + sign · factor factorᵀ, where `overlaps` is factorᵀ times the forecasts' slopes."""
        if measured.is_complete:
            return variance, np.full(variance.size, np.inf)
        left, own = unexplained + sign * factor[random] @ overlaps, free + sign * np.sum(factor[random] ** 2)
        more = inflation(count, measured.rest, max(own, 1e-3)) - 1
        return variance + more * _squares(left), np.full(variance.size, own)

    def without(site: Indices | Array) -> tuple[Array, Array]:
        _, cosines, seen = svd(patterns[:, site].T if site.ndim == 1 else (patterns @ site).T)
        seen, beside = cosines[:, None] * seen, np.where(cosines < 1 - 1e-13, 1 - cosines**2, 0)
        _, lengths, axes = svd(np.vstack([np.diag(np.sqrt(beside)), (seen * shrink).T]))
        factor = turn @ ((seen * values * shrink).T @ axes.T / np.maximum(lengths, 1e-150))
        overlaps = factor.T @ half
        return changed(_squares(half) + _squares(overlaps), root(factor), overlaps, 1)

    def with_also(columns: Array) -> tuple[Array, Array]:
        new, strengths, _ = svd(root(weights * columns))
        along, kept = new.T @ half, 1 / np.hypot(1, strengths)[:, None]
        variance, taken = _squares(half - new @ along) + _squares(kept * along), np.sqrt(1 - kept**2)
        return changed(variance, root(new * taken.T), taken * along, -1)

    parameters = measured.slopes[:, measured.slopes.shape[1] - questions.parameters.size :]
    rows = [
        changed(_squares(half), half[:, :0], half[:0], 1),
        *map(without, questions.measured),
        *(with_also(measured.slopes[:, own] / sd) for own, sd in questions.candidates),
        *(with_also(column[:, None] / _KNOWN) for column in parameters.T),
    ]
    return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])


def _squares(columns: Array) -> Array:
    return np.einsum("ij,ij->j", columns, columns)
