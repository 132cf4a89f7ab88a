"""One explanation of one problem, scored against its exact Jacobian at the same estimate."""

from typing import Any

import numpy as np

from benchmarks.explain.cases import CANDIDATES, FORECASTS, Case, schur_sd
from benchmarks.peers.aquifers import Aquifer, cells_at, well_field
from deki_dist import Problem, RandomField, explain, solve
from deki_dist.arrays import Array

#: Round-off in the references.
_SLACK = 1e-7
#: A parameter is falsely named if its true share is below the first of these, and missed if it is above the second.
_NO_SHARE, _DRIVER_SHARE = 1e-4, 3e-3
WELL_SIZE, WELL_DATA, WELL_NOISE = 32, 98, 0.01


def held(found: Any, truth: Any, error: Any) -> list[bool]:
    """For each figure that is given, whether its error holds the truth."""
    found, truth, error = (np.asarray(each, dtype=float).ravel() for each in (found, truth, error))
    return (np.abs(found - truth) <= error + _SLACK)[~np.isnan(found)].tolist()


def scored(case: Case) -> dict[str, Any]:
    problem = case.problem()
    result = solve(problem, seed=case.seed, max_runs=1500)
    budget = case.budget if result.nearby and result.nearby.runs else max(case.budget, 40)
    found = explain(result, problem, max_runs=budget, by="name")
    jacobian, places = case.jacobian(result.parameters), {name: at for at, name in enumerate(result.names)}
    sensitivity, worth = found.sensitivity_table(), found.worth_table()
    scores: dict[str, list[Any]] = {
        key: []
        for key in ("effects", "strong", "shares", "maps", "sd", "reduction", "false", "missed", "off")
    }
    for row in range(len(jacobian) - FORECASTS, len(jacobian)):
        slopes, own = jacobian[row], sensitivity[sensitivity.forecast == f"y{row}"]
        covariances = case.root @ (slopes @ case.root)
        shares = slopes * covariances / (slopes @ covariances)
        loose = own[own.parameter != "k"]
        at = np.array([places[name] for name in loose.parameter])
        strong = np.abs(shares[at]) >= 0.01
        scores["effects"] += held(loose.effect, slopes[at], loose.error)
        scores["strong"] += held(loose.effect[strong], slopes[at][strong], loose.error[strong])
        scores["shares"] += held(loose.share[strong], shares[at][strong], loose.share_error[strong])
        scores["false"].append(int(np.sum(loose.driver & (np.abs(shares[at]) < _NO_SHARE))))
        drives = np.abs(shares[at]) >= _DRIVER_SHARE
        scores["missed"].append(int(np.sum(~loose.driver & drives)))
        scores["off"] += np.abs(loose.effect[drives] / slopes[at][drives] - 1).tolist()
        for total in own[own.parameter == "k"].itertuples():
            image = found.sensitivity_map("k", f"y{row}")
            scores["maps"] += held(image.effect, covariances[3:], image.error)
            scores["shares"] += held(total.share, shares[3:].sum(), total.share_error)
        sites = worth[worth.forecast == f"y{row}"]
        for key, flags in _worth_held(sites, jacobian @ case.root, row, case.data, case.noise).items():
            scores[key] += flags
    given = len(scores["reduction"]) / (FORECASTS * (case.data + CANDIDATES))
    return scores | {"runs": found.runs, "budget": budget, "given": given, "warnings": found.warnings}


def exact_worth(sites: Any, jacobian: Array, row: int, data: int, noise: float) -> tuple[Array, Array]:
    """The sds without and with each site. A site is one output, named y and its number."""
    pairs = []
    for place in (int(name[1:]) for name in sites.site):
        rows = [at for at in range(data) if at != place]
        pairs.append([schur_sd(jacobian[row], jacobian[each] / noise) for each in (rows, [*rows, place])])
    without, with_it = np.transpose(pairs)
    return without, with_it


def _worth_held(sites: Any, jacobian: Array, row: int, data: int, noise: float) -> dict[str, list[bool]]:
    without, with_it = exact_worth(sites, jacobian, row, data, noise)
    return {
        "sd": held(sites.sd_without, without, sites.sd_without_error)
        + held(sites.sd_with, with_it, sites.sd_with_error),
        "reduction": held(sites.reduction, 1 - (with_it / without) ** 2, sites.reduction_error),
    }


def wells_with_candidates(seed: int) -> tuple[Problem, Aquifer]:
    """The wells of the other benchmarks and their four forecasts. Then 6 × 6 candidates, between the wells."""
    ticks, base = (np.arange(6) + 1.5) / 8, well_field(WELL_SIZE, forecasts=True)
    cells = cells_at(WELL_SIZE, [(x, y) for y in ticks for x in ticks])
    aquifer = Aquifer(WELL_SIZE, base.loads, np.append(base.cells, cells), np.append(base.cases, [1] * 36))
    prior = RandomField("log k", 0, 1, shape=(WELL_SIZE,) * 2, length=WELL_SIZE / 6, kernel="exponential")
    rng, places = np.random.default_rng([seed, 0xCA2D]), np.arange(aquifer.cells.size)
    heads = aquifer(prior.to_user(rng.standard_normal(prior.size)))
    forecast = (places >= WELL_DATA) & (places < base.cells.size)
    noise = np.where(forecast, np.nan, WELL_NOISE)
    observed = heads + WELL_NOISE * rng.standard_normal(heads.size)
    return Problem(aquifer, observed, noise, prior, fitted=places < WELL_DATA, forecast=forecast), aquifer


def wells(seed: int, budget: int = 300) -> dict[str, Any]:
    problem, aquifer = wells_with_candidates(seed)
    result = solve(problem, seed=seed)
    found = explain(result, problem, max_runs=budget)
    jacobian = problem.prior.per_coordinate(aquifer.jacobian(result.parameters))
    worth, scores = (
        found.worth_table(),
        {key: list[Any]() for key in ("rank", "lost", "sd", "reduction", "maps")},
    )
    for row in np.flatnonzero(problem.forecast).tolist():
        sites = worth[worth.forecast == f"y{row}"]
        without, with_it = exact_worth(sites[~sites.measured], jacobian, row, WELL_DATA, WELL_NOISE)
        gains, image = 1 - (with_it / without) ** 2, found.sensitivity_map("log k", f"y{row}")
        scores["rank"].append(int(gains.argmax()) + 1)
        scores["lost"].append(float(gains.max() - gains[0]))
        scores["maps"].append(
            np.mean(held(image.effect, problem.prior.correlate(jacobian[row]), image.error))
        )
        for key, flags in _worth_held(sites, jacobian, row, WELL_DATA, WELL_NOISE).items():
            scores[key] += flags
    return scores | {"runs": found.runs, "warnings": found.warnings}
