"""The observation data and the prior information of a control file, as one list of things to fit."""

import contextlib
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array, Mask
from deki_dist.errors import InputError, suggestion
from deki_dist.files.text import read_text
from deki_dist.loading.pest.control.covariances import (
    Block,
    Factor,
    apply_covariance,
    read_covariance,
    read_group_covariance,
)
from deki_dist.loading.pest.control.equations import Equations, read_equations
from deki_dist.loading.pest.control.external import read_external
from deki_dist.loading.pest.control.parameters import ParameterData
from deki_dist.loading.pest.control.rows import Layout, Rows
from deki_dist.loading.pest.control.sections import ControlFile
from deki_dist.loading.pest.control.settings import Settings
from deki_dist.loading.pest.control.stated_noise import stated_noise
from deki_dist.loading.pest.numbers import fortran_number

log = logging.getLogger("deki_dist")

_LAYOUT = Layout(
    "observation data",
    ("obsnme", "obsval", "weight", "obgnme"),
    least=4,
    required=("obsnme", "obsval", "weight"),
    aliases={"name": "obsnme", "value": "obsval", "group": "obgnme"},
)
_AT_MOST = ("l_", "less", ">@")
_AT_LEAST = ("g_", "greater", "<@")
#: PEST++ shapes its noise samples by these columns.
_NOISE_COLUMNS = ("lower_bound", "upper_bound", "link_to")


@dataclass(frozen=True)
class ObservationData:
    """The lists and arrays hold the observations and then the equations; `rows` and `index` only the first."""

    rows: Rows
    index: dict[str, int]
    equations: Equations
    names: list[str]
    groups: list[str]
    values: Array
    #: 1/sd, also where a covariance gives the sd.
    weights: Array
    #: The noise, where the project states it apart from the weights, and else NaN.
    sd: Array
    correlations: list[Factor]

    def forecasts(self, settings: Settings) -> Mask:
        """The observations that the options name, or if they name none, all that have no weight."""
        if unknown := [name for name in settings.forecasts if name not in self.index]:
            settings.remarks.append(
                f"{len(unknown)} of the forecasts are not observations and are left out, as {unknown[0][:200]!r}. "
                f"{suggestion(unknown[0][:200], self.index)}"
            )
        rows = np.arange(len(self.names))
        if named := [self.index[name] for name in settings.forecasts if name in self.index]:
            return np.isin(rows, named)
        return (self.weights == 0) & (rows < len(self.index))

    def inequality(self, *, quietly: bool = False) -> NDArray[np.int_]:
        """-1 where the output should be at most the value, +1 where at least, and else 0."""
        sides = {
            group: group.startswith(_AT_LEAST) - group.startswith(_AT_MOST) for group in set(self.groups)
        }
        for side, words in ((-1, "upper"), (1, "lower")):
            if (groups := sorted(group for group in sides if sides[group] == side)) and not quietly:
                log.info("The values in these groups are %s limits: %s.", words, ", ".join(groups))
        return np.array([sides[group] for group in self.groups])


def read_observations(control: ControlFile, settings: Settings, parameters: ParameterData) -> ObservationData:
    rows = Rows()
    rows.extend_classic(control, _LAYOUT, control.words(_LAYOUT.section))
    read_external(control, _LAYOUT, rows)
    if not rows:
        raise InputError(f"{control.path} has no observations. List them under '* observation data'.")
    index = rows.index("obsnme")
    names = list(index)
    weights = _weights(rows, names)
    rows.refuse([name == "dum" for name in names], names, "is kept for what instruction files skip.")
    _refuse_other_features(rows, names, weights > 0)
    if columns := [name for name in _NOISE_COLUMNS if any(rows.texts(name))]:
        settings.remarks.append(f"the observations' {', '.join(columns)} is passed over.")
    if {"true", "t", "1", "1.0"} & set(rows.names("drop_violations")):
        settings.remarks.append(
            "drop_violations is passed over. A limit counts by its weight, and drops no draw."
        )

    prior_rows, equations = read_equations(control, parameters)
    labels = list(prior_rows.index("pilbl"))
    prior_rows.refuse([label in index for label in labels], labels, "is also the name of an observation.")
    weights = np.concatenate([weights, _weights(prior_rows, labels)])
    if not weights.any():
        raise InputError(f"{control.path}: every weight is zero, so there is nothing to fit.")
    groups = rows.names("obgnme") + prior_rows.names("obgnme")
    sd = np.append(
        stated_noise(control, settings, rows, index, weights[: len(names)] > 0), np.full(len(labels), np.nan)
    )
    correlations, covered = _read_noise(control, settings, names + labels, groups, weights)
    sd[covered] = np.nan
    settings.forecasts = _from_files(control, settings.forecasts, index)
    one_word = {group: "_".join(group.split()) or "obgnme" for group in set(groups)}
    groups = [one_word[group] for group in groups]
    values = np.concatenate([rows.numbers("obsval"), equations.values])
    return ObservationData(rows, index, equations, names + labels, groups, values, weights, sd, correlations)


