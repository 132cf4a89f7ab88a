"""The product's attempt at a case, with a simulator that counts the runs which break a constraint."""

from typing import Any

import numpy as np

from benchmarks.ground.constrained.cases import PRIORS, case_of


def attempt(name: str, draws: int = 0, **settings: Any) -> dict[str, Any]:
    from deki_dist import Parameter, Problem, solve

    case, broken = case_of(name), []

    def simulator(parameters: np.ndarray) -> np.ndarray:
        broken.append(bool((case.matrix @ parameters >= case.limits).any()))
        return case.model(parameters)

    prior = [Parameter(f"x{at}", **PRIORS[kind][0]) for at, kind in enumerate(case.kinds)]
    observed = np.append(case.observed, np.nan)
    problem = Problem(
        simulator, observed, case.noise, prior, fitted=~np.isnan(observed), constraints=case.texts
    )
    result = solve(
        problem, **{"max_runs": 3000, "progress": False} | settings, **{"draws": draws} if draws else {}
    )
    found = {
        "case": name,
        "unknowns": len(prior),
        "loss": result.loss,
        "runs": result.runs,
        "stop": str(result.stop_reason),
        "broken": sum(broken),
        "findings": [(each.kind.value, int(each.gravity), each.sentence) for each in result.verdict.findings],
    }
    if result.uncertainty is None:
        return found
    forecast = result.outlook.ranges(np.array([observed.size - 1]))
    return found | {
        key: np.append(getattr(result.uncertainty, key), getattr(forecast, key)).tolist()
        for key in ("sd", "lower", "upper")
    }
