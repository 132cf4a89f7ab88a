"""Stationary Gaussian random fields on a regular grid, by circulant embedding.

The grid is the corner of a larger periodic one, where the covariance is diagonal in the Hartley basis
cos + sin. The whitened coordinates are the amplitudes of the modes that carry variance, so a field costs one
FFT and no matrix is ever formed.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.arrays import Array, Indices, digest
from deki_dist.checks import refuse, vector
from deki_dist.errors import InputError, suggestion
from deki_dist.problem.names import Indexed
from deki_dist.problem.priors.axes import Axes
from deki_dist.problem.priors.field_axes import field_axes
from deki_dist.problem.priors.marginals import Marginals
from deki_dist.problem.priors.parameters import Independent, Parameter, columns_of
from deki_dist.problem.priors.prior import tamed, unit_rows

#: Correlation at a distance of r correlation lengths.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
    "gaussian": lambda r: np.exp(-(r**2) / 2),
}
# Each of three approximations may change a correlation by this much: wrapping round the periodic grid,
# dropping negative eigenvalues, and dropping the weakest modes.
TOLERANCE = 1e-3
MAX_EMBEDDING = 2**25


class RandomField(Independent):
    """A field of the given `shape` whose cells are correlated over `length`.

    `length` and the cell size `spacing` are one number or one for each axis. Each cell is distributed as a
    `Parameter` with the same `mean`, `sd`, `lower`, `upper` and `log`; `kernel` gives the correlation of the
    normal field underneath. The simulator gets the cells with the last axis running fastest.
    """

    def __init__(
        self,
        name: str,
        mean: ArrayLike | None = None,
        sd: ArrayLike | None = None,
        *,
        shape: int | Sequence[int],
        length: ArrayLike,
        spacing: ArrayLike = 1.0,
        kernel: str = "matern32",
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        log: bool = False,
    ) -> None:
        self.shape, columns = columns_of(
            Parameter(name, mean, sd, lower=lower, upper=upper, log=log, shape=shape)
        )
        if not 1 <= len(self.shape) <= 3:
            raise InputError(f"The field {name!r} must have 1, 2 or 3 axes, but has shape {self.shape}.")
        if kernel not in KERNELS:
            raise InputError(f"The field {name!r} has no kernel {kernel!r}. {suggestion(kernel, KERNELS)}")
        names = Indexed(name, self.shape)
        super().__init__(names, Marginals(names, *columns))
        lengths = _per_axis(f"length of {name!r}", length, len(self.shape))
        cells = _per_axis(f"spacing of {name!r}", spacing, len(self.shape))
        self._definition = digest(kernel, lengths, cells)

        spectrum = _spectrum(name, KERNELS[kernel], self.shape, np.clip(cells / lengths, 1e-100, 1e3))
        self._periods = spectrum.shape
        self._modes = np.flatnonzero(spectrum > _cut_off(spectrum))
        variances = spectrum.ravel()[self._modes]
        self._amplitudes = np.sqrt(variances / variances.sum())
        self.size = self._modes.size

    def to_user(self, whitened: Array) -> Array:
        return super().to_user(self._normal_field(tamed(whitened)))

    def to_whitened(self, parameters: Array) -> Array:
        """The most probable coordinates that give these cells, or the nearest smooth field to them."""
        normal = super().to_whitened(parameters)
        rows = [self._fitted(row, 0.0) for row in normal.reshape(-1, normal.shape[-1])]
        return np.reshape(rows, (*normal.shape[:-1], self.size))

    def plausible_point(self, parameters: Array) -> Array:
        """The cells are taken as ever noisier readings of the field, until it is little rougher than a draw."""
        normal = super().to_whitened(parameters)
        for noise in (0.0, 1e-3, 1e-2, 0.03, 0.1, 0.3):
            if (point := self._fitted(normal, noise)) @ point <= 2 * min(self.size, normal.size):
                break
        return point

    def _fitted(self, normal: Array, noise: float) -> Array:
        from scipy.sparse.linalg import LinearOperator, lsqr

        synthesis = LinearOperator(
            (normal.size, self.size), self._normal_field, self._transposed, dtype=float
        )
        return lsqr(synthesis, normal, damp=noise, atol=1e-10, btol=1e-10, iter_lim=2000)[0]

    def is_field(self) -> bool:
        return True

    def correlate(self, whitened: Array) -> Array:
        return self._normal_field(whitened)

    def per_coordinate(self, slopes: Array) -> Array:
        return np.array([self._transposed(row) for row in slopes])

    def axes(self) -> Axes:
        spectrum = np.zeros(self._periods)
        spectrum.ravel()[self._modes] = self._amplitudes**2
        return field_axes(self.shape, spectrum, self._amplitudes, self._normal_field, self._transposed)

    def fingerprint(self) -> str:
        return digest(super().fingerprint(), self._definition)

    def _forms(self, places: Indices) -> Array:
        return self.per_coordinate(unit_rows(places, len(self.names)))

    def _normal_field(self, whitened: Array) -> Array:
        """(..., size) -> (..., cells), with unit variance. One row at a time, as the periodic grid is large."""
        rows = whitened.reshape(-1, self.size)
        fields = np.empty((len(rows), *self.shape))
        modes = np.zeros(self._periods)
        for field, row in zip(fields, rows, strict=True):
            modes.ravel()[self._modes] = self._amplitudes * row
            waves: np.ndarray = modes
            for axis in reversed(range(modes.ndim)):  # cropping after each axis shortens the later transforms
                waves = np.fft.fft(waves, axis=axis).take(range(self.shape[axis]), axis=axis)
            field[...] = waves.real - waves.imag
        return fields.reshape(*whitened.shape[:-1], math.prod(self.shape))

    def _transposed(self, cells: Array) -> Array:
        waves = np.fft.fftn(cells.reshape(self.shape), s=self._periods, axes=range(len(self.shape)))
        return self._amplitudes * (waves.real - waves.imag).ravel()[self._modes]


def _per_axis(what: str, value: ArrayLike, axes: int) -> Array:
    values = vector(what, value, axes)
    refuse(what, values, values <= 0, "above zero")
    return values


def _spectrum(name: str, kernel: Callable[[Array], Array], shape: tuple[int, ...], steps: Array) -> Array:
    """The covariance's eigenvalues on a small periodic grid where they are as good as non-negative.

    `steps` are the cell sizes in correlation lengths.
    """
    from scipy.fft import next_fast_len

    distances: Array = np.linspace(0, 10, 81)
    reach = np.ceil(distances[np.argmax(kernel(distances) < TOLERANCE)] / steps)
    periods = [int(min(2 * n - 1, n + far)) for n, far in zip(shape, reach, strict=True)]
    while math.prod(periods) <= MAX_EMBEDDING:
        periods = [next_fast_len(period, real=True) for period in periods]
        lags = (np.minimum(np.arange(m), m - np.arange(m)) * h for m, h in zip(periods, steps, strict=True))
        spectrum = np.fft.fftn(kernel(np.sqrt(sum(lag**2 for lag in np.ix_(*lags))))).real
        if -spectrum[spectrum < 0].sum() <= TOLERANCE * spectrum.size:
            return spectrum
        # Widen the axis along which the kernel is cut off soonest.
        axis = min((a for a, n in enumerate(shape) if n > 1), key=lambda a: periods[a] * steps[a])
        periods[axis] = math.ceil(1.25 * periods[axis])
    raise InputError(
        f"The field {name!r} needs a periodic grid of more than {MAX_EMBEDDING:,} cells. Use a coarser grid "
        "or a shorter length."
    )


def _cut_off(spectrum: Array) -> float:
    """A level, found by doubling, below which the eigenvalues sum to under TOLERANCE of the total.

    Unlike a count of modes, a threshold treats equal eigenvalues alike, whatever a machine's rounding.
    """
    positive = spectrum[spectrum > 0]
    level = TOLERANCE  # the eigenvalues' mean is 1, so this one always holds
    while positive[positive <= 2 * level].sum() <= TOLERANCE * spectrum.size:
        level *= 2
    return level
