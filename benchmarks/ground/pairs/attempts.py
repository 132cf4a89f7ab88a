"""One fit of one case, with every run written down by the models themselves."""

import time
import warnings

import numpy as np

from benchmarks.ground import oracle
from benchmarks.ground.attempts import BUDGET, problem_of
from benchmarks.ground.keeping import Record
from benchmarks.ground.pairs.cases import make_pair
from benchmarks.ground.smooth import Array


def reference(name: str) -> Record:
    with np.errstate(all="ignore"):
        return {"case": name, "least": float(oracle.minimum(make_pair(name)[0]).cost)}


def attempt(name: str, cost: float, workers: int = 1) -> Record:
    """`progress` has the runs of each model and the loss, at each real run that lowered it."""
    from deki_dist import solve

    (model, coarse), began = make_pair(name), time.process_time()
    runs, progress = [0, 0], [(0, 0, np.inf)]

    def real(parameters: Array) -> Array:
        runs[0] += 1
        if (loss := model.loss(parameters, outputs := model.forward(parameters))) < progress[-1][2]:
            progress.append((*runs, loss))
        return outputs

    def counted(parameters: Array) -> Array:
        runs[1] += 1
        return coarse(parameters)

    problem = problem_of(model, real, **{"coarse": counted} if coarse else {})
    settings = {
        "seed": int(name.split("/")[2]),
        "workers": workers,
        "max_runs": BUDGET * (model.truth.size + 1),
    }
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        result = solve(problem, **settings, **{"coarse_cost": cost} if coarse else {})
        slopes = _jacobian(model.residuals, model.whitened(result.parameters))
    sd = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    return {
        "case": name,
        "unknowns": model.truth.size,
        "runs": result.runs,
        "coarse_runs": result.coarse_runs,
        "progress": progress[1:],
        "loss": model.loss(result.parameters),
        "verdict": str(result.stop_reason),
        "warnings": [text for text in result.warnings if "coarse" in text],
        # Against differences of the real model. Only a normal prior has the same sd in the user's units.
        "sd_factor": None
        if model.bounded
        else float(np.exp(np.abs(np.log(result.uncertainty.sd / (sd * model.width))).max())),
        "seconds": time.process_time() - began,
    }


def _jacobian(residuals: object, point: Array) -> Array:
    return np.transpose(
        [(residuals(point + move) - residuals(point - move)) / 2e-5 for move in 1e-5 * np.eye(point.size)]
    )
