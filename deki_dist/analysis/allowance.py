"""The noise to allow for when data are held against runs that were not fitted to them."""

from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.algebra import svd
from deki_dist.problem.noise.outliers import MEDIAN_SIZE
from deki_dist.problem.noise.scoring import ModelScoring
from deki_dist.problem.problem import Problem

#: An unknown sd is bounded from this many data of a group on, and is above the bound with about this chance.
_FEWEST, _CHANCE = 4, 0.01
_MOST_BLENDED = 200


@dataclass(frozen=True)
class Allowance:
    """An entry for each output. Where `log` holds, `absolute` is the sd of the logarithm of the value plus `offset`.

    Both sds are NaN where nothing is known of the noise.
    """

    absolute: Array
    relative: Array
    log: Mask
    offset: Array

    @classmethod
    def of(cls, problem: Problem, outputs: Array) -> "Allowance":
        """An sd that is not stated is taken to be as large as the (runs, outputs) leave room for."""
        size, values = problem.fitted.size, problem.observations
        if isinstance(problem.scoring, ModelScoring):
            model = problem.scoring.model
            offset = np.zeros(size) if model.offset is None else model.offset
            stated = cls(model.absolute.copy(), model.relative.copy(), model.log, offset)
        else:
            absolute, relative = problem.stated_noise
            whole = np.sqrt(np.fmax(problem.noise_sd**2 - (relative * values) ** 2, 0))  # as of a covariance
            stated = cls(
                np.maximum(absolute, whole), relative + 0.0, np.zeros(size, dtype=bool), np.zeros(size)
            )
        stated.absolute[(stated.absolute == 0) & (stated.relative == 0)] = np.nan
        measured = problem.fitted | problem.validate
        unknown = measured & np.isnan(stated.absolute + stated.relative)
        two_sided = measured & (problem.inequality == 0) & np.isfinite(outputs).all(axis=0)
        for group in np.unique(problem.groups.codes[unknown]):
            own = problem.groups.codes == group
            rows = np.flatnonzero(own & two_sided)
            simulated, observed = stated.scaled(outputs[:, rows], rows), stated.scaled(values[rows], rows)
            errors, sizes = simulated - observed, np.minimum(np.abs(simulated), np.abs(observed))
            stated.absolute[own & np.isnan(stated.absolute)] = _largest_sd(errors)
            stated.relative[own & np.isnan(stated.relative)] = _largest_sd(errors / np.maximum(sizes, 1e-150))
        return stated

    def scaled(self, values: Array, rows: Indices) -> Array:
        """The values of these outputs on the scale on which their noise is added."""
        if not (logged := self.log[rows]).any():
            return values
        return np.where(logged, np.log(np.maximum(values + self.offset[rows], 1e-300)), values)

    def sd(self, scaled: Array, rows: Indices) -> Array:
        return np.hypot(self.absolute[rows], self.relative[rows] * np.nan_to_num(scaled, posinf=0, neginf=0))


def _largest_sd(errors: Array) -> float:
    """From (runs, data) errors: their scatter in one of the closer runs, or what no blend of the runs can explain.

    Either holds the model's error as well as the noise. An offset of all data raises neither.
    """
    if (count := errors.shape[1]) < _FEWEST:
        return np.nan
    errors = np.clip(errors, -1e100, 1e100)
    closer = np.quantile(_scatter(errors - np.median(errors, axis=1, keepdims=True), count - 1), 0.1)
    errors = errors[:_MOST_BLENDED] - errors[:_MOST_BLENDED].mean(axis=1, keepdims=True)
    mean = errors.mean(axis=0)
    patterns = svd(errors - mean)[2][: min(len(errors) - 1, count // 3)]
    leverage = np.minimum(np.sum(patterns**2, axis=0) + 1 / count, 1 - 1e-9)
    rest = (mean - (patterns @ mean) @ patterns) / np.sqrt(1 - leverage)
    return min(float(closer), float(_scatter(rest, count - 1 - len(patterns))))


def _scatter(errors: Array, freedom: int) -> Array:
    """An sd that a few wrong data do not raise, with room for chance. A median wastes about half of the data."""
    from scipy.special import chdtri

    room = np.sqrt(freedom / 2 / chdtri(freedom / 2, 1 - _CHANCE))
    return room * np.median(np.abs(errors), axis=-1) / MEDIAN_SIZE
