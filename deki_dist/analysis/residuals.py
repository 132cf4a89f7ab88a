"""Tests of the residuals: errors that depend on the value, wrong readings, a dominant group, serial correlation."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.findings import Finding, Gravity, Kind, Urge, counted, listed
from deki_dist.problem.noise.outliers import OutlierSearch
from deki_dist.problem.noise.refit import Linearised, Refit, squares
from deki_dist.problem.noise.scoring import ModelScoring
from deki_dist.problem.noise.silence import silent
from deki_dist.problem.noise.whitening import Series, Whitening
from deki_dist.problem.outcomes import LinearFit
from deki_dist.problem.scoring import Scoring

#: The chance of a false alarm from each test but that of single readings.
FALSE_ALARM = 0.003
#: A weaker correlation makes error bars less than a fifth too narrow.
_LEAST_CORRELATION = 0.2
#: A group dominates if its χ² for each degree of freedom is this many times that of the others.
_DOMINANT = 2.0
#: A group with this many readings has a median of its own, against which single readings are measured.
_OWN_MEDIAN = 8
#: With fewer degrees of freedom, an estimated sd is not known to within a factor of 2.
LEAST_FREEDOM = 3.0
#: Before the fit is at rest, readings are named only if they leave less than this share of χ² to the others.
_GROSS = 0.01
#: A reading drags the fit far from where the linearisation holds, so those this much less wrong may be its doing.
_BESIDE_THE_WORST = 1e-3
_MOST_GROSS = 5


class Residuals:
    def __init__(self, scoring: Scoring, fit: LinearFit) -> None:
        self.problem = problem = scoring.problem
        rows, groups = np.flatnonzero(problem.fitted), problem.groups.codes[problem.fitted]
        none = np.zeros(rows.size, dtype=bool)
        self.model = model = scoring.model if isinstance(scoring, ModelScoring) else None
        if isinstance(scoring, ModelScoring):
            noise, ordinary = scoring.whitening, scoring.model.whitening(scoring.levels).sd
        else:
            series = Series.of(problem.sites.codes[rows], groups, problem.times[rows])
            noise, ordinary = Whitening(series, 1.0 + none, 0.0 + none, ~none), 1.0 + none
        self.whole = Refit(linear := Linearised.of(fit, noise), noise)
        kept = ~silent(problem.observations[rows], problem.inequality[rows], groups, linear.errors)
        self.rows, self.groups, self.sd = rows[kept], groups[kept], ordinary[kept]
        self.simulated = fit.outputs[self.rows]
        self.estimated: Mask
        self.watched: Mask
        self.estimated, self.watched = (
            (model.estimated[kept], model.discountable[kept]) if model else (none[kept], none[kept])
        )
        self.linear, noise = linear.only(kept), noise.only(kept)
        self.refit = self.whole if kept.all() else Refit(self.linear, noise)
        large = np.bincount(self.groups)[self.groups] >= _OWN_MEDIAN
        pools = np.where(large | self.estimated, self.groups + 1, 0)
        search = OutlierSearch(
            self.linear, ~self.watched, pools, model.has_floor[kept] if model else ~none[kept]
        )
        self.without = search.cleared(search.set_aside(self.refit))
        self.distances = search.distances(self.without)
        # An estimated sd collapses if the readings that are left can all be fitted, and then any other looks wrong.
        judged = ~self.estimated | (self.total(self.without.freedom)[self.groups] >= LEAST_FREEDOM)
        self.wrong = noise.linked & ~self.without.whitening.linked & judged

    def total(self, values: Array | Mask) -> Array:
        return np.bincount(self.groups, values, minlength=len(self.problem.groups.labels)).astype(float)

    def has_gross_readings(self) -> bool:
        """Whether a few readings make nearly all of the misfit."""
        rest, whole = (refit.residuals @ refit.residuals for refit in (self.without, self.refit))
        return bool(self.wrong.sum() <= _MOST_GROSS and rest < _GROSS * whole)

    def contradicted(self) -> Iterator[Finding]:
        if (wrong := np.flatnonzero(self.wrong)).size:
            wrong = wrong[self.distances[wrong] >= _BESIDE_THE_WORST * self.distances[wrong].max()]
            wrong = wrong[np.argsort(-self.distances[wrong], kind="stable")]
            names, values = self.problem.observation_names, self.problem.observations
            each = listed(
                (
                    f"{names[row]!r} ({values[row]:.6g}, off by {off:,.1f} sd)"
                    for row, off in zip(self.rows[wrong].tolist(), self.distances[wrong], strict=True)
                ),
                wrong.size,
            )
            yield Finding(
                Kind.WRONG_READINGS,
                Gravity.DOUBT,
                f"The rest of the data and the prior contradict {counted(wrong.size, 'observation')}: {each}.",
                "Correct what is wrong, {leave_out}, or use {outliers}.",
            )

    def dominant_groups(self) -> Iterator[Finding]:
        from scipy.special import chdtrc

        misfit, freedom = self.total(self.without.residuals**2), self.total(self.without.freedom)
        tested = (freedom > 0) & (self.total(self.estimated) == 0)
        others = (misfit.sum() - misfit) / np.maximum(freedom.sum() - freedom, 1e-12)
        ratio = misfit / np.maximum(freedom, 1)
        found = tested & (freedom.sum() - freedom >= 1) & (ratio > _DOMINANT * others)
        # If every group's noise is understated alike, none of them is the culprit.
        found &= chdtrc(np.maximum(freedom, 1), misfit / np.maximum(others, 1)) * tested.sum() < FALSE_ALARM
        if found.any():
            worst = worst_first(misfit, found)
            labels = self.problem.groups.labels
            each = listed(
                (f"{labels[g]!r} ({ratio[g] ** 0.5:.2g} times the stated sd)" for g in worst), worst.size
            )
            yield Finding(
                Kind.DOMINANT_GROUP,
                Gravity.DOUBT,
                f"The misfit is dominated by the errors of {counted(worst.size, 'group')}, with "
                f"{misfit[found].sum() / misfit.sum():.0%} of χ²: {each}.",
                "Check their data and units, or use {sd}.",
                (Urge.ESTIMATED_SD,),
            )

    def serial_correlation(self) -> Iterator[Finding]:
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
        bar = -NormalDist().inv_cdf(FALSE_ALARM / (tested.size + 1))
        own = {g: _serial(members[g], columns, doubt, beside, bar) for g in tested.tolist()}
        found = sorted(((value, g) for g, value in own.items() if value), reverse=True)
        if found and len(labels) > 1:
            where = "in " + listed((f"{labels[g]!r} ({value:.2f})" for value, g in found), len(found))
        elif value := tested.size and _serial(slice(None), columns, doubt, beside, bar):
            where = f"of {value:.2f}"
        else:
            return
        remedy = (
            "The correlation that the noise already has does not account for it. Check the model's structure."
            if noise.correlated and all(noise.time[members[g][0]] for _, g in found)
            else "Use {correlation_time}, and check the model's structure."
        )
        sentence = "The residuals show serial correlation, so the error bars are too narrow"
        yield Finding(
            Kind.CORRELATION, Gravity.DOUBT, f"{sentence}: they have a lag-1 correlation {where}.", remedy
        )


def _serial(
    rows: Indices | slice, columns: tuple[Array, ...], doubt: Array, beside: Array, bar: float
) -> float:
    """The lag-1 correlation of these rows' residuals if it is too large for chance, and otherwise 0.

    Residuals have the covariance P = I − doubtᵀ doubt. With m = tr BP / tr P, the statistic rᵀ (B − m) r has the mean
    0 and the variance 2 tr ((B − m) P)².
    """
    square, product, freedom, mean, variance = (float(column[rows].sum()) for column in columns)
    if freedom < LEAST_FREEDOM or product <= _LEAST_CORRELATION * square:
        return 0.0
    m, own, near = mean / freedom, doubt[:, rows], beside[:, rows]
    leverage = float(np.vdot(own, own))
    variance += m * m * (freedom - leverage) - 4 * m * mean + float(np.sum(((near - m * own) @ own.T) ** 2))
    # Residuals that are far smaller than the noise may be as smooth as they like.
    score = (product - m * square) / max(square / freedom, 1)
    return product / square if score > bar * np.sqrt(2 * max(variance, 0)) else 0.0


def worst_first(scores: Array, chosen: Mask) -> Indices:
    return np.flatnonzero(chosen)[np.argsort(-scores[chosen], kind="stable")]
