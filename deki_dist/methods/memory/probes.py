"""Probes: short moves that measure the Jacobian where it is least known.

A probe's direction starts as a random vector in the coordinates Θ^½ x, from which the part that the runs already
determine is removed. What is left is unexplored or out of date. It is weighted so that it goes to the parameters that
matter, but not ever more to one that already dominates. A batch is made orthogonal.

A probe of length ℓ with a response of g per unit length has the relative error ε / (g ℓ) from noise and κ ℓ from
curvature. Its length is the one that balances the two, √(ε / (g κ)), up to a whole draw from the prior. But the step
that it serves is bent far more, so a probe loses nothing by being a fair share as long, and then sees past ripples.
"""

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.surrogate import Surrogate

#: No probe moves a coordinate by more than this many prior sd, which a draw from the prior seldom does either.
_FARTHEST = 3.0
#: However straight the model has been so far, probes reckon with this much curvature.
LEAST_CURVATURE = 1e-2
#: However smooth it has been, they reckon with an error of this share of the misfit. Roughness often shows only at a
#: distance, and probes of that length cost a smooth simulator nothing.
LEAST_ERROR = 1e-6
#: A probe is at least this share of the step that it serves, once most directions are explored.
_SHARE_OF_STEP = 0.15


def draw(model: Surrogate, count: int, rng: np.random.Generator, away: float = 0.0) -> Array:
    """(count, d_u) directions, at most d_u of them, for probes at a distance `away` from the current point."""
    root = np.sqrt(model.relevance)
    normals = rng.standard_normal((count, root.size))
    weights = ((normals * root) @ model.directions.T) @ model.slopes.T @ model.slopes
    outdated = np.clip(model.curvature * away, 1e-6, 1) ** 2
    unknown = (1 + outdated) * normals - (weights @ model.directions) * root
    emphasis = model.relevance / (1 + model.relevance / (2 * model.loss + model.error**2))
    return np.linalg.qr((unknown * emphasis).T)[0].T / root * rng.choice([-1.0, 1.0], (count, 1))


def lengths(model: Surrogate, directions: Array, stretch: float, step: float = 0.0) -> Array:
    """The factor that makes each direction a probe. `stretch` corrects for probes that failed or were lost."""
    squares = directions**2
    distances, responses = np.sqrt(squares @ model.metric), np.sqrt(squares @ model.relevance)
    error = max(model.error, LEAST_ERROR * float(np.linalg.norm(model.residual)))
    balanced = np.sqrt(error / (max(model.curvature, LEAST_CURVATURE) * distances * responses))
    balanced = np.maximum(balanced, _SHARE_OF_STEP * step / distances)
    whole_draw = np.minimum(_FARTHEST / np.sqrt(squares.max(axis=1)), 1 / np.sqrt(squares.mean(axis=1)))
    return np.minimum(stretch * balanced, min(stretch, 1) * whole_draw)
