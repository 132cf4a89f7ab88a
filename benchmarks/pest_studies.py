"""How well the prior from an ensemble, regularisation mode and correlated bounds work.

    python -m benchmarks.pest_studies field | size | regularisation | bounds

Each PEST project is loaded from files. Its command is then replaced by the same model in Python, for speed.
"""

import logging
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import lsq_linear

from benchmarks.peers.aquifers import well_field
from deki_dist import Problem, SamplePrior, load_problem, solve
from deki_dist.arrays import Array

SIDE, MEMBERS, BUDGET = 45, 100, 400


def project(parameters: Sequence[str], observations: Sequence[str], tail: str, **files: str) -> Problem:
    """Load a control file with these rows for p0, p1, … and o0, o1, …"""
    files |= {
        "tpl": "ptf ~\n" + "".join(f"~p{i:<24}~\n" for i in range(len(parameters))),
        "ins": "pif ~\n" + "".join(f"l1 !o{i}!\n" for i in range(len(observations))),
        "pst": "pcf\n* parameter data\n"
        + "".join(f"p{i} none relative {row} g 1 0\n" for i, row in enumerate(parameters))
        + "* observation data\n"
        + "".join(f"o{i} {row}\n" for i, row in enumerate(observations))
        + f"* model command line\ntrue\n* model input\nm.tpl in\n* model output\nm.ins out\n{tail}\n",
    }
    with tempfile.TemporaryDirectory() as folder:
        for ending, text in files.items():
            Path(folder, f"m.{ending}").write_text(text)
        return load_problem(Path(folder, "m.pst"))


def distances(side: int) -> Array:
    places = np.indices((side, side)).reshape(2, -1).T / side
    return np.linalg.norm(places[:, None] - places, axis=-1)


