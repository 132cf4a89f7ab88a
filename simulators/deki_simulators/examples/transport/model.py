"""Periodic transport: a wave on 120 nodes moves a quarter of the way round."""

import numpy as np
from numpy.typing import NDArray


def forward(wave: NDArray[np.float64]) -> NDArray[np.float64]:
    """From the parameters, as one array, to the outputs in the order of observations.csv."""
    return np.roll(wave, wave.size // 4)
