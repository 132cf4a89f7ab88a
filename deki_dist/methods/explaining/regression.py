"""One output's slope by every term, from its slopes along fewer directions than there are terms.

A few parameters may stand out. They are found by forward selection, kept only if chance would seldom raise any of the
others as high, and then estimated with no prior. All other slopes are a Gaussian background, whose parts have the
variances of greatest restricted likelihood: the parameters alike, each field's axes by their amplitudes, and the
directions that were chosen because the data respond to them.

The background does not vouch for any one parameter. Each gets the error that it would have if it alone were left free,
so a driver that is too weak to be found still lies within its error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import stdtrit

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.explaining import STANDARD_ERRORS
from deki_dist.problem.priors.chart import Chart

#: The chance of naming any parameter that has no effect on an output.
FALSE_ALARM = 0.002
#: Selection takes at most this share of the directions, and at most so many parameters.
_SELECTED_SHARE, _MOST_SELECTED = 0.4, 150
#: A field's slopes fall off as a mixture of these powers of its axes' amplitudes.
_POWERS = (0, 1, 2, 3)
_PASSES, _UPDATES = 3, 12
#: No slope is taken to be known better than this share of their root mean square.
_LEAST_ERROR = 1e-7


@dataclass(frozen=True)
class Gradient:
    """An output's slope by each term. `samples` show how it could also be."""

    slopes: Array
    samples: Array  # (samples, terms)
    errors: Array  # of the terms that are parameters
    is_shown: Mask  # whether the runs show that one of those has an effect


class Regression:
    """`design` is (directions, terms), and `chosen` marks the directions that are not random."""

    def __init__(self, chart: Chart, design: Array, chosen: Mask) -> None:
        self._design, self._loose, self._chosen = design, chart.loose, design[chosen]
        self._columns = design if chart.loose.size == design.shape[1] else design[:, chart.loose]
        #: For each part of the background but the chosen directions, its terms and their relative sds.
        self._parts: list[tuple[Indices | slice, Array]] = [(chart.loose, np.ones(chart.loose.size))]
        self._parts += [
            (field.terms, field.axes.amplitudes**power)
            for field in chart.fields.values()
            for power in _POWERS
        ]
        factors = (design[:, terms] * sds for terms, sds in self._parts)
        overlaps = design @ self._chosen.T
        self._kernels = np.array([*(factor @ factor.T for factor in factors), overlaps @ overlaps.T])

    def gradient(self, slopes: Array, errors: Array, samples: int, rng: np.random.Generator) -> Gradient:
        scale = float(np.sqrt(np.mean(slopes**2))) or float(errors.max()) or 1.0
        slopes, errors = slopes / scale, np.maximum(errors / scale, _LEAST_ERROR)
        fit = self._fitted(slopes, errors)
        mean = self._spread(fit, slopes[None])[0]
        alone, standard_errors = fit.each_alone(self._columns)
        is_shown = np.abs(alone) > self._threshold(fit.freedom) * standard_errors
        mean[self._loose[is_shown]] = alone[is_shown]
        factor = STANDARD_ERRORS * stdtrit(fit.freedom, 0.975) / 1.96
        margins = np.abs(alone - mean[self._loose]) + factor * standard_errors

        prior = self._prior_draws(fit.variances, samples, rng)
        noise = errors * rng.standard_normal((samples, slopes.size))
        drawn = prior + self._spread(fit, slopes - prior @ self._design.T - noise)
        return Gradient(scale * mean, scale * drawn, scale * margins, is_shown)

    def _threshold(self, freedom: int) -> float:
        return float(-stdtrit(freedom, FALSE_ALARM / 2 / max(self._loose.size, 1)))

    def _fitted(self, slopes: Array, errors: Array) -> "_Fit":
        """The first selection goes by the parameters' background alone, lest the chosen directions hide a driver."""
        traces = np.einsum("cii->c", self._kernels)
        even = np.divide(slopes.size / np.count_nonzero(traces), traces, out=0 * traces, where=traces > 0)

        def fit(selected: Indices, variances: Array) -> _Fit:
            return _Fit(self._kernels, variances, errors, selected, self._columns[:, selected], slopes)

        def learnt(selected: Indices, variances: Array) -> _Fit:
            found = fit(selected, variances)
            for _ in range(_UPDATES):
                variances, before = found.better_variances(), found.variances
                found = fit(selected, variances)
                if np.abs(variances - before) @ traces <= 0.02 * variances @ traces:
                    break
            return found

        none = np.empty(0, dtype=np.int64)
        found = fit(none, np.append(even[:-1], 0))
        selected = self._selection(found)
        for _ in range(_PASSES):
            found = learnt(selected, even)
            if np.array_equal(again := self._selection(found), selected):
                break
            selected = again
        while found.selected.size:
            alone, standard_errors = (each[found.selected] for each in found.each_alone(self._columns))
            if (weak := np.abs(alone) <= self._threshold(found.freedom) * standard_errors).any():
                weak &= np.abs(alone) / standard_errors <= np.median((np.abs(alone) / standard_errors)[weak])
                found = learnt(found.selected[~weak], even)
            else:
                break
        return found

    def _selection(self, fit: "_Fit") -> Indices:
        """The best point of the whole forward path, since ten equal drivers each look weak until most are in."""
        columns, left = fit.whitened(self._columns), fit.whitened(fit.slopes)
        count, norms = left.size, np.einsum("ij,ij->j", columns, columns)
        most = min(int(_SELECTED_SHARE * count), _MOST_SELECTED, self._loose.size)
        penalty, least = 2 * np.log(max(self._loose.size, 1) / FALSE_ALARM) - 4, 1e-12 * norms + 1e-300
        path, scores, basis = list[int](), [0.0], np.empty((0, count))
        floor = 1e-20 * (left @ left) + 1e-300
        for taken in range(most):
            gains = np.where(norms > least, (left @ columns) ** 2 / np.maximum(norms, least), 0)
            if (before := left @ left) <= floor or not gains.max() > 0:
                break
            path.append(best := int(gains.argmax()))
            unit = columns[:, best]
            for _ in range(2):
                unit = unit - (basis @ unit) @ basis
            basis = np.vstack([basis, unit := unit / np.linalg.norm(unit)])
            left, norms = left - (left @ unit) * unit, norms - (unit @ columns) ** 2
            norms[best] = 0
            scores.append(
                scores[-1] + (count - taken - 1) * np.log(before / max(left @ left, floor)) - penalty
            )
        return np.sort(np.array(path[: int(np.argmax(scores))], dtype=np.int64))

    def _spread(self, fit: "_Fit", slopes: Array) -> Array:
        """The posterior means of the terms' slopes, for each row of slopes along the directions."""
        pulls = slopes @ fit.precision @ self._design
        means = fit.variances[-1] * (pulls @ self._chosen.T) @ self._chosen
        for (terms, sds), variance in zip(self._parts, fit.variances, strict=False):
            means[:, terms] += variance * sds**2 * pulls[:, terms]
        means[:, self._loose[fit.selected]] += slopes @ fit.solver.T
        return means

    def _prior_draws(self, variances: Array, count: int, rng: np.random.Generator) -> Array:
        draws = np.sqrt(variances[-1]) * rng.standard_normal((count, len(self._chosen))) @ self._chosen
        for (terms, sds), variance in zip(self._parts, variances, strict=False):
            draws[:, terms] += np.sqrt(variance) * sds * rng.standard_normal((count, sds.size))
        return draws


