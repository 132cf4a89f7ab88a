"""From the user's `Noise` to a `NoiseModel`, with every setting checked before a run is spent."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.errors import InputError, suggestion
from deki_dist.problem.noise.model import NoiseModel
from deki_dist.problem.noise.settings import ESTIMATE, Noise
from deki_dist.problem.noise.stated import checked_part
from deki_dist.problem.noise.whitening import Series
from deki_dist.problem.observations.measured import Measured
from deki_dist.times.units import SECONDS, length_of

#: The fewest fitted readings from which a group's sd, and its correlation time, are estimated.
FEWEST_FOR_SD, FEWEST_FOR_TIME = 3, 5


def read_noise(
    problem: Measured, noise: Any, relative: Any, each: Callable[[str, Any], Any], *, has_covariance: bool
) -> NoiseModel | tuple[Any, Any]:
    """A model of the noise, or just the sd and the relative sd if there is no more to it.

    `each` puts an argument of `Problem` in the order of the observations, or finds it among their columns.
    """
    if not isinstance(noise, Noise):
        if not (_is_estimate(noise) or _is_estimate(relative)):
            return each("noise", noise), each("relative_noise", relative)
        noise = Noise(noise)
    if noise.relative_sd is not None and relative is not None:
        raise InputError(
            "The relative noise is given twice: leave out relative_noise, or relative_sd in Noise."
        )
    relative = noise.relative_sd if relative is None else relative
    sd, relative = (
        _by_row(problem, *pair, each) for pair in (("noise", noise.sd), ("relative_noise", relative))
    )
    if sd is None and relative is None and not has_covariance:
        sd = ESTIMATE
    absolute, share = _part(problem, "sd", sd), _part(problem, "relative_sd", relative)
    (log, offset), outliers = _logarithms(problem, noise.log), _switch(problem, "outliers", noise.outliers)
    fitted, groups = problem.fitted, problem.groups
    series = Series.of(problem.sites.codes[fitted], groups.codes[fitted], problem.times[fitted])
    unit = _time_unit(problem, series)
    times = _by_group(problem, "correlation_time", noise.correlation_time)
    time = np.array([_correlation_time(problem, given) for given in times])
    time[np.bincount(groups.codes[fitted], minlength=time.size) == 0] = 0
    model = NoiseModel(
        fitted=fitted,
        observed=problem.observations,
        sides=problem.inequality,
        codes=groups.codes,
        absolute=absolute,
        relative=share,
        log=log,
        outliers=outliers,
        time=time,
        time_unit=unit,
        series=series,
        offset=offset if offset.any() else None,
    )
    if not (model.learns or time.any() or log.any()):
        return None if sd is None else np.nan_to_num(absolute), None if relative is None else np.nan_to_num(
            share
        )
    if has_covariance:
        raise InputError(
            "A covariance matrix states the noise in full, so it cannot go with an estimated sd, "
            "correlation_time, outliers or log. Leave out one or the other."
        )
    _check(problem, model)
    return model


def _is_estimate(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == ESTIMATE


def _by_group(problem: Measured, name: str, given: Any) -> list[Any]:
    labels = problem.groups.labels
    if not isinstance(given, Mapping):
        return [given] * len(labels)
    given = {str(key): value for key, value in given.items()}
    if unknown := sorted(given.keys() - set(labels)):
        hint = suggestion(unknown[0], labels) if any(labels) else "The observations have no groups."
        raise InputError(f"{name} names {unknown[0]!r}, which is no group. {hint}")
    return [given.get(label) for label in labels]


def _by_row(problem: Measured, what: str, given: Any, each: Callable[[str, Any], Any]) -> Any:
    """A mapping is by group, unless it has a key for each site or for each observation."""
    if isinstance(given, Mapping):
        keys = set(map(str, given))
        if keys <= set(problem.groups.labels) or not (
            keys >= set(problem.sites.labels) or keys >= set(problem.observation_names)
        ):
            values = _by_group(problem, "sd" if what == "noise" else "relative_sd", given)
            return np.array([0 if value is None else value for value in values], dtype=object)[
                problem.groups.codes
            ]
    return given if isinstance(given, str) else each(what, given)


def _part(problem: Measured, name: str, given: Any) -> Array:
    """One value for each output, which is NaN for "estimate"."""
    fitted, free = problem.fitted, np.asarray(False)
    if given is None:
        return np.zeros(fitted.size)
    if isinstance(given, str) and not _is_estimate(given):
        raise InputError(f'{name} must be a number or "estimate", but is {given!r:.60}.')
    if not (isinstance(given, np.ndarray) and given.dtype.kind in "fiu"):
        cells = np.array(given, dtype=object)
        free = np.array([_is_estimate(cell) for cell in cells.flat], dtype=bool).reshape(cells.shape)
        given = np.where(free, 0, cells).tolist()
    checked_part(name, given, fitted, problem.observation_names, alone=False)
    values = np.broadcast_to(np.array(given, dtype=float), fitted.size)
    return np.where(free, np.nan, np.where(np.isfinite(values) & (values > 0), values, 0))


def _switch(problem: Measured, name: str, given: Any) -> Mask:
    values = [False if value is None else value for value in _by_group(problem, name, given)]
    if not all(isinstance(value, bool | np.bool_) for value in values):
        raise InputError(
            f"{name} must be True or False, or one of them for each group, but is {given!r:.60}."
        )
    return np.array(values)[problem.groups.codes]


def _logarithms(problem: Measured, given: Any) -> tuple[Mask, Array]:
    """Which outputs are fitted in logarithms, and their offsets."""
    values = [False if value is None else value for value in _by_group(problem, "log", given)]
    switches = [isinstance(value, bool | np.bool_) for value in values]
    if not all(
        switch or (isinstance(value, Real) and 0 < float(value) < np.inf)
        for value, switch in zip(values, switches, strict=True)
    ):
        raise InputError(
            f"log must be True or False or an offset above zero, or one of them for each group, but is {given!r:.60}."
        )
    numbers, codes = np.array(values, dtype=float), problem.groups.codes
    return (numbers > 0)[codes], np.where(switches, 0, numbers)[codes]


def _in_seconds(problem: Measured) -> bool:
    return problem.schedule is not None and problem.schedule.times.kind != "number"


def _time_unit(problem: Measured, series: Series) -> tuple[str, float]:
    """Dates have no unit of their own, so they get the stated one, or the longest that fits into their usual gap."""
    if problem.schedule is None or problem.schedule.implicit:
        return "rows", 1.0
    if not _in_seconds(problem):
        return problem.time_unit or "", 1.0
    gap = np.median(series.neighbours(np.ones(series.order.size, dtype=bool))[1])
    unit = problem.schedule.clock.unit or next((u for u in ("d", "h", "min") if SECONDS[u] <= gap), "s")
    return unit, SECONDS[unit]


def _correlation_time(problem: Measured, given: Any) -> float:
    """On the axis of the problem's times. It is 0 for none, and NaN for "estimate"."""
    if given is None or _is_estimate(given):
        return 0.0 if given is None else np.nan
    stated_unit = problem.schedule.clock.unit if problem.schedule else None
    seconds = length[0] * SECONDS[length[1]] if (length := length_of(given)) else None
    value = given if seconds is None else seconds
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(
            f'correlation_time must be "estimate", a number that is not negative, or a duration such as "3 d", '
            f"but is {given!r:.60}."
        )
    if seconds is not None:
        if problem.time_unit not in SECONDS:
            raise InputError(
                f"correlation_time is {given!r:.60}, but the observations have no times with a unit. Give a "
                "plain number, or set time_unit."
            )
        return seconds / SECONDS[problem.time_unit or ""]
    if given and _in_seconds(problem):
        if stated_unit is None:
            raise InputError(
                f'Beside dates, correlation_time needs a unit: write it as "{given:g} d" or "{given:g} h".'
            )
        return float(given) * SECONDS[stated_unit]
    return float(given)


