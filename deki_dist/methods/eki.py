"""Tikhonov ensemble Kalman inversion, as Liu, Reich and Tong state it in section 2.1.

    u_j ← u_j − h C^{uz} (I + h C^{zz})⁻¹ H(u_j)

A step takes J + 1 runs: the update needs only the members, and the mean gives the loss. `ensemble.py` lists
the departures from the paper.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from deki_dist.methods.algebra import centred, kalman_weights
from deki_dist.methods.ensemble import EnsembleMethod, EnsembleState, Responses
from deki_dist.methods.method import Batch


@dataclass(frozen=True, kw_only=True)
class Eki(EnsembleMethod):
    """It stays in the span of its first ensemble, so it finds the minimum only if J > d_u."""

    name: ClassVar[str] = "eki"
    long_steps: ClassVar[bool] = True

    def _automatic_step(self, gain: float) -> float:
        return 1.0

    def _reaches_everywhere(self, state: EnsembleState) -> bool:
        """Members that a constraint has moved can flatten the ensemble for good."""
        return len(state.basis) == state.mean.size and not state.was_cut

    def _update(self, state: EnsembleState, batch: Batch, ensembles: list[Responses]) -> EnsembleState:
        members, residuals = ensembles[0].members, ensembles[0].residuals
        own = centred(state.coefficients[members])
        points = state.basis @ state.mean + state.coefficients[members]
        weights = kalman_weights(
            self._mean_step(state), centred(residuals), own @ own.T, residuals, points @ own.T
        )
        moves = -weights @ own
        shift = moves.mean(axis=0)
        coefficients = state.coefficients.copy()
        coefficients[members] += moves - shift
        return replace(state, mean=state.mean + shift @ state.basis, coefficients=coefficients)
