"""A prediction's files for people and their scripts. All can be made again from its folder, by `deki report`."""

from pathlib import Path

import numpy as np

from deki_dist.report.prediction import Prediction
from deki_dist.report.result_files import write_outputs_csv
from deki_dist.report.result_netcdf import save_netcdf


def publish_prediction(prediction: Prediction, folder: Path) -> None:
    from deki_dist.report.page.prediction_page import write_prediction_page

    _write_tables(prediction, folder)
    write_prediction_page(prediction, folder)


def _write_tables(prediction: Prediction, folder: Path) -> None:
    """forecasts.csv, draws.csv and result.nc."""
    import xarray

    observed, outputs, rows = prediction.observed, prediction.outputs, prediction.rows
    places, ranges = observed.places(rows), prediction.columns(rows)
    write_outputs_csv(folder / "forecasts.csv", places | ranges, observed, rows)
    each = {f"draw_{number}": values[rows] for number, values in enumerate(outputs)}
    write_outputs_csv(folder / "draws.csv", places | each, observed, rows)
    names = {"forecast": np.array(observed.names_of(rows), dtype=object)}
    table = {f"forecast_{name}": ("forecast", column) for name, column in (places | ranges).items()}
    posterior = xarray.Dataset(
        {"forecasts": (("chain", "draw", "forecast"), outputs[:, rows][None])},
        names | {"chain": [0], "draw": np.arange(len(outputs))},
    )
    save_netcdf(folder / "result.nc", xarray.Dataset(table, names), {"posterior": posterior})
