"""The least loss of a clean model, as SciPy finds it from the truth."""

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from benchmarks.ground.smooth import Array, Smooth

#: What a solver is told where the model overflows or fails. SciPy and DFO-LS take no NaN.
PENALTY = 1e8


def finite(residuals: Array) -> Array:
    return np.clip(np.nan_to_num(residuals, nan=PENALTY), -PENALTY, PENALTY)


def minimum(model: Smooth) -> OptimizeResult:
    """In whitened coordinates."""
    return least_squares(lambda point: finite(model.residuals(point)), model.whitened(model.truth), ftol=1e-7)


def least_on_plane(model: Smooth, normal: Array, point: Array) -> float:
    """The least loss on the plane through a whitened point, sought from there."""
    basis = np.linalg.qr(normal[:, None], mode="complete")[0][:, 1:]
    found = least_squares(
        lambda along: finite(model.residuals(point + basis @ along)), np.zeros(point.size - 1), ftol=1e-7
    )
    return float(found.cost)
