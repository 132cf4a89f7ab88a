"""Section 4.2: DEKI and EKI on Darcy flow, under both readings of the paper's loss."""

import statistics
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from benchmarks.paper.study import Study, band, cached, observed, spread
from deki_dist import Deki, Eki
from deki_simulators.darcy import SETUPS, darcy_problem, field_error
from deki_simulators.paper import darcy_settings

METHODS = {"DEKI": Deki, "EKI": Eki}
READINGS = {"weighted misfit": True, "loss as printed": False}


def minimum(setup: int, weighted: bool) -> dict[str, Any]:
    problem = darcy_problem(setup, weighted=weighted)
    forward, prior = problem.simulator.build(), problem.prior
    found = least_squares(
        lambda u: np.r_[problem.residuals(forward(prior.to_user(u))), u], np.zeros(prior.size)
    )
    return {"loss": found.cost, "estimate": prior.to_user(found.x), "truth": problem.truth}


def inversion(name: str, setup: int, weighted: bool, steps: int, seed: int) -> dict[str, Any]:
    problem = darcy_problem(setup, weighted=weighted)
    method = METHODS[name](**darcy_settings(weighted=weighted))
    result, means = observed(problem, method, steps, seed, lambda queries: queries[0])
    losses, data = (
        np.array([step.current_loss for step in result.history]),
        problem.observations / problem.noise_sd,
    )
    return {
        "loss": (losses - cached(minimum, setup, weighted)["loss"]) / (data @ data),
        "error": np.array([field_error(SETUPS[setup], mean, problem.truth) for mean in means]),
        "estimate": means[-1],
    }


def comparison(study: Study) -> None:
    steps = study.size.darcy_steps
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    for (loss, error), (reading, weighted) in zip(figure.subplots(2, 2), READINGS.items(), strict=True):
        for name in METHODS:
            runs = [
                cached(inversion, name, 1, weighted, steps, seed) for seed in range(study.size.darcy_repeats)
            ]
            losses, errors = (np.array([run[key] for run in runs]) for key in ("loss", "error"))
            band(loss, losses, name)
            band(error, errors, name)
            measured = f"{spread(losses[:, -1])}; {spread(errors[:, -1], '.3f')}"
            study.report(f"Darcy 1, {reading}, {name}, {steps} steps: e_n; field error", measured)
        best = cached(minimum, 1, weighted)
        error.axhline(
            field_error(SETUPS[1], best["estimate"], best["truth"]), color="grey", ls="--", label="minimiser"
        )
        loss.set(yscale="log", xlabel="step", ylabel="relative loss $e_n$", title=reading)
        error.set(xlabel="step", ylabel="relative field error", title=reading)
        error.legend()
    study.save(figure, "darcy")
    _fields(study)


def _fields(study: Study) -> None:
    figure = Figure(figsize=(11, 6.8), layout="constrained")
    for row, (setup, field) in zip(figure.subplots(4, 7), SETUPS.items(), strict=True):
        truth = cached(minimum, setup, True)["truth"]
        panels = {f"truth, setup {setup}": truth}
        for reading, weighted in READINGS.items():
            runs = {
                name: cached(inversion, name, setup, weighted, study.size.darcy_steps, 0) for name in METHODS
            }
            runs["minimiser"] = cached(minimum, setup, weighted)
            errors = {name: f"{field_error(field, run['estimate'], truth):.2f}" for name, run in runs.items()}
            panels |= {f"{reading}\n{name}: {errors[name]}": run["estimate"] for name, run in runs.items()}
            study.report(
                f"Darcy {setup}, {reading}, field error: {', '.join(errors)}", ", ".join(errors.values())
            )
        limit = np.abs(field(truth)).max()
        for axes, (title, coefficients) in zip(row, panels.items(), strict=True):
            axes.imshow(field(coefficients), origin="lower", vmin=-limit, vmax=limit, cmap="RdBu_r")
            axes.set_title(title, fontsize=8)
            axes.set_axis_off()
    study.save(figure, "fields")


def step_time_ratio() -> dict[str, Any]:
    """DEKI's wall time for a step over EKI's, in alternation."""
    problem, ratios = darcy_problem(), []
    for seed in range(5):
        runs = (observed(problem, kind(**darcy_settings()), 15, seed, len)[0] for kind in METHODS.values())
        deki, eki = (run.history[-1].wall_time - run.history[0].wall_time for run in runs)
        ratios.append(deki / eki)
    return {"ratio": statistics.median(ratios)}
