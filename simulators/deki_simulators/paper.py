"""The paper's settings for its two examples, converted to whitened coordinates.

With an isotropic prior of standard deviation s, a spread is divided by s, and a step or a variance by s².
"""

from typing import Any

import numpy as np

from deki_simulators import darcy, transport


def _settings(step: float, spread: float, size: int, prior_sd: float) -> dict[str, Any]:
    return {
        "ensemble_size": size,
        "step": step / prior_sd**2,
        "epsilon": 1e-12 / prior_sd**2,
        "initial_spread": spread / prior_sd,
        "tolerance": 0,  # the paper runs a fixed number of steps
    }


def transport_settings(unknowns: int = 120, ensemble_size: int = 20) -> dict[str, Any]:
    """For `transport_problem(unknowns, weighted=False)`, as `Deki(**settings)`."""
    return _settings(2.5, transport.GAMMA, ensemble_size, float(np.sqrt(unknowns)) / transport.GAMMA)


def darcy_settings(*, weighted: bool = True) -> dict[str, Any]:
    """For `darcy_problem(weighted=weighted)`."""
    return _settings(0.5, darcy.GAMMA, 15, 1.0 if weighted else 1 / darcy.GAMMA)
