"""A `Problem` that has weights as well as noise, and whose noise may be correlated in blocks."""

import copy
import logging
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Mask, digest
from deki_dist.findings import Finding, Gravity, Kind, Urge
from deki_dist.loading.pest.control.covariances import Factor
from deki_dist.methods.algebra import svd
from deki_dist.problem.covariance import decorrelate
from deki_dist.problem.noise.stated import StatedNoise
from deki_dist.problem.outcomes import LinearFit
from deki_dist.problem.problem import Problem
from deki_dist.problem.scoring import Scoring

#: Weights are no noise if Φ is under this share of its degrees of freedom, and has no more than this chance of that.
_FAR_TOO_SMALL, _CHANCE = 0.1, 1e-4
#: Below this share the data are exact, and below the second a number is round.
_EXACT, _ROUND = 1e-6, 2e-5
_STATE_THE_NOISE = "Use {sd}, or give the observations a column standard_deviation."


class PestProblem(Problem):
    """One matrix over all observations would not do: projects list 10⁵ of them, and correlate a few hundred."""

    #: The rows count all outputs, and are all fitted.
    correlations: Sequence[Factor] = ()
    #: In regularisation mode, the outputs that regularise the fit.
    is_regul: Mask | None = None

    @cached_property
    def weights(self) -> Array:
        """Those that Φ is counted with. This default serves a problem that was pickled without them."""
        return np.nan_to_num(1 / self.noise_sd)

    @property
    def weights_are_noise(self) -> bool:
        return self._modelled is None and bool(np.allclose((self.weights * self.noise_sd)[self.fitted], 1))

    def residuals(self, outputs: Array) -> Array:
        return self.decorrelated(super().residuals(outputs))

    def weighted(self, outputs: Array) -> Array:
        """As `residuals`, with the weights in the place of the noise."""
        misfits = np.asarray(outputs)[..., self.fitted] - self.observations[self.fitted]
        misfits[np.sign(misfits) * self.inequality[self.fitted] > 0] = 0
        return self.decorrelated(misfits / (1 / self.weights[self.fitted]))

    def decorrelated(self, weighted: Array) -> Array:
        """Whiten (..., fitted observations) that are already divided by their own sd, in place."""
        fitted = np.flatnonzero(self.fitted) if self.correlations else ()
        for rows, factor in self.correlations:
            places = np.searchsorted(fitted, rows)
            weighted[..., places] = decorrelate(factor, weighted[..., places])
        return weighted

    def phi(self, outputs: Array) -> dict[str, float]:
        return self.by_group(self.weighted(outputs) ** 2)

    def by_group(self, values: Array) -> dict[str, float]:
        """The sums of a value for each fitted observation."""
        codes = self.groups.codes[self.fitted]
        sums = np.bincount(codes, values)
        return {self.groups.labels[code]: float(sums[code]) for code in np.unique(codes).tolist()}

    def fingerprint(self) -> dict[str, str]:
        parts = super().fingerprint()
        for rows, factor in self.correlations:
            # A Cholesky factor's last digits differ between machines.
            parts["the noise"] = digest(parts["the noise"], rows.astype(float), factor.round(4) + 0.0)
        if self.is_regul is not None and not self.weights_are_noise:
            parts["the weights"] = digest(self.weights)
        return parts

    def as_recorded(self, fingerprint: Mapping[str, str]) -> Problem:
        """Up to format 2, the weights were the noise whatever else the project stated."""
        if self._modelled or self.weights_are_noise:
            return self
        older = copy.copy(self)
        sd = np.divide(1, self.weights, out=np.full(self.weights.size, np.inf), where=self.weights > 0)
        older._noise = StatedNoise(self.observations, self.fitted, self.observation_names, sd, None, None)
        older.noise_sd, older.scoring = older._noise.sd, copy.copy(self.scoring)
        older.scoring.problem = older
        if older.fingerprint()["the noise"] != fingerprint.get("the noise"):
            return self
        logging.getLogger("deki_dist").warning(
            "This calibration began with the weights as the noise, and goes on so. To use the noise that the project "
            "states, start a new one that reuses its runs."
        )
        return older


class PestScoring(Scoring):
    problem: PestProblem

    def for_ranges(self) -> Scoring:
        return self if self.problem.is_regul is None else Measurements(self.problem)

    def findings(self, fit: LinearFit, *, at_rest: bool) -> list[Finding]:
        from scipy.special import chdtr

        if not (at_rest and fit.response.size and self.problem.weights_are_noise):
            return []
        _, values, patterns = svd(fit.response)
        misfit, freedom = (
            float(fit.residuals @ fit.residuals),
            np.count_nonzero(fit.residuals) - int(np.sum(values > 1)),
        )
        # What no parameter could fit is noise, and exact data have none.
        noise = misfit - float(np.sum((patterns[values > 1e-3 * values[0]] @ fit.residuals) ** 2))
        if not (
            _EXACT * freedom < noise
            and misfit < _FAR_TOO_SMALL * freedom
            and chdtr(freedom, misfit) < _CHANCE
        ):
            return []
        sentence = (
            f"The residuals are {(freedom / misfit) ** 0.5:.2g} times smaller than 1 / weight. If the weights only "
            "balance Φ, the prior has pulled too hard, and the ranges are too wide."
        )
        return [Finding(Kind.WEIGHTS, Gravity.DOUBT, sentence, _STATE_THE_NOISE, (Urge.ESTIMATED_SD,))]

    def findings_at_start(self, outputs: Array) -> list[Finding]:
        """Weights that were scaled to give Φ, or each group's part of it, a chosen value are no round numbers."""
        problem = self.problem
        weights = problem.weights[problem.fitted]
        scaled = problem.by_group(np.where(_is_round(weights, 4) | _is_round(1 / weights, 4), 0.0, 1.0))
        parts = np.array([part for group, part in problem.phi(outputs).items() if scaled[group] and part > 0])
        if not (parts.size and problem.weights_are_noise):
            return []
        equal = parts.size > 1 and np.ptp(parts) < 1e-3 * parts.min() and np.ptp(weights) > 0
        if not (equal or _is_round(parts, 2).all() or _is_round(parts.sum(keepdims=True), 2)[0]):
            return []
        sentence = (
            f"The weights look balanced: they make Φ {parts.sum():.4g} at the start"
            + ", in equal parts" * bool(equal)
            + ". They are taken as 1 / sd all the same, so the fit and its ranges may rest on a false noise."
        )
        remedy = (
            _STATE_THE_NOISE
            if problem.is_regul is None
            else "Give the observations a column standard_deviation."
        )
        return [Finding(Kind.WEIGHTS, Gravity.DOUBT, sentence, remedy, (Urge.ESTIMATED_SD,))]


class Measurements(Scoring):
    """The measurements under their noise. The regularisation's residuals are 0."""

    problem: PestProblem

    def residuals(self, outputs: Array) -> Array:
        problem = self.problem
        return problem.residuals(outputs) * (
            1 if problem.is_regul is None else ~problem.is_regul[problem.fitted]
        )


def _is_round(values: Array, digits: int) -> Mask:
    scaled = values / 10 ** (np.floor(np.log10(values)) + 1 - digits)
    return np.abs(scaled - np.round(scaled)) < (_ROUND if digits < 3 else 1e-9) * scaled
