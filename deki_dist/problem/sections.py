"""The parameters, observations and truth of a problem file, and the tables that they name."""

import contextlib
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.errors import InputError, suggestion
from deki_dist.problem.arrays import read_array
from deki_dist.problem.checks import Array, finite_array, real_array, vector
from deki_dist.problem.marginals import Marginals
from deki_dist.problem.names import Indexed, Numbered
from deki_dist.problem.parameters import Independent, Parameter, Parameters
from deki_dist.problem.prior import Gaussian, Prior
from deki_dist.problem.random_field import RandomField
from deki_dist.problem.schema import ObservationsSection, ParameterSection, TableSection
from deki_dist.problem.table import Table

log = logging.getLogger("deki_dist")


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put a file's name before the errors that do not start with one already."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("/"):
            raise
        raise InputError(f"{path}: {error}") from None


class Sections:
    """Reads the parts of one problem file, and remembers which files they came from."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files: list[Path] = []

    def path(self, name: str) -> Path:
        self.files.append(self.folder / Path(name.replace("\\", "/")).expanduser())
        return self.files[-1]

    def prior(self, given: str | dict[str, Any]) -> Prior:
        if isinstance(given, str):
            return self._parameter_table(TableSection(file=given))
        if isinstance(given.get("file"), str):
            return self._parameter_table(TableSection.read(given, "[parameters]"))
        if not given:
            raise InputError("[parameters] is empty. Add one, as k = { mean = 1.0, sd = 0.5 }.")
        return Parameters(self._block(name, entry) for name, entry in given.items())

    def observations(self, given: str | dict[str, Any]) -> dict[str, Any]:
        """The arguments of `Problem` that describe the data."""
        section = ObservationsSection.read(
            {"file": given} if isinstance(given, str) else given, "[observations]"
        )
        if (section.file is None) == (section.values is None):
            raise InputError("[observations] needs either file or values, and not both.")
        table = (
            self._table(section, "observations", ("name", "value", "sd", "relative_sd"))
            if section.file
            else None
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
            "covariance": self._matrix(section.covariance, names),
        }

    def truth(self, given: str | list[Any] | dict[str, Any], prior: Prior) -> Array:
        """The true parameters: a list or a file of numbers in order, or a table by name."""
        if not isinstance(given, dict):
            values = finite_array("truth", self._numbers(given)).ravel()
            if values.size != len(prior.names):
                raise InputError(f"truth must have {len(prior.names)} numbers, but has {values.size}.")
            return values
        truth = np.where(np.equal(*(prior.to_user(np.full(prior.size, z)) for z in (0, 1))), 0.0, np.nan)
        truth += prior.to_user(np.zeros(prior.size))  # a fixed parameter need not be repeated
        places: dict[str, Any] = {name: place for place, name in enumerate(prior.names)}
        places |= {name: place for name, (place, _) in prior.fields().items()}
        for name, value in given.items():
            if name not in places:
                raise InputError(f"truth names {name!r}, which is no parameter. {suggestion(name, places)}")
            what = f"truth of {name!r}"
            values = finite_array(what, self._numbers(value)).squeeze()
            filled = vector(what, values.ravel() if values.ndim else values, truth[places[name]].size)
            truth[places[name]] = filled.reshape(truth[places[name]].shape)
        if np.isnan(truth).any():
            raise InputError(f"truth has no value for {prior.names[int(np.argmax(np.isnan(truth)))]!r}.")
        return truth

    def _table(self, section: TableSection, role: str, known: Sequence[str]) -> Table:
        options = section.model_dump(include={"sheet", "decimal", "encoding"})
        return Table(self.path(section.file or ""), role, known, headings=section.columns, **options)

    def _parameter_table(self, section: TableSection) -> Prior:
        table = self._table(section, "parameters", ("name", "mean", "sd", "lower", "upper", "log", "fixed"))
        names = table.names()
        mean, sd, lower, upper = table.numbers("mean", "sd", "lower", "upper")
        flags = table.flags("log"), table.flags("fixed")
        with blaming(table.path):
            return Independent(names, Marginals(names, mean, sd, lower, upper, *flags))

    def _block(self, name: str, given: Any) -> Parameter | Prior:
        where = f"the parameter {name!r}"
        if not isinstance(given, dict):
            raise InputError(
                f"The parameter {name!r} must be a table, as {{ mean = 1.0, sd = 0.5 }} or "
                f"{{ mean = 1.0, fixed = true }}, but is {given!r:.60}."
            )
        if "file" in given:
            return self._parameter_table(TableSection.read(given, where))
        section = ParameterSection.read(given, where)
        numbers = {key: self._numbers(getattr(section, key)) for key in ("mean", "sd", "lower", "upper")}

        def only(kind: str, *allowed: str) -> None:
            if extra := [key for key in given if key not in allowed]:
                raise InputError(f"{name!r} is {kind}, which takes {', '.join(allowed)} and not {extra[0]}.")

        if section.covariance is not None:
            only("a correlated block", "mean", "covariance", "names")
            covariance = finite_array(
                f"covariance of {name!r}", self._matrix(section.covariance, section.names or ())
            )
            size = len(np.atleast_1d(covariance))
            try:
                mean = vector("mean", numbers["mean"], size)
                return Gaussian(mean, covariance=covariance, names=section.names or Indexed(name, (size,)))
            except InputError as error:
                raise InputError(f"In {where}, {error}") from None
        if section.length is not None:
            only("a random field", *numbers, "log", "shape", "length", "spacing", "kernel")
            options = {key: given[key] for key in ("spacing", "kernel") if key in given}
            shape = section.shape or max((np.shape(value) for value in numbers.values()), key=len)
            return RandomField(
                name, **numbers, log=section.log, shape=shape, length=section.length, **options
            )
        only("a parameter with no length or covariance", *numbers, "log", "fixed", "shape")
        return Parameter(name, **numbers, log=section.log, fixed=section.fixed, shape=section.shape)

    def _numbers(self, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        if re.fullmatch(r"[-+\d.,eE ]+", given):
            raise InputError(
                f"{given!r} is in quotes, so it names a file. Write a number without them, as 0.5."
            )
        return read_array(self.path(given))

    def _matrix(self, given: str | list[Any] | None, names: Sequence[str]) -> Any:
        return (
            np.atleast_2d(read_array(self.path(given), names, square=True))
            if isinstance(given, str)
            else given
        )


def _filled(name: str, column: Array, default: float | list[Any] | None) -> Array:
    """A table's column, with the problem file's default where it is empty."""
    if default is None:
        return column
    values = real_array(name, default)
    if values.shape not in ((), column.shape):
        raise InputError(f"{name} must be one number or {column.size} numbers, but has shape {values.shape}.")
    return np.where(np.isnan(column), values, column)
