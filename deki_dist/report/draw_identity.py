"""Whether two jobs ran the same posterior draws, in the same order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, digest
from deki_dist.problem.outcomes import Draws


@dataclass(frozen=True, kw_only=True)
class DrawIdentity:
    #: Of the calibration's own draws. Predictions of older releases did not record it.
    drawn: str | None
    #: Of the parameters that the simulator got, with the scenario's fixed values.
    given: str
    names: Sequence[str]
    #: Those parameters, as (draws, parameters). A row is NaN where the journal does not have it.
    sets: Array

    @staticmethod
    def digest_of(names: Sequence[str], draws: Draws) -> str:
        return digest(draws.parameters, names)

    @classmethod
    def of(cls, names: Sequence[str], draws: Draws) -> "DrawIdentity":
        """A calibration's."""
        own = cls.digest_of(names, draws)
        return cls(drawn=own, given=own, names=names, sets=draws.parameters)

    def difference_from(self, other: "DrawIdentity") -> str | None:
        """Why the draws cannot be paired, or None if they are the same."""
        if len(self.sets) != len(other.sets):
            return f"one has {len(self.sets):,} draws and the other {len(other.sets):,}"
        differ = "their draws have different parameter values"
        if self.drawn and other.drawn:
            return None if self.drawn == other.drawn else differ
        if self.given == other.given:
            return None
        # A parameter that does not vary is one that the scenario fixes, and tells nothing.
        known = ~(np.isnan(self.sets).any(axis=1) | np.isnan(other.sets).any(axis=1))
        ours, theirs = (
            {
                name: values
                for name, values in zip(side.names, side.sets[known].T, strict=True)
                if (values != values[:1]).any()
            }
            for side in (self, other)
        )
        if not (common := ours.keys() & theirs.keys()):
            return (
                "an older release's folder does not show which draws it ran (repeat its deki predict, which "
                "records them and makes no run)"
            )
        return None if all(np.array_equal(ours[name], theirs[name]) for name in common) else differ
