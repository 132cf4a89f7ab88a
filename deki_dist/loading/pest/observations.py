"""The observation data and the prior information of a control file, as one list of things to fit."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.files.text import parse_number
from deki_dist.loading.pest.equations import Equations, read_equations
from deki_dist.loading.pest.external import read_external
from deki_dist.loading.pest.parameters import ParameterData
from deki_dist.loading.pest.rows import Layout, Rows
from deki_dist.loading.pest.sections import ControlFile
from deki_dist.loading.pest.settings import Settings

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
#: PEST++ draws its noise samples by these columns, but takes its objective function from the weights.
_NOISE_COLUMNS = ("standard_deviation", "lower_bound", "upper_bound", "link_to")


@dataclass(frozen=True)
class ObservationData:
    """The lists and arrays hold the observations and then the equations; `rows` and `index` only the first."""

    rows: Rows
    index: dict[str, int]
    equations: Equations
    names: list[str]
    groups: list[str]
    values: Array
    weights: Array

    def inequality(self) -> NDArray[np.int_]:
        """-1 where the output should be at most the value, +1 where at least, and else 0."""
        sides = {
            group: group.startswith(_AT_LEAST) - group.startswith(_AT_MOST) for group in set(self.groups)
        }
        for side, words in ((-1, "upper"), (1, "lower")):
            if groups := sorted(group for group in sides if sides[group] == side):
                log.info("The values in these groups are %s limits: %s.", words, ", ".join(groups))
        return np.array([sides[group] for group in self.groups])


def read_observations(control: ControlFile, settings: Settings, parameters: ParameterData) -> ObservationData:
    _refuse_group_covariances(control)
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
    settings.ignored += [f"the observations' {name}" for name in _NOISE_COLUMNS if any(rows.texts(name))]

    prior_rows, equations = read_equations(control, parameters)
    labels = list(prior_rows.index("pilbl"))
    prior_rows.refuse([label in index for label in labels], labels, "is also the name of an observation.")
    weights = np.concatenate([weights, _weights(prior_rows, labels)])
    if not weights.any():
        raise InputError(f"{control.path}: every weight is zero, so there is nothing to fit.")
    groups = rows.names("obgnme") + prior_rows.names("obgnme")
    one_word = {group: "_".join(group.split()) or "obgnme" for group in set(groups)}
    groups = [one_word[group] for group in groups]
    values = np.concatenate([rows.numbers("obsval"), equations.values])
    return ObservationData(rows, index, equations, names + labels, groups, values, weights)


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
    dropping = [word in ("true", "t", "1", "1.0") for word in rows.names("drop_violations")]
    rows.refuse(fitted & dropping, names, "has drop_violations set, which is not supported.")
    rows.refuse(
        rows.numbers("cycle", -1.0) > 0, names, "has a cycle. Assimilation in cycles is not supported."
    )


def _refuse_group_covariances(control: ControlFile) -> None:
    """A group's line is OBGNME [GTARG] [COVFLE], where GTARG is a number that steers regularisation."""
    for line in control.lines("observation groups"):
        for word in line.words()[1:3]:
            try:
                parse_number(word)
            except ValueError:
                raise control.error(
                    line.number,
                    f"a covariance file for a group (COVFLE, here {word[:60]!r}) is not supported. Remove it "
                    "to use the weights, or give the covariance in a problem.toml.",
                ) from None
