"""Linear problems, and their figures in closed form."""

import numpy as np

from deki_dist import Problem


class Linear:
    """The outputs are the data y0, y1, …, then two candidates, and last the forecast."""

    def __init__(self, matrix):
        self.matrix, self.calls = matrix, []
        self.data = len(matrix) - 3
        self.forecast = f"y{len(matrix) - 1}"

    @classmethod
    def random(cls, data, parameters, seed=0):
        return cls(np.random.default_rng(seed).standard_normal((data + 3, parameters)))

    def __call__(self, parameters):
        self.calls.append(parameters.copy())
        return self.matrix @ parameters

    def problem(self, prior, noise=0.3, simulator=None, **more):
        places = np.arange(len(self.matrix))
        truth = prior.to_user(np.random.default_rng(1).uniform(-1, 1, prior.size))
        sd = np.where(places < places[-1], noise, np.nan) if isinstance(noise, float) else noise
        observed = self.matrix @ truth + 0.1 * np.cos(places)
        roles = {"fitted": places < self.data, "forecast": places == places[-1]}
        return Problem(simulator or self, observed, sd, prior, **roles | more)

    def sd(self, covariance, rows, noise):
        """The forecast's, given these outputs. `noise` is the covariance of all outputs' errors."""
        rows = list(rows)
        joint = self.matrix @ covariance @ self.matrix.T
        seen = joint[-1, rows]
        return np.sqrt(joint[-1, -1] - seen @ np.linalg.solve((joint + noise)[np.ix_(rows, rows)], seen))


def by(table, column):
    return table.set_index(column)
