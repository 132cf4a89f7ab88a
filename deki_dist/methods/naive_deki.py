"""Naive DEKI: Tikhonov EKI with the dropout ensemble's covariances (Liu, Reich and Tong, section 2.2).

    u_j ← u_j − h C̃^{uz} (I + h C̃^{zz})⁻¹ H(u_j)

A step takes 2J + 1 runs. `ensemble.py` lists the departures from the paper.
"""

from dataclasses import dataclass
from typing import ClassVar

from deki_dist.methods.algebra import centred, kalman_weights
from deki_dist.methods.dropout import DropoutMethod
from deki_dist.methods.ensemble import EnsembleState, Responses, moved
from deki_dist.methods.method import Batch


@dataclass(frozen=True, kw_only=True)
class NaiveDeki(DropoutMethod):
    """One update for the mean and the deviations."""

    name: ClassVar[str] = "naive-deki"

    def _automatic_step(self, gain: float) -> float:
        return 2.5 / gain**2

    def _update(self, state: EnsembleState, batch: Batch, ensembles: list[Responses]) -> EnsembleState:
        plain, dropout = ensembles
        dropped = self._dropped(state, dropout.members)
        weights = kalman_weights(
            self._mean_step(state),
            centred(dropout.residuals),
            dropped @ dropped.T,
            plain.residuals,
            batch.queries[1 + plain.members] @ dropped.T,
        )
        return moved(state, plain.members, -weights @ dropped)
