"""result.nc: the tables, the fields and the draws, for xarray and ArviZ."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.analysis.forecasts import Outlook
from deki_dist.files.system.changing import publishing
from deki_dist.problem.outcomes import Draws
from deki_dist.report.contents import Contents
from deki_dist.report.result import history_columns
from deki_dist.report.result_files import Columns, observation_columns, parameter_columns
from deki_dist.store.packed import Packed

_UNRUN = "Samples of the linearised posterior. The simulator has not been run at them, and they may not fit the data."
#: Columns of the samples that are compressed together. A fixed parameter then takes almost no room.
_PACKED_COLUMNS = 256


def write_netcdf(contents: Contents, path: Path) -> None:
    import xarray

    if (snapshot := contents.snapshot) is None or (result := contents.result) is None:
        return
    problem, history = contents.problem, history_columns(contents.history)
    outlook = result.outlook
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
    if result.coarse_runs:
        attributes["coarse_runs"] = result.coarse_runs
    if problem.forecast.any():
        coordinates["forecast"] = coordinates["observation"][problem.forecast]
        forecasts = outlook.table()
        del forecasts["basis"]
        attributes["forecast_basis"] = outlook.ranges(slice(0)).basis
        tables["forecast"] = {f"forecast_{name}": column for name, column in forecasts.items()}
    variables: Columns = {
        name: (dimension, column) for dimension, columns in tables.items() for name, column in columns.items()
    }
    if snapshot.uncertainty is not None:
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
        taken = {*variables, *coordinates, *groups, "sample", "samples"}.intersection(
            name + part for part in parts
        )
        free = name.isidentifier() and name.isascii() and not taken and not name.startswith("field_")
        key = name if free else f"field_{number}"
        dimensions = [f"{key}_axis_{axis}" for axis in range(image.ndim)]
        for part, values in parts.items():
            variables[key + part] = (dimensions, values, {"long_name": name + part.replace("_", ", ")})
    samples = snapshot.uncertainty.packed_samples if snapshot.uncertainty else None
    save_netcdf(path, xarray.Dataset(variables, coordinates, attributes), groups, samples)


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


def _add_samples(file: io.BytesIO, samples: Packed) -> None:
    """They keep a column for every parameter. Random numbers do not shrink, so only fixed ones call for compression."""
    import h5netcdf

    count, size = len(samples.values), samples.first.size
    step = size if samples.varying.size == size else min(_PACKED_COLUMNS, size)
    packing = {} if step == size else {"compression": "gzip", "compression_opts": 1, "chunks": (count, step)}
    with h5netcdf.File(file, "a") as data:
        data.dimensions["sample"] = count
        variable = data.create_variable("samples", ("sample", "parameter"), float, **packing)
        variable.attrs["comment"] = _UNRUN
        for start in range(0, size, step):
            variable[:, start : start + step] = samples.columns(start, start + step)


def save_netcdf(path: Path, root: Any, groups: Mapping[str, Any], samples: Packed | None = None) -> None:
    """Save Datasets through memory. HDF5 fails badly on a full disk, and its locks fail on some cluster mounts."""
    file = io.BytesIO()
    root.to_netcdf(file, engine="h5netcdf")
    for name, group in groups.items():
        group.to_netcdf(file, mode="a", group=name, engine="h5netcdf")
    if samples:
        _add_samples(file, samples)
    with publishing(path) as scratch:
        scratch.write_bytes(
            file.getvalue()
        )  # a view that an error's traceback keeps crashes Python at its exit
