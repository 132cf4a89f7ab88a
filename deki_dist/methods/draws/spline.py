"""A spline through many runs, whose shape is chosen by how well it predicts each run from the others.

The kernel is (1 + |z − z'|²)^(3/2), with a linear tail. It is a cubic spline where its length is short, and tends to a
polynomial where it is long. The coordinates z may be stretched along the directions in which the slopes change most
(Radhakrishnan, Beaglehole, Pandit and Belkin 2024), since a simulator often responds to a few combinations alone. They
may also be the prior's quantiles, in which a simulator with uniform priors is the smoother.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array

#: The kernel's length, in units of the knots' spread, and its smoothing are changed by these factors at a time.
_LONGER, _SMOOTHER = 2.5, 100.0
_LENGTHS, _SMOOTHINGS = (0.1, 16.0), (1e-13, 1e-1)
#: No direction counts less than this share of the strongest.
_LEAST_STRETCH = 0.03
#: A coordinate is magnified until no other spreads more than this many times as wide.
_WIDER = 5.0


@dataclass(frozen=True, kw_only=True)
class Shape:
    quantiles: bool = False
    stretch: Array  # (d, d)
    length: float = 2.5
    smoothing: float = 1e-9


@dataclass(frozen=True, kw_only=True)
class Spline:
    shape: Shape
    centre: Array
    scales: Array  # the coordinates are divided by these before they are stretched
    matrix: Array  # z = (coordinates − centre) · matrix
    knots: Array
    weights: Array  # (knots, values)
    tail: Array  # (1 + d, values)

    def __call__(self, points: Array) -> Array:
        return self._evaluated(points)[0]

    def pulled(self, points: Array, offset: Array) -> tuple[Array, Array]:
        """|offset + spline|² / 2 over the leading values, and its gradient."""
        count = offset.size
        values, z, roots = self._evaluated(points, count)
        values += offset
        roots *= values @ self.weights[:, :count].T
        along = (
            3 * (roots.sum(axis=1, keepdims=True) * z - roots @ self.knots) + values @ self.tail[1:, :count].T
        )
        return np.sum(values**2, axis=1) / 2, along @ self.matrix.T * self._warping(points)

    def jacobian(self, points: Array, count: int) -> Array:
        """(points, count, d), of the leading values."""
        z = (_coordinates(points, self.shape) - self.centre) @ self.matrix
        return self._slopes(z, count) * self._warping(points)[:, None, :]

    def _warping(self, points: Array) -> Array:
        return (
            np.exp(-(points**2) / 2) / np.sqrt(2 * np.pi) if self.shape.quantiles else np.ones(points.shape)
        )

    def _evaluated(self, points: Array, count: int | None = None) -> tuple[Array, Array, Array]:
        z = (_coordinates(points, self.shape) - self.centre) @ self.matrix
        squares = _squares(z, self.knots)
        roots = np.sqrt(squares)
        squares *= roots
        return squares @ self.weights[:, :count] + self.tail[0, :count] + z @ self.tail[1:, :count], z, roots

    def _slopes(self, z: Array, count: int) -> Array:
        """(points, count, d), in the coordinates before they are scaled and stretched."""
        roots, weights = np.sqrt(_squares(z, self.knots)), self.weights[:, :count]
        moments = roots @ (weights[:, :, None] * self.knots[:, None, :]).reshape(len(self.knots), -1)
        along = 3 * ((roots @ weights)[:, :, None] * z[:, None, :] - moments.reshape(len(z), count, -1))
        return (along + self.tail[1:, :count].T) @ self.matrix.T


def fitted(points: Array, values: Array, judged: int, doubts: Array, shape: Shape) -> Spline:
    """Search from `shape`, by the leading `judged` values. The larger a knot's doubt, the less it counts."""
    best, error = _through(points, values, judged, doubts, shape)
    for variants in (_stretched, _in_quantiles, _resized, _smoothed, _stretched):
        for variant in variants(best, judged, doubts):
            spline, own = _through(points, values, judged, doubts, variant)
            if own < error:
                best, error = spline, own
                break
    return best


