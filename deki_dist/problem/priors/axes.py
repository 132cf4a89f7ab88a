"""Axes for a prior's whitened coordinates, ordered so that those which move the parameters most come first.

N(0, I) looks the same along any orthonormal axes, so a method is free to choose them. Along the prior's principal
axes, a few coordinates make the large-scale patterns that most simulators respond to, and the rest can be explored
last.

Eigenvectors would be the obvious choice, but those of equal eigenvalues differ from one processor to the next, and a
journal's points must mean the same everywhere. All axes here depend continuously on the prior.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from deki_dist.arrays import Array, Indices

#: A covariance's leading directions are found by this many sweeps of orthogonal iteration, up to this many of them.
_SWEEPS, _MOST_LEADING = 8, 400


class Axes:
    """The prior's own axes. Subclasses turn them, and may leave out weak ones.

    `amplitudes` says how far each axis moves its parameters, relative to the strongest of its field or block.
    `left_out` is the largest share of a field's variance that lies off these axes.
    """

    left_out = 0.0

    def __init__(self, amplitudes: Array) -> None:
        self.amplitudes, self.size = amplitudes, amplitudes.size
        self.prior_size = self.size

    def embed(self, coordinates: Array) -> Array:
        """From (..., size) coordinates on these axes to the prior's whitened coordinates."""
        return coordinates

    def project(self, whitened: Array) -> Array:
        """The transpose of `embed`."""
        return whitened

    def own(self, values: Array) -> Array:
        """One value for each of the prior's coordinates: that of the axis which it shares, or else 1."""
        return values if type(self) is Axes else np.ones(self.prior_size)


class Selected(Axes):
    """Some of the prior's own axes."""

    def __init__(self, amplitudes: Array, kept: Indices) -> None:
        super().__init__(amplitudes[kept] / amplitudes.max())
        self._kept, self.prior_size = kept, amplitudes.size
        self.left_out = 1 - float(np.sum(amplitudes[kept] ** 2) / np.sum(amplitudes**2))

    def embed(self, coordinates: Array) -> Array:
        whitened = np.zeros((*coordinates.shape[:-1], self.prior_size))
        whitened[..., self._kept] = coordinates
        return whitened

    def project(self, whitened: Array) -> Array:
        return whitened[..., self._kept]


class Turned(Axes):
    """Close to the principal axes of the correlation matrix `factor` · `factor`ᵀ."""

    def __init__(self, factor: Array) -> None:
        size = len(factor)
        leading = np.random.RandomState(0).standard_normal(
            (size, min(size, _MOST_LEADING))
        )  # a frozen stream
        for sweep in range(1, _SWEEPS + 1):
            image = factor.T @ (factor @ leading)
            leading = np.linalg.qr(image, mode="complete" if sweep == _SWEEPS else "reduced")[0]
        self._turn = leading
        amplitudes = np.linalg.norm(factor @ leading, axis=0)
        super().__init__(amplitudes / amplitudes.max())

    def embed(self, coordinates: Array) -> Array:
        return coordinates @ self._turn.T

    def project(self, whitened: Array) -> Array:
        return whitened @ self._turn


class SideBySide(Axes):
    """The axes of several independent blocks."""

    def __init__(self, blocks: Sequence[Axes]) -> None:
        super().__init__(np.concatenate([block.amplitudes for block in blocks]))
        self._blocks, self.left_out = blocks, max(block.left_out for block in blocks)
        self._here, self._there = (
            list(itertools.accumulate(getattr(block, name) for block in blocks))
            for name in ("size", "prior_size")
        )
        self.prior_size = self._there[-1]

    def embed(self, coordinates: Array) -> Array:
        return self._each("embed", coordinates, self._here)

    def project(self, whitened: Array) -> Array:
        return self._each("project", whitened, self._there)

    def own(self, values: Array) -> Array:
        return self._each("own", values, self._here)

    def _each(self, action: str, values: Array, ends: list[int]) -> Array:
        parts = zip(self._blocks, np.split(values, ends[:-1], axis=-1), strict=True)
        return np.concatenate([getattr(block, action)(part) for block, part in parts], axis=-1)
