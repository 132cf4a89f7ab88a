"""Regularisation mode: the largest weight μ for the `regul` groups at which the measurements' Φ reaches PHIMLIM.

PEST minimises Φm + μ² Φr. Here the prior's pull |u|² comes on top, and could keep PHIMLIM out of reach by itself. So
once μ is so low that the regularisation pulls less than the prior, the prior is weakened along with it:

    Φm + μ² Φr + |u|² / emphasis²,    emphasis = max(1, balance / μ).

A method's prior is fixed, so all residuals are multiplied by the emphasis instead.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np

from deki_dist.analysis.verdict import misfit_limit
from deki_dist.arrays import Array, Mask
from deki_dist.findings import Finding, Gravity, Kind, Urge
from deki_dist.loading.pest.control.sections import ControlFile
from deki_dist.loading.pest.control.settings import Settings, positive
from deki_dist.loading.pest.problem import PestProblem, PestScoring
from deki_dist.problem.outcomes import LinearFit

#: Φm is on target within this share. On the way there, it is left alone within the wider one.
_NEAR, _NEAR_ON_THE_WAY = 0.02, 0.1
#: PEST's PHIMACCEPT is customarily this far above PHIMLIM. A larger miss is reported.
_ACCEPTED = 0.05
#: On the way the Jacobian is incomplete, so μ changes by at most this factor a step.
_STRIDE = 2.0
#: At rest, the aim is at least this share of the present Φm, like PEST's usual FRACPHIM.
_DEEPEST_CUT = 0.1
#: Out of reach, the aim stays this share short of the utmost. The rest would cost all of the regularisation.
_SHORT_OF_UTMOST = 0.01
#: A change of μ that brought less than this share of what was predicted has run into bounds or nonlinearity.
_LEAST_YIELD = 0.1
#: After this many of those in a row, or this many changes at rest in all, the weight stays.
_MOST_FUTILE, _MOST_RESTS = 3, 25
#: By then the prior is as good as gone.
_MOST_EMPHASIS = 1e4


@dataclass(frozen=True)
class Target:
    phimlim: float
    wfinit: float = 1.0
    wfmin: float = 1e-10
    wfmax: float = 1e10


@dataclass(frozen=True)
class Weights:
    """What has been learnt. Field names are part of the run folder's format."""

    weight_factor: float  # μ
    emphasis: float = 1.0
    rests: int = 0
    futile: int = 0
    phi_before: float = 0.0  # Φm at the last rest
    phi_predicted: float = 0.0  # for this one


def regularised(control: ControlFile, settings: Settings, problem: PestProblem) -> PestScoring:
    """The scoring that the control file asks for."""
    if not settings.regularised:
        return PestScoring(problem)
    is_regul = np.array([group.startswith("regul") for group in problem.groups.labels])[problem.groups.codes]
    given = {key: positive(control, option) for key, option in settings.regularisation.items()}
    if len(set(is_regul[problem.fitted].tolist())) == 2:
        problem.is_regul = is_regul
    if "phimlim" not in given:
        lack = "no PHIMLIM is given"
    elif problem.is_regul is None:
        lack = "it takes weights both in groups named regul… and in others"
    else:
        target = Target(**given)
        if target.wfmin > target.wfmax:
            option = settings.regularisation.get("wfmin") or settings.regularisation["wfmax"]
            raise control.error(option.line, "WFMIN must not be above WFMAX.")
        start = min(max(target.wfinit, target.wfmin), target.wfmax)
        return Regularisation(problem, is_regul, target, Weights(start))
    settings.remarks.append(f"regularisation mode has no effect, since {lack}. All weights stay as given.")
    return PestScoring(problem)


