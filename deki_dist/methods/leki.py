"""Localised ensemble Kalman inversion, in the discrete form of Liu, Reich and Tong's last appendix.

    u_j ← u_j − h (Ψ ∘ C^{uz}) H(u_j) + σ² τ_j / (2 diag C)

The printed formula has the opposite sign on the misfit, which climbs, and swaps the indices of Ψ. It leaves
the inflation open but for a condition that τ / (2 diag C) meets. A step takes J + 1 runs. `ensemble.py` lists
further departures.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.arrays import Array
from deki_dist.checks import positive_number, vector
from deki_dist.methods.algebra import centred
from deki_dist.methods.ensemble import EnsembleMethod, EnsembleState, Responses, moved
from deki_dist.methods.method import Batch, Setup


@dataclass(frozen=True, kw_only=True)
class Leki(EnsembleMethod):
    """For unknowns on a line or a ring, where each observation depends on those near one place.

    `centres` gives that place for each observation, as an index of the unknowns; by default the observations
    are spread evenly. Ψ is the Gaspari-Cohn function of distance / `radius`, and `inflation` is σ.
    """

    name: ClassVar[str] = "leki"

    centres: ArrayLike | None = field(default=None, compare=False)
    radius: float = 1.5
    periodic: bool = False
    inflation: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number("radius", self.radius)
        positive_number("inflation", self.inflation, or_zero=True)

    def start(self, setup: Setup) -> EnsembleState:
        self._centres(setup.unknowns, setup.observations)
        return super().start(setup)

    def _centres(self, unknowns: int, observations: int) -> Array:
        if self.centres is None:
            return np.arange(observations) * unknowns / observations
        return vector("centres", self.centres, observations)

    def _automatic_step(self, gain: float) -> float:
        return 1 / gain**2  # the update is explicit, so longer steps are unstable

    def _update(self, state: EnsembleState, batch: Batch, ensembles: list[Responses]) -> EnsembleState:
        members, residuals = ensembles[0].members, ensembles[0].residuals
        deviations = centred(state.deviations[members])
        unknowns = state.mean.size
        centres = self._centres(unknowns, residuals.shape[1])
        pull = self._localised(deviations, centred(residuals), residuals, centres)
        pull += self._localised(
            deviations, deviations, batch.queries[1 + members], np.arange(unknowns, dtype=float)
        )
        variances = np.maximum(deviations.var(axis=0, ddof=1), 1e-300)
        return moved(
            state, members, self.inflation**2 * deviations / (2 * variances) - self._mean_step(state) * pull
        )

    def _localised(self, deviations: Array, responses: Array, values: Array, centres: Array) -> Array:
        """(Ψ ∘ C) applied to each row of `values`, one band of Ψ at a time."""
        count, unknowns = deviations.shape
        reach = int(np.ceil(2 * self.radius))
        if self.periodic:
            offsets = range(unknowns) if 2 * reach >= unknowns else range(-reach, reach + 1)
        else:
            offsets = range(-min(reach, unknowns), min(reach, unknowns) + 1)
        total = np.zeros((unknowns, count))
        for offset in offsets:
            rows = np.floor(centres).astype(int) + offset
            distance = np.abs(rows - centres)
            if self.periodic:
                taper = gaspari_cohn(np.minimum(distance, unknowns - distance) / self.radius)
            else:
                taper = gaspari_cohn(distance / self.radius) * (rows >= 0) * (rows < unknowns)
            rows %= unknowns
            covariance = np.einsum("ji,ji->i", deviations[:, rows], responses) / (count - 1)
            np.add.at(total, rows, (taper * covariance * values).T)
        return total.T


def gaspari_cohn(x: Array) -> Array:
    """The fifth-order taper: 1 at 0, and 0 from 2 on."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], x)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], x) - 2 / (3 * np.maximum(x, 1))
    return np.where(x <= 1, near, np.where(x < 2, far, 0.0))
