"""Results as CSV and NetCDF."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.store.contents import Contents
from deki_dist.store.records import Step
from deki_dist.store.result import posterior_columns
from deki_dist.store.saving import replacing
from deki_dist.store.snapshot import Snapshot
from deki_dist.times import spelt

Columns = dict[str, Any]


def _parameter_columns(contents: Contents, snapshot: Snapshot) -> Columns:
    problem, columns = contents.problem, {"estimate": snapshot.parameters}
    if snapshot.uncertainty is not None:
        columns |= posterior_columns(snapshot.uncertainty)
    columns |= {"start": problem.start, "prior_5": problem.prior_lower, "prior_95": problem.prior_upper}
    return columns if problem.truth is None else columns | {"truth": problem.truth}


def _observation_columns(contents: Contents, snapshot: Snapshot) -> Columns:
    """A problem with no series, groups or held-out data has only the first four."""
    problem, sd = contents.problem, contents.problem.measurement_sd(snapshot.outputs)
    held_out = np.where(problem.validate, (snapshot.outputs - problem.observations) / sd, np.nan)
    columns: Columns = {
        "observed": problem.observations,
        "noise_sd": np.where(problem.validate, sd, problem.noise_sd),
        "simulated": snapshot.outputs,
        "weighted_residual": np.where(problem.fitted, snapshot.residuals, held_out),
    }
    if problem.times is not None:
        columns |= {"site": _texts(problem.sites), "time": problem.time_axis()}
    if problem.times is not None or any(problem.groups.labels) or problem.validate.any():
        columns |= {"group": _texts(problem.groups), "use": _texts(problem.use)}
    return columns


def _texts(texts: Iterable[str]) -> Any:
    return np.array(list(texts), dtype=object)


def _history_columns(contents: Contents) -> Columns:
    names = [field.name for field in fields(Step)]
    return {name: np.array([getattr(step, name) for step in contents.history]) for name in names}


def write_csv_files(contents: Contents, folder: Path) -> None:
    _write_csv(folder / "history.csv", _history_columns(contents))
    if (snapshot := contents.snapshot) is not None:
        problem = contents.problem
        _write_csv(folder / "parameters.csv", _parameter_columns(contents, snapshot), problem.names)
        columns = _observation_columns(contents, snapshot)
        if problem.times is not None and problem.time_kind in ("date", "zoned"):
            columns["time"] = _texts(spelt(problem.times, problem.time_kind))
        _write_csv(folder / "observations.csv", columns, problem.observation_names)


def _write_csv(path: Path, columns: Mapping[str, Any], names: Sequence[str] | None = None) -> None:
    cells = {} if names is None else {"name": list(map(_inert, names))}
    for title, column in columns.items():
        items = column.tolist()
        cells[title] = (
            list(map(_inert, items)) if column.dtype == object else ["" if v != v else v for v in items]
        )
    with (
        replacing(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(cells)
        writer.writerows(zip(*cells.values(), strict=True))


def _inert(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def write_netcdf(contents: Contents, path: Path) -> None:
    import xarray

    if (snapshot := contents.snapshot) is None or (result := contents.result) is None:
        return
    history = _history_columns(contents)
    coordinates = {
        "parameter": np.array(contents.problem.names, dtype=object),
        "observation": np.array(contents.problem.observation_names, dtype=object),
        "step": history.pop("step"),
    }
    groups = {
        "parameter": _parameter_columns(contents, snapshot),
        "observation": _observation_columns(contents, snapshot),
        "step": history,
    }
    variables: Columns = {
        name: (dimension, column) for dimension, columns in groups.items() for name, column in columns.items()
    }
    attributes: Columns = {"method": result.method, "stop_reason": str(result.stop_reason)}
    attributes |= {"loss": result.loss, "misfit": result.misfit, "runs": result.runs}
    if snapshot.uncertainty is not None:
        variables["samples"] = (("sample", "parameter"), snapshot.uncertainty.samples)
        attributes["explored"] = snapshot.uncertainty.explored
    for number, (name, image) in enumerate(snapshot.fields.items()):
        free = name.isidentifier() and name.isascii() and name not in (*variables, *coordinates, "sample")
        key = name if free and not name.startswith("field_") else f"field_{number}"
        dimensions = [f"{key}_axis_{axis}" for axis in range(image.ndim)]
        variables[key] = (dimensions, image, {"long_name": name})
    # Through memory: HDF5 does not fail cleanly on a full disk, and its file locks fail on some cluster mounts.
    data = xarray.Dataset(variables, coordinates, attributes).to_netcdf(engine="h5netcdf")
    with replacing(path) as scratch:
        scratch.write_bytes(data)