def _check(problem: Measured, model: NoiseModel) -> None:
    def refuse(bad: Mask, fault: str) -> None:
        if bad.any():
            row = int(np.flatnonzero(model.fitted)[bad.argmax()])
            raise InputError(f"The observation {problem.observation_names[row]!r} {fault}")

    logged, one_sided = model.log[model.fitted], model.sides[model.fitted] != 0
    refuse(
        logged & (model.shifted <= 0),
        "is not above zero, so it has no logarithm. Give log an offset that lifts it above zero, such as 0.01, "
        "or fit its group without log.",
    )
    refuse(
        logged & (model.relative[model.fitted] != 0),
        "is fitted in logarithms, where sd is already relative. Leave out relative_sd.",
    )
    refuse(
        (model.stated_sd == 0) & ~model.free_absolute & ~(model.free_relative & (model.values != 0)),
        'has no noise. Give it an sd above zero, or "estimate". A relative sd gives a value of 0 none.',
    )
    refuse(
        one_sided & (model.time[model.groups] != 0),
        "is one-sided, so it can have no correlation_time. Give it a group of its own.",
    )
    for what, counts, wanted, fewest in (
        ("sd", model.total(model.estimated & ~one_sided), model.total(model.estimated) > 0, FEWEST_FOR_SD),
        ("correlation_time", model.total(np.isfinite(model.gaps)) + 1, model.free_time, FEWEST_FOR_TIME),
    ):
        if (short := wanted & (counts < fewest)).any():
            label = problem.groups.labels[int(short.argmax())]
            raise InputError(
                f"To estimate {what}, {f'the group {label!r}' if label else 'the problem'} needs at least {fewest} "
                f"fitted readings{' in series' * (what != 'sd')}, but has {counts[short][0]:.0f}. State its {what}, or "
                "put sites with like noise into one group."
            )
