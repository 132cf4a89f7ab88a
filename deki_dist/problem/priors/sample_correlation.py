"""A correlation matrix of full rank, estimated from far fewer samples than it has rows, with no coordinates.

The sample correlation of n members has rank n − 1, and links every pair by chance with about 1/√n. Instead, the
variables are shuffled, and each is a regression on a few earlier ones plus a normal variate of its own. So the first
set the large patterns, and the last fill in the detail. This is Vecchia's approximation, with correlation in the
place of distance: a variable's *parents* are the earlier ones that it correlates with most, as far as that is more
than chance. Variables that are far apart are correlated only through those between them. Memory is linear in the
number of variables.

A journal's points must mean the same on every machine, so all ranking is done on whole numbers, whose sums are exact.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.errors import InputError

#: With fewer members, not even a strong correlation can be told from chance.
FEWEST_MEMBERS = 5
#: Finding the parents takes time in proportion to variables² × members. This much takes about ten minutes.
_MOST_WORK = 2e13
#: More parents add little, since the nearest screen off the rest. Each also needs some members to be estimated from.
_MOST_PARENTS, _MEMBERS_PER_PARENT = 15, 5
#: The share of false links that is accepted (Benjamini and Hochberg's rate).
_FALSE_SHARE = 0.05
#: Columns of this length keep every product of two below 2²⁴, up to which float32 holds all whole numbers.
_LENGTH = 3900
_RIDGES = np.logspace(-6, 1, 15)
#: The least sd that a variable has beside its parents, even if it copies one of them.
_LEAST_OWN_SD = 1e-3
#: Variances are exact up to this many variables. Beyond, so many random columns give each sd to about 3%.
_MOST_EXACT, _SKETCH, _COLUMNS_AT_ONCE = 2560, 512, 64
_ROWS_AT_ONCE, _GROUP = 256, 32
#: A value that went through a logarithm and back differs from itself by less than this share.
_ROUNDING = 1e-13


class SampleCorrelation:
    """The factor F of the correlation F Fᵀ of `samples`, which is (members, variables) with no constant column."""

    def __init__(self, samples: Array) -> None:
        from scipy.sparse import csr_array, eye_array
        from scipy.sparse.csgraph import connected_components

        self.members, self.size = samples.shape
        if self.members * self.size**2 > _MOST_WORK:
            raise InputError(
                f"{self.members:,} members of {self.size:,} parameters are too many for a prior: members × "
                f"parameters² may be at most {_MOST_WORK:g}. Use fewer members, or fewer parameters."
            )
        unit = (samples - samples.mean(axis=0)).T
        unit /= np.abs(unit).max(axis=1, keepdims=True)
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        self._order = np.random.RandomState(0).permutation(self.size)  # a frozen stream
        unit = unit[self._order]
        whole = np.rint(_LENGTH * unit).astype(np.float32)

        count = max(min(_MOST_PARENTS, self.members // _MEMBERS_PER_PARENT, self.size - 1), 1)
        parents, weights = np.zeros((self.size, count), dtype=np.int64), np.zeros((self.size, count))
        self._own_sd = np.ones(self.size)
        for first in range(0, self.size, _ROWS_AT_ONCE):
            rows = np.arange(first, min(first + _ROWS_AT_ONCE, self.size))
            parents[rows], exists = _closest_earlier(whole, rows, count)
            predictors = unit[parents[rows]] * exists[..., None]
            kept = _beyond_chance(predictors, unit[rows], rows) & exists
            weights[rows], self._own_sd[rows] = _regression(predictors * kept[..., None], unit[rows])
            weights[rows] *= kept
        child, column = np.nonzero(weights)
        places = child.astype(np.int32), parents[child, column].astype(np.int32)
        links = csr_array((weights[child, column], places), shape=(self.size, self.size))
        self._innovation = csr_array(eye_array(self.size) - links)
        self.links, self.independent = child.size, self.size - np.union1d(*places).size
        #: Which variables have a parent, and so depend on other coordinates than their own.
        self.mixed: Mask = self._as_given(weights.any(axis=1))
        self._sd = _row_lengths(lambda columns: self._solve(self._own_sd[:, None] * columns), self.size)
        reach = _row_lengths(
            lambda columns: self._solve(columns / self._sd[:, None], transposed=True), self.size
        )
        reach *= self._own_sd
        count, blocks = connected_components(links, directed=False)
        np.maximum.at(strongest := np.zeros(count), blocks, reach)
        #: How far each coordinate moves all the variables, relative to the strongest that it is connected with.
        self.amplitudes = self._as_given(reach / strongest[blocks])

    def correlate(self, whitened: Array) -> Array:
        """Apply F along the last axis."""
        columns = whitened.reshape(-1, self.size).T[self._order]
        solved = self._solve(self._own_sd[:, None] * columns) / self._sd[:, None]
        return self._as_given(solved).T.reshape(whitened.shape)

    def per_coordinate(self, slopes: Array) -> Array:
        """The inverse of `per_variable`: slopes F."""
        columns = self._solve(slopes.T[self._order] / self._sd[:, None], transposed=True)
        return self._as_given(columns * self._own_sd[:, None]).T

    def decorrelate(self, values: Array) -> Array:
        """Apply F⁻¹ along the last axis."""
        columns = values.reshape(-1, self.size).T[self._order] * self._sd[:, None]
        return self._as_given(self._innovation @ columns / self._own_sd[:, None]).T.reshape(values.shape)

    def per_variable(self, slopes: Array) -> Array:
        """Turn (rows, size) derivatives along the whitened coordinates into those along the variables: slopes F⁻¹."""
        columns = slopes.T[self._order] / self._own_sd[:, None]
        return self._as_given(self._innovation.T @ columns * self._sd[:, None]).T

    def account(self) -> str:
        """What was done, for the user."""
        return (
            f"The prior of {self.size:,} parameters was estimated from {self.members:,} members. Each has its sample "
            f"sd, and is linked to those that it correlates with beyond chance: there are {self.links:,} links, and "
            f"{self.independent:,} parameters are independent."
        )

    def _solve(self, columns: Array, *, transposed: bool = False) -> Array:
        from scipy.sparse.linalg import spsolve_triangular

        matrix = self._innovation.T if transposed else self._innovation
        return spsolve_triangular(matrix, columns, lower=not transposed, unit_diagonal=True)

    def _as_given(self, ordered: Any) -> Any:
        given = np.empty_like(ordered)
        given[self._order] = ordered
        return given


def _closest_earlier(whole: NDArray[np.float32], rows: Indices, count: int) -> tuple[Indices, Mask]:
    """For each of the consecutive `rows`, the `count` earlier ones of most correlation, and which of those exist."""
    end = int(rows[-1]) + 1
    groups = max(-(-end // _GROUP), count)
    strength = np.empty((rows.size, groups * _GROUP), dtype=np.float32)
    np.abs(np.matmul(whole[rows], whole[:end].T, out=strength[:, :end]), out=strength[:, :end])
    strength[:, rows[0] :][np.arange(rows[0], groups * _GROUP) >= rows[:, None]] = -1
    # The strongest lie in the groups whose maxima are the largest, which spares ranking the rest.
    best = _largest(strength.reshape(rows.size, _GROUP, groups).max(axis=1), count)
    places = (best[:, :, None] + groups * np.arange(_GROUP)).reshape(rows.size, -1)
    places = np.take_along_axis(places, _largest(np.take_along_axis(strength, places, axis=1), count), axis=1)
    exists = places < rows[:, None]
    return places * exists, exists


def _largest(values: NDArray[np.float32], count: int) -> Indices:
    """The places of each row's largest whole numbers, in falling order. Of equal ones, the later is larger."""
    width = values.shape[1]
    keys = values.astype(np.int64) * width + np.arange(width)
    return np.sort(np.partition(keys, width - count, axis=1)[:, -count:], axis=1)[:, ::-1] % width


