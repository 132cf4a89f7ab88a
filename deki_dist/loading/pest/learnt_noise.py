"""Giving a project the `Noise` that `load_problem` or the flags ask for."""

from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.errors import InputError
from deki_dist.loading.pest.control.observations import ObservationData
from deki_dist.loading.pest.control.settings import Settings
from deki_dist.problem.names import Coded
from deki_dist.problem.noise.arguments import FEWEST_FOR_SD, FEWEST_FOR_TIME
from deki_dist.problem.noise.settings import ESTIMATE, Noise


def settings_of(noise: Noise) -> dict[str, Any]:
    """As plain data, which a run folder keeps for its resumes."""
    if not isinstance(noise, Noise):
        raise InputError(f'noise must be a Noise, as Noise(sd="estimate"), but got {noise!r:.60}.')
    given = dict(vars(noise))
    if given.pop("log") is not False:
        raise InputError("A PEST project cannot be fitted in logarithms. Let the model write them instead.")
    for name, value in given.items():
        if not (value is None or isinstance(value, str | int | float)):
            raise InputError(
                f"For a PEST project, {name} is one setting for all groups, but got {value!r:.60}."
            )
    if given["sd"] not in (None, ESTIMATE):
        raise InputError(
            f'For a PEST project, sd can only be "estimate", but is {given["sd"]!r:.60}. To state it, give the '
            "observations a column standard_deviation."
        )
    return given


def by_group(noise: Noise, stated: Array, observations: ObservationData, settings: Settings) -> Noise:
    """Prior information keeps its weights, and so does a group with too few readings to learn from."""
    if settings.regularised or observations.correlations:
        what, remedy = (
            ("In regularisation mode PHIMLIM", "Set PESTMODE to estimation")
            if settings.regularised
            else ("A covariance of the observations", "Take it out of the control file")
        )
        raise InputError(
            f"{what} states the noise, so that cannot be learnt as well. {remedy}, or go without."
        )
    groups, size = Coded.of(observations.groups), len(observations.names)
    fitted, limits = observations.weights > 0, observations.inequality(quietly=True) != 0
    measured = fitted & ~limits & (np.arange(size) < len(observations.index))
    counts = np.bincount(groups.codes, measured)

    def having(fewest: int, what: str) -> Mask:
        if not (enough := counts >= fewest).any():
            raise InputError(
                f"To estimate {what}, a group needs {fewest} weighted observations, and none has."
            )
        if few := [groups.labels[at] for at in np.flatnonzero(~enough & (counts > 0))]:
            settings.remarks.append(
                f"{what} is not estimated for {len(few):,} group(s) with under {fewest} weighted observations, as "
                f"{few[0]!r}."
            )
        return enough

    def each(given: Any, otherwise: Array, what: str) -> Any:
        if given is None:
            return otherwise
        chosen = having(FEWEST_FOR_SD, what)[groups.codes] & measured if given == ESTIMATE else measured
        return np.where(chosen, np.array(given, dtype=object), otherwise.astype(object))

    timed = having(FEWEST_FOR_TIME, "correlation_time") if noise.correlation_time == ESTIMATE else counts > 0
    return Noise(
        each(noise.sd, np.where(np.isfinite(stated), stated, 0), "sd"),
        relative_sd=None
        if noise.relative_sd is None
        else each(noise.relative_sd, np.zeros(size), "relative_sd"),
        correlation_time={groups.labels[at]: noise.correlation_time for at in np.flatnonzero(timed)},
        outliers={groups.labels[at]: noise.outliers for at in np.flatnonzero(counts)},
    )
