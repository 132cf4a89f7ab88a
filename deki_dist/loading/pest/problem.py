"""A `Problem` whose noise is correlated in blocks, as `obscov` and the groups' files give it, and its Φ."""

from collections.abc import Sequence

import numpy as np

from deki_dist.arrays import Array, digest
from deki_dist.loading.pest.covariances import Factor
from deki_dist.problem.covariance import decorrelate
from deki_dist.problem.problem import Problem
from deki_dist.problem.scoring import Scoring


class PestProblem(Problem):
    """One matrix over all observations would not do: projects list 10⁵ of them, and correlate a few hundred."""

    #: The rows count all outputs, and are all fitted.
    correlations: Sequence[Factor] = ()

    def residuals(self, outputs: Array) -> Array:
        return self.decorrelated(super().residuals(outputs))

    def decorrelated(self, weighted: Array) -> Array:
        """Whiten (..., fitted observations) that are already divided by their own sd, in place."""
        fitted = np.flatnonzero(self.fitted) if self.correlations else ()
        for rows, factor in self.correlations:
            places = np.searchsorted(fitted, rows)
            weighted[..., places] = decorrelate(factor, weighted[..., places])
        return weighted

    def fingerprint(self) -> dict[str, str]:
        parts = super().fingerprint()
        for rows, factor in self.correlations:
            # A Cholesky factor's last digits differ between machines.
            parts["the noise"] = digest(parts["the noise"], rows.astype(float), factor.round(4) + 0.0)
        return parts


class PestScoring(Scoring):
    def phi(self, outputs: Array) -> dict[str, float]:
        groups = self.problem.groups
        codes = groups.codes[self.problem.fitted]
        sums = np.bincount(codes, self.residuals(outputs) ** 2)
        return {groups.labels[code]: float(sums[code]) for code in np.unique(codes).tolist()}
