"""What `predict` finds, and the files that hold it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deki_dist.analysis.forecasts import FEWEST_DRAWS, Ranges
from deki_dist.arrays import Array, Indices
from deki_dist.findings import Finding
from deki_dist.report.result_files import write_outputs_csv
from deki_dist.report.result_netcdf import save_netcdf
from deki_dist.store.observed import Observed


@dataclass(frozen=True)
class Prediction:
    observed: Observed  # the outputs' names, sites and times
    outputs: Array  # (draws, outputs), with a row of NaN for a draw whose run failed
    succeeded: int
    failures: dict[str, int]  # cause to count of runs
    #: A parameter that the scenario sets, if the outputs are the calibration's all the same.
    unheeded: str | None = None
    found: Sequence[Finding] = ()
    #: Whether it has a folder in which it can go on.
    is_kept: bool = False

    @property
    def rows(self) -> Indices:
        return np.flatnonzero(self.observed.needed)

    @property
    def warnings(self) -> list[str]:
        found = []
        if self.unheeded:
            found.append(
                f"The scenario sets {self.unheeded!r}, but every output is the same as in the calibration. "
                "Check that the simulator reads a parameter of that name."
            )
        if failed := len(self.outputs) - self.succeeded:
            cause = max(self.failures, key=self.failures.__getitem__, default="unknown")
            again = (
                "To run only those again, repeat this with --retry-failed, or retry_failed=True in Python. "
            )
            found.append(
                f"{failed:,} of {len(self.outputs):,} draws gave no outputs, so the ranges may miss extreme cases. "
                f"{again * self.is_kept}The commonest cause: {cause}"
            )
        if self.succeeded < FEWEST_DRAWS:
            found.append(
                f"A 90% range takes {FEWEST_DRAWS} draws, and there are {self.succeeded}. Only medians are given."
            )
        return found + [str(finding) for finding in self.found]

    def columns(self, rows: Indices) -> dict[str, Array]:
        return Ranges.of_draws(self.outputs[:, rows]).columns()

    def publish(self, folder: Path) -> None:
        """Write forecasts.csv, draws.csv and result.nc."""
        import xarray

        observed, rows = self.observed, self.rows
        places, ranges = observed.places(rows), self.columns(rows)
        write_outputs_csv(folder / "forecasts.csv", places | ranges, observed, rows)
        each = {f"draw_{number}": values[rows] for number, values in enumerate(self.outputs)}
        write_outputs_csv(folder / "draws.csv", places | each, observed, rows)
        names = {"forecast": np.array(observed.names_of(rows), dtype=object)}
        table = {f"forecast_{name}": ("forecast", column) for name, column in (places | ranges).items()}
        posterior = xarray.Dataset(
            {"forecasts": (("chain", "draw", "forecast"), self.outputs[:, rows][None])},
            names | {"chain": [0], "draw": np.arange(len(self.outputs))},
        )
        save_netcdf(folder / "result.nc", xarray.Dataset(table, names), {"posterior": posterior})
