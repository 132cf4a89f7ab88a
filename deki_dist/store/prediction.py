"""What `predict` finds, and the files that hold it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.store.calibration_folder import CalibrationFolder
from deki_dist.store.forecasts import Ranges
from deki_dist.store.observed import Observed
from deki_dist.store.records import PREDICTION
from deki_dist.store.result_files import write_outputs_csv
from deki_dist.store.result_netcdf import save_netcdf


@dataclass(frozen=True)
class Prediction:
    observed: Observed  # the outputs' names, sites and times
    outputs: Array  # (draws, outputs), with a row of NaN for a draw whose run failed
    succeeded: int
    failures: dict[str, int]  # cause to count of runs

    @property
    def rows(self) -> Indices:
        return np.flatnonzero(self.observed.needed)

    @property
    def warning(self) -> str | None:
        if not (failed := len(self.outputs) - self.succeeded):
            return None
        cause = max(self.failures, key=self.failures.__getitem__, default="unknown")
        return (
            f"{failed:,} of {len(self.outputs):,} draws gave no outputs, so the ranges may miss extreme cases. "
            f"The commonest cause: {cause}"
        )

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


def is_prediction(folder: CalibrationFolder) -> bool:
    with folder.journal() as journal:
        return journal.settings()["method"] == PREDICTION
