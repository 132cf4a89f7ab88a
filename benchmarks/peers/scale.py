"""The default method with very many unknowns. Run one as `python -m benchmarks.peers.scale step` or `field`."""

import json
import math
import resource
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peers.aquifers import well_field
from benchmarks.peers.rough import Synthetic, wells
from deki_dist import AskTell, DekiMemory, RandomField, solve
from deki_dist.methods.method import Batch, Setup

UNKNOWNS, OBSERVATIONS, REMEMBERED = 100_000, 1000, 550


def _peak() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def step() -> dict[str, float]:
    """The method's processor time a run, over 150 runs with 550 remembered, and that of one product S Sᵀ."""
    rng = np.random.default_rng(0)
    places, data = rng.integers(UNKNOWNS, size=(OBSERVATIONS, 20)), rng.standard_normal(OBSERVATIONS)
    method, seconds, runs = DekiMemory(), 0.0, 0
    state = method.start(Setup(unknowns=UNKNOWNS, observations=OBSERVATIONS, seed=0))
    while runs < 150:
        queries, counts = method.ask(state), len(state.runs) >= REMEMBERED
        batch = Batch(
            queries, np.array([100 * (np.tanh(each[places].sum(axis=1) / 5) - data / 2) for each in queries])
        )
        began = time.process_time()
        state, _ = method.tell(state, batch)
        seconds, runs = seconds + counts * (time.process_time() - began), runs + counts * len(queries)
    peak, directions, began = _peak(), state.runs.directions()[:REMEMBERED], time.process_time()
    directions @ directions.T
    return {"a run": seconds / runs, "product": time.process_time() - began, "peak": peak}


def field() -> dict[str, float]:
    """300 runs of the wells problem, whose 32 × 32 cells are averages of a field on 512 × 512."""
    aquifer = well_field(32)
    prior = RandomField("log k", 0, 1, shape=(512, 512), length=512 / 6, kernel="exponential")
    problem = Synthetic(
        lambda x: aquifer(x.reshape(32, 16, 32, 16).mean(axis=(1, 3)).ravel()), prior, 0.01, 0
    )
    result = solve(problem, max_runs=300)
    start = float(np.sum(problem.residuals(aquifer(np.zeros(1024))) ** 2)) / 2
    # The least loss is above zero, so this overstates the gap that is left.
    closed = next((each.runs for each in result.history if each.loss < 0.01 * start), math.inf)
    return {"unknowns": prior.size, "runs to 99%": closed, "left": result.loss / start, "peak": _peak()}


def refined(seed: int, size: int) -> float:
    """The runs that bring the wells problem's χ² down to twice the number of its data."""
    problem, runs = wells(seed, size), 0
    search = AskTell(problem, seed=seed, max_runs=400)
    while not search.done:
        outputs = np.array([problem.simulator(parameters) for parameters in search.ask()])
        if (fitting := np.sum(problem.residuals(outputs) ** 2, axis=1) <= 2 * 98).any():
            return runs + int(np.argmax(fitting)) + 1
        search.tell(outputs)
        runs += len(outputs)
    return math.inf


if __name__ == "__main__":
    with threadpool_limits(1):
        print(json.dumps({"step": step, "field": field}[sys.argv[1]]()))