class Regularisation(PestScoring):
    learns = can_stay = True

    def __init__(self, problem: PestProblem, is_regul: Mask, target: Target, weights: Weights) -> None:
        super().__init__(problem)
        self.is_regul, self.target, self.weights = is_regul, target, weights
        self._factors = weights.emphasis * np.where(is_regul, weights.weight_factor, 1.0)

    @property
    def sd(self) -> Array:
        problem = self.problem
        return (
            np.divide(1, problem.weights, out=np.full(problem.fitted.size, np.nan), where=problem.fitted)
            / self._factors
        )

    def residuals(self, outputs: Array) -> Array:
        return self.problem.weighted(outputs) * self._factors[self.problem.fitted]

    def revised(self, fit: LinearFit, *, at_rest: bool) -> "Regularisation | None":
        if not at_rest and self.weights.rests:
            return None
        fitted = self.problem.fitted
        curve = _Curve(fit, self.is_regul[fitted], self.weights, anchored=at_rest)
        weights = self._at_rest(curve) if at_rest else self._on_the_way(curve)
        return None if weights == self.weights else self._with(weights)

    def _on_the_way(self, curve: "_Curve") -> Weights:
        now, limit = self.weights.weight_factor, self.target.phimlim
        if not curve.responds or abs((predicted := curve.phi(now)) / limit - 1) <= _NEAR_ON_THE_WAY:
            return self.weights
        least, most = self._range(curve)
        end = min(max(now * _STRIDE if predicted < limit else now / _STRIDE, least), most)
        # If a lower weight hardly helps, it is the unexplored directions that hold Φm up.
        if predicted > limit and curve.phi(end) > (1 - _NEAR_ON_THE_WAY) * predicted:
            return self.weights
        if predicted < limit and curve.phi(most) < limit:
            return self.weights
        weight = _crossing(curve.phi, limit, min(now, end), max(now, end))
        return Weights(weight, curve.emphasis(weight))

    def _at_rest(self, curve: "_Curve") -> Weights:
        old, limit, phi = self.weights, self.target.phimlim, curve.present
        if abs(phi / limit - 1) <= _NEAR:
            return old
        promised = old.phi_predicted - old.phi_before
        share = (phi - old.phi_before) / promised if promised else 1.0
        futile = old.futile + 1 if share < _LEAST_YIELD else 0
        if not curve.responds or old.rests >= _MOST_RESTS or futile >= _MOST_FUTILE:
            return old

        least, most = self._range(curve)
        floor, ceiling = curve.phi(least), curve.phi(most)
        if (phi <= floor * (1 + _NEAR)) if phi > limit else (phi >= ceiling * (1 - _NEAR)):
            return old
        aim = phi + (limit - phi) / min(max(share, _LEAST_YIELD), 1)
        aim = (
            max(aim, _DEEPEST_CUT * phi, floor * (1 + _SHORT_OF_UTMOST))
            if phi > limit
            else min(aim, ceiling * (1 - _SHORT_OF_UTMOST))
        )
        weight = _crossing(curve.phi, aim, least, most)
        return Weights(weight, curve.emphasis(weight), old.rests + 1, futile, phi, curve.phi(weight))

    def _range(self, curve: "_Curve") -> tuple[float, float]:
        target = self.target
        return min(max(target.wfmin, curve.balance / _MOST_EMPHASIS), target.wfmax), target.wfmax

    def _with(self, weights: Weights) -> "Regularisation":
        return Regularisation(self.problem, self.is_regul, self.target, weights)

    def saved(self) -> dict[str, Any]:
        noise = {"noise_sd": self.sd, "stated_noise": self.problem.stated_noise, "estimated": False}
        return asdict(self.weights) | noise | {"groups": (), "phimlim": self.target.phimlim}

    def restored(self, saved: Mapping[str, Any]) -> "Regularisation":
        return self._with(Weights(**{key: saved[key] for key in asdict(self.weights)}))

    def phi(self, outputs: Array) -> dict[str, float]:
        return self.problem.by_group((self.residuals(outputs) / self.weights.emphasis) ** 2)

    def findings(self, fit: LinearFit, *, at_rest: bool) -> list[Finding]:
        weights, limit, found = self.weights, self.target.phimlim, []
        phi = float(np.sum(fit.residuals[~self.is_regul[self.problem.fitted]] ** 2)) / weights.emphasis**2
        state = f"the measurements' Φ is {phi:.4g} at a regularisation weight factor of {weights.weight_factor:.3g}"
        if abs(phi / limit - 1) <= _ACCEPTED:
            miss = None
        elif not (at_rest and fit.response.size):
            miss = (
                f"PHIMLIM, {limit:g}, has not been reached: {state}.",
                "It takes the default method, and enough runs for that to converge.",
            )
        elif phi > limit:
            miss = (
                f"PHIMLIM, {limit:g}, is out of reach: {state}, and less regularisation hardly helps or is not "
                "allowed.",
                f"Set PHIMLIM above {phi:.3g}, or check WFMIN, the bounds and the model.",
            )
        else:
            miss = (
                f"The fit stays better than PHIMLIM, {limit:g}: {state}, and more regularisation hardly changes it "
                "or is not allowed.",
                "Lower PHIMLIM, or raise WFMAX.",
            )
        if miss:
            found.append(Finding(Kind.PHIMLIM, Gravity.DOUBT, *miss))
        if weights.emphasis > 1 + _NEAR:
            sentence = (
                f"To approach PHIMLIM, the prior had to give way: all weights count {weights.emphasis:.3g} times "
                "against it. The loss and the misfit take the weights so, while Φ and the .rei file take them as "
                "PEST does. The ranges keep the prior whole."
            )
            remedy = "If the weights are no 1 / sd, give the observations a column standard_deviation."
            found.append(
                Finding(Kind.PHIMLIM, Gravity.DOUBT, sentence, remedy * self.problem.weights_are_noise)
            )
        return found + (self._of_the_noise(fit) if at_rest and fit.response.size else [])

    def _of_the_noise(self, fit: LinearFit) -> list[Finding]:
        """PHIMLIM excuses any misfit of the estimate, but the ranges take the noise at its word."""
        measured = ~self.is_regul[self.problem.fitted]
        factors = (self.sd / self.problem.noise_sd)[self.problem.fitted][measured]
        response, residuals = fit.response[:, measured] * factors, fit.residuals[measured] * factors
        system = np.vstack([response.T, np.eye(len(response))])
        move = np.linalg.lstsq(system, -np.append(residuals, fit.position))[0]
        if (least := float(np.sum((residuals + move @ response) ** 2))) <= misfit_limit(residuals.size):
            return []
        sentence = (
            f"Even with no regularisation, χ² would be {least:.4g} for {residuals.size:,} measurements. Their noise is "
            "understated or the model is wrong, so the ranges are too narrow."
        )
        return [
            Finding(
                Kind.WEIGHTS,
                Gravity.DOUBT,
                sentence,
                "State the true noise as {stated_sd}.",
                (Urge.STATED_SD,),
            )
        ]


