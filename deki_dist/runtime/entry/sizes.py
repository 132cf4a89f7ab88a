"""Refusing sizes that cannot fit in memory, before any run is spent on them.

Each estimate counts fewer copies of its largest arrays than are held at once, so that nothing which fits is refused.
"""

import contextlib
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from deki_dist.errors import InputError, RunError
from deki_dist.methods.ensemble import USUAL_MEMBERS, EnsembleMethod
from deki_dist.methods.leki import Leki
from deki_dist.methods.method import Method
from deki_dist.problem.problem import Problem
from deki_dist.runtime.pools.machine import room

#: The records of a query and its run take at least the room of this many numbers.
_PER_QUERY = 100


def check_calibration_fits(problem: Problem, method: Method[Any], draws: int, starts: int) -> None:
    parameters, outputs = len(problem.prior.names), problem.fitted.size
    unknowns, fitted = problem.prior.size, int(problem.fitted.sum())
    each = f"with {parameters:,} parameters and {outputs:,} outputs"
    _check(int(draws) * 2 * (parameters + outputs + fitted), f"{draws:,} draws {each}", "Ask for fewer draws")
    _check(2 * (starts - 1) * unknowns, f"{starts:,} starts {each}", "Ask for fewer starts")
    if isinstance(method, EnsembleMethod) and method.initial_ensemble is None:
        members = int(method.ensemble_size or min(USUAL_MEMBERS, unknowns + 2))
        batch = method.ensembles * (unknowns + outputs + 2 * fitted)
        square = 0 if isinstance(method, Leki) else 3 * members
        numbers = members * max(unknowns + batch, square)
        _check(numbers, f"{members:,} ensemble members {each}", "Lower ensemble_size")


def check_prediction_fits(draws: int, parameters: int, outputs: int) -> None:
    _check(
        draws * parameters + (5 * draws + 8) * outputs,
        f"{draws:,} draws with {parameters:,} parameters and {outputs:,} outputs",
        "Ask for fewer outputs at a time",
    )


def check_sample_fits(problem: Problem, sets: int) -> None:
    parameters, outputs = len(problem.prior.names), problem.fitted.size
    _check(
        sets * (2 * parameters + 4 * outputs + _PER_QUERY),
        f"{sets:,} runs with {parameters:,} parameters and {outputs:,} outputs",
        "Ask for fewer",
    )


def check_explanation_fits(problem: Problem, runs: int, unknowns: int) -> None:
    parameters, outputs = len(problem.prior.names), problem.fitted.size
    _check(
        runs * (parameters + 4 * unknowns + 6 * outputs),
        f"{runs:,} runs with {parameters:,} parameters and {outputs:,} outputs",
        "Lower max_runs",
    )


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """For sizes that pass the estimates and still do not fit."""
    try:
        yield
    except MemoryError as error:
        raise RunError(
            f"This process ran out of memory. Ask for fewer draws, members or outputs, or give it more. {error}"
        ) from error


def _check(numbers: int, what: str, remedy: str) -> None:
    if (needed := 8 * numbers) > (available := room(needed)):
        raise InputError(
            f"{what} need at least {Decimal(needed).scaleb(-9):,.1f} GB of memory, but this process can have "
            f"{available / 1e9:,.1f} GB. {remedy}, or use a machine or a job with more memory."
        )
