"""The projects that `deki example` writes: each folder here, plus synthetic data made on the spot."""

import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import resources

import numpy as np

from deki_dist import InputError, Problem
from deki_simulators.darcy import FORECASTS, Darcy, darcy_problem
from deki_simulators.storm_sewer import gauge_records
from deki_simulators.transport import transport_problem


@dataclass(frozen=True)
class Example:
    name: str
    summary: str
    #: Makes the data files, as texts by name. It raises InputError if something must be installed first.
    data: Callable[[], dict[str, str]] = dict

    def files(self) -> dict[str, bytes]:
        """Every file of the project, by name."""
        stored = (item for item in (resources.files(__name__) / self.name).iterdir() if item.is_file())
        files = {item.name: item.read_bytes() for item in stored}
        return dict(sorted((files | {name: text.encode() for name, text in self.data().items()}).items()))


def _synthetic(problem: Problem, names: Iterable[str]) -> dict[str, str]:
    rows = zip(names, problem.observations.tolist(), problem.noise_sd.tolist(), strict=True)
    return {
        "observations.csv": "name,value,sd\n" + "".join(f"{name},{y!r},{sd!r}\n" for name, y, sd in rows),
        "truth.txt": "".join(f"{value!r}\n" for value in np.asarray(problem.truth).tolist()),
    }


def _transport() -> dict[str, str]:
    return _synthetic(transport_problem(), (f"node{i}" for i in range(120)))


def _darcy() -> dict[str, str]:
    fine = _darcy_on(256)
    return _darcy_on(32) | {f"fine-{name}": fine[name] for name in ("observations.csv", "forecasts.csv")}


def _darcy_on(cells: int) -> dict[str, str]:
    problem = darcy_problem(1, cells=cells)
    true = np.asarray(Darcy(cells=cells, forecasts=True).build()(np.asarray(problem.truth)))[
        -len(FORECASTS) :
    ]
    rows = "".join(f"{name},{value:.6g}\n" for name, value in zip(FORECASTS, true, strict=True))
    names = (f"x{x}y{y}" for y in range(8) for x in range(8))
    return _synthetic(problem, names) | {"forecasts.csv": "name,value\n" + rows}


def _ngspice() -> dict[str, str]:
    """The notch filter's gain from its closed form, with 0.2% of noise."""
    if not shutil.which("ngspice"):
        raise InputError(
            "This example needs ngspice. Install it with `sudo apt install ngspice` or `brew install ngspice`. "
            "On Windows, put the folder of ngspice.exe on the PATH."
        )
    frequencies = np.logspace(3, 5, 21)
    s = 2j * np.pi * frequencies
    branch = 22 + s * 1.5e-3 + 1 / (s * 220e-9)
    gains = np.abs(branch / (50 + branch)) * (1 + 0.002 * np.random.default_rng(0).standard_normal(s.size))
    rows = zip(frequencies, gains, strict=True)
    return {"observations.csv": "name,value\n" + "".join(f"{f:.0f} Hz,{gain:.5f}\n" for f, gain in rows)}


EXAMPLES = {
    example.name: example
    for example in (
        Example("minimal", "a script that reads parameters.json and writes outputs.json, to copy from"),
        Example(
            "ngspice", "a circuit's components from its frequency response, through a template", _ngspice
        ),
        Example(
            "swmm", "a storm sewer from gauges' time series, read from SWMM's text report", gauge_records
        ),
        Example("transport", "120 values of a wave, from a Python function", _transport),
        Example("darcy", "a permeability field from 64 pressures, in DOLFINx", _darcy),
    )
}
