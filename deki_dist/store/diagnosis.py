"""Tests of a finished fit. Each warning names the culprit and the setting that deals with it.

The tests allow for what the fit has absorbed. Each raises a false alarm on about one clean problem in a hundred,
however many readings, groups or parameters there are.
"""

from collections.abc import Iterable, Iterator
from statistics import NormalDist

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.problem.findings import LinearFit
from deki_dist.problem.noise.outliers import OutlierSearch
from deki_dist.problem.noise.refit import Linearised, Refit, squares
from deki_dist.problem.noise.scoring import MOST_RESTS, ModelScoring
from deki_dist.problem.noise.whitening import Series, Whitening
from deki_dist.problem.problem import Problem
from deki_dist.problem.scoring import Scoring
from deki_dist.store.bounds import at_bound
from deki_dist.store.judgement import misfit_limit
from deki_dist.store.noise_table import phimlim_of
from deki_dist.store.uncertainty import Uncertainty, prior_range

#: The chance of a false alarm from each test but that of single readings.
_FALSE_ALARM = 0.003
#: A weaker correlation makes error bars less than a fifth too narrow.
_LEAST_CORRELATION = 0.2
#: A group dominates if its χ² for each degree of freedom is this many times that of the others.
_DOMINANT = 2.0
#: A group with this many readings has a median of its own, against which single readings are measured.
_OWN_MEDIAN = 8
#: With fewer degrees of freedom, an estimated sd is not known to within a factor of 2.
_LEAST_FREEDOM = 3.0
#: In a group of this many readings, a model has missed the signal if it explains under this share of the variance,
#: and its squared errors are this many times those that the steps between readings suggest.
_ENOUGH_TO_EXPLAIN, _LEAST_EXPLAINED, _SMOOTH = 20, 0.1, 2.0
#: A correlation time above this share of the record cannot be told from a trend.
_DRIFT = 1 / 3
#: Before the fit is at rest, readings are named only if they leave less than this share of χ² to the others.
_GROSS = 0.01
#: A reading drags the fit far from where the linearisation holds, so those this much less wrong may be its doing.
_BESIDE_THE_WORST = 1e-3
_MOST_NAMED = 5


def diagnose(
    scoring: Scoring, fit: LinearFit, *, at_rest: bool, uncertainty: Uncertainty | None = None
) -> list[str]:
    """`at_rest`: the method converged or stalled. For a method with no Jacobian, `fit.response` has no rows."""
    problem, found = scoring.problem, scoring.remarks() + scoring.remarks_on(fit, at_rest=at_rest)
    if isinstance(scoring, ModelScoring):
        found += _of_the_scoring(scoring)
    # Until then the residuals are the search's, and say nothing of the noise.
    settled = at_rest or fit.residuals @ fit.residuals <= misfit_limit(fit.residuals.size)
    if settled and not phimlim_of(scoring.saved()):
        residuals = _Residuals(scoring, fit)
        found += [*residuals.contradicted(), *residuals.dominant_groups(), *residuals.serial_correlation()]
        if isinstance(scoring, ModelScoring) and at_rest:
            found += _of_the_estimates(scoring, residuals.refit)
        found += _prior_conflict(problem, fit)
    elif not settled and (residuals := _Residuals(scoring, fit)).has_gross_readings():
        found += residuals.contradicted()
    return found + list(_on_bounds(problem, fit, uncertainty))


