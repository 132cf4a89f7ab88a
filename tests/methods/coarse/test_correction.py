import numpy as np
import pytest

from deki_dist import RandomField
from deki_dist.methods.coarse import correction
from deki_dist.methods.coarse.correction import Factored, Regression
from deki_dist.methods.coarse.two_models import TwoModels
from deki_dist.methods.memory.deki_memory import DekiMemory
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.surrogate import Beliefs, fit
from deki_dist.runtime.coordination.coarse_model import located
from deki_dist.runtime.coordination.coordinates import Coordinates


def error_of(difference, coarse, probes, locality=None):
    """Of the slopes that so many short probes give, over their size."""
    rng, size = np.random.default_rng(1), coarse.shape[1]
    points = np.vstack([np.zeros(size), 1e-3 * rng.standard_normal((probes, size))])
    runs = RunTree.spanning(np.arange(probes + 1), points, points @ coarse.T + 1)
    model = fit(runs, Beliefs(relevance=np.sum(coarse**2, axis=0)))[0]
    differences = points @ difference.T + 5
    found = Regression(runs, differences, model, 1e-12, locality).slopes(differences, Factored.of(coarse))
    return np.linalg.norm(found.weights.T @ found.basis - difference) / np.linalg.norm(difference)


@pytest.mark.parametrize("most", [10**6, 0], ids=["a prior each", "one prior"])
def test_a_probe_for_each_unknown_gives_the_whole_difference(most, monkeypatch):
    monkeypatch.setattr(correction, "_MOST_ENTRIES", most)
    coarse, difference = np.random.default_rng(0).standard_normal((2, 9, 12))
    assert error_of(difference, coarse, 16) < 0.01


def test_outputs_that_each_feel_a_few_parameters_need_only_a_few_probes():
    rng = np.random.default_rng(0)
    coarse = rng.standard_normal((50, 200)) * (np.arange(200) // 4 == np.arange(50)[:, None])
    assert error_of(coarse * rng.standard_normal(coarse.shape), coarse, 15) < 0.2


def test_in_a_field_the_probes_go_further_if_neighbours_are_known():
    prior, rng = (
        RandomField("k", 0, 1, shape=(16, 16), length=3, kernel="exponential"),
        np.random.default_rng(0),
    )
    locality = located(TwoModels(method=DekiMemory()), Coordinates(prior, on_axes=True)).locality
    cells, wells = np.indices((16, 16)).reshape(2, -1).T, rng.uniform(2, 13, (20, 2))
    felt = np.exp(-np.sum((cells - wells[:, None]) ** 2, axis=2) / 4)
    coarse, difference = (
        each @ locality.loadings.T for each in (felt, felt * rng.standard_normal(felt.shape))
    )
    assert error_of(difference, coarse, 40, locality) < 0.5 * error_of(difference, coarse, 40)
