from collections import Counter

import pytest

from tests.runtime.coordination.simulated_cluster import HAZARDS
from tests.runtime.coordination.simulation import MODES, simulate


@pytest.mark.parametrize("mode", MODES)
def test_the_coordinator_keeps_its_promises_through_every_kind_of_fault(mode):
    happened = sum((simulate(seed, mode) for seed in range(50 if mode == "steps" else 8)), Counter())
    assert happened.keys() >= (
        {*HAZARDS, "bad host", "named", "write error", "late", "memory", "blamed", "restart", "unused"}
        if mode == "steps"
        else {"restart", "lost"}
    )


def test_a_seed_decides_its_schedule():
    assert [simulate(seed) for seed in range(3)] == [simulate(seed) for seed in range(3)]