class _Residuals:
    def __init__(self, scoring: Scoring, fit: LinearFit) -> None:
        self.problem = problem = scoring.problem
        self.rows, self.groups = np.flatnonzero(problem.fitted), problem.groups.codes[problem.fitted]
        none = np.zeros(self.rows.size, dtype=bool)
        if isinstance(scoring, ModelScoring):
            noise, self.estimated, self.watched = (
                scoring.whitening,
                scoring.model.estimated,
                scoring.model.discountable,
            )
        else:
            series = Series.of(problem.sites.codes[self.rows], self.groups, problem.times[self.rows])
            noise, self.estimated, self.watched = Whitening(series, 1.0 + none, 0.0 + none, ~none), none, none
        self.linear = Linearised.of(fit, noise)
        self.refit = Refit(self.linear, noise)
        large = np.bincount(self.groups)[self.groups] >= _OWN_MEDIAN
        pools = np.where(large | self.estimated, self.groups + 1, 0)
        search = OutlierSearch(self.linear, ~self.watched, pools, ~self.estimated)
        self.without = search.cleared(search.set_aside(self.refit))
        self.wrong, self.distances = (
            noise.linked & ~self.without.whitening.linked,
            search.distances(self.without),
        )

    def total(self, values: Array | Mask) -> Array:
        return np.bincount(self.groups, values, minlength=len(self.problem.groups.labels)).astype(float)

    def has_gross_readings(self) -> bool:
        """Whether a few readings make nearly all of the misfit."""
        rest, whole = (refit.residuals @ refit.residuals for refit in (self.without, self.refit))
        return bool(self.wrong.sum() <= _MOST_NAMED and rest < _GROSS * whole)

    def contradicted(self) -> Iterator[str]:
        if (wrong := np.flatnonzero(self.wrong)).size:
            wrong = wrong[self.distances[wrong] >= _BESIDE_THE_WORST * self.distances[wrong].max()]
            wrong = wrong[np.argsort(-self.distances[wrong], kind="stable")]
            names, values = self.problem.observation_names, self.problem.observations
            listed = _listed(
                (
                    f"{names[row]!r} ({values[row]:.6g}, off by {off:,.1f} sd)"
                    for row, off in zip(self.rows[wrong].tolist(), self.distances[wrong], strict=True)
                ),
                wrong.size,
            )
            yield (
                f"The rest of the data and the prior contradict {_counted(wrong.size, 'observation')}: {listed}. "
                "Correct what is wrong, list no-data codes under missing, or set outliers = true."
            )

    def dominant_groups(self) -> Iterator[str]:
        from scipy.special import chdtrc

        misfit, freedom = self.total(self.without.residuals**2), self.total(self.without.freedom)
        tested = (freedom > 0) & (self.total(self.estimated) == 0)
        others = (misfit.sum() - misfit) / np.maximum(freedom.sum() - freedom, 1e-12)
        ratio = misfit / np.maximum(freedom, 1)
        found = tested & (freedom.sum() - freedom >= 1) & (ratio > _DOMINANT * others)
        # If every group's noise is understated alike, none of them is the culprit.
        found &= chdtrc(np.maximum(freedom, 1), misfit / np.maximum(others, 1)) * tested.sum() < _FALSE_ALARM
        if found.any():
            worst = _worst(misfit, found)
            labels = self.problem.groups.labels
            listed = _listed(
                (f"{labels[g]!r} ({ratio[g] ** 0.5:.2g} times the stated sd)" for g in worst), worst.size
            )
            yield (
                f"The misfit is dominated by the errors of {_counted(worst.size, 'group')}, with "
                f"{misfit[found].sum() / misfit.sum():.0%} of χ²: {listed}. Check their data and units, and raise "
                'their sd or set sd = "estimate".'
            )

    def serial_correlation(self) -> Iterator[str]:
        """Durbin and Watson's statistic with its exact mean and variance, for each group and for all together."""
        refit, labels = self.refit, self.problem.groups.labels
        noise, residuals, doubt = refit.whitening, refit.residuals, refit.whitened(refit.doubt)
        before, gaps = noise.series.neighbours(noise.linked)
        paired = np.isfinite(gaps) & noise.linked
        earlier = paired * doubt[:, before]
        # With B the matrix that averages each row's neighbours, `beside` is doubt · B.
        beside = earlier / 2
        beside[:, before[paired]] += doubt[:, paired] / 2
        columns = (
            *(residuals**2, paired * residuals * residuals[before], refit.freedom),
            *(-np.einsum("kn,kn->n", doubt, earlier), paired / 2 - 2 * squares(beside)),
        )
        members = np.split(np.argsort(self.groups, kind="stable"), np.cumsum(np.bincount(self.groups)))
        tested = np.flatnonzero(self.total(paired) > 1)
        bar = -NormalDist().inv_cdf(_FALSE_ALARM / (tested.size + 1))
        own = {g: _serial(members[g], columns, doubt, beside, bar) for g in tested.tolist()}
        found = sorted(((value, g) for g, value in own.items() if value), reverse=True)
        if found and len(labels) > 1:
            where = "in " + _listed((f"{labels[g]!r} ({value:.2f})" for value, g in found), len(found))
        elif value := tested.size and _serial(slice(None), columns, doubt, beside, bar):
            where = f"of {value:.2f}"
        else:
            return
        remedy = (
            "The correlation that the noise already has does not account for it. Check the model's structure"
            if noise.correlated and all(noise.time[members[g][0]] for _, g in found)
            else 'Set correlation_time = "estimate", and check the model\'s structure'
        )
        yield (
            f"The residuals show serial correlation, so the error bars are too narrow: they have a lag-1 correlation "
            f"{where}. {remedy}."
        )