def _beyond_chance(predictors: Array, targets: Array, earlier: Indices) -> Mask:
    """Which of the (rows, count, members) predictors matter, by themselves or given the others.

    They were picked as the best of all `earlier` variables, so that many tests are allowed for.
    """
    from scipy.special import betainc

    count, members = predictors.shape[1:]
    level = _FALSE_SHARE / np.maximum(earlier, 1)[:, None]
    together = np.concatenate([predictors, targets[:, None]], axis=1)
    products = together @ together.swapaxes(1, 2)
    precision = np.linalg.inv(products + _RIDGES[0] * np.eye(count + 1))
    diagonal = np.diagonal(precision, axis1=1, axis2=2)
    partial = precision[:, -1, :-1] ** 2 / (diagonal[:, :-1] * diagonal[:, -1:])

    def chance(square: Array, freedom: int) -> Array:
        return betainc(freedom / 2, 0.5, np.clip(1 - square, 0, 1))

    passes = chance(products[:, -1, :-1] ** 2, members - 2) <= level * np.arange(1, count + 1)
    alone = np.logical_or.accumulate(passes[:, ::-1], axis=1)[:, ::-1]
    return alone | (alone[:, :1] & (chance(partial, members - count - 1) <= level))


def _regression(predictors: Array, targets: Array) -> tuple[Array, Array]:
    """Ridge regressions, each with the penalty that cross-validates best, and the sd of what each fails to predict."""
    freedom = targets.shape[1] - 1
    values, vectors = np.linalg.eigh(predictors @ predictors.swapaxes(1, 2))
    values = np.maximum(values, 0)[:, None, :]
    along = (predictors @ targets[..., None]).swapaxes(1, 2) @ vectors
    inverse = 1 / (values + _RIDGES[:, None])
    left = 1 - np.sum(along**2 * inverse * (2 - values * inverse), axis=2)
    errors = np.maximum(left, 0) / (1 - np.sum(values * inverse, axis=2) / freedom) ** 2
    rows, best = np.arange(len(targets)), np.argmin(errors + 1e-9 * np.arange(_RIDGES.size), axis=1)
    weights = (vectors @ (along * inverse)[rows, best, :, None])[..., 0]
    return weights, np.clip(np.sqrt(errors[rows, best]), _LEAST_OWN_SD, 1)


def _row_lengths(multiply: Callable[[Array], Array], size: int) -> Array:
    """The lengths of a square matrix's rows, from its products with the identity or with random signs."""
    random, squares = np.random.RandomState(1), np.zeros(size)
    for first in range(0, size if size <= _MOST_EXACT else _SKETCH, _COLUMNS_AT_ONCE):
        if size <= _MOST_EXACT:
            columns = np.eye(size, _COLUMNS_AT_ONCE, -first)
        else:
            columns = (random.randint(2, size=(size, _COLUMNS_AT_ONCE)) * 2 - 1) / np.sqrt(_SKETCH)
        squares += np.sum(multiply(columns) ** 2, axis=1)
    return np.sqrt(squares)


def varying(samples: Array) -> Mask:
    """The columns whose members differ by more than rounding."""
    return np.ptp(samples, axis=0) > _ROUNDING * np.abs(samples).max(axis=0) + np.sqrt(np.finfo(float).tiny)
