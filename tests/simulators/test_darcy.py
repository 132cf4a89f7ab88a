import subprocess
import sys

import numpy as np
import pytest

from deki_dist import Deki, Eki, Noise, Problem, solve
from deki_simulators.darcy import NOISE, SETUPS, Darcy, darcy_problem, field_error
from deki_simulators.karhunen_loeve import KarhunenLoeve
from deki_simulators.paper import darcy_settings


def centres(cells):
    return np.meshgrid(*2 * [(np.arange(cells) + 0.5) / cells])


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def test_the_karhunen_loeve_dimensions_are_the_papers():
    assert [field.size for field in SETUPS.values()] == [136, 142, 179, 254]


@pytest.mark.parametrize("cells", [32, 20])
def test_all_modes_together_have_the_kernel_as_covariance(cells):
    field = KarhunenLoeve(0.2, 0.1, sd=0.5, tolerance=0)
    modes = np.array([field(unit, cells).ravel() for unit in np.eye(1024)])
    x, y = (axis.ravel() for axis in centres(cells))
    kernel = 0.25 * np.exp(-((x[:, None] - x) ** 2) / (2 * 0.2**2) - (y[:, None] - y) ** 2 / (2 * 0.1**2))
    np.testing.assert_allclose(modes.T @ modes, kernel, atol=1e-6)


@pytest.mark.dolfinx
def test_a_constant_field_gives_the_closed_form_at_second_order():
    x, y = centres(8)
    exact = (np.sin(2 * np.pi * x) * np.sin(3 * np.pi * y)).ravel()
    errors = [np.abs(Darcy(cells=cells).build()(np.zeros(136)) - exact).max() for cells in (16, 32, 64)]
    np.testing.assert_allclose(orders(errors), 2, atol=0.1)


@pytest.mark.dolfinx
def test_a_manufactured_solution_with_a_varying_field():
    from deki_simulators.darcy_solver import DarcySolver, ufl

    def source(x):
        v = ufl.sin(ufl.pi * x[0]) * x[1] * (1 - x[1])
        return -ufl.div(ufl.exp(2 * x[0] - ufl.sin(3 * x[1])) * ufl.grad(v))

    points = np.random.default_rng(0).random((200, 2))
    exact = np.sin(np.pi * points[:, 0]) * points[:, 1] * (1 - points[:, 1])
    errors = []
    for cells in (12, 24, 48):
        solver, (x, y) = DarcySolver(cells, source), centres(cells)
        solver.solve(np.ones((cells, cells)))  # leaves nothing behind in the reused matrix
        errors.append(np.linalg.norm(solver.sampler(points) @ solver.solve(2 * x - np.sin(3 * y)) - exact))
    np.testing.assert_allclose(orders(errors), 2, atol=0.15)


@pytest.mark.dolfinx
def test_wrong_sensors_are_not_discounted_and_restored_over_and_over():
    """A larger estimated sd explains these readings nearly as well as discounting them does."""
    clean, random = darcy_problem(1, seed=0), np.random.default_rng(0)
    wrong = clean.observations + 30 * NOISE * (random.permutation(64) < 3) * random.choice([-1, 1], 64)
    result = solve(Problem(clean.simulator, wrong, Noise("estimate", outliers=True), clean.prior))
    assert result.scoring["rests"] <= 3


def test_without_dolfinx_darcy_fails_with_the_install_command():
    code = (
        "import sys; sys.modules['dolfinx'] = sys.modules['dolfinx_solver'] = None\n"
        "from deki_simulators.darcy import darcy_problem; darcy_problem()"
    )
    failed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[darcy]"' in failed.stderr


def test_deki_on_ray_recovers_the_field_better_than_eki(ray_cluster):
    problem = darcy_problem(1)
    deki = solve(problem, Deki(**darcy_settings()), max_steps=300, backend="ray", workers=2)
    eki = solve(problem, Eki(**darcy_settings()), max_steps=300, backend="serial")
    deki_error, eki_error = (field_error(SETUPS[1], run.parameters, problem.truth) for run in (deki, eki))
    assert deki.runs >= 300 * 31
    assert deki_error < eki_error - 0.2
