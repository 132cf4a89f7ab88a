"""Observed series in a NetCDF file."""

from pathlib import Path

import numpy as np

from deki_dist.errors import InputError, suggestion
from deki_dist.files.netcdf import is_netcdf, opened
from deki_dist.problem.observations.frames import Readings, readings_of


def holds_netcdf(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return is_netcdf(file.read(4))
    except OSError:
        return False


def netcdf_readings(path: Path, variable: str | None) -> Readings:
    """The series of one variable, or of all that run along time."""
    try:
        with path.open("rb") as file, opened(file) as data:
            names = [str(name) for name in data.data_vars]
            if variable is not None and variable not in names:
                raise InputError(f"it has no variable {variable!r:.60}. {suggestion(variable, names)}")
            if variable is not None:
                keep = [
                    name
                    for name in names
                    if name == variable or not np.issubdtype(data[name].dtype, np.number)
                ]
                data = data[keep + [name for name in names if name.endswith(("_bnds", "_bounds"))]]
            if (readings := readings_of(data)) is None:
                raise InputError("it has no variable that runs along time.")
            return readings
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
