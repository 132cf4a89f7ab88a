"""The product on one case, through its public interface alone, so that any checkout can be measured."""

import re
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.ground.ranges.curved import make_curved
from benchmarks.ground.ranges.linear import Linear, make_linear
from benchmarks.ground.smooth import Array

DRAWS, BUDGET = 100, 2000
_WIDTH = 2 * 1.6448536
#: Advice that cannot be given together, known by its words.
_OPPOSITES = (
    (r"runs would not help|larger one would not help", r"larger (--)?max.(runs|time|steps)|More runs may"),
    (r"(sd ?= ?.|--sd )estimate", r"[Ss]tate (the |its )?sd"),
    (r"[Uu]se the estimate", r"[Dd]o not (trust|use)"),
)


def contradictions(texts: list[str]) -> list[str]:
    said = " ".join(texts)
    return [one for one, other in _OPPOSITES if re.search(one, said) and re.search(other, said)]


def _said(result: Any) -> list[str]:
    return [result.verdict.next_step if hasattr(result, "verdict") else "", *result.warnings]


def curved_attempt(name: str, budget: int = BUDGET, workers: int = 1) -> dict[str, Any]:
    from deki_dist import Gaussian, Parameter, Problem, solve

    case, began = make_curved(name), time.process_time()
    size, count = case.unknowns, case.observed.size
    uniform = [Parameter("x", lower=-case.width, upper=case.width, shape=size)]
    problem = Problem(
        lambda x: case.model(x[None])[0],
        np.r_[case.observed, np.nan],
        case.sd,
        uniform if case.bounded else Gaussian(np.zeros(size), case.width),
        forecast=np.arange(count + 1) == count,
    )
    with np.errstate(all="ignore"):
        result = solve(problem, draws=DRAWS, max_runs=budget, workers=workers, seed=int(name.split("/")[1]))
    return {
        "case": name,
        "unknowns": size,
        "runs": result.runs,
        "rounds": sum(-(-step.queries // workers) for step in result.history),
        "quantiles": result.forecast_table()[["posterior_5", "posterior_50", "posterior_95"]]
        .values[0]
        .tolist(),
        "warnings": result.warnings,
        "trust": result.draws.trust if result.draws else "",
        "contradictions": contradictions(_said(result)),
        "seconds": time.process_time() - began,
    }


def linear_attempt(name: str) -> dict[str, Any]:
    """Each kind of sd over its closed form. One that is left empty is NaN."""
    from deki_dist import solve

    case, began, reuse = make_linear(name), time.process_time(), None
    with tempfile.TemporaryDirectory() as scratch:
        if case.reuse:
            other = replace(case, observed=case.observed + case.noise_sd)
            reuse = solve(_problem(other, Path(scratch)), out=Path(scratch, "earlier"), workers=8).folder
        result = solve(
            _problem(case, Path(scratch)),
            seed=int(name.split("/")[1]),
            workers=case.workers,
            draws=case.draws,
            max_runs=case.max_runs,
            reuse=reuse,
        )
    table, uncertainty = result.forecast_table(), result.uncertainty
    logs = case.prior == "log-normal"
    found = {
        "parameter": np.log(uncertainty.upper / uncertainty.lower) / _WIDTH if logs else uncertainty.sd,
        "forecast": table.sd.to_numpy(),
        "prior": (table.prior_95 - table.prior_5).to_numpy() / _WIDTH,
    }
    estimated = np.full(case.observed.size, result.noise_table().sd[0]) if case.noise == "estimated" else None
    exact = case.exact(case.noise_sd if estimated is None else estimated)
    return {
        "case": name,
        "unknowns": case.prior_sd.size,
        "budget": case.max_runs,
        "runs": result.runs,
        "ratios": {kind: (found[kind] / exact[kind]).round(3).tolist() for kind in found},
        "warnings": result.warnings,
        "contradictions": contradictions(_said(result)),
        "seconds": time.process_time() - began,
    }


def _problem(case: Linear, folder: Path) -> Any:
    from deki_dist import Gaussian, Noise, Parameter, Problem, RandomField

    matrix, sd, unfitted = np.vstack([case.gain, case.forecasts]), case.prior_sd, len(case.forecasts)
    if case.prior.startswith("pest"):
        return _pest_problem(case, matrix, folder / "model")
    bounds = {"lower": -6 * sd, "upper": 6 * sd} if case.bounded else {}
    mean = np.exp(sd**2 / 2)
    prior = {
        "independent": lambda: [Parameter("x", 0, sd, **bounds)],
        "correlated": lambda: Gaussian(0 * sd, covariance=case.covariance),
        "field": lambda: RandomField("x", 0, 1, shape=sd.size, length=case.length, kernel="exponential"),
        "log-normal": lambda: [Parameter("x", mean, mean * np.sqrt(np.expm1(sd**2)), log=True)],
    }[case.prior]()
    noise_sd = np.r_[case.noise_sd, np.ones(unfitted)]
    noise = {
        "sd": {"noise": noise_sd},
        "covariance": {"covariance": case.noise_covariance(noise_sd)},
        "correlation time": {"noise": Noise(noise_sd, correlation_time=case.noise_time)},
        "estimated": {"noise": "estimate"},
    }[case.noise]
    return Problem(
        lambda x: matrix @ (np.log(x) if case.prior == "log-normal" else x),
        np.r_[case.observed, np.full(unfitted, np.nan)],
        prior=prior,
        forecast=np.arange(len(matrix)) >= case.observed.size,
        **noise,
    )


def _pest_problem(case: Linear, matrix: Array, folder: Path) -> Any:
    """Half of the projects have weights that only balance Φ. The command is replaced by the matrix, for speed."""
    from deki_dist import load_problem

    size, count, regularised = case.prior_sd.size, case.observed.size, case.prior == "pest-regularised"
    weights = np.ones(count) if size % 2 else 1 / case.noise_sd
    stated = case.noise_sd if size % 2 else [""] * count
    equations = "".join(f"e{i} 1.0 * p{i} = 0.0 1.0 regul\n" for i in range(size))
    files = {
        "par.csv": "parnme,partrans,parchglim,parval1,parlbnd,parubnd,pargp,standard_deviation\n"
        + "".join(f"p{i},none,relative,0,-10,10,g,{sd}\n" for i, sd in enumerate(case.prior_sd)),
        "obs.csv": "obsnme,obsval,weight,obgnme,standard_deviation\n"
        + "".join(f"o{i},{case.observed[i]},{weights[i]},heads,{stated[i]}\n" for i in range(count))
        + "".join(f"o{i},0,0,later,\n" for i in range(count, len(matrix))),
        "m.tpl": "ptf ~\n" + "".join(f"~p{i:<24}~\n" for i in range(size)),
        "m.ins": "pif ~\n" + "".join(f"l1 !o{i}!\n" for i in range(len(matrix))),
        "m.pst": "pcf version=2\n* control data keyword\n"
        + f"pestmode regularisation\nphimlim {2 * np.sum((weights * case.noise_sd) ** 2)}\n" * regularised
        + "* parameter data external\npar.csv\n* observation data external\nobs.csv\n* model command line\ntrue\n"
        + "* model input\nm.tpl m.in\n* model output\nm.ins m.out\n"
        + f"* prior information\n{equations}" * regularised,
    }
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    problem = load_problem(folder / "m.pst")
    problem.simulator = lambda x: np.r_[matrix @ x, x if regularised else []]
    return problem
