"""Which data lie beyond what draws from the prior give.

If the truth is one more draw from the prior, the data are exchangeable with each run's outputs once those have noise
added. So the data and each run are scored alike, by how far their worst value stands out from all the others'. The
data outscore all but k − 1 of n runs with a chance of k / (n + 1), however many there are and however they are skewed
or correlated. This is a conformal test. The scores' own model, in `tails.py`, decides only how much it can find.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deki_dist.analysis.allowance import Allowance
from deki_dist.analysis.forecasts import FEWEST_DRAWS
from deki_dist.analysis.tails import surprise
from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.method import stream
from deki_dist.problem.problem import Problem

#: With fewer runs than this, nothing is judged.
FEWEST_RUNS = 8
#: A datum may be outscored by one run in this many, less one. That bounds false alarms to 4% from 24 runs on.
_ONE_IN = 25
#: A datum that is named is also unlikely in itself, and this many times less likely than its rival among the runs.
_UNLIKELY, _MARGIN = 2e-4, 3.0
#: The margin for runs that are too few to bound false alarms by their rank.
_WIDE_MARGIN = 10.0
#: A value is scored as if it lay this many noise sd further in. One that is named is the second number beyond all runs.
_BENEFIT, _BEYOND = 1.0, 3.0
_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Reach:
    """Each array has an entry for every output."""

    #: The data that were tested. Those of which the noise is unknown, or too few runs gave a value, were not.
    judged: Mask
    #: The data that should have been.
    measured: Mask
    #: How many noise sd a datum lies above all runs, or if negative below them. It is 0 among them.
    beyond: Array
    #: The data that are out of reach, with the clearest first.
    outside: Indices

    @classmethod
    def of(cls, problem: Problem, outputs: Array) -> "Reach":
        """`outputs` is (runs, outputs), without the runs that failed."""
        noise, measured = Allowance.of(problem, outputs), _measurements(problem)
        known = measured & ~np.isnan(noise.absolute + noise.relative)
        judged = known & (np.isfinite(outputs).sum(axis=0) >= FEWEST_RUNS)
        beyond = np.zeros(measured.size)
        beyond[known] = _beyond(problem, outputs, noise, np.flatnonzero(known))
        if not (suspect := judged & (np.abs(beyond) > _BEYOND)).any():
            return cls(judged, measured, beyond, np.flatnonzero(suspect))

        of_data, of_runs = np.zeros(measured.size), np.zeros(len(outputs))
        for rows, holders, scores in _extremes(problem, outputs, noise, judged):
            is_data = holders == len(outputs)
            np.maximum.at(of_runs, holders[~is_data], scores[~is_data])
            np.maximum.at(of_data, rows[is_data], scores[is_data])
        rival = np.sort(of_runs)[-max((len(outputs) + 1) // _ONE_IN, 1)]
        margin = _MARGIN if len(outputs) >= FEWEST_DRAWS else _WIDE_MARGIN
        outside = np.flatnonzero(suspect & (of_data > max(rival + np.log(margin), -np.log(_UNLIKELY))))
        return cls(judged, measured, beyond, outside[np.argsort(-of_data[outside], kind="stable")])

    @property
    def is_outside(self) -> Mask:
        return np.isin(np.arange(self.judged.size), self.outside)

    @property
    def unreached(self) -> Indices:
        """The data that lie beyond all runs by more than their noise, be it by chance or not. The furthest is first."""
        rows = np.flatnonzero(np.abs(self.beyond) > _BEYOND)
        return rows[np.argsort(-np.abs(self.beyond[rows]), kind="stable")]


def _measurements(problem: Problem) -> Mask:
    """The fitted and the held-out data, less any that only regularise the fit and so have no residual in the ranges."""
    measured = problem.fitted | problem.validate
    if (scoring := problem.scoring.for_ranges()) is not problem.scoring:
        far = np.array([[-1], [1]]) * np.nan_to_num(np.abs(problem.observations) + problem.noise_sd)
        measured[problem.fitted] = scoring.residuals(problem.observations + far).any(axis=0)
    return measured


def _beyond(problem: Problem, outputs: Array, noise: Allowance, rows: Indices) -> Array:
    values, sides = noise.scaled(problem.observations[rows], rows), problem.inequality[rows]
    least, greatest = (noise.scaled(pick.reduce(outputs)[rows], rows) for pick in (np.fmin, np.fmax))
    nearest = np.clip(values, least, greatest)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        beyond = np.nan_to_num((values - nearest) / noise.sd(nearest, rows), posinf=np.inf, neginf=-np.inf)
    return np.where(np.sign(beyond) * sides < 0, 0, beyond)


def _extremes(
    problem: Problem, outputs: Array, noise: Allowance, judged: Mask
) -> Iterator[tuple[Indices, Indices, Array]]:
    """For one side of some outputs: their rows, which run is furthest out, and its score. The data are the last run."""
    rng = stream(0, 0, purpose=0x5C)
    for runs, rows in _blocks(np.isfinite(outputs), judged):
        simulated = np.clip(noise.scaled(outputs[np.ix_(runs, rows)], rows), -1e150, 1e150)
        noisy = simulated + noise.sd(simulated, rows) * rng.standard_normal(simulated.shape)
        values = np.vstack([noisy, noise.scaled(problem.observations[rows], rows)])
        for side in (1, -1):
            counts = problem.inequality[rows] != -side
            signed, own = side * values[:, counts], rows[counts]
            ordered = np.sort(signed, axis=0)
            scores = surprise(ordered[:-1], ordered[-1] - _BENEFIT * noise.sd(ordered[-2], own))
            yield own, np.append(runs, len(outputs))[signed.argmax(axis=0)], scores


def _blocks(finite: Mask, judged: Mask) -> Iterator[tuple[Indices, Indices]]:
    """Runs and outputs, such that each of those runs gave a number for each of those outputs."""
    whole, width = finite.all(axis=0), _NUMBERS_AT_ONCE // len(finite) + 1
    rows = np.flatnonzero(judged & whole)
    for first in range(0, rows.size, width):
        yield np.arange(len(finite)), rows[first : first + width]
    for row in np.flatnonzero(judged & ~whole):
        yield np.flatnonzero(finite[:, row]), np.array([row])
