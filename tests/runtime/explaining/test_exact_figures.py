"""With a run for each unknown, the figures are those of the closed form."""

import numpy as np
import pytest

from deki_dist import (
    Gaussian,
    Noise,
    Parameter,
    Parameters,
    Problem,
    RandomField,
    SamplePrior,
    explain,
    solve,
)
from tests.runtime.explaining.linear import Linear, by


def decaying(size, ratio):
    return ratio ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def assert_worth(found, model, covariance, noise, sites):
    table, data = by(found.worth_table(), "site"), set(range(model.data))
    assert sorted(table.index) == sorted(sites)
    for name, rows in sites.items():
        without, with_it = (
            model.sd(covariance, each, noise) for each in (data - set(rows), data | set(rows))
        )
        row = table.loc[name]
        assert row.measured == (rows[0] < model.data)
        assert (row.sd_without, row.sd_with) == pytest.approx((without, with_it), rel=1e-6)
        assert row.reduction == pytest.approx(1 - (with_it / without) ** 2, abs=1e-6)


@pytest.mark.parametrize("data", [3, 20])
def test_a_correlated_prior_gives_no_effect_to_a_parameter_that_the_forecast_ignores(data):
    model, sd = Linear.random(data, 12), np.linspace(0.5, 3, 12)
    model.matrix[-1, 4] = 0
    covariance = np.outer(sd, sd) * decaying(12, 0.8)
    problem = model.problem(Gaussian(np.ones(12), covariance=covariance))
    found = explain(solve(problem), problem, max_runs=12)
    assert found.exact and found.runs == 12 and not found.warnings

    table, slopes = (
        by(found.sensitivity_table(), "parameter").loc[[f"p{i}" for i in range(12)]],
        model.matrix[-1],
    )
    assert table.effect.to_numpy() == pytest.approx(slopes * sd, abs=1e-6)
    assert table.share.to_numpy() == pytest.approx(
        slopes * (covariance @ slopes) / (slopes @ covariance @ slopes), abs=1e-4
    )
    assert not table.driver["p4"]
    seen = model.matrix[:data] / 0.3
    posterior = np.linalg.inv(np.linalg.inv(covariance) + seen.T @ seen)
    squares = (posterior @ slopes) ** 2 / (np.diag(posterior) * (slopes @ posterior @ slopes))
    assert table.posterior_share.to_numpy() == pytest.approx(squares, abs=1e-6)
    assert_worth(found, model, covariance, 0.09 * np.eye(data + 3), {f"y{i}": [i] for i in range(data + 2)})


def test_a_site_is_left_out_rightly_when_its_noise_is_correlated_with_the_others():
    model, noise = Linear.random(6, 4), 0.09 * np.eye(9)
    noise[:6, :6] = 0.09 * decaying(6, 0.7)
    problem = model.problem(Gaussian(np.zeros(4), 1), None, covariance=noise, groups=list("aabbccnnf"))
    found = explain(solve(problem), problem)
    sites = {"a": [0, 1], "b": [2, 3], "c": [4, 5], "n": [6, 7], "f": [8]}
    assert_worth(found, model, np.eye(4), noise, sites)


def test_the_worth_uses_the_noise_that_was_learnt():
    model = Linear.random(30, 3)
    problem = model.problem(Gaussian(np.zeros(3), 1), Noise("estimate"))
    result = solve(problem)
    found, sd = explain(result, problem), result.noise_sd[0]
    assert_worth(found, model, np.eye(3), sd**2 * np.eye(33), {f"y{i}": [i] for i in range(33)})


def test_an_effect_is_for_one_sd_on_the_scale_where_the_prior_is_normal_or_uniform():
    def forward(x):
        return [x[0], x[1], np.log(x[2]), np.log(x[3]), 2 * x[0] + 3 * x[1] + 5 * np.log(x[2] * x[3]) + x[4]]

    prior = [
        Parameter("normal", 1, 4),
        Parameter("uniform", lower=0, upper=6),
        Parameter("log-normal", 2, 3, log=True),
        Parameter("log-uniform", lower=0.01, upper=100, log=True),
        Parameter("fixed", 7, fixed=True),
    ]
    problem = Problem(forward, [2, 5.8, 0, 3, 0], 0.01, prior, fitted=[True] * 4 + [False])
    effects = by(explain(solve(problem), problem).sensitivity_table(), "parameter").effect
    sds = {"normal": 2 * 4, "uniform": 3 * 6 / 12**0.5, "log-normal": 5 * np.log(1 + 1.5**2) ** 0.5}
    assert effects.to_dict() == pytest.approx(sds | {"log-uniform": 5 * np.log(1e4) / 12**0.5}, rel=2e-3)


