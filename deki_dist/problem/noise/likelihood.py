"""The sds and correlation times of greatest marginal likelihood.

If the parameters can fit every reading, that likelihood is flat as an sd goes to zero, and may well peak there. So
each group is charged one more degree of freedom, which is the boundary-avoiding prior p(sd) ∝ sd. An sd that the data
determine changes by 1 / (2 × readings), and one that they do not determine comes out near the largest that they allow.

The likelihood is also flat for correlation times near the length of the record, where the noise can stand in for the
parameters' own effects. A half-normal prior keeps them shorter, and hardly moves those under a tenth of the record.
"""

from dataclasses import replace

import numpy as np

from deki_dist.arrays import Array
from deki_dist.problem.noise.model import Levels, NoiseModel
from deki_dist.problem.noise.refit import Linearised, Refit, squares

#: The search ends within about this many standard errors of the maximum, or after this many evaluations.
_PRECISION, _MOST_EVALUATIONS = 0.02, 120
#: First each group's noise is rescaled, at most so many times, until no factor is further from 1 than this.
_MOST_RESCALINGS, _NEAR = 12, 1.3
#: The likelihood is flat in the logarithm of a vanishing part of an sd, or of a vanishing correlation time.
#: A search therefore starts them at this share of the usual gap, and at no less than this share of the other part.
_REVIVED = 0.3
#: At this share of the shortest gap, a correlation time is as good as 0.
_NO_TIME = 0.1
#: The scale of that prior, as a share of the record.
_LONG_TIME = 0.25
#: An sd is at most this many times the largest error. The limit only keeps the search's trials finite.
_WIDEST = 1e3


def most_likely(model: NoiseModel, linear: Linearised, levels: Levels) -> Levels:
    """Search from `levels`, whose `sizes` and `widths` are kept."""
    from scipy.optimize import minimize

    search = _Search(model, linear, levels)
    if not search.free.any():
        return levels
    start = search.packed(search.rescaled(search.revived(levels)))
    bounds = np.column_stack([limit[search.free] * search.scale for limit in (search.lower, search.upper)])
    options = {"gtol": _PRECISION, "ftol": 0, "maxfun": _MOST_EVALUATIONS}
    found = minimize(
        search.objective,
        np.clip(start, *bounds.T),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options=options,
    )
    best = search.unpacked(found.x)
    return replace(best, time=np.where(model.free_time & (best.time < 2 * search.no_time), 0, best.time))


class _Search:
    """The unknowns are a (3, groups) table of logarithms: absolute sd, relative sd and correlation time.

    The data determine an sd's innovation over the usual gap far better than the sd itself, and almost independently
    of the correlation time. So that is what the table holds. Each entry is scaled by about its standard error.
    """

    def __init__(self, model: NoiseModel, linear: Linearised, levels: Levels) -> None:
        self.model, self.linear, self.levels = model, linear, levels
        linked = levels.widths == 0
        counts = np.array([model.total(rows & linked) for rows in (model.free_absolute, model.free_relative)])
        self.free = np.vstack([counts > 0, model.free_time])
        self.scale = np.sqrt(np.vstack([2 * counts, model.total(linked) / 4 + 1]))[self.free]
        self.counted = model.estimated & linked
        self.weights = linked - self.counted / np.maximum(model.total(self.counted), 2)[model.groups]

        shortest, largest = model.usual_gap.copy(), model.spread.copy()
        np.minimum.at(shortest, model.groups, model.gaps)
        np.maximum.at(largest, model.groups, np.abs(linear.errors))
        self.no_time = _NO_TIME * shortest
        self.lower = np.log([model.least_sd, model.least_sd / model.size, self.no_time])
        self.upper = np.log([_WIDEST * largest, _WIDEST * largest / model.size, model.span])

    def revived(self, levels: Levels) -> Levels:
        model = self.model
        stated = model.typical(model.stated_sd, model.estimated)
        least = _REVIVED * np.max([levels.absolute, levels.relative * model.size, stated], axis=0)
        table = np.maximum(_table(levels)[:2], self.free[:2] * [least, least / model.size])
        # A long time with a wide sd can be a second maximum, to which the misfit of the first runs would lead.
        time = np.where(model.free_time, _REVIVED * model.usual_gap, levels.time)
        return replace(levels, absolute=table[0], relative=table[1], time=time)

    def rescaled(self, levels: Levels) -> Levels:
        """MacKay's iteration, χ² = degrees of freedom, which crosses orders of magnitude in a step."""
        model = self.model
        for _ in range(_MOST_RESCALINGS if self.counted.any() else 0):
            refit = Refit(self.linear, model.whitening(levels))
            misfit, freedom = (
                model.total(part * self.counted) for part in (refit.residuals**2, refit.freedom)
            )
            factors = np.sqrt(misfit / np.maximum(freedom, 1e-12))
            factors = np.where(freedom < 1, np.maximum(factors, _NEAR**4), factors)
            old = _table(levels)[:2]
            new = np.where(
                self.free[:2], np.clip(old * factors, *np.exp([self.lower[:2], self.upper[:2]])), old
            )
            if np.all((new <= _NEAR * old) & (old <= _NEAR * new)):
                return replace(levels, absolute=new[0], relative=new[1])
            levels = replace(levels, absolute=new[0], relative=new[1])
        return levels

    def packed(self, levels: Levels) -> Array:
        table = _table(levels)
        table[:2] *= self._fresh(levels.time)[0]
        return np.log(table[self.free]) * self.scale

    def unpacked(self, packed: Array) -> Levels:
        table = _table(self.levels)
        table[self.free] = np.exp(packed / self.scale)
        table[:2] /= np.where(self.free[:2], self._fresh(table[2])[0], 1)
        return replace(self.levels, absolute=table[0], relative=table[1], time=table[2])

    def _fresh(self, time: Array) -> tuple[Array, Array]:
        """√(1 − ρ²) over the usual gap, and the derivative of its logarithm in that of the time."""
        decay = self.model.usual_gap / np.maximum(time, 1e-3 * self.model.usual_gap)
        left = -np.expm1(-2 * decay)
        return np.sqrt(left), -decay * (1 - left) / left

    def objective(self, packed: Array) -> tuple[float, Array]:
        """−log likelihood, and its gradient: that of the whitened squares' posterior mean (Fisher's identity)."""
        model, levels = self.model, self.unpacked(packed)
        noise = model.whitening(levels)
        refit = Refit(self.linear, noise)
        length = model.free_time * (levels.time / (_LONG_TIME * model.span)) ** 2
        value = (refit.deviance + length.sum()) / 2 + self.weights @ np.log(noise.sd * noise.fresh)

        errors = np.vstack([refit.errors, refit.doubt])
        whitened = refit.whitened(errors)
        square = squares(whitened)
        by_sd, by_time = self.weights - square, np.zeros(square.size)
        if noise.correlated:
            earlier = (errors / noise.sd)[:, noise.before]
            carried = noise.rho / noise.fresh * np.einsum("kn,kn->n", whitened, earlier)
            by_time = -noise.decay * (carried + by_sd * (noise.rho / noise.fresh) ** 2)
            by_sd = by_sd - carried + np.bincount(noise.before, carried, minlength=square.size)
        slopes = np.array([*(model.total(by_sd * (part / noise.sd) ** 2) for part in model.parts(levels))])
        along_time = model.total(by_time) + length - slopes.sum(axis=0) * self._fresh(levels.time)[1]
        return float(value), np.vstack([slopes, along_time])[self.free] / self.scale


def _table(levels: Levels) -> Array:
    return np.array([levels.absolute, levels.relative, levels.time])
