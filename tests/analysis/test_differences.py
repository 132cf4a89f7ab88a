import numpy as np
import pytest
from scipy.stats import binom

from deki_dist.analysis.differences import Differences


def columns(a, b):
    found = Differences.of(np.array(a, dtype=float)[:, None], np.array(b, dtype=float)[:, None])
    return {name: column.item() for name, column in found.columns().items()}


def test_what_the_two_share_cancels():
    shared = np.random.default_rng(0).normal(0, 100, 99)
    found = columns(shared, shared + np.arange(1, 100) - 30.5)
    assert [found[f"difference_{share}"] for share in (5, 50, 95)] == pytest.approx([-25.5, 19.5, 64.5])
    assert (found["b_higher"], found["tied"], found["b_lower"], found["chance"]) == (69, 0, 30, 69 / 99)
    assert binom.sf(68, 99, found["chance_5"]) == pytest.approx(0.05)
    assert binom.cdf(69, 99, found["chance_95"]) == pytest.approx(0.05)


def test_few_draws_give_no_range_and_no_certainty():
    found = columns([0, 0, 0], [1, 2, 3])
    assert np.isnan(found["difference_5"]) and found["difference_50"] == 2
    assert (found["chance_5"], found["chance_95"]) == pytest.approx((0.05 ** (1 / 3), 1))


def test_equal_infinities_and_round_off_are_ties():
    found = columns([np.inf, np.inf, 1, 0.3, -np.inf, 1e-20], [np.inf, 1, np.inf, 0.1 + 0.2, np.inf, 2e-20])
    assert (found["b_higher"], found["tied"], found["b_lower"]) == (3, 2, 1)


def test_a_draw_without_a_pair_could_have_gone_either_way():
    a, half = np.zeros(40), [1] * 15 + [-1] * 15
    found = columns(a, half + [np.nan] * 10)
    assert (found["pairs"], found["chance"]) == (30, 0.5)
    assert found["chance_5"] == columns(a, half + [-1] * 10)["chance_5"]
    assert found["chance_95"] == columns(a, half + [1] * 10)["chance_95"]