def _serial(
    rows: Indices | slice, columns: tuple[Array, ...], doubt: Array, beside: Array, bar: float
) -> float:
    """The lag-1 correlation of these rows' residuals if it is too large for chance, and otherwise 0.

    Residuals have the covariance P = I − doubtᵀ doubt. With m = tr BP / tr P, the statistic rᵀ (B − m) r has the mean
    0 and the variance 2 tr ((B − m) P)².
    """
    square, product, freedom, mean, variance = (float(column[rows].sum()) for column in columns)
    if freedom < _LEAST_FREEDOM or product <= _LEAST_CORRELATION * square:
        return 0.0
    m, own, near = mean / freedom, doubt[:, rows], beside[:, rows]
    leverage = float(np.vdot(own, own))
    variance += m * m * (freedom - leverage) - 4 * m * mean + float(np.sum(((near - m * own) @ own.T) ** 2))
    # Residuals that are far smaller than the noise may be as smooth as they like.
    score = (product - m * square) / max(square / freedom, 1)
    return product / square if score > bar * np.sqrt(2 * max(variance, 0)) else 0.0


def _of_the_scoring(scoring: ModelScoring) -> Iterator[str]:
    if (rows := scoring.discounted).size:
        problem = scoring.problem
        listed = (
            f"{problem.observation_names[row]!r} ({problem.observations[row]:.6g})" for row in rows.tolist()
        )
        yield (
            f"The fit discounted {_counted(rows.size, 'outlier')}: {_listed(listed, rows.size)}. The table of "
            "observations marks them all. If they are real, the model cannot reproduce them."
        )
    if scoring.model.estimated.any() and not scoring.revisions:
        yield "The noise has not been estimated yet, and its sd is a first guess. Resume with a larger budget."
    if scoring.rests >= MOST_RESTS:
        yield "The estimate of the noise did not settle. State the sd of the groups with the fewest readings."


