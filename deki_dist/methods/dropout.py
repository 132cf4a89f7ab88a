"""The dropout ensemble, shared by DEKI and naive DEKI.

One departure from the paper: a mask that keeps nothing is drawn again, since it would only repeat the mean.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array
from deki_dist.checks import positive_number
from deki_dist.errors import InputError
from deki_dist.methods.algebra import centred
from deki_dist.methods.ensemble import EnsembleMethod, EnsembleState
from deki_dist.methods.method import stream


@dataclass(frozen=True, kw_only=True)
class DropoutMethod(EnsembleMethod):
    """A batch is the mean, the J members and the J dropout members."""

    ensembles: ClassVar[int] = 2

    keep_probability: float = 0.5
    per_member_masks: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number("keep_probability", self.keep_probability)
        if not 0.001 <= self.keep_probability <= 1:
            raise InputError(f"keep_probability must be from 0.001 to 1, but got {self.keep_probability}.")

    def _masks(self, state: EnsembleState) -> NDArray[np.bool_]:
        """(1, d_u), or (J, d_u) with a mask per member: True where a coordinate is kept."""
        random = stream(state.seed, state.step)
        shape = (state.size if self.per_member_masks else 1, state.mean.size)
        while True:
            masks = random.random(shape, dtype=np.float32) < self.keep_probability
            if masks.any():
                return masks

    def _write_deviations(self, state: EnsembleState, out: Array) -> None:
        super()._write_deviations(state, out[: state.size])
        np.multiply(out[: state.size], self._masks(state).astype(float), out=out[state.size :])

    def _dropped(self, state: EnsembleState, members: NDArray[np.intp]) -> Array:
        """The centred deviations of these dropout members.

        They are rebuilt from the state: subtracting the mean from the queries would lose their digits.
        """
        masks = self._masks(state)
        if self.per_member_masks:
            return centred(state.coefficients[members] @ state.basis * masks[members])
        dropped = centred(state.coefficients[members]) @ state.basis
        dropped *= masks.astype(float)
        return dropped

    def _reaches_everywhere(self, state: EnsembleState) -> bool:
        return self.keep_probability < 1 or len(state.basis) == state.mean.size
