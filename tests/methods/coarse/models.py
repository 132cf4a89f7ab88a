"""A mildly curved model of 24 unknowns with a forecast, its coarse twin, and its minimum as SciPy finds it."""

from collections import Counter

import numpy as np
from scipy.optimize import least_squares

from deki_dist import Gaussian, Problem

NOISE = 0.02


class Models:
    def __init__(self, seed=0, unknowns=24, outputs=40, bend=0.15):
        rng = np.random.default_rng([seed, 0xC0A])
        self.matrix = rng.standard_normal((outputs + 1, unknowns)) / np.sqrt(unknowns)
        self.other = self.matrix * (1 + 0.1 * rng.standard_normal(self.matrix.shape))
        self.bend, self.size, self.calls = bend, unknowns, Counter()
        self.truth = rng.standard_normal(unknowns)
        self.observed = self.exact(self.truth) + NOISE * rng.standard_normal(outputs + 1)

    def exact(self, x, matrix=None):
        linear = (self.matrix if matrix is None else matrix) @ x
        return linear + self.bend * np.sin(linear)

    def real(self, x):
        self.calls["real", x.tobytes()] += 1
        return self.exact(x)

    def coarse(self, x):
        self.calls["coarse", x.tobytes()] += 1
        return self.exact(x, self.other) + 0.1

    def count(self, model):
        return sum(count for (kind, _), count in self.calls.items() if kind == model)

    def problem(self, *, forecast=False, **more):
        fitted = np.arange(self.observed.size) < self.observed.size - 1
        given = {"coarse": self.coarse, "noise": NOISE, "prior": Gaussian(np.zeros(self.size), 1)}
        return Problem(self.real, self.observed, fitted=fitted, forecast=~fitted & forecast, **given | more)

    def minimum(self):
        """The least loss, and the covariance there."""
        found = least_squares(
            lambda x: np.append((self.exact(x) - self.observed)[:-1] / NOISE, x), self.truth
        )
        return found.cost, np.linalg.inv(found.jac.T @ found.jac)
