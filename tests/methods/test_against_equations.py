"""Each method against the paper's equations, written out with dense matrices and members as columns."""

import numpy as np
import pytest
from numpy.linalg import inv, norm, pinv, svd

from deki_dist import Deki, Eki, Leki, NaiveDeki
from tests.methods.driving import states

UNKNOWNS, OBSERVATIONS = 12, 7
RANDOM = np.random.default_rng(5)
MATRIX = RANDOM.standard_normal((OBSERVATIONS, UNKNOWNS))
DATA = RANDOM.standard_normal(OBSERVATIONS)
Z = np.r_[DATA, np.zeros(UNKNOWNS)]
EYE = np.eye(OBSERVATIONS + UNKNOWNS)


def forward(u):
    return MATRIX @ u + 0.3 * np.sin(MATRIX @ u)


def big_h(u):
    return np.concatenate([forward(u), u])


def cov(a, b):
    a, b = (x - x.mean(axis=1, keepdims=True) for x in (a, b))
    return a @ b.T / (a.shape[1] - 1)


def gain(h, members, values):
    return h * cov(members, values) @ inv(EYE + h * cov(values, values))


def step_size(method, reference, members, n):
    if method.schedule == "adaptive":
        return reference / (norm(cov(members, members), 2) + method.epsilon)
    return reference * (n**-method.exponent if method.schedule == "power" else 1)


def linearisation(members, limit):
    left, values, right = svd(cov(forward(members), members) @ pinv(cov(members, members), 1e-11), False)
    return np.vstack([left @ np.diag(np.minimum(values, limit)) @ right, np.eye(UNKNOWNS)])


def dense_deki(method, members, masks, n):
    mean = members.mean(axis=1, keepdims=True)
    deviations = members - mean
    dropout = mean + masks * deviations
    mean_step = step_size(method, method.step, members, n)
    mean = mean + gain(mean_step, dropout, big_h(dropout)) @ (Z[:, None] - big_h(mean))

    h, limit = (
        step_size(method, method.deviation_step or method.step / 10, members, n),
        method.max_gain or np.inf,
    )
    source = dropout if method.deviation_dropout else members
    c, h_n = cov(source, source), linearisation(source, limit)
    responses = linearisation(members, limit) @ deviations
    deviations = deviations - h * c @ h_n.T @ inv(EYE + h * h_n @ c @ h_n.T) @ responses
    if (size := norm(cov(deviations, deviations), 2)) < method.floor:
        deviations *= np.sqrt(method.floor / size)
    return mean + deviations


def dense_eki(method, members, masks, n):
    mean = members.mean(axis=1, keepdims=True)
    source = mean + masks * (members - mean)
    h = step_size(method, method.step, members, n)
    return members + gain(h, source, big_h(source)) @ (Z[:, None] - big_h(members))


def taper(x):
    if x <= 1:
        return -(x**5) / 4 + x**4 / 2 + 5 * x**3 / 8 - 5 * x**2 / 3 + 1
    return x**5 / 12 - x**4 / 2 + 5 * x**3 / 8 + 5 * x**2 / 3 - 5 * x + 4 - 2 / (3 * x) if x < 2 else 0


def dense_leki(method, members, masks, n):
    distance = np.abs(np.arange(UNKNOWNS)[:, None] - np.r_[method.centres, np.arange(UNKNOWNS)])
    if method.periodic:
        distance = np.minimum(distance, UNKNOWNS - distance)
    psi = np.vectorize(taper, otypes=[float])(distance / method.radius)
    deviations = members - members.mean(axis=1, keepdims=True)
    xi = deviations / (2 * np.diag(cov(members, members))[:, None])
    np.testing.assert_allclose(np.diag(cov(xi, deviations) + cov(deviations, xi)), 1)
    pull = (psi * cov(members, big_h(members))) @ (Z[:, None] - big_h(members))
    return members + step_size(method, method.step, members, n) * pull + method.inflation**2 * xi


CENTRES = np.array([0.0, 1.5, 4, 4.2, 7, 9.9, 11.6])
CASES = {
    "deki": (Deki, dense_deki, {}),
    "deki, truncated": (Deki, dense_deki, {"max_gain": 1.5}),
    "deki, more members than unknowns": (Deki, dense_deki, {"ensemble_size": 16, "max_gain": 3.0}),
    "deki, epsilon": (Deki, dense_deki, {"epsilon": 0.5, "deviation_step": 0.2, "keep_probability": 0.8}),
    "deki, floor": (Deki, dense_deki, {"floor": 0.3, "deviation_step": 1.0}),
    "deki, constant": (Deki, dense_deki, {"schedule": "constant"}),
    "deki, power": (Deki, dense_deki, {"schedule": "power", "exponent": 0.7}),
    "deki, member masks": (Deki, dense_deki, {"per_member_masks": True}),
    "deki, deviation dropout": (Deki, dense_deki, {"deviation_dropout": True, "max_gain": 2.0}),
    "naive": (NaiveDeki, dense_eki, {}),
    "naive, member masks": (NaiveDeki, dense_eki, {"per_member_masks": True}),
    "eki": (Eki, dense_eki, {}),
    "eki, constant": (Eki, dense_eki, {"schedule": "constant"}),
    "leki": (Leki, dense_leki, {"centres": CENTRES, "step": 0.1, "inflation": 0.05}),
    "leki, ring": (Leki, dense_leki, {"centres": CENTRES, "step": 0.1, "periodic": True}),
    "leki, wide ring": (Leki, dense_leki, {"centres": CENTRES, "step": 0.1, "periodic": True, "radius": 5}),
}


@pytest.mark.parametrize("case", CASES)
def test_method_follows_the_equations_step_for_step(case):
    kind, dense, settings = CASES[case]
    size = settings.get("ensemble_size", 5)
    members = np.random.default_rng(1).normal(0.2, 0.5, (UNKNOWNS, size))
    method = kind(**{"step": 0.5, "floor": 0, "initial_ensemble": members.T} | settings)
    for n, (_, queries) in enumerate(states(method, lambda u: forward(u) - DATA, UNKNOWNS, 12), start=1):
        mean = members.mean(axis=1, keepdims=True)
        masks = (queries[-size:] != queries[0]).T
        expected = [mean, members, mean + masks * (members - mean)][: 2 if kind in (Eki, Leki) else 3]
        np.testing.assert_allclose(queries, np.hstack(expected).T, rtol=0, atol=1e-10)
        members = dense(method, members, masks, n)


def test_the_truncated_cases_do_truncate():
    members = np.random.default_rng(1).normal(0.2, 0.5, (UNKNOWNS, 5))
    assert norm(linearisation(members, np.inf)[:OBSERVATIONS], 2) > 2.5
