"""A coarse model on two large problems: the runs that it spares on wells, and the time that it saves with DOLFINx."""

import time

import numpy as np

from benchmarks.draws.studies import WELLS_DRAWS, summary, wells_reference
from benchmarks.markdown import table
from benchmarks.parts import run_parts
from benchmarks.peers.aquifers import well_field
from benchmarks.peers.rough import wells
from benchmarks.peers.solvers import gauss_newton
from benchmarks.peers.store import Store
from deki_dist import Problem, Result, solve
from deki_dist.arrays import Array

TRUTHS, EARLY, FIT_RUNS, DRAW_RUNS = 5, 40, 150, 150
DARCY_CELLS, DARCY_SEEDS = 256, 3


def _loss_after(result: Result, runs: int) -> float:
    return min(step.loss for step in result.history if step.runs <= runs)


def wells_fit(seed: int) -> dict[str, object]:
    """The coarse model has 16 × 16 cells, each with the mean of four."""
    problem, aquifer = wells(seed, forecasts=True), well_field(16, forecasts=True)

    def coarse(field: Array) -> Array:
        return aquifer(field.reshape(16, 2, 16, 2).mean(axis=(1, 3)).ravel())

    problem.coarse, least = coarse, gauss_newton(problem, problem.true_point)[1]
    result = solve(problem, seed=seed, coarse_cost=0.01, draws=WELLS_DRAWS, max_runs=FIT_RUNS + DRAW_RUNS)
    return summary(problem, result.draws.outputs) | {
        "gaps": [_loss_after(result, runs) - least for runs in (EARLY, FIT_RUNS)],
        "draws": len(result.draws),
        "draw_runs": result.draws.runs,
        "coarse_runs": result.coarse_runs,
        "warnings": result.warnings,
    }


def on_wells(store: Store) -> str:
    rows = []
    for seed in range(TRUTHS):
        ours = store.get(("wells", seed), lambda seed=seed: wells_fit(seed))
        exact = store.get(("reference", seed), lambda seed=seed: wells_reference(seed))
        (low, _, high), (exact_low, _, exact_high) = (np.array(each["quantiles"]) for each in (ours, exact))
        widths = np.exp(np.abs(np.log((high - low) / (exact_high - exact_low))).mean())
        errors = np.abs(np.subtract(ours["quantiles"], exact["quantiles"])) / exact["sd"]
        figures = (ours["misfit"] / exact["misfit"], widths, errors.mean())
        counts = (ours["draws"], ours["draw_runs"])
        rows.append(
            [
                seed,
                *(f"{gap:.2f}" for gap in ours["gaps"]),
                *counts,
                *(f"{each:.2f}" for each in figures),
                ours["coarse_runs"],
            ]
        )
    headings = [f"Above the least after {EARLY} real runs", f"After {FIT_RUNS}", "Draws", "Their real runs"]
    headings += ["Median χ² over the reference's", "Factor of error in widths", "Error of quantiles, in sd"]
    return table(["Truth", *headings, "Coarse runs"], rows)


def darcy_race(seed: int) -> dict[str, object]:
    """Both fits in one process, one after the other. The cost of a coarse run is measured."""
    from deki_simulators.darcy import SETUPS, Darcy, darcy_problem

    alone, found = darcy_problem(cells=DARCY_CELLS, seed=seed), {}
    paired = Problem(
        alone.simulator, alone.observations, alone.noise_sd, alone.prior, coarse=Darcy(SETUPS[1], 32)
    )
    for name, problem in (("alone", alone), ("paired", paired)):
        began, result = time.perf_counter(), solve(problem, seed=seed)
        found[name] = {
            "seconds": time.perf_counter() - began,
            "arithmetic": sum(step.update_time for step in result.history),
            "runs": f"{result.runs} + {result.coarse_runs}" if result.coarse_runs else result.runs,
            "history": [(step.wall_time, step.loss) for step in result.history],
            "verdict": str(result.stop_reason),
        }
    return found


def on_darcy(store: Store) -> str:
    rows = []
    for seed in range(DARCY_SEEDS):
        race = store.get(("darcy", seed), lambda seed=seed: darcy_race(seed))
        least = min(each["history"][-1][1] for each in race.values())
        for name, each in race.items():
            near = next(seconds for seconds, loss in each["history"] if loss <= least + 1)
            times = (f"{seconds:.1f}" for seconds in (near, each["seconds"], each["arithmetic"]))
            rows.append([seed, name, each["runs"], f"{each['history'][-1][1]:.2f} {each['verdict']}", *times])
    return table(
        ["Truth", "Fit", "Runs", "Loss", "Seconds to within 1", "Until the stop", "Of them arithmetic"], rows
    )


if __name__ == "__main__":
    run_parts("coarse", __doc__, {"wells": on_wells, "darcy": on_darcy})
