"""The right answers, without the product: SciPy's constrained optimum, and draws by rejection."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from benchmarks.ground.constrained.cases import Case, case_of, to_user

#: The posterior is known only if at least this many proposals are kept.
FEWEST = 400


def optimum(case: Case, starts: int = 4) -> np.ndarray:
    """The whitened point of least loss, by SLSQP from several starts."""
    rng, best = np.random.default_rng(0), case.inside
    for number in range(starts):
        start = case.inside + bool(number) * rng.standard_normal(case.inside.size)
        found = minimize(
            lambda point: np.log1p(case.loss(point)),
            start,
            method="SLSQP",
            bounds=[(-8, 8)] * start.size,
            constraints={"type": "ineq", "fun": case.slack},
            options={"maxiter": 1000, "ftol": 1e-13},
        ).x
        if case.slack(found).min() > -1e-9 and case.loss(found) < case.loss(best):
            best = found
    return best


def rejection(case: Case, proposals: int) -> np.ndarray:
    """Whitened draws of the prior that keep to the constraints, each kept in proportion to its likelihood."""
    rng, size = np.random.default_rng(1), case.inside.size
    points, scores, least = np.empty((0, size)), np.empty(0), np.inf
    for batch in range(1, (batches := proposals // 50_000) + 1):
        fresh = rng.standard_normal((50_000, size))
        fresh = fresh[(case.slack(fresh) > 0).all(axis=1)]
        misfits = np.sum(case.residuals(fresh) ** 2, axis=1) / 2
        least = min(least, misfits.min(initial=np.inf))
        points = np.vstack([points, fresh])
        scores = np.append(scores, misfits - rng.exponential(size=misfits.size))
        points, scores = points[scores < least], scores[scores < least]
        if len(points) > 5 * FEWEST or (len(points) + 4) * batches < FEWEST * batch:
            break
    return points


def reference(name: str, proposals: int = 20_000_000) -> dict[str, Any]:
    """The least loss, and the sd and quantiles of the parameters and the forecast if rejection can afford them."""
    case = case_of(name)
    best = optimum(case)
    found = {"case": name, "least": float(case.loss(best)), "resting": bool(case.slack(best).min() < 1e-7)}
    if len(points := rejection(case, proposals // max(case.inside.size // 6, 1))) < FEWEST:
        return found
    parameters = to_user(case.kinds, points)
    return found | summary(np.column_stack([parameters, case.model(parameters)[:, -1]]))


def summary(values: np.ndarray) -> dict[str, list[float]]:
    lower, upper = np.quantile(values, [0.05, 0.95], axis=0, method="weibull")
    return {"sd": values.std(axis=0, ddof=1).tolist(), "lower": lower.tolist(), "upper": upper.tolist()}
