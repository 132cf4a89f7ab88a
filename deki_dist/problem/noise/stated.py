"""Noise that the problem states in full: independent, partly relative, or with a covariance matrix."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from deki_dist.arrays import Array, digest
from deki_dist.checks import real_array, refuse
from deki_dist.errors import InputError
from deki_dist.problem.covariance import cholesky_factor, decorrelate, square_matrix


class StatedNoise:
    """Gaussian noise whose covariance sums the parts given: diag(sd² + (relative × value)²) + matrix.

    What is given for an observation that is not fitted is not checked, and counts only in `stated`.
    """

    #: The absolute and the relative sd of every observation, or 0 where there is none that makes sense.
    stated: tuple[Array, Array] | None = None

    def __init__(
        self,
        observations: Array,
        fitted: NDArray[np.bool_],
        names: Sequence[str],
        sd: ArrayLike | None,
        relative: ArrayLike | None,
        covariance: ArrayLike | None,
    ) -> None:
        parts = sum(part is not None for part in (sd, relative, covariance))
        if not parts:
            raise InputError(
                "The observations need their noise: give noise (a standard deviation), relative_noise or "
                "covariance."
            )
        absolute = checked_part("noise", sd, fitted, names, alone=parts == 1)
        share = checked_part("relative_noise", relative, fitted, names, alone=parts == 1)
        own = np.hypot(absolute, share * np.where(fitted, observations, 0))
        given = [absolute, share]
        self._factor: Array | None = None
        if covariance is None:
            if (silent := fitted & (own == 0)).any():
                raise InputError(
                    f"The noise of {names[int(np.argmax(silent))]!r} must be above zero, but is 0. A "
                    "relative error gives a value of 0 no noise: add an absolute sd."
                )
            self._sd = own[fitted]
        else:
            matrix = square_matrix(covariance, fitted.size)[np.ix_(fitted, fitted)]
            given.append(matrix)
            total = matrix + np.diag(own[fitted] ** 2)
            self._factor = cholesky_factor(total, [names[i] for i in np.flatnonzero(fitted).tolist()])
            self._sd = np.sqrt(np.diagonal(total))
        #: Each observation's own standard deviation, or NaN if it is not fitted.
        self.sd = np.full(fitted.size, np.nan)
        self.sd[fitted] = self._sd
        self.fingerprint = digest(*given)
        variances = None if covariance is None else np.diagonal(np.asarray(covariance, dtype=float))
        whole = np.hypot(_usable(sd, fitted.size), np.sqrt(_usable(variances, fitted.size)))
        self.stated = whole, _usable(relative, fitted.size)

    def whiten(self, misfits: Array) -> Array:
        """Scale (..., fitted observations) so that the noise becomes N(0, I)."""
        return misfits / self._sd if self._factor is None else decorrelate(self._factor, misfits)


def _usable(value: ArrayLike | None, size: int) -> Array:
    array = np.broadcast_to(0.0 if value is None else real_array("noise", value), size)
    return np.where(np.isfinite(array) & (array > 0), array, 0.0)


def checked_part(
    name: str, value: ArrayLike | None, fitted: NDArray[np.bool_], names: Sequence[str], *, alone: bool
) -> Array:
    """One value for each observation, 0 where it is not fitted. A part that stands alone may not be 0."""
    if value is None:
        return np.zeros(fitted.size)
    array = real_array(name, value)
    if array.shape not in ((), fitted.shape):
        hint = " Give a matrix as covariance." if array.shape == 2 * fitted.shape else ""
        raise InputError(
            f"{name} must be one number or {fitted.size} numbers, but has shape {array.shape}.{hint}"
        )
    bad = ~np.isfinite(array) | (array <= 0 if alone else array < 0)
    rule = "finite and above zero" if alone else "finite and not negative"
    refuse(name, array, bad & fitted if array.ndim else bad, rule, names)
    return np.where(fitted, array, 0)
