"""The cost of a step with 10⁵ unknowns and 10³ observations. Run it as `python -m benchmarks.peers.scale`."""

import json
import resource
import time

import numpy as np
from threadpoolctl import threadpool_limits

from deki_dist import DekiMemory
from deki_dist.methods.method import Batch, Setup

UNKNOWNS, OBSERVATIONS, REMEMBERED = 100_000, 1000, 500


def measure() -> dict[str, float]:
    """The processor time of the first step that ends with 500 runs remembered, and of one product S Sᵀ."""
    rng = np.random.default_rng(0)
    places, data = rng.integers(UNKNOWNS, size=(OBSERVATIONS, 20)), rng.standard_normal(OBSERVATIONS)
    method = DekiMemory()
    state = method.start(Setup(unknowns=UNKNOWNS, observations=OBSERVATIONS, seed=0))
    while len(state.points) <= REMEMBERED:
        queries = method.ask(state)
        batch = Batch(queries, 100 * (np.tanh(queries[:, places].sum(axis=2) / 5) - data / 2))
        began = time.process_time()
        state, _ = method.tell(state, batch)
        method.ask(state)
        step = time.process_time() - began
    began = time.process_time()
    method.posterior(state)
    posterior = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    directions, products = state.runs.directions(), []
    for _ in range(3):
        began = time.process_time()
        directions @ directions.T
        products.append(time.process_time() - began)
    return {
        "runs": len(directions),
        "step": step,
        "product": min(products),
        "posterior": posterior,
        "peak": peak,
    }


if __name__ == "__main__":
    with threadpool_limits(1):
        print(json.dumps(measure()))
