"""Dropout ensemble Kalman inversion: Algorithm 1 of Liu, Reich and Tong.

    mean       ū ← ū − h̃ C̃^{uz} (I + h̃ C̃^{zz})⁻¹ H(ū)
    deviation  τ ← τ − h C H_nᵀ (I + h H_n C H_nᵀ)⁻¹ H_n τ

A tilde marks the dropout ensemble, and H_n is the ensemble's linearisation of H = (residual, u) with the
simulator's block cut to the norm M_G. A step takes 2J + 1 runs; the paper's 2J leaves out the mean. The
deviations never leave their first subspace, so they are held as coefficients on a fixed basis. `ensemble.py`
lists the departures from the paper.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from deki_dist.checks import positive_number
from deki_dist.methods.algebra import centred, factorise, gram_root, kalman_weights, linearise
from deki_dist.methods.dropout import DropoutMethod
from deki_dist.methods.ensemble import EnsembleState, Responses
from deki_dist.methods.method import Batch


@dataclass(frozen=True, kw_only=True)
class Deki(DropoutMethod):
    """The paper's scheme. `step` is its h̃, `deviation_step` its h and `max_gain` its M_G."""

    name: ClassVar[str] = "deki"
    long_steps: ClassVar[bool] = True

    deviation_step: float | None = None
    deviation_dropout: bool = False
    max_gain: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number("deviation_step", self.deviation_step)
        positive_number("max_gain", self.max_gain)

    def _automatic_step(self, gain: float) -> float:
        # The prior's block makes HᵀH ⪰ I, so this is close to Gauss-Newton within the dropout subspace.
        return 100.0

    def _deviation_step(self, state: EnsembleState) -> float:
        if self.deviation_step or self.step:
            return self._scheduled(state, self.deviation_step or 0.1 * self._reference_step(state))
        return self._scheduled(state, 0.1)

    def _update(self, state: EnsembleState, batch: Batch, ensembles: list[Responses]) -> EnsembleState:
        plain, dropout = ensembles
        dropped = self._dropped(state, dropout.members)
        gram, responses = dropped @ dropped.T, centred(dropout.residuals)
        overlap = dropped @ state.mean
        weights = kalman_weights(self._mean_step(state), responses, gram, batch.residuals[:1], overlap[None])
        mean = state.mean - weights[0] @ dropped

        max_gain = self.max_gain or 1e3 * (state.gain or 1.0)
        step, own = self._deviation_step(state), state.coefficients
        linear = own @ linearise(own[plain.members], plain.residuals, max_gain)[0]
        if not self.deviation_dropout:
            own_gram = own @ own.T
            weights = kalman_weights(step, linear, own_gram, linear, own_gram)
            return replace(state, mean=mean, coefficients=own - weights @ own)

        # The variant with C̃ in place of C. H_n is unknown off the ensemble's subspace, so the dropout
        # members get a linearisation of their own.
        root, deviations = gram_root(gram), state.deviations
        responses = root @ linearise(root, responses, max_gain)[0]
        weights = kalman_weights(step, responses, gram, linear, deviations @ dropped.T)
        coefficients, basis = factorise(centred(deviations - weights @ dropped))
        return replace(state, mean=mean, coefficients=coefficients, basis=basis)
