"""The model and its steps, against dense textbook formulas."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from deki_dist.methods.memory.box import Box, BoxedSteps
from deki_dist.methods.memory.products import Products
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.steps import Steps
from deki_dist.methods.memory.surrogate import Beliefs, fit


def tree(function, count, size, spread=1.0):
    rng = np.random.default_rng(0)
    points = spread * rng.standard_normal((count, size))
    parents = np.array([-1, *(rng.integers(run) for run in range(1, count))])
    return RunTree(
        np.arange(count), parents, points, np.array([function(point) for point in points]), parents
    )


def model_of(runs, relevance, curvature, noise):
    return fit(runs, Beliefs(relevance=relevance, curvature=curvature, span=10.0, deviations=(noise,)))[0]


def test_runs_join_the_tree_in_any_order():
    points = np.arange(8.0).reshape(4, 2)
    runs = RunTree.empty(2, 2)
    for run, anchor in [
        (0, -1),
        (3, 1),
        (2, 1),
        (1, 0),
    ]:  # two probes arrive before the trial that they go with
        runs = runs.extended(np.array([run]), np.array([anchor]), points[[run]], points[[run]], 0, capacity=9)
    assert {frozenset(pair) for pair in zip(*(runs.ids[end] for end in runs.edges()), strict=True)} == {
        frozenset(pair) for pair in [(3, 0), (2, 3), (1, 3)]
    }


def test_kept_products_equal_those_made_anew():
    runs, weights = tree(np.sin, 12, 30), [np.linspace(1, 2, 30), np.ones(30)]
    kept = Products.of(runs.edge_names(), runs.directions(), weights)
    new = np.random.default_rng(3).standard_normal((3, 30))
    runs = runs.extended(np.arange(12, 15), np.array([7, 12, 2]), new, np.sin(new), root_id=13, capacity=12)
    directions = runs.directions()
    updated = kept.updated(runs.edge_names(), directions, weights)
    np.testing.assert_allclose(
        updated.matrices, [directions * each @ directions.T for each in weights], atol=1e-11
    )


def affine(size, outputs):
    rng = np.random.default_rng(1)
    matrix, data = 3 * rng.standard_normal((outputs, size)), 5 * rng.standard_normal(outputs)
    return matrix, data, lambda u: matrix @ u - data


def test_forgetting_keeps_a_tree_around_the_new_root():
    runs = tree(np.sin, 12, 2)
    new = np.array([[7.0, 7], [8, 8]])
    kept = runs.extended(np.array([12, 13]), np.array([5, 12]), new, np.sin(new), root_id=12, capacity=6)
    far, near = kept.edges()
    assert len(kept.points) == 6
    np.testing.assert_array_equal(kept.points[kept.root], [7, 7])
    np.testing.assert_array_equal(kept.residuals, np.sin(kept.points))
    np.testing.assert_allclose(kept.paths() @ kept.directions(), kept.points[near] - [7, 7], atol=1e-12)
    assert len(far) == 5


def test_many_observations_are_reduced_without_loss():
    runs = tree(affine(3, 400_000)[2], 6, 3)
    far, near = runs.edges()
    full = np.vstack([runs.residuals[far] - runs.residuals[near], runs.residuals[0]])
    reduced = np.vstack(runs.responses())
    assert reduced.shape == (6, 6)
    np.testing.assert_allclose(reduced @ reduced.T, full @ full.T, rtol=1e-9, atol=1e-3)


def test_prediction_is_that_of_a_gaussian_process_on_the_points():
    runs, noise, curvature = tree(lambda u: np.sin(u) + u[::-1] ** 2, 9, 3, spread=0.1), 1e-3, 0.05
    model = model_of(runs, np.array([1.0, 2, 3]), curvature, noise)
    offsets, move = runs.points - runs.points[0], np.array([0.3, -0.2, 0.1])

    def kernel(a, b):
        apart = (a[:, None] - b) ** 2 @ model.metric
        return (a * model.relevance) @ b.T / (1 + model.curvature**2 * apart / 2)

    covariance = kernel(offsets[1:], offsets[1:]) + noise**2 * (np.eye(8) + 1)
    weights = np.linalg.solve(covariance, runs.residuals[1:] - runs.residuals[0])

    def mean(x):
        return kernel(x[None], offsets[1:])[0] @ weights

    along, across = (model.directions * each for each in (model.relevance, model.metric))
    change = model.weights(along @ move, across @ move, model.length(move)) @ model.whitened
    np.testing.assert_allclose(change, mean(move), rtol=1e-6)
    np.testing.assert_allclose(
        model.predict(move)[0], (mean(1e-4 * move) - mean(-1e-4 * move)) / 2e-4, rtol=1e-5
    )
    assert np.abs(change - model.predict(move)[0]).max() > 0.02 * np.abs(mean(move)).max()
    second = (mean(1e-2 * move) + mean(-1e-2 * move)) / 1e-4
    assert move @ model.hessian(np.ones(3), along, across) @ move == pytest.approx(second.sum(), rel=1e-3)


def test_a_short_probe_far_from_the_current_point_keeps_its_digits():
    def slope_at_the_root(length):
        points = np.array([[0.0, 0], [1e-3, 0], [1, 1], [1 + length, 1], [1, 1 + length]])
        parents = np.array([-1, 0, 0, 2, 2])
        runs = RunTree(np.arange(5), parents, points, np.sin(points), parents)
        return model_of(runs, np.ones(2), 0.5, 0.0).predict(np.array([0.0, 1]))[0]

    np.testing.assert_allclose(slope_at_the_root(1e-9), slope_at_the_root(1e-5), atol=1e-3)


def test_runs_that_are_taken_out_leave_a_tree():
    runs = tree(np.sin, 12, 2)
    kept = runs.without(np.arange(12) % 2 == 0)
    assert kept.ids.tolist() == [0, 1, 3, 5, 7, 9, 11]
    near = kept.points[kept.edges()[1]]
    np.testing.assert_allclose(kept.paths() @ kept.directions(), near - kept.centre, atol=1e-12)


@pytest.mark.parametrize(("count", "size"), [(9, 5), (6, 20)])
def test_free_step_minimises_the_expected_loss(count, size):
    matrix, _, function = affine(size, 4)
    runs, relevance = tree(function, count, size), np.full(size, 30.0)
    model = model_of(runs, relevance, 1e-7, 1e-9)
    explored = np.linalg.pinv(model.directions) @ model.directions
    jacobian = matrix @ explored
    hessian = jacobian.T @ jacobian + np.eye(size) + model.wariness * 30 * (np.eye(size) - explored)
    exact = -np.linalg.solve(hessian, jacobian.T @ runs.residuals[0] + runs.points[0])
    step = Steps(model, np.inf).within(np.inf)
    np.testing.assert_allclose(step.move, exact, atol=1e-6)
    assert step.gain == pytest.approx(exact @ hessian @ exact / 2)
    assert np.abs(model.gradient(step.move)).max() < 1e-4
    short = Steps(model, step.length / 5).within(step.length / 5)
    assert model.length(short.move) == pytest.approx(step.length / 5, rel=0.02)


def test_boxed_step_matches_bounded_least_squares():
    matrix, data, function = affine(6, 9)
    runs = tree(function, 10, 6)
    model, point = model_of(runs, np.full(6, 80.0), 1e-7, 1e-9), runs.points[0]
    box = Box(point - 0.4, point + 0.4)
    exact = lsq_linear(
        np.vstack([matrix, np.eye(6)]), np.append(data, np.zeros(6)), (box.lower, box.upper), "bvls"
    )
    assert exact.active_mask.any()
    np.testing.assert_allclose(
        point + BoxedSteps(Steps(model, np.inf), box).within(np.inf).move, exact.x, atol=1e-5
    )
