"""The Laplace approximation of the posterior: precision I + AᵀA, with A the estimated Jacobian.

Relevance lets the model guess at directions that no run has probed. That is good for choosing a step, but it is
no evidence, so A is first projected on the span of the remembered directions. All others keep the prior.
"""

import numpy as np

from deki_dist.methods.memory.runs import gram, orthonormal
from deki_dist.methods.memory.surrogate import Surrogate
from deki_dist.methods.posterior import Posterior


def posterior(model: Surrogate) -> Posterior:
    rows, size = model.directions, model.point.size
    weights = model.whitened.T @ model.whitener  # A = weights · rows · Θ
    rank = len(orthonormal(gram(rows, model.metric)))
    if rank >= size:
        _, values, directions = np.linalg.svd((weights @ rows) * model.relevance, full_matrices=False)
    else:
        basis = orthonormal(gram(rows, np.ones(size)))
        _, values, turn = np.linalg.svd(weights @ gram(rows, model.relevance) @ basis.T, full_matrices=False)
        directions = (turn @ basis) @ rows
    return Posterior(model.point, directions, 1 / (1 + values**2), explored=min(rank / size, 1.0))