class _Fit:
    """Generalised least squares for the selected parameters, whose columns of the design are `fixed`."""

    def __init__(
        self, kernels: Array, variances: Array, errors: Array, selected: Indices, fixed: Array, slopes: Array
    ) -> None:
        self._kernels, self.variances, self.selected, self.slopes = kernels, variances, selected, slopes
        covariance = np.tensordot(variances, kernels, 1) + np.diag(errors**2)
        covariance[np.diag_indices(slopes.size)] *= 1 + 1e-11
        self._whitener = solve_triangular(np.linalg.cholesky(covariance), np.eye(slopes.size), lower=True)
        basis, triangle = np.linalg.qr(self._whitener @ fixed)
        self._root = np.linalg.inv(triangle)
        #: Gives the selected parameters' slopes from those along the directions.
        self.solver = self._root @ basis.T @ self._whitener
        self._left = self._whitener - basis @ (basis.T @ self._whitener)
        self.precision = self._left.T @ self._left
        self.freedom = max(slopes.size - selected.size, 1)

    def whitened(self, columns: Array) -> Array:
        return self._whitener @ columns

    def better_variances(self) -> Array:
        """A step of MacKay's fixed point."""
        weights = self._left.T @ (self._left @ self.slopes)
        expected = np.tensordot(self._kernels, self.precision, 2)
        ratios = np.divide(self._kernels @ weights @ weights, expected, out=0 * expected, where=expected > 0)
        return self.variances * np.clip(ratios, 0, 1e6)

    def each_alone(self, columns: Array) -> tuple[Array, Array]:
        """Each parameter's slope and its standard error, if it had no prior."""
        left = self._left @ columns
        known = np.maximum(np.einsum("ij,ij->j", left, left), 1e-100)
        slopes, variances = (self._left @ self.slopes) @ left / known, 1 / known
        slopes[self.selected] = self.solver @ self.slopes
        variances[self.selected] = np.einsum("ij,ij->i", self._root, self._root)
        return slopes, np.sqrt(np.maximum(variances - self.variances[0], 1e-9 * variances))
