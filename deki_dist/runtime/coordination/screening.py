"""What is read off the outputs themselves, beside their residuals: no-data codes, printed digits and forecasts."""

import numpy as np

from deki_dist.arrays import Array
from deki_dist.problem.digits import rounding_error
from deki_dist.problem.problem import Problem

#: An output is a no-data code if it is this many times both its observation and its value at the estimate. With no
#: estimate to go by, the second factor holds.
_LEAP, _FIRST_LEAP = 1e9, 1e18
#: The draws are spread evenly over the ranges of up to this many forecasts.
_MOST_BALANCED = 8


def leap(problem: Problem, sd: Array, at_estimate: Array | None, outputs: Array) -> str | None:
    """Why one run's outputs make it a failed run, if one of them is a no-data code."""
    usual = np.maximum(np.abs(problem.observations), sd)
    limit = _FIRST_LEAP * usual if at_estimate is None else _LEAP * np.maximum(usual, np.abs(at_estimate))
    if not (leapt := problem.fitted & (np.abs(outputs) > limit)).any():
        return None
    name, value = problem.observation_names[place := int(np.argmax(leapt))], outputs[place]
    return f"the output {name!r} leapt by many orders of magnitude, like a no-data code\nIt is {value:g}."


def rounding(problem: Problem, sd: Array, outputs: Array) -> float:
    """As `Batch.rounding`, from a row for each run."""
    if not len(outputs):
        return 0.0
    fitted = problem.fitted
    with np.errstate(over="ignore", invalid="ignore"):
        return min(float(np.linalg.norm(rounding_error(outputs[:, fitted]) / sd[fitted])), 1e100)


def forecasts(problem: Problem, outputs: Array) -> Array:
    """As `Batch.forecasts`."""
    every = np.flatnonzero(problem.forecast)
    spaced = np.unique(np.linspace(0, every.size - 1, min(every.size, _MOST_BALANCED)).astype(int))
    return outputs[:, every[spaced]]
