"""What `explain` gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.errors import InputError, suggestion
from deki_dist.findings import counted
from deki_dist.methods.explaining.effects import Effects
from deki_dist.methods.explaining.worth import Worth
from deki_dist.report import explanation_cells as cells
from deki_dist.report.number_formats import RowFormat

Columns = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """What drives each forecast, and what each measurement is worth to it. Errors hold 9 times in 10."""

    forecasts: Sequence[str]
    runs: int  # that were added to the calibration's, failed ones too
    exact: bool  # whether short runs measured the slopes by every unknown
    warnings: list[str] = field(repr=False)
    failures: dict[str, int] = field(repr=False)  # cause to count
    folder: Path | None = field(default=None, repr=False)

    # The tables are the public way to the rest.
    estimates: Array = field(repr=False)  # the forecasts' values
    own_sites: Sequence[str | None] = field(repr=False)  # the candidate that each is a part of
    parameters: Sequence[str] = field(repr=False)  # and then the fields, as in `Effects`
    effects: Sequence[Effects] = field(repr=False)
    #: Each array's or field's shape, and for an array its entries among the parameters.
    grids: dict[str, tuple[Indices | None, tuple[int, ...]]] = field(repr=False)
    measured: Sequence[str] = field(repr=False)
    candidates: Sequence[str] = field(repr=False)
    foremost: Indices = field(repr=False)  # the parameters that have a row in `worth`
    worth: Worth = field(repr=False)
    unknowns: int = field(repr=False)
    directions: int = field(repr=False)  # that were measured
    exported: Sequence[str] = field(default=(), repr=False)  # a sentence for each further file

    def sensitivity_table(self) -> Any:
        """A DataFrame with a row for each forecast and each free parameter or whole field, the largest share first.

        `effect` is the forecast's change for one prior sd, and `share` is that of its prior variance. `posterior_share`
        is the part of its posterior variance that would go if the parameter were known.
        """
        return _frame(self.joined(self.sensitivity_columns))

    def worth_table(self) -> Any:
        """A DataFrame with a row for each forecast and site: the candidates and then the measured, the best first.

        `reduction` is the share of the forecast's variance that is there without the site, and gone with it.
        """
        return _frame(self.joined(self.worth_columns))

    def sensitivity_map(self, name: str, forecast: str | None = None) -> Any:
        """An xarray Dataset of each cell's `effect`, `error` and `share`, for one forecast or for all."""
        import xarray

        if name not in self.grids:
            raise InputError(f"There is no field or array {name!r}. {suggestion(str(name), self.grids)}")
        if forecast is not None and forecast not in self.forecasts:
            raise InputError(f"{forecast!r} was not explained. {suggestion(str(forecast), self.forecasts)}")
        shape = self.grids[name][1]
        images = np.reshape([self.images(name, at) for at in range(len(self.forecasts))], (-1, 3, *shape))
        axes = ["forecast", *(f"axis_{number}" for number in range(len(shape)))]
        keys = enumerate(("effect", "error", "share"))
        maps = xarray.Dataset(
            {key: (axes, images[:, at]) for at, key in keys}, {"forecast": list(self.forecasts)}
        )
        return maps if forecast is None else maps.sel(forecast=forecast)

    def images(self, name: str, forecast: int) -> Array:
        """The effect, error and share of each cell. A field's share is spread over them by their squared effects."""
        (entries, shape), own = self.grids[name], self.effects[forecast]
        if entries is not None:
            return np.reshape([own.effect[entries], own.error[entries], own.share[entries]], (3, *shape))
        effect, error = own.maps[name]
        total = own.share[len(self.parameters) - len(own.maps) + list(own.maps).index(name)]
        return np.reshape([effect, error, total * effect**2 / (effect @ effect or 1)], (3, *shape))

    def sensitivity_columns(self, forecast: int) -> Columns:
        own, first = self.effects[forecast], 1 + len(self.measured) + len(self.candidates)
        known = np.full((2, len(self.parameters)), np.nan)
        known[:, self.foremost] = (
            self.worth.reduction[first:, forecast],
            self.worth.reduction_error[first:, forecast],
        )
        columns: Columns = {
            "parameter": np.array(self.parameters, dtype=object),
            "effect": own.effect,
            "error": own.error,
            "share": own.share,
            "share_error": own.share_error,
            "posterior_share": np.maximum(known[0], 0),
            "posterior_share_error": known[1],
            "driver": own.is_driver,
        }
        order = np.argsort(-np.abs(own.share), kind="stable")
        return {key: column[order] for key, column in columns.items()}

    def worth_columns(self, forecast: int) -> Columns:
        """Data never widen a range, so a figure that chance has made negative is given as none."""
        rows = 1 + np.arange(len(self.measured) + len(self.candidates))
        is_measured, sd, errors = (
            rows <= len(self.measured),
            self.worth.sd[:, forecast],
            self.worth.sd_error[:, forecast],
        )
        without, with_it = np.where(is_measured, rows, 0), np.where(is_measured, 0, rows)
        columns: Columns = {
            "site": np.array([*self.measured, *self.candidates], dtype=object),
            "measured": is_measured,
            "sd_without": np.maximum(sd[without], sd[0]),
            "sd_with": np.minimum(sd[with_it], sd[0]),
            "sd_without_error": errors[without],
            "sd_with_error": errors[with_it],
            "reduction": np.maximum(self.worth.reduction[rows, forecast], 0),
            "reduction_error": self.worth.reduction_error[rows, forecast],
        }
        order = np.lexsort((-self.worth.reduction[rows, forecast], is_measured))
        return {key: column[order] for key, column in columns.items()}

    def joined(self, columns_of: Any) -> Columns:
        """The rows of all forecasts, one after another."""
        parts = [columns_of(at) for at in range(len(self.forecasts))]
        counts = [len(next(iter(part.values()))) for part in parts]
        names = {"forecast": np.repeat(np.array(self.forecasts, dtype=object), counts)}
        return names | {
            key: np.concatenate([part[key] for part in parts]) for key in (parts[0] if parts else ())
        }

    def basis_sentence(self) -> str:
        """Where the figures come from."""
        added = f"{counted(self.runs, 'new run')}" if self.runs else "the calibration's own runs"
        if self.exact:
            return f"The slopes by all {self.unknowns:,} unknowns were measured at the estimate, in {added}."
        source = f"The calibration's runs and {added}" if self.runs else "The calibration's own runs"
        count = f"{self.directions:,} of {self.unknowns:,}"
        return f"{source} measured the slopes along {count} directions at the estimate."

    def leading(self, most: int) -> list[int]:
        """The forecasts to show, spread evenly. Those that are also candidates come last."""
        is_candidate, shown = np.array([site is not None for site in self.own_sites], dtype=bool), list[int]()
        for part in map(np.flatnonzero, (~is_candidate, is_candidate)):
            if room := min(most - len(shown), part.size):
                shown += part[(np.arange(1, room + 1) * part.size - 1) // room].tolist()
        return shown

    def headline(self) -> str:
        if len(self.forecasts) != 1:
            return "What drives the forecasts, and where to measure next"
        return f"What drives {self.forecasts[0]:.120}, and where to measure next"

    def summary_cells(self, most: int) -> cells.Cells:
        rows = [
            [
                self.forecasts[at],
                RowFormat.of(value - sd, value + sd, value).number(value),
                cells.sd_text(sd, self.worth.sd_error[0, at]),
                cells.drivers_text(self.sensitivity_columns(at)),
                cells.best_candidate(self.worth_columns(at), self.own_sites[at]),
            ]
            for at in self.leading(most)
            for value, sd in [(self.estimates[at], self.worth.sd[0, at])]
        ]
        headings = ["forecast", "estimate", "sd", "main drivers", "best candidate, variance removed"]
        return [line[: 4 + any(row[4] for row in rows)] for line in (headings, *rows)]

    def _repr_html_(self) -> str:
        headings, *rows = (
            "".join(f"<td>{escape(cell)}</td>" for cell in line) for line in self.summary_cells(20)
        )
        items = "".join(f"<li>{escape(line)}</li>" for line in (self.basis_sentence(), *self.warnings))
        table = "".join(f"<tr>{row}</tr>" for row in (headings.replace("td>", "th>"), *rows))
        return f"<div><h3>{escape(self.headline())}</h3><ul>{items}</ul><table>{table}</table></div>"


def _frame(columns: Columns) -> Any:
    import pandas

    return pandas.DataFrame(columns)
