"""The noises that a calibration has left behind, so that it does not go round in circles.

A change of the noise moves the fit, and with it the Jacobian. Seen from there, the earlier noise can look better
again. Each return to a noise must therefore gain more than the one before.
"""

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.problem.noise.model import Levels, NoiseModel
from deki_dist.problem.noise.refit import Linearised, Refit

#: The logarithms of a noise's levels, and the readings that it discounts.
Mark = tuple[Array, Indices]
Trail = tuple[Mark, ...]

#: The gain in log likelihood that a return needs, for each time that the noise was left.
_TOLL = 2.0
_LONGEST = 24


def extended(trail: Trail, model: NoiseModel, levels: Levels) -> Trail:
    return (*trail, _mark(model, levels))[-_LONGEST:]


def is_circling(trail: Trail, model: NoiseModel, linear: Linearised, old: Levels, new: Levels) -> bool:
    """Whether `new` is a return that gains too little over `old`."""
    mark = _mark(model, new)
    step = _distance(mark, _mark(model, old))
    visits = sum(_distance(mark, earlier) < step / 2 for earlier in trail)
    return visits > 0 and _cost(model, linear, old) - _cost(model, linear, new) < _TOLL * visits


def _mark(model: NoiseModel, levels: Levels) -> Mark:
    table = np.r_[levels.absolute, levels.relative, levels.time + model.usual_gap]
    return np.log(np.where(table > 0, table, 1)), np.flatnonzero(levels.widths)


def _distance(one: Mark, other: Mark) -> float:
    return float(np.linalg.norm(one[0] - other[0])) + np.setxor1d(one[1], other[1]).size


def _cost(model: NoiseModel, linear: Linearised, levels: Levels) -> float:
    """−log of the marginal likelihood, with outliers as rare as they are found to be, and as wide as their errors."""
    noise = model.whitening(levels)
    refit, out = Refit(linear, noise), ~noise.linked
    sd = np.maximum(noise.sd * noise.fresh, out * np.abs(refit.errors))
    return float(
        refit.deviance / 2 + np.log(sd).sum() + out.sum() * (0.5 + np.log(out.size / max(out.sum(), 1)))
    )
