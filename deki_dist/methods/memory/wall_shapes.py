"""Where a wall lies, judged from points on its good side and on its bad side.

The simplest shape that parts them is taken. Mostly a wall belongs to one parameter, and is a *fence* across its axis.
Otherwise it is a slanting plane, or else a corner of two fences. If none of these fits, the wall is curved, and the
older half of the points is left out.
"""

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.memory.surrogate import Surrogate

#: The normals and heights with normals · move ≤ heights.
Limits = tuple[Array, Array]

#: A point may lie on the wrong side of a plane by about this share of its distance from the current point.
_SLACK = 1e-3
#: The sweeps of expectation propagation, and the share of each update that is taken.
_SWEEPS, _DAMPING = 40, 0.5


class Fences:
    """Limits on single parameters, each somewhere between the highest good point and the lowest bad one."""

    def __init__(
        self, normals: Array, highest_good: Array, lowest_bad: Array, rng: np.random.Generator
    ) -> None:
        self.normal, self.likeliest = normals.sum(axis=0), (normals, highest_good)
        self._gaps, self._rng = lowest_bad - highest_good, rng

    def drawn(self) -> Limits:
        normals, heights = self.likeliest
        return normals, heights + self._gaps * self._rng.uniform(0.1, 0.9, self._gaps.size)

    def onto(self, move: Array, way: Array, scatter: float) -> Array:
        return move

    def parallel(self, move: Array, way: Array) -> Array:
        return np.where(self.normal == 0, move, 0)


class Slant:
    """The planes that part the points, as a Gaussian that expectation propagation fits to a prior of N(0, M)."""

    def __init__(self, offsets: Array, bad: Mask, model: Surrogate, rng: np.random.Generator) -> None:
        from scipy.special import erfcx

        self._root, self._rng = np.sqrt(model.metric), rng
        self._basis, places = np.linalg.qr((offsets * self._root).T)
        distances = np.linalg.norm(places, axis=0)
        self._unit = distances[bad].min() + 1e-100
        rows = np.column_stack([places.T, np.full(bad.size, -self._unit)])
        rows *= (np.where(bad, 1, -1) / np.maximum(distances, self._unit))[:, None]
        precisions, pulls = np.zeros((2, bad.size))
        for _ in range(_SWEEPS):
            values, vectors = np.linalg.eigh((rows.T * precisions) @ rows)
            self._spread = vectors / np.sqrt(1 + np.maximum(values, 0))
            self._mean = self._spread @ ((pulls @ rows) @ self._spread)
            variances = np.sum((rows @ self._spread) ** 2, axis=1)
            # What the other points say of each one's height, and what its own side adds to that.
            others = variances / np.maximum(1 - precisions * variances, 1e-9)
            heights = others * (rows @ self._mean / variances - pulls)
            sd = np.sqrt(others + _SLACK**2)
            hazard = np.sqrt(2 / np.pi) / erfcx(np.clip(-heights / sd, -25, 25) / np.sqrt(2))
            firmness = np.clip(hazard * (hazard + heights / sd), 0, 0.999) / sd**2
            precisions += _DAMPING * (firmness / (1 - firmness * others) - precisions)
            pulls += _DAMPING * ((hazard / sd + firmness * heights) / (1 - firmness * others) - pulls)
        self.parts = bool((rows @ self._mean > -_SLACK * np.linalg.norm(self._mean)).all())
        self.likeliest = self._plane(self._mean)
        self.normal = self.likeliest[0][0]

    def drawn(self) -> Limits:
        normals = self._rng.standard_normal(self._root.size)
        weights = self._mean + self._spread @ self._rng.standard_normal(self._mean.size)
        return self._plane(weights, normals - self._basis @ (normals @ self._basis))

    def onto(self, move: Array, way: Array, scatter: float) -> Array:
        """`move`, shifted along `way` onto the likeliest plane, or by `scatter` toward another that is possible."""
        room = [float(height[0] - normal[0] @ move) for normal, height in (self.likeliest, self.drawn())]
        share = np.dot(room, [1 - scatter, scatter]) / (self.normal @ way + 1e-300)
        return move + way * np.clip(share, -1, 1)

    def parallel(self, move: Array, way: Array) -> Array:
        """`move`, shifted along `way` until it is parallel to that plane."""
        return move - way * (self.normal @ move) / max(self.normal @ way, 1e-100)

    def _plane(self, weights: Array, unseen: Array | float = 0.0) -> Limits:
        normal = self._root * (self._basis @ weights[:-1] + unseen)
        return normal[None], np.maximum(weights[-1:], 0) * self._unit


def estimated(
    points: Array, bad: Mask, model: Surrogate, rng: np.random.Generator
) -> tuple[Fences | Slant, int]:
    """The wall, and how many of the latest points it parts. The current point is on its good side."""
    offsets, labels = np.vstack([model.point, points]) - model.point, np.append(False, bad)
    half = bad.size // 2
    if fence := _fences(offsets, labels, 1, rng):
        return fence, bad.size
    if (slant := Slant(offsets, labels, model, rng)).parts or bad[half:].sum() < 2:
        return slant, bad.size
    if corner := _fences(offsets, labels, 2, rng):
        return corner, bad.size
    return estimated(points[half:], bad[half:], model, rng)


def _fences(offsets: Array, bad: Mask, most: int, rng: np.random.Generator) -> Fences | None:
    """Each fence keeps out more bad points than any other would. Side j is above parameter j, and d_u + j below it."""
    heights, size = np.hstack([offsets, -offsets]), offsets.shape[1]
    highest_good, left, sides, lowest_bad = heights[~bad].max(axis=0), heights[bad], list[int](), []
    while len(left):
        counts = np.sum(beyond := left > highest_good + 1e-9 * np.ptp(heights, axis=0), axis=0)
        if len(sides) == most or np.sum(counts == counts.max()) > most or not counts.any():
            return None
        sides.append(side := int(np.argmax(counts)))
        lowest_bad.append(left[beyond[:, side], side].min())
        left = left[~beyond[:, side]]
    normals = np.array([(np.arange(size) == side % size) * (1.0 if side < size else -1.0) for side in sides])
    return Fences(normals, highest_good[sides], np.array(lowest_bad), rng)
