"""The run folder's size and the peak memory, with 330 adjustable parameters among 8,175."""

import resource
import tempfile
from pathlib import Path

import numpy as np

from deki_dist import Gaussian, Parameter, Problem, solve

ADJUSTABLE, ALL, DATA = 330, 8175, 36


def main() -> None:
    random, places = np.random.default_rng(0), np.arange(ADJUSTABLE)
    matrix = random.standard_normal((DATA, ADJUSTABLE))
    prior = [
        Gaussian(np.zeros(ADJUSTABLE), covariance=np.exp(-np.abs(places - places[:, None]) / 10)),
        Parameter("fixed", random.random(ALL - ADJUSTABLE), fixed=True),
    ]
    problem = Problem(lambda x: matrix @ x[:ADJUSTABLE], random.standard_normal(DATA), 0.1, prior)
    with tempfile.TemporaryDirectory() as folder:
        result = solve(problem, draws=100, max_runs=600, workers=16, out=folder)
        sizes = {path.name: path.stat().st_size / 1e6 for path in Path(folder).iterdir()}
    print(f"{result.runs} runs and {len(result.draws)} draws. The folder has {sum(sizes.values()):.1f} MB:")
    print(*(f"  {name}: {size:.1f} MB" for name, size in sorted(sizes.items()) if size > 1), sep="\n")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    main()
