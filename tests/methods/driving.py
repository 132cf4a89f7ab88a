import numpy as np

from deki_dist.methods.method import Batch, Setup


def states(method, residual, unknowns, steps, seed=0):
    """Yield each step's state and queries, and then the last state."""
    observations = residual(np.zeros(unknowns)).size
    state = method.start(Setup(unknowns=unknowns, observations=observations, seed=seed))
    for _ in range(steps):
        queries = method.ask(state)
        yield state, queries
        state, _ = method.tell(state, Batch(queries, np.array([residual(query) for query in queries])))
    yield state, method.ask(state)


def linear(unknowns, observations, seed=0, gain=1.0):
    """A linear residual, its matrix and the closed-form minimiser of the loss."""
    random = np.random.default_rng(seed)
    matrix = gain * random.standard_normal((observations, unknowns)) / np.sqrt(unknowns)
    data = matrix @ random.standard_normal(unknowns) + random.standard_normal(observations)
    minimiser = np.linalg.solve(matrix.T @ matrix + np.eye(unknowns), matrix.T @ data)
    return lambda u: matrix @ u - data, matrix, minimiser
