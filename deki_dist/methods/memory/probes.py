"""Probes."""

import numpy as np

from deki_dist.methods.memory.surrogate import K, Surrogate
from deki_dist.problem.checks import Array


def draw(
    model: Surrogate, count: int, rng: np.random.Generator, noise: float, limit: float, away: float = 0.0
) -> Array:
    root = np.sqrt(model.relevance)
    size = root.size
    normals = rng.standard_normal((count, size))
    weights = ((normals * root) @ model.directions.T) @ model.whitener.T @ model.whitener
    errors = normals - (weights @ model.directions) * root
    stale = min((model.curvature * away) ** 2, 1.0) * K("STALE", 1)
    errors += max(stale, 1e-12) * normals
    scaled = errors * (model.relevance / model.metric) ** K("PP", 1)
    if K("DROP", 0):
        share = model.relevance / model.metric
        keep = np.clip(K("DROP", 0) * share / share.mean(), 0.02, 1)
        mask = rng.random(scaled.shape) < keep
        scaled *= np.where(mask, 1 / np.sqrt(keep), 1e-6)
    for first in range(0, count, size):
        scaled[first : first + size] = np.linalg.qr(scaled[first : first + size].T)[0].T
    probes = scaled / root * rng.choice([-1.0, 1.0], (count, 1))
    lengths = np.sqrt(probes**2 @ model.metric)
    best = np.sqrt(noise * lengths / max(model.curvature, 1e-2))
    return probes * (np.minimum(best, limit) / lengths)[:, None]
