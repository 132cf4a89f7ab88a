"""The linear algebra gives the same when LAPACK's fast SVD does not converge."""

import numpy as np
import pytest

from deki_dist import Gaussian, Problem, solve
from deki_dist.methods.algebra import covariance_norm, pseudo_inverse, svd

RANDOM = np.random.default_rng(0)
LOW_RANK = RANDOM.standard_normal((7, 2)) @ RANDOM.standard_normal((2, 5))


def break_the_fast_driver(monkeypatch):
    """Also where NumPy calls it for `pinv` and `norm`."""

    def fail(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setitem(np.linalg.pinv.__wrapped__.__globals__, "svd", fail)
    monkeypatch.setattr(np.linalg, "svd", fail)
    monkeypatch.setattr(np.linalg, "lstsq", fail)


@pytest.mark.parametrize("broken", [False, True])
def test_the_decompositions_agree_with_numpys(monkeypatch, broken):
    inverse, norm = np.linalg.pinv(LOW_RANK, 1e-13), np.linalg.norm(LOW_RANK, 2)
    if broken:
        break_the_fast_driver(monkeypatch)
    left, values, right = svd(LOW_RANK)
    np.testing.assert_allclose((left * values) @ right, LOW_RANK, atol=1e-13)
    np.testing.assert_allclose(pseudo_inverse(LOW_RANK, 1e-13), inverse, atol=1e-13)
    assert covariance_norm(LOW_RANK) == pytest.approx(norm**2 / 6, rel=1e-13)
    assert not pseudo_inverse(np.zeros((3, 2)), 1e-13).any()


@pytest.mark.parametrize("method", ["deki", "naive-deki", "eki", "leki"])
def test_the_papers_methods_go_on_without_the_fast_driver(monkeypatch, method):
    problem = Problem(lambda x: np.tanh(LOW_RANK @ x / 5), np.full(7, 0.1), 0.1, Gaussian(np.zeros(5), 1))
    usual = solve(problem, method, ensemble_size=4, max_steps=5)
    break_the_fast_driver(monkeypatch)
    assert solve(problem, method, ensemble_size=4, max_steps=5).loss == pytest.approx(usual.loss, rel=1e-8)
