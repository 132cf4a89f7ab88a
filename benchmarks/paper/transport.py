"""Section 4.1: the methods side by side, and DEKI's rate against the dimension and the ensemble size."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.study import Study, band, cached, observed, slope, spread
from deki_dist import Deki, Eki, Leki, NaiveDeki, Problem, Result, solve
from deki_simulators.paper import transport_settings
from deki_simulators.transport import GAMMA, Transport, transport_problem

UNKNOWNS, MEMBERS, STEPS = 120, 20, 100


def methods() -> dict[str, Any]:
    settings = transport_settings()
    leki = settings | {"periodic": True, "inflation": 1e-3 * GAMMA / np.sqrt(UNKNOWNS)}
    return {
        "DEKI": Deki(**settings),
        "DEKI as printed": Deki(**settings, floor=0),
        "naive DEKI": NaiveDeki(**settings),
        "EKI": Eki(**settings),
        "LEKI with the speed": Leki(**leki, centres=Transport().sources(UNKNOWNS)),
        "LEKI without": Leki(**leki),
    }


def relative_loss(problem: Problem, result: Result) -> np.ndarray:
    """The paper's e_n. The map is a permutation, so the least loss has a closed form."""
    y, weight = problem.observations, GAMMA**2 / problem.prior.size
    return np.array([step.current_loss for step in result.history]) / (y @ y) - 0.5 * weight / (1 + weight)


def compared(name: str, seed: int) -> dict[str, Any]:
    def extremes(queries: np.ndarray) -> list[float]:
        variances = queries[1 : 1 + MEMBERS].var(axis=0, ddof=1)
        return [variances.max(), variances.min()]

    problem = transport_problem(UNKNOWNS, weighted=False)
    result, variances = observed(problem, methods()[name], STEPS, seed, extremes)
    return {"loss": relative_loss(problem, result), "variances": variances}


def comparison(study: Study) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    loss, collapse = figure.subplots(1, 2)
    for number, name in enumerate(methods()):
        runs = [cached(compared, name, seed) for seed in range(study.size.transport_repeats)]
        errors = np.array([run["loss"] for run in runs])
        band(loss, errors, name, color=f"C{number}")
        study.report(f"transport, e₁₀₀: {name}", spread(errors[:, -1]))
        if name.startswith("DEKI"):
            largest, smallest = np.mean([run["variances"] for run in runs], axis=0).T
            collapse.plot(largest, color=f"C{number}", label=f"{name}, largest")
            collapse.plot(smallest, "--", color=f"C{number}", label=f"{name}, smallest")
    fall, ratio = (largest[40] / largest[0]) ** (1 / 40), (largest / smallest).max()
    study.report(
        "collapse as printed: factor a step; largest over smallest variance", f"{fall:.3f}; ≤ {ratio:.1f}"
    )
    loss.set(yscale="log", xlabel="step", ylabel="relative loss $e_n$", ylim=(None, 3))
    collapse.set(yscale="log", xlabel="step", ylabel="variance of a coordinate")
    loss.legend()
    collapse.legend()
    study.save(figure, "transport")


def descent(unknowns: int, members: int, steps: int, seed: int) -> dict[str, Any]:
    """One DEKI run with its own speed, data, ensemble and masks."""
    speed = np.random.default_rng([seed, 1]).integers(unknowns) / unknowns
    problem = transport_problem(unknowns, speed=speed, seed=seed, weighted=False)
    result = solve(problem, Deki(**transport_settings(unknowns, members)), max_steps=steps + 1, seed=seed)
    return {"loss": relative_loss(problem, result), "runs": np.array([step.runs for step in result.history])}


def rate(study: Study) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    sweeps = {
        "1/d_u": [(1 / unknowns, unknowns, MEMBERS) for unknowns in (120, 160, 240, 480, 960)],
        "J": [(members, 480, members) for members in (10, 20, 30, 40, 60)],
    }
    scaled = []
    for axes, (label, sweep) in zip(figure.subplots(1, 2), sweeps.items(), strict=True):
        x, rates = np.array([point for point, _, _ in sweep]), []
        for _, unknowns, members in sweep:
            seeds = range(study.size.transport_repeats)
            errors = np.array([cached(descent, unknowns, members, 40, seed)["loss"] for seed in seeds])
            rates.append(np.log(errors[:, 40] / errors[:, 10]) / 30)
            scaled.append(rates[-1].mean() * unknowns / members)
        means = np.mean(rates, axis=1)
        axes.errorbar(x, means, np.std(rates, axis=1), fmt="o", label="mean and sd")
        axes.plot(x, np.polyval(np.polyfit(x, means, 1), x), color="grey", label="fitted line")
        title = "$J = 20$" if label != "J" else "$d_u = 480$"
        axes.set(xlabel=f"${label}$", ylabel="rate over steps 10 to 40", title=title)
        axes.legend()
        study.report(
            f"rate against {label}: slope; R²", f"{slope(x, means)}; {np.corrcoef(x, means)[0, 1] ** 2:.4f}"
        )
    study.report("rate × d_u / J", f"{np.mean(scaled):.3f} (from {min(scaled):.3f} to {max(scaled):.3f})")
    study.save(figure, "rate")
