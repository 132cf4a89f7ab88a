"""Noise, jumps and walls are measured, and curvature is none of them."""

import numpy as np
import pytest

from deki_dist import DekiMemory
from deki_dist.methods.memory import roughness, wall_shapes
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.surrogate import Beliefs, fit
from tests.methods.memory.harness import drive, loss

PLACES = np.array([0, 1, 0.382, 0.146])


def test_a_line_ignores_any_parabola_and_measures_noise():
    rng = np.random.default_rng(0)
    parabola = np.vander(PLACES, 3) @ rng.standard_normal((3, 10_000))
    assert roughness.deviation(parabola, PLACES) < 1e-10
    noisy = parabola + 0.01 * rng.standard_normal(parabola.shape)
    assert roughness.deviation(noisy, PLACES) == pytest.approx(0.01 * 100, rel=0.03)


def cliff(width):
    """The minimum at (1, 1) lies beyond a rise at u₀ = 0.5."""
    return lambda u: np.append(10 * (u - 1), 15 * (1 + np.tanh((u[0] - 0.5) / width)))


@pytest.mark.parametrize("workers", [1, 8])
@pytest.mark.parametrize("seed", range(3))
def test_a_jump_survives_bisection_and_a_steep_rise_does_not(seed, workers):
    method = DekiMemory()
    sharp, steep = (drive(cliff(width), 2, 3, workers=workers, seed=seed) for width in (1e-12, 0.01))
    np.testing.assert_allclose(sharp.state.walls.jump, [0, 0, 30], atol=0.2)
    assert "jump" in method.hindrance(sharp.state, stalled=True).sentence
    assert loss(cliff(1e-12), sharp.estimate) < 13.12 + 0.3  # at (0.5, 0.99)
    assert (steep.verdict, steep.state.walls.jump) == ("converged", None)
    assert method.hindrance(steep.state, stalled=True) is None


@pytest.mark.parametrize("seed", range(3))
def test_two_walls_that_meet_at_the_minimum(seed):
    run = drive(lambda u: 10 * (u - 1) * (np.nan if max(u[:2]) > 0.5 else 1), 4, 4, seed=seed)
    assert loss(lambda u: 10 * (u - 1), run.estimate) < 26.24 + 1  # at (0.5, 0.5, 0.99, 0.99)


def flat_model(size):
    points = np.vstack([np.zeros(size), np.eye(size)])
    runs = RunTree.spanning(np.arange(size + 1), points, points)
    return fit(runs, Beliefs(relevance=np.ones(size)))[0]


def test_the_plane_is_the_mean_of_those_that_part_the_points():
    rng, normal = np.random.default_rng(0), np.array([1, 2, -1, 0.5])
    points = rng.standard_normal((10, 4))
    bad = points @ normal > 0.3
    slant = wall_shapes.Slant(np.vstack([np.zeros(4), points]), np.append(False, bad), flat_model(4), rng)
    normals = rng.standard_normal((400_000, 4))
    heights = np.linalg.norm(points[bad], axis=1).min() * np.abs(rng.standard_normal((len(normals), 1)))
    exact = normals[((normals @ points.T > heights) == bad).all(axis=1)].mean(axis=0)
    assert slant.parts
    assert slant.normal @ exact > 0.99 * np.linalg.norm(slant.normal) * np.linalg.norm(exact)


def test_a_wall_of_one_parameter_is_a_fence():
    points = np.random.default_rng(0).standard_normal((30, 6))
    shape, kept = wall_shapes.estimated(points, points[:, 4] < -0.2, flat_model(6), np.random.default_rng(0))
    assert (kept, shape.normal.tolist()) == (30, [0, 0, 0, 0, -1, 0])
