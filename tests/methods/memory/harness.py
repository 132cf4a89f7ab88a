"""Small problems, and a loop that drives the method on whitened arrays."""

import os
import zlib
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from deki_dist import DekiMemory
from deki_dist.methods.method import Batch, Setup

#: Another processor rounds otherwise. Each number above 0 stands for one: see `make test-last-bits`.
LAST_BITS = int(os.environ.get("LAST_BITS", "0"))
TIMES = np.linspace(0, 4, 20)
TRUTH, START = np.array([3, 1.3, 0.5]), np.array([5.0, 2, 1])


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2]


DATA = decay(TRUTH) + 0.01 * np.random.default_rng(0).standard_normal(TIMES.size)


def decay_residual(sd=2.0, forward=decay, start=START):
    return lambda u: (forward(start + np.multiply(sd, u)) - DATA) / 0.01


def least_decay_loss(sd=2.0, start=START, lower=-np.inf):
    """SciPy's answer, found in the user's units from next to the truth."""

    def residuals(x):
        return np.concatenate([(decay(x) - DATA) / 0.01, (x - start) / sd])

    near = np.maximum(TRUTH, np.add(lower, 0.01))
    return least_squares(residuals, near, bounds=(lower, np.inf), xtol=1e-14, ftol=1e-14).cost


def linear(unknowns, observations, seed=0):
    """A residual, and its exact posterior mean and covariance."""
    rng = np.random.default_rng(seed)
    matrix = 10 * rng.standard_normal((observations, unknowns))
    data = matrix @ rng.standard_normal(unknowns) + rng.standard_normal(observations)
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(unknowns))
    return lambda u: matrix @ u - data, covariance @ matrix.T @ data, covariance


def loss(residual, point):
    return (residual(point) @ residual(point) + point @ point) / 2


def disturbed(outputs, points):
    """Each output moves by up to two units in its last place, in a way that depends on the point."""
    if not (LAST_BITS and len(outputs)):
        return outputs
    streams = (np.random.default_rng([LAST_BITS, zlib.crc32(point.tobytes())]) for point in points)
    return outputs * (1 + 2.0**-52 * np.array([rng.integers(-2, 3, outputs.shape[1]) for rng in streams]))


def answer(residual, queries):
    with np.errstate(all="ignore"):
        residuals = disturbed(np.array([residual(query) for query in queries]), queries)
    residuals[~np.isfinite(residuals).all(axis=1)] = np.nan
    return Batch(queries, residuals)


@dataclass
class Run:
    state: object
    estimate: np.ndarray | None
    verdict: str | None
    batches: list

    @property
    def runs(self):
        return sum(len(batch.queries) for batch in self.batches)


def drive(residual, unknowns, observations=TIMES.size, method=None, budget=1500, seed=0, **setup):
    method = method or DekiMemory()
    run = Run(
        method.start(Setup(unknowns=unknowns, observations=observations, seed=seed, **setup)), None, None, []
    )
    while run.verdict is None and run.runs < budget:
        batch = answer(residual, method.ask(run.state)[: budget - run.runs])
        run.state, info = method.tell(run.state, batch)
        run.batches.append(batch)
        run.verdict = info.verdict
        if info.estimate is not None:
            run.estimate = batch.queries[info.estimate]
    return run