def _stretched(spline: Spline, judged: int, doubts: Array) -> Iterator[Shape]:
    rows = slice(None, None, 1 + len(doubts) // 200)
    slopes = spline._slopes(spline.knots[rows], judged) * spline.scales / np.sqrt(doubts[rows])[:, None, None]
    flat = slopes.reshape(-1, slopes.shape[2])
    sizes, turn = np.linalg.eigh(flat.T @ flat)
    sizes = np.maximum(sizes / max(sizes[-1], 1e-300), 0) ** 0.25
    yield replace(spline.shape, stretch=turn * np.maximum(sizes, _LEAST_STRETCH) @ turn.T)
    if not np.array_equal(spline.shape.stretch, plain := np.eye(sizes.size)):
        yield replace(spline.shape, stretch=plain)


def _in_quantiles(spline: Spline, *_: object) -> Iterator[Shape]:
    yield replace(spline.shape, quantiles=not spline.shape.quantiles)


def _resized(spline: Spline, *_: object) -> Iterator[Shape]:
    for length in (spline.shape.length * _LONGER, spline.shape.length / _LONGER):
        if _LENGTHS[0] <= length <= _LENGTHS[1]:
            yield replace(spline.shape, length=length)


def _smoothed(spline: Spline, *_: object) -> Iterator[Shape]:
    for smoothing in (spline.shape.smoothing * _SMOOTHER, spline.shape.smoothing / _SMOOTHER):
        if _SMOOTHINGS[0] / 2 <= smoothing <= 2 * _SMOOTHINGS[1]:
            yield replace(spline.shape, smoothing=smoothing)


def _coordinates(points: Array, shape: Shape) -> Array:
    from scipy.special import ndtr

    return ndtr(points) if shape.quantiles else points


def _squares(z: Array, knots: Array) -> Array:
    """1 + |z − knot|²."""
    squares = (-2 * z) @ knots.T
    squares += 1 + np.sum(z**2, axis=1)[:, None]
    squares += np.sum(knots**2, axis=1)
    return np.maximum(squares, 1, out=squares)


def _through(points: Array, values: Array, judged: int, doubts: Array, shape: Shape) -> tuple[Spline, float]:
    """The spline, and a robust mean of its errors when each knot is left out (Rippa 1999)."""
    coordinates, (count, size) = _coordinates(points, shape), points.shape
    centre = np.average(coordinates, axis=0, weights=1 / doubts)
    # Under a prior that is far too wide, it is the knots' own spread over which the simulator changes.
    sds = np.sqrt(np.average((coordinates - centre) ** 2, axis=0, weights=1 / doubts))
    scales = _WIDER * sds / (sds.max() + 1e-300)
    scales = np.where(
        (scales > 1e-12) & (scales < 1), scales, 1
    )  # knots that all lie on a bound have no spread
    matrix = shape.stretch / scales[:, None]
    spread = np.average(np.sum(((coordinates - centre) @ matrix) ** 2, axis=1), weights=1 / doubts)
    matrix /= shape.length * np.sqrt(spread) + 1e-300
    knots = (coordinates - centre) @ matrix
    squares, linear = _squares(knots, knots), np.column_stack([np.ones(count), knots])
    system = np.block(
        [
            [squares * np.sqrt(squares) + np.diag(shape.smoothing * doubts), linear],
            [linear.T, -1e-12 * shape.smoothing * np.eye(size + 1)],
        ]
    )
    inverse = np.linalg.inv(system)[:, :count]
    solved = inverse @ values
    solved += inverse @ (values - system[:count] @ solved)  # the system is ill-conditioned
    errors = np.sum(solved[:count, :judged] ** 2, axis=1) / np.maximum(inverse.diagonal() ** 2, 1e-300)
    spline = Spline(
        shape=shape,
        centre=centre,
        scales=scales,
        matrix=matrix,
        knots=knots,
        weights=solved[:count],
        tail=solved[count:],
    )
    return spline, float(np.average(np.log(0.01 + errors), weights=1 / doubts))
