"""The user's own sets of parameters, a row for each: a file, a DataFrame, a mapping of columns, or an array."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.checks import finite_array
from deki_dist.errors import InputError, suggestion
from deki_dist.files.member_columns import is_number
from deki_dist.files.members import read_members
from deki_dist.loading.pest.prior import PestPrior
from deki_dist.loading.start import start_values
from deki_dist.problem.priors.constraints.constraints import Constraints, usual_start
from deki_dist.problem.priors.prior import Prior

#: A tied parameter may be given, if it follows its parent to within this share.
_SAME = 1e-5


@dataclass(frozen=True)
class OwnSets:
    """A table as it was given. Each column has the place of its parameters, and their values in every row."""

    where: str
    columns: list[tuple[slice, Array]]
    labels: list[str]

    @classmethod
    def read(cls, table: Any, prior: Prior) -> "OwnSets":
        where, labels = "table", None
        if isinstance(table, str | os.PathLike):
            where = str(table)
            table, labels = _from_file(Path(table), prior)
        elif hasattr(table, "iloc") and table.ndim == 2:
            labels = [str(label) for label in table.index]
            table = table.to_numpy() if list(table.columns) == list(range(table.shape[1])) else table
        elif isinstance(table, list | tuple) and table and all(map(_has_names, table)):
            table = _by_column([dict(row.items()) for row in table])
        elif isinstance(table, Mapping):
            table, labels = _aligned(table)
        columns = _named(table, prior, where) if hasattr(table, "items") else [_whole(table, prior, where)]
        lengths = {len(values) for _, values in columns}
        if len(lengths - {1}) > 1:
            raise InputError(
                f"{where} has columns of {min(lengths - {1}):,} and of {max(lengths):,} values. Give each parameter "
                "one for every row, or one for all."
            )
        if not min(lengths, default=0):
            raise InputError(f"{where} is empty. Give a column for each parameter, and a row for each run.")
        return cls(where, columns, labels or [str(row) for row in range(max(lengths))])

    def given(self, parameters: int) -> Mask:
        given = np.zeros(parameters, dtype=bool)
        for place, _ in self.columns:
            given[place] = True
        return given

    def checked(self, prior: Prior, constraints: Constraints | None) -> Array:
        """(rows, parameters). Those that the table does not name stay where a calibration starts."""
        sets = np.tile(usual_start(prior, constraints), (len(self.labels), 1))
        for place, values in self.columns:
            sets[:, place] = values
        if isinstance(prior, PestPrior):
            self._tie(sets, prior)
        for label, row in zip(self.labels, sets, strict=True):
            start_values(prior, constraints, row, self._row(label))
        return sets

    def _tie(self, sets: Array, prior: PestPrior) -> None:
        following = prior.start[prior.tied] * (sets[:, prior.parents] / prior.start[prior.parents])
        astray = self.given(sets.shape[1])[prior.tied] & ~np.isclose(sets[:, prior.tied], following, _SAME, 0)
        for row, at in np.argwhere(astray)[:1]:
            child, parent = prior.tied[at], prior.parents[at]
            raise InputError(
                f"{self._row(self.labels[row])} puts {prior.names[child]!r} at {sets[row, child]:g}, but it is tied "
                f"to {prior.names[parent]!r}, which makes it {following[row, at]:g}. Leave it out, or untie it."
            )
        sets[:, prior.tied] = following

    def _row(self, label: str) -> str:
        return f"{self.where}, row {label!r:.60},"


def _from_file(path: Path, prior: Prior) -> tuple[Any, list[str] | None]:
    if not path.is_file():
        raise InputError(f"The table {path} is no file. Give one with a column for each parameter.")
    members = read_members(path, prior.names)
    if members.names is None:
        return members.values, None
    labels = members.labels and [
        label.removeprefix("'") or str(row) for row, label in enumerate(members.labels)
    ]
    # Any first column that names no parameter is read as labels. Numbers need a heading that says so.
    if labels and len(members.names) < len(prior.names) and all(map(is_number, labels)):
        heading, *others = read_members(path).names or [""]
        if others[:1] == members.names[:1]:
            raise InputError(
                f"{path}: the first column, {heading!r:.60}, has numbers but is no parameter. "
                f"{suggestion(heading, prior.names)} If it holds labels, call it run_id."
            )
    return dict(zip(members.names, members.values.T, strict=True)), labels


def _has_names(row: Any) -> bool:
    if hasattr(row, "iloc"):
        return row.ndim == 1 and list(row.index) != list(range(len(row)))
    return isinstance(row, Mapping)


def _aligned(table: Mapping[Any, Any]) -> tuple[Mapping[Any, Any], list[str] | None]:
    """Pandas columns are paired by their index, in the order of the first. One value still stands for all rows."""
    indexed = {name: column for name, column in table.items() if hasattr(column, "iloc") and len(column) > 1}
    if not indexed:
        return table, None
    first = next(iter(indexed))
    index = indexed[first].index
    for name, column in indexed.items():
        if column.index.equals(index):
            continue
        if not (index.is_unique and column.index.is_unique and set(index) == set(column.index)):
            raise InputError(
                f"{first!r} and {name!r} in table have indexes that cannot be paired. Give both the same labels, "
                "each once, or use .to_numpy() to pair them by position."
            )
        indexed[name] = column.reindex(index)
    return {**table, **indexed}, [str(label) for label in index]


def _by_column(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    for number, row in enumerate(rows):
        if odd := row.keys() ^ rows[0].keys():
            raise InputError(
                f"Only one of the rows 0 and {number} of table names {min(odd, key=str)!r}. Name it in every row."
            )
    return {name: [row[name] for row in rows] for name in rows[0]}


def _whole(table: Any, prior: Prior, where: str) -> tuple[slice, Array]:
    values, count = finite_array(where, table), len(prior.names)
    if values.ndim == 1:
        values = values[:, None] if count == 1 else values[None]
    if values.ndim < 2 or np.prod(values.shape[1:]) != count:
        raise InputError(
            f"{where} has no names, so it must have the shape (rows, {count:,}), with every parameter in order, "
            f"but it has {values.shape}. To give only some parameters, name the columns."
        )
    return slice(None), values.reshape(len(values), count)


def _named(table: Any, prior: Prior, where: str) -> list[tuple[slice, Array]]:
    exact = {name: slice(place, place + 1) for place, name in enumerate(prior.names)}
    exact |= {name: place for name, (place, _) in prior.fields().items()}
    places = {name.lower(): place for name, place in exact.items()} | exact
    columns, taken = [], np.zeros(len(prior.names), dtype=bool)
    for name, given in table.items():
        # parameters.csv puts an apostrophe before a name that a spreadsheet would run, and PEST ignores case.
        if (place := places.get(name) or places.get(str(name).removeprefix("'").lower())) is None:
            raise InputError(
                f"{where} names {name!r:.60}, which is no parameter. {suggestion(str(name), exact)}"
            )
        if taken[place].any():
            raise InputError(f"{where} gives {name!r} twice. Give each parameter one column.")
        taken[place] = True
        values, width = np.atleast_1d(finite_array(f"{name!r} in {where}", given)), place.stop - place.start
        # A flat list for an array of parameters could be one set, or one number for each of many sets.
        if (each := int(np.prod(values.shape[1:]))) != width:
            raise InputError(
                f"{name!r} in {where} must have the shape (rows{f', {width:,}' * (width > 1)}), but has "
                f"{values.shape}."
            )
        columns.append((place, values.reshape(len(values), each)))
    return columns
