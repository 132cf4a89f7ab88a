import numpy as np
import pytest

from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.methods.method import Setup
from deki_dist.methods.several_starts import SeveralStarts
from deki_dist.runtime.coordination.first_state import Adoption
from deki_dist.store.origin import EarlierSearch, Origin

SETUP = Setup(unknowns=2, observations=2, seed=0)


def adopted(method, points, *searches, **origin):
    return Adoption(method, SETUP, points, points - 1, lambda _: 0.0).state(
        Origin(searches=searches, **origin)
    )


@pytest.mark.parametrize("count", [3, 10, 400])
@pytest.mark.parametrize("verdict", [None, "stalled"])
def test_a_search_at_rest_stays_at_its_end_though_other_runs_are_better(count, verdict):
    method, points = DekiMemory(), np.random.default_rng(0).normal(size=(count, 2))
    points[0], points[-1] = (0.4, 0.4), (0.5, 0.5)
    state, rows = adopted(method, points, EarlierSearch(rows=np.arange(count), end=0), verdict=verdict)
    assert rows[method.best(state)[0]] == (0 if verdict else count - 1)


def test_a_search_with_no_runs_does_not_repeat_a_start_that_another_was_given():
    method = SeveralStarts(method=DekiMemory(), starts=2)
    points = method.start(SETUP).each[1].state.queries.points[:1]
    state, _ = adopted(method, points, EarlierSearch(rows=np.arange(1)), EarlierSearch(rows=np.arange(0)))
    assert not (method.ask(state) == points).all(axis=1).any()
