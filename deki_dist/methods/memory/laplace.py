"""The Laplace approximation of the posterior: precision I + AᵀA, with A the model's estimate of the Jacobian."""

import numpy as np

from deki_dist.methods.algebra import svd
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.memory.products import orthonormal
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.surrogate import Surrogate
from deki_dist.methods.posterior import Posterior


def posterior(model: Surrogate) -> Posterior:
    jacobian = (model.whitened.T @ model.slopes) @ model.directions
    jacobian *= model.relevance
    directions, values, _ = svd(jacobian.T)
    return Posterior(model.point, directions.T, 1 / (1 + values**2), explored=explored(model))


def linearisation(model: Surrogate, runs: RunTree) -> Linearisation:
    basis = model.slopes @ (model.directions * np.sqrt(model.relevance))
    unknown = np.maximum(1 - np.einsum("ij,ij->j", basis, basis), 0) @ model.relevance
    basis *= np.sqrt(model.relevance)
    share, (far, near) = explored(model), runs.edges()
    return Linearisation(
        point=model.point,
        far=runs.ids[far],
        near=runs.ids[near],
        whitener=model.whitener,
        basis=basis,
        unexplored=float(unknown) / len(basis) if share < 1 else 0.0,
        explored=share,
        error=model.error,
    )


def explored(model: Surrogate) -> float:
    return min(len(orthonormal(model.products[1])) / model.point.size, 1.0)
