"""Linear inequalities on parameters in the user's units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Indices, Mask, digest
from deki_dist.errors import InputError
from deki_dist.problem.priors.constraints.parser import parsed, quoted

MOST_INEQUALITIES, MOST_PARAMETERS = 1000, 2000


@dataclass(frozen=True)
class Inequalities:
    """matrix · parameters[places] ≤ limits. Methods take `values`, which are those parameters alone."""

    texts: tuple[str, ...]
    strict: Mask
    places: Indices
    matrix: Array
    limits: Array

    @classmethod
    def of(cls, texts: Sequence[str], names: Sequence[str], fixed: Mapping[int, float]) -> "Inequalities":
        """Those that only compare numbers and `fixed` parameters are checked, and left out."""
        places, links = {name: place for place, name in enumerate(names)}, []
        for text in texts:
            for link in parsed(text, places, fixed):
                if link.excess.weights:
                    links.append(link)
                elif link.excess.constant > 0 or (link.strict and not link.excess.constant):
                    raise InputError(
                        f"The constraint {quoted(link.text)} can never hold: no parameter that is free changes it. "
                        "Check its numbers, and the values of the fixed parameters."
                    )
            if len(links) > MOST_INEQUALITIES:
                raise InputError(
                    f"There are more than {MOST_INEQUALITIES:,} constraints, which is the limit."
                )
        used = np.array(sorted({place for link in links for place in link.excess.weights}), dtype=np.int64)
        if used.size > MOST_PARAMETERS:
            raise InputError(
                f"The constraints name {used.size:,} parameters, but the limit is {MOST_PARAMETERS:,}."
            )
        matrix = np.zeros((len(links), used.size))
        for row, link in zip(matrix, links, strict=True):
            row[np.searchsorted(used, list(link.excess.weights))] = list(link.excess.weights.values())
        sizes = np.abs(matrix).max(axis=1, initial=0)
        with np.errstate(over="ignore"):
            limits = -np.array([link.excess.constant for link in links]) / sizes
        return cls(
            texts=tuple(link.text for link in links),
            strict=np.array([link.strict for link in links], dtype=bool),
            places=used,
            matrix=matrix / sizes[:, None],
            limits=np.clip(limits, -1e300, 1e300) + 0.0,
        )

    def only(self, rows: Indices) -> "Inequalities":
        return replace(
            self,
            texts=tuple(self.texts[row] for row in rows),
            strict=self.strict[rows],
            matrix=self.matrix[rows],
            limits=self.limits[rows],
        )

    def named_by(self, rows: Mask | list[int]) -> Indices:
        """The places of the parameters in some of them."""
        return self.places[self.matrix[rows].any(axis=0)]

    def slack(self, values: Array) -> Array:
        """How far each is from being broken."""
        return self.limits - values @ self.matrix.T

    def sizes(self, values: Array) -> Array:
        """The sum of the sizes of each one's terms, to which its round-off is proportional."""
        return np.abs(self.limits) + np.abs(values) @ np.abs(self.matrix).T

    def broken(self, parameters: Array) -> Mask:
        """(..., inequalities) for whole sets of parameters. An equality that round-off has spoilt still holds."""
        values = parameters[..., self.places]
        slack = self.slack(values)
        return np.where(self.strict, slack <= 0, slack < -1e-15 * self.sizes(values))

    def fingerprint(self) -> str:
        return digest(self.places.astype(float), self.matrix, self.limits)
