"""Probes: short moves that measure the Jacobian where it is least known.

A probe's direction starts as a random vector in the coordinates Θ^½ x, from which the part that the runs already
determine is removed. What is left is unexplored or out of date. It is weighted by Θ / M, so that it goes to the
parameters that matter, but not ever more to one that already dominates. A batch is made orthogonal.

A probe of length ℓ with a response of g per unit length has the relative error ε / (g ℓ) from noise and κ ℓ from
curvature. Its length is the one that balances the two, √(ε / (g κ)).

That trusts the measured noise, which misses the rounding of inputs that happened to be round. So once the loss
stands still, probes grow to the scale on which the data can tell two points apart.
"""

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory import convergence
from deki_dist.methods.memory.state import MemoryState
from deki_dist.methods.memory.surrogate import Surrogate

_LONGEST = 3.0
#: However straight the model has been so far, probes reckon with this much curvature.
_LEAST_CURVATURE = 1e-2
#: At a standstill, a probe has at least this response, in noise sd, or else this length.
_TELLING_RESPONSE, _TELLING_LENGTH = 0.3, 0.1


def draw(
    state: MemoryState, model: Surrogate, count: int, rng: np.random.Generator, away: float = 0.0
) -> Array:
    """(count, d_u) probes, at most d_u of them, to be made at a distance `away` from the current point."""
    root = np.sqrt(model.relevance)
    normals = rng.standard_normal((count, root.size))
    weights = ((normals * root) @ model.directions.T) @ model.whitener.T @ model.whitener
    outdated = np.clip(model.curvature * away, 1e-6, 1) ** 2
    unknown = (1 + outdated) * normals - (weights @ model.directions) * root
    probes = np.linalg.qr((unknown * (model.relevance / model.metric)).T)[0].T / root
    probes *= rng.choice([-1.0, 1.0], (count, 1))
    lengths = np.sqrt(probes**2 @ model.metric)  # of a unit response: 1 / g
    best = np.sqrt(state.error * lengths / max(model.curvature, _LEAST_CURVATURE))
    if state.stagnant >= max(2, convergence.sweep(state) // 4):
        best = np.maximum(best, np.minimum(_TELLING_RESPONSE * lengths, _TELLING_LENGTH))
    return probes * (state.caution * np.minimum(best, _LONGEST) / lengths)[:, None]


def blind(state: MemoryState, rng: np.random.Generator) -> Array:
    """Probes for when there is no model yet. They get shorter while they fail."""
    size = state.relevance.size
    lengths = state.scales * 0.5 ** (state.idle // state.width)
    if state.noise:
        lengths = np.minimum(
            lengths, 10 * np.sqrt(state.error * (state.misfit + state.error) / state.relevance)
        )
    return rng.standard_normal((min(state.width, size), size)) * lengths / np.sqrt(size)
