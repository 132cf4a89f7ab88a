"""How many runs a calibration will take, before any is made."""

import numpy as np

from deki_dist.methods.ranging.planning import RANDOM, TESTS
from deki_dist.problem.problem import Problem

#: The axes of a field or a correlated block count until they hold this share of its variance.
_LEADING = 0.95


def expected_runs(problem: Problem, draws: int) -> tuple[int, int]:
    """The fewest and the most that the default method usually takes. `docs/running.md` says how well they hold.

    A mild problem takes about a run for each direction that the data can determine, and a hard one several for each
    unknown. Of many unknowns, seldom more than a few hundred matter.
    """
    amplitudes, data = problem.prior.axes().amplitudes, int(problem.fitted.sum())
    variances = np.sort(amplitudes**2)[::-1]
    leading = int(np.searchsorted(np.cumsum(variances), _LEADING * variances.sum())) + 1
    unknowns = min(amplitudes.size, 2 * leading)
    fewest = 8 + min(leading, data)
    most = 20 + min(15 * unknowns, 200 + 2 * unknowns, 300 + 12 * data)
    ranges = (
        min(amplitudes.size, RANDOM + min(leading, data)) + TESTS
        if (problem.forecast | problem.validate).any()
        else 0
    )
    return fewest + ranges + draws, most + ranges + 8 * draws
