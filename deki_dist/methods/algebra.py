"""Linear algebra in ensemble space. Members are rows, and nothing here is of size d_u² or d_y²."""

import numpy as np

from deki_dist.arrays import Array


def centred(rows: Array) -> Array:
    return rows - rows.mean(axis=0)


def factorise(deviations: Array) -> tuple[Array, Array]:
    """Split centred (J, d_u) deviations into (J, rank) coefficients and (rank, d_u) orthonormal rows."""
    columns, triangle = np.linalg.qr(deviations[:-1].T)
    left, values, _ = svd(triangle)
    kept = values > 1e-14 * values[0]
    basis = np.ascontiguousarray(columns.T if kept.all() else left[:, kept].T @ columns.T)
    return deviations @ basis.T, basis


def covariance_norm(coefficients: Array) -> float:
    """‖C‖, the largest eigenvalue of the ensemble's covariance."""
    return float(svd(coefficients)[1].max(initial=0)) ** 2 / (len(coefficients) - 1)


def linearise(inputs: Array, responses: Array, max_gain: float = np.inf) -> tuple[Array, float]:
    """The least-squares map from (J, k) inputs to (J, d_y) responses, with singular values cut to `max_gain`.

    Both are centred first. Returns the (k, d_y) map and its norm before the cut.
    """
    slope = pseudo_inverse(centred(inputs), 1e-13) @ centred(responses)
    left, values, right = svd(slope)
    if values[0] > max_gain:
        slope = (left * np.minimum(values, max_gain)) @ right
    return slope, float(values[0])


def gram_root(gram: Array) -> Array:
    """Coordinates, (J, k), of J rows that are known only by their Gram matrix."""
    values, vectors = np.linalg.eigh(gram)
    return vectors * np.sqrt(np.where(values > 1e-15 * values[-1], values, 0))


def kalman_weights(step: float, responses: Array, gram: Array, residuals: Array, overlaps: Array) -> Array:
    """Weights W for which W T = h C^{uz} (I + h C^{zz})⁻¹ H, row by row, where H = (residual, point).

    T holds J centred deviations, known by `gram` = T Tᵀ and `overlaps` = points Tᵀ, (n, J). `responses`,
    (J, d_y), are their centred outputs, and `residuals` is (n, d_y). The prior's block of H costs no runs.

    The J × J system is solved through an SVD of its square root, which keeps the prior's block from being
    lost to round-off when the data outweigh it by many orders.
    """
    left, values, right = svd(np.hstack([responses, gram_root(gram)]))
    projected = (residuals @ right[:, : responses.shape[1]].T) * values + overlaps @ left
    weights = (projected / ((len(gram) - 1) / step + values**2)) @ left.T
    return weights - weights.mean(axis=1, keepdims=True)


def pseudo_inverse(matrix: Array, cutoff: float) -> Array:
    """Singular values up to `cutoff` times the largest count as zero."""
    left, values, right = svd(matrix)
    inverses = np.divide(1, values, out=np.zeros_like(values), where=values > cutoff * values.max(initial=0))
    return right.T @ (inverses[:, None] * left.T)


def svd(matrix: Array, *, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    """As NumPy's, whose fast driver can fail to converge on a matrix of low rank. The slow one then serves."""
    try:
        return np.linalg.svd(matrix, full_matrices=full_matrices)  # noqa: TID251
    except np.linalg.LinAlgError:
        from scipy.linalg import svd as with_driver  # noqa: TID251

        return with_driver(matrix, full_matrices=full_matrices, lapack_driver="gesvd")
