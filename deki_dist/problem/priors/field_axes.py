"""The principal axes of a random field.

A field's own coordinates are the Fourier modes of a periodic grid with several times its cells. Most of their
combinations change nothing inside the field, but a method would have to spend runs to find that out. The cosine modes
of the field's own grid are close to its Karhunen-Loève modes. With Φ the map from coordinates to cells, D the strongest
cosine modes and DᵀΦΦᵀD = L Lᵀ, the columns of ΦᵀD L⁻ᵀ are orthonormal, and each of them matters.

A refined grid has the same strong modes, so a calibration takes about the same runs on it.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array
from deki_dist.problem.priors.axes import Axes, Selected

#: The most cosine modes, in all and along one axis. No budget of runs resolves more, and L takes 134 MB.
_MOST_MODES, _MOST_ALONG = 4096, 512
#: The most entries in the transforms of one axis's modes.
_MOST_ENTRIES = 2**24
#: No further modes are taken once less than this share of the variance is left out.
_COMPLETE = 1e-6
#: Modes are left out only if they hold less than this share of the variance.
_MOST_LEFT_OUT = 0.2
#: Where cosine modes do not serve, weak Fourier modes are left out until there are at most this many.
_MOST_FOURIER_MODES = 50_000
#: Added to the modes' covariance, as a share of its largest entry, since that of a smooth field is singular.
_JITTER = 1e-10
#: A mode is an axis only if the variance that it adds to those before it is this many times the jitter.
_ABOVE_JITTER = 1e3


def field_axes(
    shape: tuple[int, ...],
    spectrum: Array,
    amplitudes: Array,
    to_cells: Callable[[Array], Array],
    from_cells: Callable[[Array], Array],
) -> Axes:
    """`spectrum` holds each periodic mode's variance. `to_cells` is Φ, and `from_cells` its transpose."""
    cosines = [_cosines(cells, period) for cells, period in zip(shape, spectrum.shape, strict=True)]
    waves = [np.fft.fft(modes, period) for modes, period in zip(cosines, spectrum.shape, strict=True)]
    variances = spectrum / math.prod(shape)
    for axis in waves:
        variances = np.tensordot(variances, np.abs(axis) ** 2, axes=(0, 1))
    counts, left_out = _counts(variances)
    if left_out > _MOST_LEFT_OUT or math.prod(counts) >= amplitudes.size:
        return _fourier_axes(amplitudes)
    cosines = [axis[:count] for axis, count in zip(cosines, counts, strict=True)]
    waves = [axis[:count] for axis, count in zip(waves, counts, strict=True)]
    return _CosineAxes(cosines, _covariance(spectrum, waves), left_out, amplitudes.size, to_cells, from_cells)


def _cosines(cells: int, period: int) -> Array:
    count = max(min(cells, _MOST_ALONG, _MOST_ENTRIES // period), 1)
    modes = np.cos(np.pi / cells * np.outer(np.arange(count), np.arange(cells) + 0.5))
    return modes / np.linalg.norm(modes, axis=1, keepdims=True)


def _counts(variances: Array) -> tuple[list[int], float]:
    """How many modes to take along each axis, and the share of the variance that they leave out."""
    counts = [1] * variances.ndim

    def added(axis: int) -> float:
        layer = tuple(count if other == axis else slice(count) for other, count in enumerate(counts))
        fits = (
            counts[axis] < variances.shape[axis]
            and math.prod(counts) // counts[axis] * (counts[axis] + 1) <= _MOST_MODES
        )
        return (
            float(f"{variances[layer].mean():.6e}") if fits else -np.inf
        )  # rounded, so that ties are ties everywhere

    while (left_out := 1 - float(variances[tuple(map(slice, counts))].sum())) > _COMPLETE:
        if added(axis := max(range(len(counts)), key=added)) == -np.inf:
            break
        counts[axis] += 1
    return counts, max(left_out, 0.0)


def _covariance(spectrum: Array, waves: list[NDArray[np.complex128]]) -> Array:
    """DᵀΦΦᵀD, one axis at a time. The spectrum is even along each, so the sum over it factorises."""
    if len(waves) == 1:
        return ((waves[0] * spectrum) @ waves[0].conj().T).real
    products = spectrum
    for axis in waves:
        products = np.stack(
            [np.tensordot(products, (mode * axis.conj()).real, axes=(0, 1)) for mode in axis], axis=-2
        )
    count, order = math.prod(map(len, waves)), np.arange(products.ndim)
    return products.transpose(*order[::2], *order[1::2]).reshape(count, count)


def _fourier_axes(amplitudes: Array) -> Axes:
    chosen, level = (
        Selected(amplitudes, np.arange(amplitudes.size)),
        2.0 ** math.floor(math.log2(amplitudes.min())),
    )
    while chosen.size > _MOST_FOURIER_MODES and (level := 2 * level) < amplitudes.max():
        if (fewer := Selected(amplitudes, np.flatnonzero(amplitudes > level))).left_out > _MOST_LEFT_OUT:
            break
        chosen = fewer
    return chosen


class _CosineAxes(Axes):
    def __init__(
        self,
        cosines: list[Array],
        covariance: Array,
        left_out: float,
        prior_size: int,
        to_cells: Callable[[Array], Array],
        from_cells: Callable[[Array], Array],
    ) -> None:
        from scipy.linalg import cholesky

        variances = np.diag(covariance)
        self._order = np.argsort(
            -np.log(np.maximum(variances / variances.max(), _JITTER)).round(5), kind="stable"
        )
        ordered = covariance[np.ix_(self._order, self._order)]
        ordered[np.diag_indices_from(ordered)] += _JITTER * variances.max()
        self._factor = cholesky(ordered.T, lower=True, overwrite_a=True, check_finite=False)
        amplitudes = np.sqrt(np.einsum("ij,ij->j", self._factor, self._factor))
        self._kept = np.diag(self._factor) ** 2 > _ABOVE_JITTER * _JITTER * variances.max()
        super().__init__(amplitudes[self._kept] / amplitudes.max())
        self._cosines, self._to_cells, self._from_cells = cosines, to_cells, from_cells
        self.left_out, self.prior_size = left_out, prior_size

    def embed(self, coordinates: Array) -> Array:
        return np.apply_along_axis(self._embed_one, -1, coordinates)

    def project(self, whitened: Array) -> Array:
        return np.apply_along_axis(self._project_one, -1, whitened)

    def _embed_one(self, coordinates: Array) -> Array:
        padded = np.zeros(self._kept.size)
        padded[self._kept] = coordinates
        weights: np.ndarray = self._solved(padded, "T")[np.argsort(self._order)].reshape(
            [len(axis) for axis in self._cosines]
        )
        for axis in self._cosines:
            weights = np.tensordot(weights, axis, axes=(0, 0))
        return self._from_cells(weights)

    def _project_one(self, whitened: Array) -> Array:
        weights = self._to_cells(whitened).reshape([axis.shape[1] for axis in self._cosines])
        for axis in self._cosines:
            weights = np.tensordot(weights, axis, axes=(0, 1))
        return self._solved(weights.ravel()[self._order], "N")[self._kept]

    def _solved(self, values: Array, transposed: str) -> Array:
        from scipy.linalg import solve_triangular

        return solve_triangular(self._factor, values, trans=transposed, lower=True, check_finite=False)
