"""The studies. Each gives plain data for one seed."""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.peers.aquifers import well_field
from benchmarks.peers.problems import lorenz_advance
from benchmarks.peers.rough import Synthetic, wells
from benchmarks.peers.solvers import Meter, gauss_newton, smoothed
from deki_dist import Gaussian, Parameter, Problem, RandomField, Result, solve
from deki_dist.arrays import Array

LEVELS = (0.05, 0.5, 0.95)
WELLS_DRAWS, WELLS_RUNS, REFERENCE_DRAWS = 50, 700, 100


def quantiles(values: Array) -> list[list[float]]:
    """(levels, columns), by the rule that makes an interval hold a further draw as often as it claims."""
    return np.quantile(values, LEVELS, axis=0, method="weibull").tolist()


def summary(problem: Problem, outputs: Array) -> dict[str, object]:
    misfits = np.sum(problem.residuals(outputs) ** 2, axis=1)
    forecasts = outputs[:, problem.forecast]
    return {
        "misfit": float(np.median(misfits)),
        "quantiles": quantiles(forecasts),
        "sd": forecasts.std(axis=0).tolist(),
    }


def _drawn(problem: Problem, seed: int, draws: int, runs: int, failing: float = 0.0) -> Result:
    """With `failing`, that share of the runs fails at random, and the budget is a quarter larger."""
    if failing:
        forward, chance = problem.simulator, np.random.default_rng([seed, 0xFA11])
        problem.simulator = lambda x: forward(x) * (np.nan if chance.random() < failing else 1)
    return solve(problem, seed=seed, draws=draws, max_runs=round(runs * (1.25 if failing else 1)))