class _Curve:
    """The Φm that each μ would give if the model were linear.

    If `anchored`, the present point is taken for the optimum of the present weights. Whatever holds it there, as a
    bound does, goes on pulling with the same force.
    """

    def __init__(self, fit: LinearFit, is_regul: Mask, weights: Weights, *, anchored: bool) -> None:
        emphasis, weight = weights.emphasis, weights.weight_factor
        table = np.vstack([fit.response, fit.residuals]).T / emphasis
        #: For each kind, R with |R (move, 1)|² = Φ.
        self._measured = _triangle(table[~is_regul])
        self._regul = _triangle(table[is_regul] / weight)
        self._prior = np.column_stack([np.eye(fit.position.size), fit.position])
        self.present = float(np.sum(self._measured[:, -1] ** 2))
        pull = float(np.sum(self._regul[:, :-1] ** 2))
        self.responds = pull > 0 and self.present > 0
        #: The μ at which the regularisation pulls as hard as the prior, on average over the directions.
        self.balance = (fit.position.size / pull) ** 0.5 if pull else 0.0
        self._force = np.zeros(fit.position.size)
        if anchored:
            system = self._system(weight, emphasis)
            self._force = system[:, -1] @ system[:, :-1]
        self.phi = cache(self._phi)

    def emphasis(self, weight: float) -> float:
        return min(max(1.0, self.balance / weight), _MOST_EMPHASIS)

    def _system(self, weight: float, emphasis: float) -> Array:
        return np.vstack([weight * self._regul, self._measured, self._prior / emphasis])

    def _phi(self, weight: float) -> float:
        from scipy.linalg import solve_triangular

        size = self._force.size
        reduced = _triangle(self._system(weight, self.emphasis(weight)))[:size]
        held = solve_triangular(reduced[:, :size], self._force, trans="T")
        move = solve_triangular(reduced[:, :size], held - reduced[:, size])
        return float(np.sum((self._measured @ np.append(move, 1)) ** 2))


def _triangle(matrix: Array) -> Array:
    """R of the QR factorisation. Normal equations would lose the narrow parameters beside bounds of ±1e10."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _crossing(phi: Callable[[float], float], aim: float, least: float, most: float) -> float:
    """The weight at which the rising `phi` meets `aim`, or the nearer end."""
    from scipy.optimize import brentq

    def excess(share: float) -> float:
        return float(np.log((phi(weight(share)) + 1e-300) / aim))

    def weight(share: float) -> float:
        return least ** (1 - share) * most**share

    if excess(0) >= 0 or excess(1) <= 0:
        return least if excess(0) >= 0 else most
    return weight(brentq(excess, 0, 1, xtol=1e-3 / np.log(most / least)))
