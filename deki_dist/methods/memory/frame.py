"""What stays fixed during a calibration."""

from dataclasses import dataclass

from deki_dist.arrays import Array
from deki_dist.methods.memory.box import Box


@dataclass(frozen=True, kw_only=True)
class Frame:
    seed: int
    width: int  # runs made at once
    spares: int = 0  # as in `Batch`
    capacity: int  # the most runs remembered
    box: Box
    scales: Array  # the first guess at each coordinate's natural length, at most 1
    strengths: Array  # how much each coordinate is expected to matter, at most 1

    @property
    def unknowns(self) -> int:
        return self.scales.size
