"""Steady flow on the unit square by five-point differences, with exact Jacobians for the references."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.sparse.linalg import splu

from deki_dist.arrays import Array, Indices


def cells_at(size: int, places: list[tuple[float, float]]) -> Indices:
    return np.array([int(y * size) * size + int(x * size) for x, y in places])


def lattice(count: int) -> list[tuple[float, float]]:
    ticks = np.arange(1, count + 1) / (count + 1)
    return [(x, y) for y in ticks for x in ticks]


@dataclass
class Aquifer:
    """Log-permeability on size × size cells -> the heads at some cells under each load, with zero head on the edge.

    `loads` is (cells, loads). Output k is the head in cell `cells[k]` under load `cases[k]`.
    """

    size: int
    loads: Array
    cells: Indices
    cases: Indices
    _differences: sparse.csr_array = field(init=False)
    _means: sparse.csr_array = field(init=False)

    def __post_init__(self) -> None:
        n, eye = self.size, sparse.eye_array(self.size)
        step = sparse.eye_array(n + 1, n) - sparse.eye_array(n + 1, n, k=-1)
        mean = sparse.diags_array(np.r_[1, np.full(n - 1, 0.5), 1]) @ abs(step)
        step = (
            sparse.diags_array(np.r_[2**0.5, np.ones(n - 1), 2**0.5]) @ step
        )  # the edge is half a cell away
        self._differences, self._means = (
            sparse.csr_array(sparse.vstack([sparse.kron(eye, part), sparse.kron(part, eye)]))
            for part in (step, mean)
        )

    def __call__(self, log_permeability: Array) -> Array:
        return self._solve(log_permeability, self.loads)[self.cells, self.cases]

    def loosely(self, log_permeability: Array, tolerance: float) -> Array:
        """By conjugate gradients that stop once no head changes by `tolerance`, as groundwater codes do."""
        matrix, heads = self._matrix(log_permeability), np.zeros(self.loads.shape)
        diagonal = matrix.diagonal()
        for head, load in zip(heads.T, self.loads.T, strict=True):
            residual, direction, before = load.copy(), np.zeros(load.size), 1.0
            for _ in range(load.size):
                now = residual @ (scaled := residual / diagonal)
                direction, before = scaled + now / before * direction, now
                length = now / (direction @ (image := matrix @ direction))
                head += length * direction
                residual -= length * image
                if length * np.abs(direction).max() < tolerance:
                    break
        return heads[self.cells, self.cases]

    def jacobian(self, log_permeability: Array) -> Array:
        """(outputs, cells), by the adjoint method."""
        places, which = np.unique(self.cells, return_inverse=True)
        units = np.zeros((self.size**2, places.size))
        units[places, np.arange(places.size)] = 1
        slopes = self._differences @ self._solve(log_permeability, np.hstack([self.loads, units]))
        products = slopes[:, self.cases] * slopes[:, self.loads.shape[1] + which]
        return -(self._means.T @ (np.exp(self._means @ log_permeability)[:, None] * products)).T

    def _matrix(self, log_permeability: Array) -> sparse.csr_array:
        faces = sparse.diags_array(np.exp(self._means @ log_permeability))
        return sparse.csr_array(self._differences.T @ faces @ self._differences)

    def _solve(self, log_permeability: Array, loads: Array) -> Array:
        n = self.size
        if n > 128:
            return splu(self._matrix(log_permeability).tocsc(), permc_spec="MMD_AT_PLUS_A").solve(loads)
        faces = np.exp(self._means @ log_permeability)
        across, along = faces[: n * (n + 1)].reshape(n, n + 1), faces[n * (n + 1) :].reshape(n + 1, n)
        across[:, [0, -1]] *= 2
        along[[0, -1]] *= 2
        bands = np.zeros((n + 1, n, n))
        bands[0] = across[:, :-1] + across[:, 1:] + along[:-1] + along[1:]
        bands[1, :, :-1], bands[n, :-1] = -across[:, 1:-1], -along[1:-1]
        try:
            return solveh_banded(bands.reshape(n + 1, -1), loads, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            return np.full(loads.shape, np.nan)


def well_field(size: int, *, forecasts: bool = False) -> Aquifer:
    """Heads at 7 × 7 wells under even recharge, and under two injection wells.

    The forecasts follow: the head in a third injection well and beside it, and two heads far from any sensor.
    """
    loads = np.zeros((size**2, 3))
    loads[:, 0] = 10 / size**2
    loads[cells_at(size, [(0.3, 0.32), (0.7, 0.68)]), 1] = 1
    loads[cells_at(size, [(0.69, 0.31)]), 2] = 1
    cells, cases = np.tile(cells_at(size, lattice(7)), 2), np.repeat([0, 1], 49)
    if not forecasts:
        return Aquifer(size, loads[:, :2], cells, cases)
    unseen = cells_at(size, [(0.69, 0.31), (0.56, 0.44), (0.06, 0.56), (0.44, 0.81)])
    return Aquifer(size, loads, np.append(cells, unseen), np.append(cases, [2, 2, 0, 1]))
