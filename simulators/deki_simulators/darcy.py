"""Darcy flow: recover a log-permeability field from 64 pressures (Liu, Reich and Tong, section 4.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
from numpy.typing import NDArray

from deki_dist import Gaussian, InputError, Problem, Simulator
from deki_simulators.karhunen_loeve import KarhunenLoeve

Array = NDArray[np.float64]

NOISE = 1e-3
GAMMA = 0.1
FORECASTS = ("lowest pressure", "highest pressure")
SETUPS = {
    1: KarhunenLoeve(0.1, 0.1),
    2: KarhunenLoeve(0.2, 0.05),
    3: KarhunenLoeve(0.15, 0.05),
    4: KarhunenLoeve(0.1, 0.05),
}


@dataclass
class Darcy(Simulator):
    """Karhunen-Loève coefficients -> the pressure at the centres of 8 × 8 blocks, on cells × cells squares.

    With `forecasts`, the outputs go on with those of `FORECASTS`, which no sensor measures.
    """

    field: KarhunenLoeve = SETUPS[1]
    cells: int = 32
    forecasts: bool = False

    def __post_init__(self) -> None:
        if not (find_spec("dolfinx_solver") or find_spec("dolfinx")):
            raise InputError(
                "The Darcy simulator needs DOLFINx. On Linux x86-64 with Python 3.12 or newer, run "
                'pip install ".[darcy]" in the deki-dist checkout. On macOS and other '
                "Linux, run conda install -c conda-forge fenics-dolfinx. On Windows, use WSL."
            )

    def build(self) -> Callable[[Array], Array]:
        from deki_simulators.darcy_solver import DarcySolver  # starts MPI, which only a worker should do

        solver = DarcySolver(self.cells)
        centres = (np.arange(8) + 0.5) / 8
        observe = solver.sampler(np.array([(x, y) for y in centres for x in centres]))

        def forward(coefficients: Array) -> Array:
            pressure = solver.solve(self.field(coefficients, self.cells))
            extremes = [pressure.min(), pressure.max()] if self.forecasts else []
            return np.append(observe @ pressure, extremes)

        return forward


def darcy_problem(
    setup: int | KarhunenLoeve = 1,
    *,
    cells: int = 32,
    noise: float = NOISE,
    seed: int = 0,
    weighted: bool = True,
) -> Problem:
    """A synthetic problem with one of the paper's four fields, or another, and coefficients from N(0, I).

    `weighted` takes N(0, I) as the prior and divides the misfit by the noise. Otherwise the loss is the one
    printed in the paper: an unweighted misfit and the regulariser γ² |u|² with γ = 0.1.
    """
    if not isinstance(setup, KarhunenLoeve) and setup not in SETUPS:
        raise InputError(f"setup must be 1, 2, 3, 4 or a KarhunenLoeve field, but got {setup!r}.")
    field = setup if isinstance(setup, KarhunenLoeve) else SETUPS[setup]
    field_stream, noise_stream = np.random.default_rng(seed).spawn(2)
    simulator = Darcy(field, cells)
    truth = field_stream.standard_normal(field.size)
    pressures = simulator.build()(truth)
    return Problem(
        simulator=simulator,
        observations=pressures + noise * noise_stream.standard_normal(pressures.size),
        noise=noise if weighted else 1.0,
        prior=Gaussian(mean=np.zeros(field.size), sd=1.0 if weighted else 1 / GAMMA),
        truth=truth,
        fields={"log permeability": field},
    )


def field_error(field: KarhunenLoeve, estimate: Array, truth: Array) -> float:
    """The L² distance between two fields, relative to the true one."""
    return float(np.linalg.norm(field(estimate) - field(truth)) / np.linalg.norm(field(truth)))
