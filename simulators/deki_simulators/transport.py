"""Periodic transport: recover an initial wave from the wave at time 1 (Liu, Reich and Tong, section 4.1)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from deki_dist import Gaussian, Problem

Array = NDArray[np.float64]

NOISE = 1e-2
GAMMA = 0.1


@dataclass(frozen=True)
class Transport:
    """U(x, 1) = U(x − speed, 0) on the periodic grid x_i = i / d_u, interpolated linearly between nodes."""

    speed: float = 0.25

    def __call__(self, wave: Array) -> Array:
        cells, fraction = divmod(round(self.speed * wave.size, 9), 1)
        moved = np.roll(wave, int(cells))
        return (1 - fraction) * moved + fraction * np.roll(moved, 1) if fraction else moved

    def sources(self, size: int) -> Array:
        """For each observation, the position in grid cells that its value came from."""
        return (np.arange(size, dtype=float) - round(self.speed * size, 9)) % size


def transport_problem(
    size: int = 120, *, speed: float = 0.25, seed: int = 0, weighted: bool = True
) -> Problem:
    """A synthetic problem with a wave drawn from N(0, I) and noise of sd 0.01.

    `weighted` takes those as the prior and the noise. Otherwise the loss is the paper's: an unweighted misfit
    and the regulariser γ² |u|² / d_u with γ = 0.1.
    """
    wave_stream, noise_stream = np.random.default_rng(seed).spawn(2)
    model = Transport(speed)
    truth = wave_stream.standard_normal(size)
    return Problem(
        simulator=model,
        observations=model(truth) + NOISE * noise_stream.standard_normal(size),
        noise=NOISE if weighted else 1.0,
        prior=Gaussian(mean=np.zeros(size), sd=1.0 if weighted else np.sqrt(size) / GAMMA),
        truth=truth,
    )
