"""Many sets of parameters, held without repeating those that are the same in all, as fixed ones are."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices

#: Whole rows are made about this many numbers at a time.
_BLOCK_NUMBERS = 500_000


@dataclass(frozen=True)
class Packed:
    first: Array  # (parameters,): the first row
    varying: Indices  # the columns in which the rows differ
    values: Array  # (rows, varying)

    @classmethod
    def of(cls, rows: Array) -> "Packed":
        return cls.mapped(lambda block: block, rows)

    @classmethod
    def mapped(cls, to_user: Callable[[Array], Array], points: Array) -> "Packed":
        """`to_user(points)`, which is never held whole."""
        first = to_user(points[:1])[0].copy()
        step = max(_BLOCK_NUMBERS // first.size, 1)
        parts, differs = [], np.zeros(first.size, dtype=bool)
        for start in range(0, len(points), step):
            block = to_user(points[start : start + step])
            differs |= (own := (block != first).any(axis=0))
            parts.append((start, own, block[:, own]))
        values = np.tile(first[differs], (len(points), 1))
        for start, own, block in parts:
            values[start : start + step, own[differs]] = block
        return cls(first, np.flatnonzero(differs), values)

    def columns(self, start: int = 0, end: int | None = None) -> Array:
        """All rows, from one column up to another."""
        rows = np.tile(self.first[start:end], (len(self.values), 1))
        low, high = np.searchsorted(self.varying, [start, start + rows.shape[1]])
        rows[:, self.varying[low:high] - start] = self.values[:, low:high]
        return rows
