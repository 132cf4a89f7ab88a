"""result.nc: the tables, the fields and the draws, for xarray and ArviZ."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.problem.findings import Draws
from deki_dist.store.contents import Contents
from deki_dist.store.forecasts import Outlook
from deki_dist.store.result_files import Columns, history_columns, observation_columns, parameter_columns
from deki_dist.store.saving import replacing

_UNRUN = "Samples of the linearised posterior. The simulator has not been run at them, and they may not fit the data."
#: Columns of the samples that are compressed together. A fixed parameter then takes almost no room.
_PACKED_COLUMNS = 64


def write_netcdf(contents: Contents, path: Path) -> None:
    import xarray

    if (snapshot := contents.snapshot) is None or (result := contents.result) is None:
        return
    problem, history = contents.problem, history_columns(contents)
    outlook = snapshot.outlook(problem)
    coordinates = {
        "parameter": np.array(problem.names, dtype=object),
        "observation": np.array(problem.observation_names, dtype=object),
        "step": history.pop("step"),
    }
    tables = {
        "parameter": parameter_columns(contents, snapshot),
        "observation": observation_columns(contents, snapshot),
        "step": history,
    }
    attributes: Columns = {"method": result.method, "stop_reason": str(result.stop_reason)}
    attributes |= {"loss": result.loss, "misfit": result.misfit, "runs": result.runs}
    if problem.forecast.any():
        coordinates["forecast"] = coordinates["observation"][problem.forecast]
        forecasts = outlook.table()
        attributes["forecast_basis"] = forecasts.pop("basis")[0]
        tables["forecast"] = {f"forecast_{name}": column for name, column in forecasts.items()}
    variables: Columns = {
        name: (dimension, column) for dimension, columns in tables.items() for name, column in columns.items()
    }
    if snapshot.uncertainty is not None:
        samples = snapshot.uncertainty.samples
        variables["samples"] = (("sample", "parameter"), samples, {"comment": _UNRUN}, _packing(samples))
        attributes["explored"] = snapshot.uncertainty.explored
    groups = {}
    if draws := snapshot.draws:
        coordinates["draw"] = np.arange(len(draws))
        variables["draw_outputs"] = (("draw", "observation"), draws.outputs)
        groups["posterior"] = xarray.Dataset(*_posterior(contents, outlook, draws, coordinates))
    for number, (name, image) in enumerate(snapshot.fields.items()):
        parts = {"": image}
        if spread := snapshot.field_spreads.get(name):
            parts |= {"_mean": spread["mean"], "_sd": spread["sd"]}
        taken = {*variables, *coordinates, *groups, "sample"}.intersection(name + part for part in parts)
        free = name.isidentifier() and name.isascii() and not taken and not name.startswith("field_")
        key = name if free else f"field_{number}"
        dimensions = [f"{key}_axis_{axis}" for axis in range(image.ndim)]
        for part, values in parts.items():
            variables[key + part] = (dimensions, values, {"long_name": name + part.replace("_", ", ")})
    save_netcdf(path, xarray.Dataset(variables, coordinates, attributes), groups)


def _posterior(
    contents: Contents, outlook: Outlook, draws: Draws, shared: Columns
) -> tuple[Columns, Columns, Columns]:
    """The variables, coordinates and attributes of the draws as ArviZ lays them out: one chain, in a group."""
    adjustable = contents.problem.prior_upper > contents.problem.prior_lower
    coordinates = {"chain": [0], "draw": shared["draw"], "adjustable": shared["parameter"][adjustable]}
    variables = {
        "parameters": (("chain", "draw", "adjustable"), draws.parameters[None, :, adjustable]),
        "misfit": (("chain", "draw"), draws.misfit[None]),
    }
    if "forecast" in shared:
        coordinates["forecast"] = shared["forecast"]
        variables["forecasts"] = (
            ("chain", "draw", "forecast"),
            draws.outputs[None, :, outlook.forecast_rows],
        )
    counts = {"asked": draws.asked, "dropped": draws.dropped, "runs": draws.runs}
    return variables, coordinates, counts | {"trust": draws.trust}


def _packing(samples: Array) -> dict[str, Any]:
    """Random numbers do not shrink, so samples are compressed only if some parameter is fixed."""
    if not (samples == samples[0]).all(axis=0).any():
        return {}
    return {
        "zlib": True,
        "complevel": 1,
        "chunksizes": (len(samples), min(samples.shape[1], _PACKED_COLUMNS)),
    }


def save_netcdf(path: Path, root: Any, groups: Mapping[str, Any]) -> None:
    """Save Datasets through memory. HDF5 fails badly on a full disk, and its locks fail on some cluster mounts."""
    file = io.BytesIO()
    root.to_netcdf(file, engine="h5netcdf")
    for name, group in groups.items():
        group.to_netcdf(file, mode="a", group=name, engine="h5netcdf")
    with replacing(path) as scratch:
        scratch.write_bytes(file.getbuffer())
