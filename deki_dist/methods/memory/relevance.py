"""Which parameters matter, by sparse Bayesian learning.

The relevance θ_j is the prior variance of the Jacobian's column j. MacKay's fixed point for its most likely value is

    θ_j ← |Â_j|² / γ_j,    γ_j = θ_j s_jᵀ K⁻¹ s_j,

where s_j is column j of C S and γ_j, between 0 and 1, is how well the runs have determined that column.
Parameters that explain nothing fade, probes stop spending length on them, and so the Jacobian is found in far fewer
runs than there are unknowns. It is compressed sensing with the outputs as many measurement vectors.
"""

import numpy as np

from deki_dist.arrays import Array
from deki_dist.methods.memory.products import blocks

#: Patterns of the outputs count alike down to this share of their mean energy.
_SOFTNESS = 0.1
#: The share of the runs' attention that is kept for parameters that seem not to matter. It is divided among them
#: by their strengths under the prior.
_BENEFIT_OF_DOUBT = 0.1
#: One pass lowers a θ_j by no more than the first of these ratios, and raises it to its floor by no more than the
#: second.
_FLOOR_RATIOS = (1e-4, 2.0)
#: Nothing is learnt until the runs have determined this much of one column. Before that, responses are mostly noise.
#: But if a run for each unknown has not, Θ is so much too small that the responses pass for curvature.
_LEAST_EVIDENCE = 0.5
#: Within these limits, every product stays finite.
_RANGE = (1e-60, 1e140)


def relearnt(relevance: Array, strengths: Array, directions: Array, slopes: Array, whitened: Array) -> Array:
    """One pass of the fixed point. No θ_j falls far below the least that the runs could have detected."""
    patterns = _evened(whitened)
    determined, explained = np.empty(relevance.size), np.empty(relevance.size)
    for block in blocks(directions):
        part = slopes @ (directions[:, block] * np.sqrt(relevance[block]))
        determined[block] = np.einsum("ij,ij->j", part, part)
        part = patterns @ part
        explained[block] = np.einsum("ij,ij->j", part, part)
    if determined.sum() < _LEAST_EVIDENCE and len(directions) <= relevance.size:
        return relevance
    determined = np.maximum(determined, 1e-100)
    undetectable = (
        _BENEFIT_OF_DOUBT * determined.sum() * strengths / strengths.sum() * (1 - determined) / determined
    )
    return np.clip(
        relevance * np.maximum(explained / determined, np.clip(undetectable, *_FLOOR_RATIOS)), *_RANGE
    )


def _evened(whitened: Array) -> Array:
    """The responses' patterns, as rows, with their total energy shared out more evenly among the principal ones.

    Otherwise the one or two strongest would decide alone, and the others hold as much evidence. A pattern of energy e
    gets a share in proportion to e / (e + softness · mean energy).
    """
    from scipy.linalg import solve_triangular

    if not (energy := float(np.sum(whitened**2))) > 1e-200:
        return whitened.T
    unit = whitened / np.sqrt(energy)
    root = np.linalg.cholesky(unit.T @ unit + _SOFTNESS / min(unit.shape) * np.eye(unit.shape[1]))
    patterns = solve_triangular(root, unit.T, lower=True, check_finite=False)
    return patterns * np.sqrt(energy / np.sum(patterns**2))
