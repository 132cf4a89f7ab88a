"""Forecasts that are given by name. One that is not among the observations is added after them, with no value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deki_dist.arrays import Mask
from deki_dist.checks import real_array
from deki_dist.errors import InputError, suggestion
from deki_dist.problem.labels import labels_of
from deki_dist.problem.names import Coded, refuse_repeats
from deki_dist.problem.observations.arguments import plain_values
from deki_dist.problem.observations.frames import readings_of

#: What an added forecast gets in an argument that has a value for each observation. Any other gets 0.
_FILLERS = {"fitted": False, "validate": False, "groups": ""}


@dataclass(frozen=True)
class NamedForecasts:
    names: Sequence[str] = ()
    added: Sequence[str] = ()

    @classmethod
    def read(
        cls, forecast: Any, observations: Any, names: Sequence[str] | None
    ) -> tuple["NamedForecasts", Any, Sequence[str] | None]:
        """From the arguments of `Problem`. Also gives the observations and their names, with the added ones."""
        wanted = [forecast] if isinstance(forecast, str) else forecast
        if not (
            isinstance(wanted, list | tuple) and wanted and all(isinstance(name, str) for name in wanted)
        ):
            return cls(), observations, names
        refuse_repeats("The forecasts", wanted)
        if isinstance(observations, Mapping) and not hasattr(observations, "coords"):
            added = [name for name in wanted if name not in observations]
            return cls(wanted, added), {**observations, **dict.fromkeys(added, np.nan)}, names
        if readings_of(observations):
            return cls(wanted), observations, names
        values, names = plain_values(observations, names)
        present = set(names)
        added = [name for name in wanted if name not in present]
        return cls(wanted, added), np.append(values, np.full(len(added), np.nan)), [*names, *added]

    def mask(self, names: Sequence[str], sites: Coded | None) -> Mask:
        """True for the observations that have one of the names, or are at a site that has."""
        wanted, labels = set(self.names), sites.labels if sites else []
        if unknown := wanted.difference(labels, names):
            raise InputError(
                f"forecast names {min(unknown)!r}, which is no site. {suggestion(min(unknown), labels)} To add a "
                "forecast that is no series, give the observations as a dict with a Series for each site."
            )
        flags = np.array([name in wanted for name in names])
        return flags | np.isin(labels, self.names)[sites.codes] if sites else flags

    def padded(self, what: str, given: Any, size: int) -> Any:
        """An argument that leaves out the added forecasts, with entries for them. `size` counts them too."""
        if not self.added or given is None or isinstance(given, str):
            return given
        filler, count = _FILLERS.get(what, 0), len(self.added)
        if what == "covariance":
            if real_array(what, given).shape != (size - count,) * 2:
                return given
            if labels := labels_of(given):
                return given.reindex(index=(labels := [*labels, *self.added]), columns=labels, fill_value=0)
            return np.pad(np.asarray(given), (0, count))
        if labels_of(given) is not None:
            return dict.fromkeys(self.added, filler) | dict(given)
        return (
            [*given, *[filler] * count] if np.iterable(given) and len(list(given)) == size - count else given
        )