def _weights(rows: Rows, names: list[str]) -> Array:
    weights = rows.numbers("weight")
    rows.refuse(weights < 0, names, "has a negative weight. A weight is 1/sd, or 0 for what is not fitted.")
    return np.where(weights < np.finfo(float).tiny, 0.0, weights)  # 1/weight has to be finite


def _refuse_other_features(rows: Rows, names: list[str], fitted: NDArray[np.bool_]) -> None:
    for column, prefix in (("less_than", "l_"), ("greater_than", "g_")):
        rows.refuse(
            fitted & ~np.isnan(rows.numbers(column, np.nan)),
            names,
            f"has a value under {column}, which is not supported. Give the limit as its OBSVAL, in a group "
            f"whose name begins with {prefix}.",
        )
    rows.refuse(
        rows.numbers("cycle", -1.0) > 0, names, "has a cycle. Assimilation in cycles is not supported."
    )


def _read_noise(
    control: ControlFile, settings: Settings, names: list[str], groups: list[str], weights: Array
) -> tuple[list[Factor], Mask]:
    """Replace the `weights` above zero that a covariance covers. Gives its correlations, and what it covers."""
    blocks: list[Block] = []
    for group, path in _group_files(control):
        members = [name for name, own in zip(names, groups, strict=True) if own == group]
        blocks += read_group_covariance(path, members) if members else []
    if settings.obscov is not None:
        blocks += read_covariance(settings.obscov, control.folder, names)
    if not blocks:
        return [], np.zeros(len(names), dtype=bool)
    sd = np.full(len(names), np.nan)
    factors = apply_covariance(blocks, {name: row for row, name in enumerate(names)}, weights > 0, sd)
    for rows, _ in factors:
        for row in rows.tolist():
            if groups[row].startswith(_AT_MOST + _AT_LEAST):
                raise InputError(
                    f"{control.path}: {names[row]!r} is a limit, so its noise cannot be correlated with that of "
                    "others. Take it out of the covariance."
                )
    if settings.obscov is not None and (absent := np.isnan(sd) & (weights > 0)).any():
        settings.remarks.append(
            f"{absent.sum():,} weighted observation(s) are not in {settings.obscov.name} and keep their weights, as "
            f"{names[int(absent.argmax())]!r}."
        )
    if (raised := (weights > 0) & (weights * sd < 0.99)).any():
        first = int(raised.argmax())
        settings.remarks.append(
            f"the covariance raises the weights of {raised.sum():,} observation(s), as that of {names[first]!r} from "
            f"{weights[first]:.4g} to {1 / sd[first]:.4g}. To keep a weight, take it out of the covariance."
        )
    np.divide(1, sd, out=weights, where=~np.isnan(sd))
    return factors, ~np.isnan(sd)


def _from_files(control: ControlFile, forecasts: list[str], index: dict[str, int]) -> list[str]:
    """One name that is no observation's may be that of a file which lists the forecasts."""
    if len(forecasts) == 1 and forecasts[0] not in index:
        with contextlib.suppress(InputError):
            text = read_text(control.folder.existing(forecasts[0], ""))
            return re.findall(r"""[^\s,;"']+""", re.sub(r"#.*", "", text).lower())
    return forecasts


def _group_files(control: ControlFile) -> Iterator[tuple[str, Path]]:
    """A group's line is OBGNME [GTARG] [COVFLE], where GTARG is a number that steers PEST's own solver."""
    for line in control.lines("observation groups"):
        group, *words = line.words()
        for word in words[:2]:
            try:
                fortran_number(word)
            except ValueError:
                yield group.lower(), control.folder.existing(word, control.place(line.number))
                break