@pytest.mark.parametrize("kind", ["random", "sampled"])
def test_a_field_has_one_total_and_a_map(kind):
    field = RandomField("k", 0, 2, shape=(4, 5), length=2, kernel="exponential")
    if kind == "sampled":
        members = field.to_user(np.random.default_rng(0).standard_normal((200, field.size)))
        field = SamplePrior(members.reshape(200, 4, 5), "k")
    prior, model = Parameters([Parameter("a", 0, 3), field]), Linear.random(4, 21)
    root = (prior.to_user(np.eye(prior.size)) - prior.to_user(np.zeros(prior.size))).T
    problem, covariances = model.problem(prior), root @ root.T @ model.matrix[-1]
    found, parts = explain(solve(problem), problem), model.matrix[-1] * covariances
    table, image = by(found.sensitivity_table(), "parameter"), found.sensitivity_map("k", model.forecast)
    assert table.share.to_dict() == pytest.approx(
        {"a": parts[0] / parts.sum(), "k": parts[1:].sum() / parts.sum()}, 1e-4
    )
    assert table.effect["k"] == pytest.approx(parts[1:].sum() ** 0.5, rel=1e-4)
    effects = covariances[1:] / np.linalg.norm(root[1:], axis=1)
    assert image.effect.to_numpy() == pytest.approx(effects.reshape(4, 5), abs=1e-3)
    assert float(image.share.sum()) == pytest.approx(table.share["k"])


def test_no_run_breaks_a_constraint_on_which_the_estimate_lies():
    model = Linear(np.vstack([np.eye(3), np.ones((2, 3)), [1, -2, 3]]))
    problem = model.problem(Gaussian(np.zeros(3), 1), 0.1, constraints=["p0 + p1 <= 0.2", "p0 - p1 <= -1.2"])
    result = solve(problem)
    model.calls.clear()
    effects = by(explain(result, problem).sensitivity_table(), "parameter").effect
    calls = np.array(model.calls)
    assert result.parameters[:2] == pytest.approx([-0.5, 0.7], abs=0.01)
    assert (calls[:, 0] + calls[:, 1] <= 0.2).all() and (calls[:, 0] - calls[:, 1] <= -1.2).all()
    assert effects.to_dict() == pytest.approx({"p0": 1, "p1": -2, "p2": 3}, rel=1e-5)


def test_a_probe_that_fails_is_tried_on_the_other_side():
    model, walls = Linear.random(5, 3), []

    def forward(x):
        if walls and x[1] > walls[0]:
            raise ValueError("dry cell")
        return model(x)

    problem = model.problem(Gaussian(np.zeros(3), 1), simulator=forward)
    result = solve(problem)
    walls.append(result.parameters[1])
    found = explain(result, problem)
    assert found.exact and "dry cell" in next(iter(found.failures))
    assert by(found.sensitivity_table(), "parameter").effect["p1"] == pytest.approx(
        model.matrix[-1, 1], rel=1e-5
    )


def test_noise_lengthens_the_probes_and_makes_them_central():
    def forward(x):
        exact = np.array([x[0], x[1], np.exp(x[0]) + np.sin(2 * x[1])])
        return exact + 2e-3 * np.sin(1e7 * (x @ [[1, 2, 3], [5, 7, 11]]))

    problem = Problem(forward, [0.3, 0.4, 0], 0.2, Gaussian(np.zeros(2), 1), fitted=[True, True, False])
    result = solve(problem)
    table = by(explain(result, problem).sensitivity_table(), "parameter").loc[["p0", "p1"]]
    exact = np.array([np.exp(result.parameters[0]), 2 * np.cos(2 * result.parameters[1])])
    assert table.effect.to_numpy() == pytest.approx(exact, rel=0.05)
    assert (np.abs(table.effect - exact) < table.error).all() and (table.error < 0.15 * exact).all()
