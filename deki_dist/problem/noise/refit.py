"""The linearised problem, fitted again under another noise. That takes no runs.

With errors e + Jδ and the prior N(0, I), the errors at the prior's mean have the covariance noise + J Jᵀ. Their
likelihood, the marginal likelihood, allows for the degrees of freedom that the fit uses. All of it is worked out in
the k directions of J, so it takes time linear in the data.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.problem.noise.whitening import Whitening
from deki_dist.problem.outcomes import LinearFit

#: Up to this size of JᵀJ, its Cholesky factor keeps half of the digits. Beyond, the slower QR factorisation is used.
_WELL_CONDITIONED = 1e8
#: A reading with less freedom than this is fitted exactly, and what is left of its error is rounding.
_NO_FREEDOM = 1e-7


@dataclass(frozen=True)
class Linearised:
    """A `LinearFit` with its whitening undone."""

    errors: Array  # (fitted,): simulated less observed
    slopes: Array  # (k, fitted)
    position: Array  # (k,)

    @classmethod
    def of(cls, fit: LinearFit, whitening: Whitening) -> "Linearised":
        return cls(whitening.colour(fit.residuals[None])[0], whitening.colour(fit.response), fit.position)

    def only(self, kept: Mask) -> "Linearised":
        return Linearised(self.errors[kept], self.slopes[:, kept], self.position)


class Refit:
    """The best fit of a linearised problem under one noise. Readings that are not linked play no part in it.

    errors: (fitted,), at that fit.
    doubt: (k, fitted), a square root of the posterior covariance of those errors.
    deviance: −2 log of the marginal likelihood, without the determinant of the noise.
    gain: how much lower the loss is there than at the estimate.
    """

    def __init__(self, linear: Linearised, whitening: Whitening) -> None:
        from scipy.linalg import solve_triangular

        self.whitening = whitening
        residuals, response = (self.whitened(part) for part in (linear.errors, linear.slopes))
        precision = response @ response.T + np.eye(len(response))
        if precision.max(initial=0) < _WELL_CONDITIONED:
            root = np.linalg.cholesky(precision)
        else:
            root = np.asarray(np.linalg.qr(np.vstack([response.T, np.eye(len(response))]), mode="r")).T
        self.doubt = solve_triangular(root, linear.slopes, lower=True, check_finite=False)
        pull = solve_triangular(root, response @ residuals + linear.position, lower=True, check_finite=False)
        position = linear.position - solve_triangular(root.T, pull, check_finite=False)
        self.errors = linear.errors - pull @ self.doubt
        self.residuals = self.whitened(self.errors)
        volume = 2 * np.log(np.abs(np.diagonal(root))).sum()
        self.deviance = float(self.residuals @ self.residuals + position @ position + volume)
        self.gain = float(pull @ pull) / 2

    def whitened(self, errors: Array) -> Array:
        return self.whitening.whiten(errors) * self.whitening.linked

    @cached_property
    def freedom(self) -> Array:
        """Each whitened residual's expected square, 1 − leverage. They sum to the residual degrees of freedom."""
        return np.maximum(self.whitening.linked - squares(self.whitened(self.doubt)), 0)

    @cached_property
    def surprise_doubt(self) -> Array:
        return self.whitening.surprises(self.doubt)

    @cached_property
    def surprise_variance(self) -> Array:
        """The fit has bent towards a linked reading, and is uncertain about an unlinked one."""
        variance = 1 + np.where(self.whitening.linked, -1, 1) * squares(self.surprise_doubt)
        return np.where(variance > _NO_FREEDOM, variance, np.inf)

    @cached_property
    def studentised(self) -> Array:
        """Each reading's error as all the other linked readings and the prior predict it, over its sd: N(0, 1).

        Unlike a residual, this also shows a wrong reading that the fit has bent to meet.
        """
        return self.whitening.surprises(self.errors) / np.sqrt(self.surprise_variance)


def squares(rows: Array) -> Array:
    """The sum of the squares in each column."""
    return np.einsum("kn,kn->n", rows, rows)
