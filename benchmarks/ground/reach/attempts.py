"""What `sample` says of a case. The runs are made here, since the test is the same whoever makes them."""

import numpy as np

from benchmarks.ground.reach.cases import case
from deki_dist.analysis.reach import Reach
from deki_dist.runtime.sampling.prior_draws import PriorDraws


def attempt(family: str, seed: int, draws: int) -> dict[str, bool]:
    """Whether there was a false alarm, and for each fault whether its datum was named, and another with it."""
    made = case(family, seed)
    clean = made.problem()
    outputs = np.array([made.forward(row) for row in PriorDraws.of(clean, seed).rows(0, draws)])
    found = {"false alarm": bool(Reach.of(clean, outputs).outside.size)}
    for fault in made.faults:
        outside = Reach.of(made.problem(fault), outputs).outside
        found |= {fault: 0 in outside, "another named": bool(outside.any())}
    return found