def _of_the_estimates(scoring: ModelScoring, refit: Refit) -> Iterator[str]:
    model, noise = scoring.model, refit.whitening

    def named(groups: Mask) -> str:
        labels = [scoring.problem.groups.labels[g] for g in np.flatnonzero(groups)]
        return f" of {_listed(map(repr, labels), len(labels))}" if any(labels) else ""

    counts, estimated = model.total(noise.linked), model.total(model.estimated) > 0
    # The Fisher information of an sd's logarithm is 2 tr P², with P the residuals' covariance.
    information = model.total(refit.freedom) ** 2 / np.maximum(counts, 1)  # a lower limit
    doubt = refit.whitened(refit.doubt)
    for group in np.flatnonzero(estimated & (information < _LEAST_FREEDOM)):
        own = doubt[:, model.groups == group]
        information[group] = counts[group] - 2 * np.vdot(own, own) + np.sum((own @ own.T) ** 2)
    if (vague := estimated & (information < _LEAST_FREEDOM)).any():
        yield (
            f"The parameters can fit nearly every reading{named(vague)}, so the data say little of the noise. The "
            "estimated sd is about the largest that they allow. State sd if you know it."
        )
    if (
        exact := estimated
        & ~vague
        & (model.typical(noise.sd * noise.fresh, noise.linked) < 2 * model.least_sd)
    ).any():
        yield (
            f"The model reproduces the readings{named(exact)} to within a millionth of their spread, so there is no "
            "noise to estimate. State the sd that measurements would have."
        )
    if (drifting := model.free_time & (scoring.levels.time > _DRIFT * model.span)).any():
        yield (
            f"The errors of the readings{named(drifting)} drift over much of the record, so their correlation "
            "time and the error bars are unsure. Check the model for a missing trend, or try --starts 8."
        )
    before, gaps = model.series.neighbours(noise.linked)
    paired = noise.linked & np.isfinite(gaps)
    mean = model.total(noise.linked * model.scaled) / np.maximum(counts, 1)
    spread = model.total(noise.linked * (model.scaled - mean[model.groups]) ** 2)
    steps = model.total(paired * (model.scaled - model.scaled[before]) ** 2) / 2
    errors = model.total(noise.linked * refit.errors**2)
    missed = (errors > (1 - _LEAST_EXPLAINED) * spread) & (errors > _SMOOTH * steps) & (spread > 0)
    if (missed := missed & estimated & (model.total(paired) >= _ENOUGH_TO_EXPLAIN)).any():
        yield (
            f"The model fits the readings{named(missed)} hardly better than their mean does, or worse, and the "
            "estimated noise has absorbed the difference. Check the model, or try other minima with --starts 8."
        )


def _prior_conflict(problem: Problem, fit: LinearFit) -> Iterator[str]:
    """Under the prior, the estimate varies less than a draw does, and in no more directions than there are data."""
    from scipy.special import chdtri

    prior, point = problem.prior, fit.point
    distance, limit = float(point @ point), chdtri(min(point.size, fit.residuals.size), _FALSE_ALARM / 2)
    furthest = -NormalDist().inv_cdf(_FALSE_ALARM / 4 / point.size)
    if distance <= limit and np.abs(point).max() <= furthest:
        return
    # Each parameter's move, in units of the distance from its start to the edge of its prior's 90% range.
    values, start, (lower, upper) = prior.to_user(point), prior.to_user(0 * point), prior_range(prior)
    reach = np.where(values > start, upper - start, start - lower)
    moves = np.abs(values - start) / np.where(reach > 0, reach, np.inf)
    worst = _worst(moves, moves >= min(1, moves.max()))
    listed = (
        f"{prior.names[i]!r} ({values[i]:.4g}, against {lower[i]:.4g} to {upper[i]:.4g})"
        for i in worst.tolist()
    )
    yield (
        f"The data conflict with the prior: the estimate lies {distance**0.5:,.1f} prior sd from the prior's centre"
        + (f", where chance explains {limit**0.5:,.1f}. " if distance > limit else ". ")
        + f"Furthest from the prior's 90% range: {_listed(listed, worst.size, most=3)}. Check the units, widen the "
        "prior's sd, or set outliers = true if some readings may be wrong."
    )


def _on_bounds(problem: Problem, fit: LinearFit, uncertainty: Uncertainty | None) -> Iterator[str]:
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
        listed = (
            f"{prior.names[i]!r} ({'lower' if nearest[i] == lower[i] else 'upper'} = {nearest[i]:g})"
            for i in rows.tolist()
        )
        yield (
            f"The fit presses {_counted(rows.size, 'parameter')} against a bound: {_listed(listed, rows.size)}. Error "
            "bars are unreliable there. Move the bound, or if it is physical, look for what the model lacks."
        )


def _worst(scores: Array, chosen: Mask) -> Indices:
    return np.flatnonzero(chosen)[np.argsort(-scores[chosen], kind="stable")]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _listed(texts: Iterable[str], count: int, most: int = _MOST_NAMED) -> str:
    shown = ", ".join(text for _, text in zip(range(most), texts, strict=False))
    return f"{shown} and {count - most:,} more" if count > most else shown
