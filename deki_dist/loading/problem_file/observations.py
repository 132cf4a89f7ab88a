"""The observations of a problem file, with their noise."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.checks import real_array
from deki_dist.errors import InputError
from deki_dist.loading.problem_file.named_files import NamedFiles
from deki_dist.loading.problem_file.schema import ObservationsSection
from deki_dist.problem.names import Numbered

log = logging.getLogger("deki_dist")


def read_observations(files: NamedFiles, given: str | dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Problem` that describe the data."""
    section = ObservationsSection.read({"file": given} if isinstance(given, str) else given, "[observations]")
    if (section.file is None) == (section.values is None):
        raise InputError("[observations] needs either file or values, and not both.")
    table = (
        files.table(section, "observations", ("name", "value", "sd", "relative_sd")) if section.file else None
    )
    names: Sequence[str]
    if table:
        table.require("value")
        values, sd, relative = table.numbers("value", "sd", "relative_sd")
        names = table.names() if "name" in table else Numbered("y", values.size)
    else:
        if not (listed := section.values):
            raise InputError("values in [observations] is empty: no observation is left to fit.")
        values = real_array("values", list(listed.values()) if isinstance(listed, dict) else listed)
        names = list(listed) if isinstance(listed, dict) else Numbered("y", values.size)
        sd = relative = np.full(values.size, np.nan)
    sd, relative = _filled("sd", sd, section.sd), _filled("relative_sd", relative, section.relative_sd)
    fitted = ~np.isnan(values.ravel())

    def refuse(bad: Any, fault: str, shown: Array = values) -> None:
        if (bad := bad & fitted).any():
            row = int(np.argmax(bad))
            place = f"{table.place(table.lines[row])}: the" if table else "The"
            raise InputError(f"{place} observation {names[row]!r} {fault.format(shown.flat[row])}")

    refuse(np.isinf(values.ravel()), "has the value {}. It must be finite, or NA to leave it out.")
    for name, column in (("sd", sd), ("relative_sd", relative)):
        refuse(
            (column < 0) | np.isinf(column),
            f"has the {name} {{}}. It must be finite and above zero.",
            column,
        )
    if section.covariance is None:
        refuse(
            np.isnan(sd) & np.isnan(relative),
            "has no sd. Give one in the table, or sd under [observations].",
        )
        refuse((sd == 0) & ~(relative > 0), "has the sd {}. It must be finite and above zero.", sd)
    if (relative[fitted] >= 1).any():
        log.warning("relative_sd is up to %g%%. It is a share: 5%% is 0.05.", 100 * np.nanmax(relative))
    if left_out := np.flatnonzero(~fitted).tolist():
        examples = ", ".join(repr(names[row]) for row in left_out[:3]) + ", ..." * (len(left_out) > 3)
        log.warning(
            "Left out %d of %d observations, whose value is empty or NA: %s",
            len(left_out),
            fitted.size,
            examples,
        )
    return {
        "observations": values,
        "observation_names": names,
        "fitted": fitted,
        "noise": None if np.isnan(sd).all() else np.nan_to_num(sd),
        "relative_noise": None if np.isnan(relative).all() else np.nan_to_num(relative),
        "covariance": files.matrix(section.covariance, names),
    }


def _filled(name: str, column: Array, default: float | list[Any] | None) -> Array:
    """A table's column, with the problem file's default where it is empty."""
    if default is None:
        return column
    values = real_array(name, default)
    if values.shape not in ((), column.shape):
        raise InputError(f"{name} must be one number or {column.size} numbers, but has shape {values.shape}.")
    return np.where(np.isnan(column), values, column)
