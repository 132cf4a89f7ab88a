"""What a comparison finds, in the one form from which the terminal, the JSON, the page and the CSV files are made."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deki_dist.analysis.forecasts import Ranges
from deki_dist.arrays import Array, Indices
from deki_dist.findings import listed
from deki_dist.report.wording import number_columns
from deki_dist.store.observed import Observed
from deki_dist.times.axis import spelt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Figures are slow to make, so only the page asks for them.
Figures = Callable[[], Iterable["Figure"]]


@dataclass(frozen=True, kw_only=True)
class Table:
    key: str  # in the JSON, and in its file's name
    title: str
    note: str
    columns: dict[str, Any]  # an array each, with all rows
    #: Given the most rows to show, the headings and the most telling rows as texts.
    cells: Callable[[int], list[list[str]]]
    figures: Figures = tuple

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def records(self) -> list[dict[str, Any]]:
        rows = zip(*(column.tolist() for column in self.columns.values()), strict=True)
        return [dict(zip(self.columns, row, strict=True)) for row in rows]


@dataclass(frozen=True, kw_only=True)
class Comparison:
    headline: str
    folders: tuple[Path, Path]
    sides: tuple[str, str]  # a sentence on each
    summary: str
    #: False if the summary says that something cannot be compared.
    is_alike: bool = True
    warnings: list[str]
    #: What only one of the two has: for "a" and "b", the names of each kind of thing.
    only: dict[str, dict[str, list[str]]]
    tables: list[Table]
    facts: dict[str, Any] = field(default_factory=dict)  # for the JSON

    def only_sentences(self) -> list[str]:
        return [
            f"{kind.replace('_', ' ').capitalize()} that only {side.upper()} has: "
            f"{listed(map(repr, names), len(names), 3)}."
            for side, own in self.only.items()
            for kind, names in own.items()
            if names
        ]


def texts(items: Iterable[str]) -> Any:
    return np.array(list(items), dtype=object)


def label_columns(observed: Observed, rows: Indices) -> dict[str, Any]:
    """The outputs' names, and for series their sites and times, with dates as people write them."""
    columns = {"name": texts(observed.names_of(rows))} | observed.places(rows)
    if observed.times is not None and observed.time_kind in ("date", "zoned"):
        columns["time"] = texts(spelt(observed.times[rows], observed.time_kind))
    return columns


def range_columns(side: str, ranges: Ranges) -> dict[str, Any]:
    return {f"{side}_5": ranges.lower, f"{side}_50": ranges.median, f"{side}_95": ranges.upper}


def numbers(values: Iterable[float], form: str) -> list[str]:
    return ["" if np.isnan(value) else "0" if value == 0 else f"{value:{form}}" for value in values]


def span(columns: Mapping[str, Any], a: str, b: str) -> list[Array]:
    """The ends of what both values and their ranges cover. That width decides how many digits a row gets."""
    parts = [columns[key] for key in (a, "a_5", "a_95", b, "b_5", "b_95")]
    return [np.fmin.reduce(parts), np.fmax.reduce(parts)]


def range_texts(columns: Mapping[str, Any], a: str, b: str) -> dict[str, list[str]]:
    """The columns called `a` and `b`, each with its range."""
    shown = {
        "A": [columns[a]],
        "A, 90%": [columns["a_5"], columns["a_95"]],
        "B": [columns[b]],
        "B, 90%": [columns["b_5"], columns["b_95"]],
    }
    found = number_columns(shown | {"both": span(columns, a, b)}, "both")
    return {title: found[title] for title in shown}