def es_mda(model: Callable[[Array], Array], members: Array, data: Array, sd: float, seed: int) -> Array:
    from iterative_ensemble_smoother import ESMDA

    smoother = ESMDA(np.full(data.size, sd**2), data, alpha=BUDGET // MEMBERS, seed=seed)
    for _ in range(BUDGET // MEMBERS):
        smoother.prepare_assimilation(Y=np.array([model(member) for member in members]).T)
        members = smoother.assimilate_batch(X=members.T.copy()).T
    return members.mean(axis=0)


def field(seeds: int = 3) -> None:
    """The RMS error of log-permeability, fitted to 98 heads with noise of 2% of their sd."""
    model, apart = well_field(SIDE), distances(SIDE)
    kernels = {
        "exponential, length 0.3": np.exp(-apart / 0.3),
        "Matérn 3/2, length 0.2": (1 + 3**0.5 * apart / 0.2) * np.exp(-(3**0.5) * apart / 0.2),
    }
    print("| Field | Seed | Members' mean | ES-MDA | Ours |\n|---|---|---|---|---|")
    for name, covariance in kernels.items():
        root = np.linalg.cholesky(covariance)
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            truth, *rest = rng.standard_normal((MEMBERS + 1, SIDE**2)) @ root.T
            members, sd = np.array(rest), 0.02 * model(truth).std()
            data = rng.normal(model(truth), sd)
            ours = solve(Problem(model, data, sd, SamplePrior(members)), max_runs=BUDGET, seed=seed)
            estimates = members.mean(axis=0), es_mda(model, members, data, sd, seed), ours.parameters
            errors = " | ".join(f"{np.sqrt(np.mean((estimate - truth) ** 2)):.3f}" for estimate in estimates)
            print(f"| {name} | {seed} | {errors} |", flush=True)


def size(side: int = 317) -> None:
    """The cost of a prior of 10⁵ parameters."""
    from scipy.ndimage import gaussian_filter

    members = gaussian_filter(np.random.default_rng(0).standard_normal((MEMBERS, side, side)), (0, 5, 5))
    started = time.process_time()
    prior = SamplePrior(members)
    built = time.process_time()
    prior.to_user(np.ones(prior.size))
    print(
        f"{prior.size:,} parameters: {built - started:.0f} s to estimate, {1e3 * (time.process_time() - built):.0f} ms "
        f"for each run, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB at most."
    )


def regularisation(side: int = 6) -> None:
    """Log-permeability in 6 × 6 zones of an aquifer, with a preferred difference of zero between neighbours."""
    aquifer, zones = well_field(3 * side), np.arange(side**2).reshape(side, side)
    pairs = np.hstack(
        [[zones[1:].ravel(), zones[:-1].ravel()], [zones[:, 1:].ravel(), zones[:, :-1].ravel()]]
    )

    def model(values: Array) -> Array:
        heads = aquifer(np.kron(values.reshape(side, side), np.ones((3, 3))).ravel())
        return np.append(heads, values[pairs[0]] - values[pairs[1]])

    rng = np.random.default_rng(0)
    exact = model(np.linalg.cholesky(np.exp(-distances(side) / 0.3)) @ rng.standard_normal(side**2))[:98]
    data = rng.normal(exact, sd := 0.02 * exact.std())
    print(
        "| Weights | PHIMLIM | WFINIT | Measurement Φ | Factor | Runs | Reported |\n|---|---|---|---|---|---|---|"
    )
    for weight, limit, first in [
        (1, 98, 1),
        (1, 98, 1e3),
        (1, 300, 1e-3),
        (1, 3000, 1),
        (0.01, 0.0098, 1),
        (1, 1e-10, 1),
    ]:
        problem = project(
            ["0 -4 4"] * side**2,
            [f"{value} {weight / sd} heads" for value in data] + ["0 1 regul"] * pairs.shape[1],
            f"++pestmode(regularisation)\n* regularisation\n{limit} {1.05 * limit}\n{first} 1e-10 1e10",
        )
        problem.simulator = model
        result = solve(problem, max_runs=2000)
        phi = np.sum(((result.outputs[:98] - data) * weight / sd) ** 2)
        missed = any("out of reach" in warning for warning in result.warnings)
        print(
            f"| {weight:g} / sd | {limit:g} | {first:g} | {phi:.4g} | {result.scoring['weight_factor']:.3g} | "
            f"{result.runs} | {'out of reach' * missed} |",
            flush=True,
        )


def bounds(seeds: int = 5, counts: Sequence[int] = (4, 12, 30)) -> None:
    """Linear models whose truth lies outside the bounds, against SciPy's bounded least squares."""
    print(
        "| Parameters | Start | On a bound | Worst loss above the least | Median runs |\n|---|---|---|---|---|"
    )
    for count in counts:
        places = np.arange(count)
        covariance = 0.1 * 0.8 ** np.abs(places[:, None] - places)
        text = f"{count} {count} 1\n" + "".join(f"{value}\n" for value in covariance.flat)
        text += "* row and column names\n" + "".join(f"p{i}\n" for i in places)
        for name, start in (("inside", np.full(count, 0.5)), ("on bounds", places // 2 % 2 * 1.0)):
            rows = []
            for seed in range(seeds):
                rng = np.random.default_rng(seed)
                matrix = rng.standard_normal((2 * count, count)) * np.logspace(0, -1, count)
                data = matrix @ rng.uniform(-0.6, 1.6, count)
                problem = project(
                    [f"{value} 0 1" for value in start],
                    [f"{value} 20 g" for value in data],
                    "++parcov(m.cov)",
                    cov=text,
                )
                problem.simulator = matrix.__matmul__
                result = solve(problem, max_runs=50 * count, seed=seed)
                whitener = np.linalg.inv(np.linalg.cholesky(covariance))
                system, right = np.vstack([20 * matrix, whitener]), np.append(20 * data, whitener @ start)
                best = lsq_linear(system, right, (0, 1), method="bvls")
                excess = np.sum((system @ result.parameters - right) ** 2) / 2 - best.cost
                rows.append((np.count_nonzero(best.active_mask), excess, result.runs))
            active, excess, runs = np.transpose(rows)
            print(
                f"| {count} | {name} | {np.median(active):g} | {excess.max():.2g} | {np.median(runs):g} |",
                flush=True,
            )


if __name__ == "__main__":
    logging.getLogger("deki_dist").setLevel(logging.ERROR)
    {study.__name__: study for study in (field, size, regularisation, bounds)}[sys.argv[1]]()
