"""The parameter data of a control file, and the prior that follows from it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array
from deki_dist.errors import InputError, suggestion
from deki_dist.loading.pest.control.covariances import apply_covariance, read_covariance
from deki_dist.loading.pest.control.ensemble import apply_ensemble
from deki_dist.loading.pest.control.external import read_external
from deki_dist.loading.pest.control.rows import Layout, Rows
from deki_dist.loading.pest.control.sections import ControlFile
from deki_dist.loading.pest.control.settings import Settings
from deki_dist.loading.pest.prior import PestPrior

_LAYOUT = Layout(
    "parameter data",
    (
        "parnme",
        "partrans",
        "parchglim",
        "parval1",
        "parlbnd",
        "parubnd",
        "pargp",
        "scale",
        "offset",
        "dercom",
    ),
    least=9,
    required=("parnme", "partrans", "parval1", "parlbnd", "parubnd"),
    aliases={
        "name": "parnme",
        "transform": "partrans",
        "value": "parval1",
        "lower_bound": "parlbnd",
        "upper_bound": "parubnd",
        "group": "pargp",
    },
)
_TRANSFORMS = ("none", "log", "fixed", "tied")


@dataclass(frozen=True)
class ParameterData:
    """The checked table, with the prior and what is applied on writing."""

    rows: Rows
    index: dict[str, int]
    prior: PestPrior
    scale: Array
    offset: Array


def read_parameters(control: ControlFile, settings: Settings) -> ParameterData:
    rows = _read_rows(control)
    index = rows.index("parnme")
    names = list(index)
    transforms = rows.names("partrans")
    rows.refuse([kind not in _TRANSFORMS for kind in transforms], names, "must be none, log, fixed or tied.")
    plain, is_log, _, tied = np.array(transforms) == np.array(_TRANSFORMS)[:, None]
    adjustable = plain | is_log

    start, lower, upper = (
        rows.numbers("parval1"),
        rows.numbers("parlbnd", np.nan),
        rows.numbers("parubnd", np.nan),
    )
    scale, offset = rows.numbers("scale", 1.0), rows.numbers("offset", 0.0)
    for bad, reason in (
        (np.isnan(lower) | np.isnan(upper), "needs both PARLBND and PARUBND."),
        (lower > upper, "has its lower bound above its upper bound."),
        (lower == upper, "has equal bounds. Mark it as fixed."),
        (is_log & (lower <= 0), "is log-transformed, so its lower bound must be above zero."),
        ((start < lower) | (start > upper), "starts outside its bounds."),
        (scale == 0, "has a SCALE of 0, so the model would never see it change."),
    ):
        rows.refuse(adjustable & bad, names, reason)
    if not adjustable.any():
        raise InputError(f"{control.path}: every parameter is fixed or tied. Mark one as none or log.")
    _refuse_other_features(control, rows, names, adjustable)

    sd = rows.numbers("standard_deviation", np.nan)
    rows.refuse(adjustable & (sd <= 0), names, "needs a standard_deviation above zero, or none.")
    factors = []
    stated = np.full(len(names), np.nan)
    if settings.parcov is not None:
        blocks = read_covariance(settings.parcov, control.folder, names)
        factors = apply_covariance(
            blocks, index, adjustable, stated, first=(start == lower) | (start == upper)
        )
    sampled = apply_ensemble(control, settings, index, adjustable, is_log, start, stated)
    sd = np.where(np.isnan(stated), sd, stated)
    if settings.parcov is not None and settings.ensemble is None:
        rows.refuse(adjustable & np.isnan(sd), names, f"is missing from parcov, {settings.parcov.name}.")
    with np.errstate(all="ignore"):
        width = np.where(is_log, np.log10(upper) - np.log10(lower), upper - lower)
        sd = np.where(np.isnan(sd), width / settings.sigma_range, sd)
    rows.refuse(
        adjustable & ~(np.isfinite(sd) & (sd > 0)), names, "has a prior too wide or narrow to compute."
    )

    parents = _parents(rows, index, tied, adjustable & (start != 0))
    prior = PestPrior(names, start, lower, upper, sd, adjustable, is_log, parents, factors, sampled)
    return ParameterData(rows, index, prior, scale, offset)


def _read_rows(control: ControlFile) -> Rows:
    lines = control.words(_LAYOUT.section)
    for number, words in lines:
        if len(words) > 1 and words[1] == "=":
            raise control.error(number, "PEST_HP's secondary parameters are not supported.")
    rows = Rows()
    rows.extend_classic(control, _LAYOUT, [line for line in lines if len(line[1]) != 2])
    read_external(control, _LAYOUT, rows)
    if not rows:
        raise InputError(f"{control.path} has no parameters. List them under '* parameter data'.")

    if ties := [line for line in lines if len(line[1]) == 2]:
        index, transforms = rows.index("parnme"), rows.names("partrans")
        parents = rows.columns["partied"] = rows.texts("partied")
        for number, (child, parent) in ties:
            row = index.get(child.lower())
            if row is None or transforms[row] != "tied" or parents[row].lower() not in ("", parent.lower()):
                raise control.error(
                    number,
                    f"two words give a tied parameter its one parent, but {child[:200]!r} is not marked as "
                    "tied or already has a parent.",
                )
            parents[row] = parent
    return rows


def _refuse_other_features(
    control: ControlFile, rows: Rows, names: list[str], adjustable: NDArray[np.bool_]
) -> None:
    if len(control.lines("model command line")) > 1:
        rows.refuse(
            adjustable & (rows.numbers("dercom", 1.0) > 1),
            names,
            "chooses its own command with DERCOM, which is not supported: every run takes all the commands "
            "in order. Keep those of one full run, and set DERCOM to 1.",
        )
    rows.refuse(
        rows.numbers("cycle", -1.0) > 0, names, "has a cycle. Assimilation in cycles is not supported."
    )


def _parents(
    rows: Rows, index: dict[str, int], tied: NDArray[np.bool_], suitable: NDArray[np.bool_]
) -> dict[int, int]:
    parents, written, names = {}, rows.texts("partied"), list(index)
    for row in np.flatnonzero(tied).tolist():
        parent = written[row].lower()
        if not parent:
            fault = "has no parent. Name it below the parameters, or in a column partied."
        elif parent not in index:
            fault = f"its parent {parent[:200]!r} is not a parameter. {suggestion(parent[:200], index)}"
        elif not suitable[index[parent]]:
            fault = f"its parent {parent!r} must be none or log, and must not start at zero."
        else:
            parents[row] = index[parent]
            continue
        raise InputError(f"{rows.place(row)}: {names[row]!r} is tied, but {fault}")
    return parents
