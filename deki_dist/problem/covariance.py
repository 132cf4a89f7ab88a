"""Covariance matrices, checked and factorised in a way that does not depend on each variable's units."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.arrays import Array
from deki_dist.checks import finite_array, refuse
from deki_dist.errors import InputError

# Matrices printed to six digits by two routes can differ by this much across the diagonal.
ASYMMETRY = 1e-5
# Rounding leaves a singular matrix an eigenvalue of about one unit in the last place of its largest.
_LEAST_RECIPROCAL_CONDITION = 4 * np.finfo(float).eps


def square_matrix(value: ArrayLike, size: int) -> Array:
    matrix = finite_array("covariance", value)
    if matrix.shape != (size, size):
        raise InputError(f"covariance must have shape ({size}, {size}), but has shape {matrix.shape}.")
    return matrix


def cholesky_factor(covariance: Array, names: Sequence[str]) -> Array:
    """The lower triangular L with L Lᵀ = `covariance`."""
    from scipy.linalg.lapack import dpocon, dpotrf

    variances = np.diagonal(covariance)
    refuse("The variances on the diagonal of covariance", variances, variances <= 0, "above zero", names)
    sd = np.sqrt(variances)
    correlation = covariance / sd / sd[:, None]
    i, j = divmod(int(np.argmax(np.abs(correlation - correlation.T))), sd.size)
    if abs(correlation[i, j] - correlation[j, i]) > ASYMMETRY:
        raise InputError(
            f"covariance must be symmetric, but has {covariance[i, j]} for {names[i]!r} with {names[j]!r} "
            f"and {covariance[j, i]} the other way round."
        )
    factor, failed_at = dpotrf((correlation + correlation.T) / 2, lower=True)
    # A singular matrix can pass by rounding, and its pivots need not show it. Its condition number does.
    norm = float(np.abs(correlation).sum(axis=0).max())
    if failed_at or dpocon(factor, norm, uplo="L")[0] < _LEAST_RECIPROCAL_CONDITION:
        row = failed_at - 1 if failed_at else int(np.argmin(np.diagonal(factor)))
        raise InputError(
            f"covariance must be positive definite, but no variance is left for {names[row]!r} once the entries "
            "before it are known. Check its correlations, or add a little to the diagonal. A matrix that was "
            "estimated from no more samples than it has rows is always singular."
        )
    return sd[:, None] * factor


def decorrelate(factor: Array, deviations: Array) -> Array:
    """Apply L⁻¹ along the last axis."""
    from scipy.linalg import solve_triangular

    rows = deviations.reshape(-1, len(factor))
    return solve_triangular(factor, rows.T, lower=True, check_finite=False).T.reshape(deviations.shape)