def _es_mda(problem: Problem, seed: int, runs: int) -> Array:
    """The outputs of the last ensemble, whose runs are part of the budget."""
    members = smoothed(runs // 6, Meter(problem), seed, 5)
    with np.errstate(all="ignore"):
        outputs = np.array([problem.simulator(problem.prior.to_user(member)) for member in members.T])
    return outputs[np.isfinite(outputs).all(axis=1)]


def wells_reference(seed: int) -> dict[str, object]:
    """Randomised maximum likelihood, with an adjoint Jacobian at every step of every draw."""
    problem, rng = wells(seed, forecasts=True), np.random.default_rng([seed, 0x4EF])
    best, outputs = gauss_newton(problem, problem.true_point)[0], []
    for _ in range(REFERENCE_DRAWS):
        centre, shift = rng.standard_normal(best.size), rng.standard_normal(98)
        outputs.append(
            problem.simulator(problem.prior.to_user(gauss_newton(problem, best, centre, shift, 0.05)[0]))
        )
    return summary(problem, np.array(outputs))


def wells_ours(seed: int, failing: float = 0.0) -> dict[str, object]:
    result = _drawn(problem := wells(seed, forecasts=True), seed, WELLS_DRAWS, WELLS_RUNS, failing)
    return summary(problem, result.draws.outputs) | {"draws": len(result.draws), "runs": result.runs}


def wells_es_mda(seed: int) -> dict[str, object]:
    return summary(problem := wells(seed, forecasts=True), _es_mda(problem, seed, WELLS_RUNS))


def small_darcy(seed: int) -> Synthetic:
    """A smooth field of sd 1 on 10 × 10 cells, seen by 24 heads, with the four forecasts of the wells problem."""
    aquifer = well_field(10, forecasts=True)
    kept = np.r_[np.arange(1, 98, 4)[:24], 98:102]
    prior = RandomField("log k", 0, 1, shape=(10, 10), length=3)
    return Synthetic(lambda x: aquifer(x)[kept], prior, 0.02, seed, fitted=kept < 98)


def lorenz(seed: int) -> Synthetic:
    """The race's Lorenz-96, with eight variables forecast 0.4 after the last observation."""
    background = lorenz_advance(8 + np.random.default_rng(seed).standard_normal(40), 400)

    def forward(x: Array) -> Array:
        seen = [(x := lorenz_advance(x, 4))[::2] for _ in range(6)]
        return np.concatenate([*seen, lorenz_advance(x, 16)[::5]])

    return Synthetic(forward, Gaussian(background, 1.0), 0.1, seed, fitted=np.arange(128) < 120)


COVERAGE: dict[str, Callable[[int], Synthetic]] = {"Darcy": small_darcy, "Lorenz-96": lorenz}
COVERAGE_DRAWS, COVERAGE_RUNS = 40, 400


def coverage(name: str, solver: str, seed: int) -> float:
    """The share of forecasts whose 90% interval holds the true value."""
    problem = COVERAGE[name](seed)
    if solver == "ES-MDA":
        outputs = _es_mda(problem, seed, COVERAGE_RUNS)
    elif draws := _drawn(problem, seed, COVERAGE_DRAWS, COVERAGE_RUNS, 0.1 * (solver == "failing")).draws:
        outputs = draws.outputs
    else:
        return 0.0
    lower, _, upper = quantiles(outputs[:, problem.forecast])
    truth = problem.true_outputs[problem.forecast]
    return float(np.mean((lower <= truth) & (truth <= upper)))


def _few(forward: Callable[[Array], Array], observed: list[float], noise: float, prior: object) -> Problem:
    """The last output is a forecast. `forward` takes parameters along its first axis, so that a grid is quick."""
    return Problem(forward, [*observed, np.nan], noise, prior, fitted=[True] * len(observed) + [False])


FEW: dict[str, Callable[[], Problem]] = {
    "curved ridge": partial(
        _few, lambda x: np.array([x[1] - x[0] ** 2, x[0] * x[1]]), [0.3], 0.1, Gaussian([0.5, 0.5], 1)
    ),
    "pressed on a bound": partial(
        _few,
        lambda x: np.array([x[0] + 0.3 * x[1], x[1], x[0] * np.exp(x[1])]),
        [0.05, 0.5],
        0.05,
        [Parameter("share", lower=0, upper=1), Parameter("level", 0, 1)],
    ),
    "skewed forecast": partial(
        _few,
        lambda x: np.array([*(x[0] * np.exp(-x[1] * t) + x[2] for t in (0, 0.3, 0.6, 1)), x[0] / x[1]]),
        [2.3, 2.0, 1.8, 1.5],
        0.1,
        [Parameter("size", 2, 1, log=True), Parameter("rate", 1, 1, log=True), Parameter("base", 0, 0.5)],
    ),
    "two decays": partial(
        _few,
        lambda x: np.array(
            [x[0] * np.exp(-x[1] * t) + x[2] * np.exp(-x[3] * t) + x[4] for t in (0, 0.2, 0.5, 1, 2, 3, 8)]
        ),
        [3.1, 2.4, 1.8, 1.3, 0.8, 0.55],
        0.05,
        [
            *(Parameter(f"p{i}", mean, mean / 2, log=True) for i, mean in enumerate((1.5, 3, 1.5, 0.4))),
            Parameter("base", 0, 0.3),
        ],
    ),
}
FEW_DRAWS, FEW_RUNS = 200, 2000


def few_reference(name: str) -> dict[str, object]:
    """Twenty million draws from the prior, weighted by their likelihood."""
    problem, rng, values, logs = FEW[name](), np.random.default_rng(zlib.crc32(name.encode())), [], []
    for _ in range(40):
        parameters = problem.prior.to_user(rng.standard_normal((500_000, problem.prior.size)))
        outputs = problem.simulator(parameters.T).T
        log = -np.sum(problem.residuals(outputs) ** 2, axis=1) / 2
        values.append(np.column_stack([parameters, outputs[:, -1]])[log > -25])
        logs.append(log[log > -25])
    weights, columns = np.exp(np.concatenate(logs)), np.vstack(values)
    sd = np.sqrt(np.diag(np.cov(columns.T, aweights=weights)))
    found = np.quantile(columns, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    return {
        "quantiles": found.tolist(),
        "sd": sd.tolist(),
        "effective": float(weights.sum() ** 2 / (weights @ weights)),
    }


def few(name: str, solver: str, seed: int) -> dict[str, object]:
    """The quantiles of the parameters and the forecast."""
    problem = FEW[name]()
    if solver == "ES-MDA":
        parameters, runs = problem.prior.to_user(smoothed(FEW_RUNS // 6, Meter(problem), seed, 5).T), FEW_RUNS
    else:
        result = _drawn(problem, seed, FEW_DRAWS, FEW_RUNS, 0.1 * (solver == "failing"))
        parameters, runs = result.draws.parameters, result.runs
    return {
        "quantiles": quantiles(np.column_stack([parameters, FEW[name]().simulator(parameters.T)[-1]])),
        "runs": runs,
    }
