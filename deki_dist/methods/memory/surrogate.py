"""A Gaussian-process model of the residual around the current point."""

import os
from dataclasses import dataclass

import numpy as np

from deki_dist.methods.memory.runs import Runs, blocks, gram
from deki_dist.problem.checks import Array


def K(name, default):
    return float(os.environ.get(name, default))


JITTER = 1e-12
CURVATURES = (1e-7, 1e7)


@dataclass(frozen=True)
class Surrogate:
    point: Array
    residual: Array
    directions: Array
    paths: Array
    relevance: Array
    metric: Array
    curvature: float
    whitener: Array
    whitened: Array
    unresolved: Array

    def bend(self, along: Array, across: Array) -> Array:
        near, near_across = self.paths @ along, self.paths @ across
        covariance = near * across + along * near_across + along * across
        return self.curvature**2 * (self.whitener @ covariance) @ self.whitened


def fit(runs: Runs, relevance: Array, curvature: float, noise: float, passes: int) -> Surrogate:
    directions = runs.directions()
    responses, residual = runs.responses()
    paths = runs.paths()
    shared = noise**2 * runs.sharing()
    point = runs.points[runs.root]
    size = residual @ residual + point @ point + noise**2 + 1e-200
    unresolved = np.ones(point.size)
    metric = 1 + relevance / size * K("MS", 1)
    spacing = _spread(gram(directions, metric), paths)
    for done in range(passes + 1):
        linear = gram(directions, relevance)
        quadratic, rest = _higher_orders(linear, spacing, paths, responses)
        if done == 0:
            curvature = _likeliest(curvature, linear + shared, quadratic, rest, responses)
        whitener = _inverse(_factor(linear + shared, quadratic, rest, curvature))
        whitened = whitener @ responses
        if done < passes:
            relevance, unresolved = _relearn(relevance, directions, whitener, whitened)
    far, near = runs.edges()
    residual = residual + noise**2 * (whitener @ (near == runs.root)) @ whitened
    return Surrogate(
        point, residual, directions, paths, relevance, metric, curvature, whitener, whitened, unresolved
    )


def _spread(edges: Array, paths: Array) -> tuple[Array, Array, Array]:
    mixed = paths @ edges
    return edges, mixed, mixed @ paths.T


def _higher_orders(linear, spacing, paths, responses):
    ss, ns, nn = _spread(linear, paths)
    tt, mt, mm = spacing
    # Second differences of (xᵀΘx')(xᵀMx') over both edges, expanded so that nothing large cancels.
    quadratic = ss * (mm + mt + mt.T + tt) + (nn + ns + ns.T) * tt + ns * mt.T + ns.T * mt
    reach = np.maximum(np.diag(mm), np.diag(mm + 2 * mt + tt))
    observed = np.einsum("im,im->i", responses, responses)
    return quadratic, K("CUB", 1) * np.maximum(np.diag(ss), observed) * reach**2


def _factor(linear, quadratic, rest, curvature):
    covariance = linear + curvature**2 * quadratic + np.diag(curvature**4 * rest)
    scale = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    correlation = covariance / scale / scale[:, None]
    jitter = JITTER
    while True:
        try:
            return scale[:, None] * np.linalg.cholesky(correlation + jitter * np.eye(len(scale)))
        except np.linalg.LinAlgError:
            jitter *= 100


def _inverse(factor: Array) -> Array:
    from scipy.linalg.lapack import dtrtri

    return dtrtri(factor, lower=True)[0]


def _likeliest(curvature, linear, quadratic, rest, responses):
    from scipy.linalg import solve_triangular

    def surprise(value: float) -> float:
        factor = _factor(linear, quadratic, rest, value)
        whitened = solve_triangular(factor, responses, lower=True, check_finite=False)
        return 2 * np.log(np.diag(factor)).sum() + np.sum(whitened**2)

    best, start = surprise(curvature), curvature
    for ratio in (2.0, 0.5):
        while CURVATURES[0] < curvature * ratio < CURVATURES[1]:
            if (value := surprise(curvature * ratio)) > best - 0.1:
                break
            best, curvature = value, curvature * ratio
        if curvature != start:
            break
    return curvature


def _relearn(relevance, directions, whitener, whitened):
    count, size = directions.shape
    left, values, _ = np.linalg.svd(whitened, full_matrices=False)
    energy = values**2
    if energy[0] > 0:
        evened = energy / (energy + K("SOFT", 0.1) * energy.mean())
        energy = evened * energy.sum() / evened.sum()
    patterns = (left * np.sqrt(energy)).T
    seen, explained = np.empty(size), np.empty(size)
    for block in blocks(directions):
        part = whitener @ (directions[:, block] * np.sqrt(relevance[block]))
        seen[block] = np.einsum("ij,ij->j", part, part)
        part = patterns @ part
        explained[block] = np.einsum("ij,ij->j", part, part)
    seen = np.maximum(seen, 1e-100)
    floor = K("FLOOR", 0.05) * min(seen.sum() / size, 1.0)
    ratio = np.maximum(explained / seen, floor / seen)
    factor = np.clip(ratio, 1e-4, np.maximum(explained / seen, 2)) ** K("POW", 0.5)
    return np.clip(relevance * factor, 1e-100, 1e150), 1 - seen
