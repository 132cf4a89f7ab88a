"""The benchmark's tables, in Markdown, and its plot."""

import itertools
import json
import math
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean, median

import numpy as np

from benchmarks.markdown import table
from benchmarks.peers import scale, solver_error, targets
from benchmarks.peers.race import OURS, PEERS, SCORES, Cost, Race
from benchmarks.peers.store import Store

#: The solvers that ever come near the least loss of more than a few problems.
_SHOWN = ("deki-memory", "least_squares", "DFO-LS", "CMA-ES")
_STYLES = {
    "deki-memory": ("#000000", "o"),
    "least_squares": ("#0072B2", "s"),
    "DFO-LS": ("#D55E00", "D"),
    "CMA-ES": ("#009E73", "^"),
    "ES-MDA": ("#CC79A7", "v"),
}


#: On larger problems the least-squares peers mostly run out of time, or are credited without being run.
_SMALL = 300
_SIZES = {f"Up to {_SMALL} unknowns": True, "More": False}
_TITLES = {"near": "runs to within 0.5", "stop": "runs until the stop", "rounds": "rounds to within 0.5"}


def costs(race: Race) -> str:
    """Each solver's three costs, and ours over the best peer's."""
    rows = [
        [
            problem,
            *(" / ".join(str(race.cost(problem, solver, score)) for score in SCORES) for solver in _SHOWN),
            " / ".join(_ratio(race.ratio(problem, score)) for score in SCORES),
        ]
        for problem in race.problems
    ]
    return table(["Problem", *_SHOWN, "Ratios"], rows)


def _ratio(value: float) -> str:
    return f"{value:.2f}" if 0 < value < math.inf else "lost" if value > 0 else "–"


def excesses(race: Race) -> str:
    rows = [
        [name, *(f"{race.excess(name, solver):,.1f}" for solver in OURS + PEERS)] for name in race.problems
    ]
    return table(["Problem", *OURS, *PEERS], rows)


def summary(race: Race) -> str:
    """Only problems on which both we and a peer come near the least loss have a ratio."""
    rows = []
    for (size, small), score in itertools.product(_SIZES.items(), SCORES):
        chosen = (problem for problem in race.problems if (race.unknowns(problem) <= _SMALL) == small)
        every = {problem: race.ratio(problem, score) for problem in chosen}
        ratios = {problem: ratio for problem, ratio in every.items() if 0 < ratio < math.inf}
        if not ratios:
            continue
        worst = max(ratios, key=ratios.__getitem__)
        rows.append(
            [
                f"{size}: {_TITLES[score]}",
                f"{geometric_mean(ratios.values()):.2f} over {len(ratios)}",
                f"{ratios[worst]:.2f} ({worst})",
                str(sum(ratio == 0 for ratio in every.values())),
                ", ".join(problem for problem, ratio in every.items() if ratio == math.inf) or "none",
            ]
        )
    lowered = [each["lowered"] for each in race.verdicts() if each.get("lowered") is not None]
    header = [
        "deki-memory over the best peer",
        "Geometric mean",
        "Worst",
        "Only we get there",
        "Only a peer does",
    ]
    return (
        f'{table(header, rows)}\n\n{len(lowered)} of our {len(race.verdicts())} attempts say "converged". '
        "A local solver that "
        f"starts there lowers the loss by at most {max(lowered, default=0):.2g}."
    )


def error_checks(seeds: Sequence[int], store: Store) -> str:
    rows = []
    for size in solver_error.SIZES:
        found = [
            store.get(("error", size, seed), partial(solver_error.runs_to_close, seed, size))
            for seed in seeds
        ]
        runs = (np.median([one[key] for one in found], axis=0) for key in ("without", "with", "ES-MDA"))
        rows.append([f"{size:,}", *(" / ".join(str(Cost(count)) for count in each) for each in runs)])
    return table(["Unknowns", "Without the error", "With it", "ES-MDA, with it"], rows)


def darcy_checks(race: Race, store: Store) -> str:
    """Rough outputs, equal budgets and coverage on Darcy setup 1."""
    rows = []
    for kind, words in (("rounded", "outputs rounded to five digits"), ("noisy", "fresh noise of 0.3 sd")):
        excess = median(
            store.get((kind, seed), partial(targets.rough_outputs, kind, seed)) - race.least("darcy-1", seed)
            for seed in race.seeds
        )
        rows.append([f"Loss above the least within 4 d_u runs, {words}", f"{excess:.2g}"])
    for budget in targets.BUDGETS:
        found = [
            store.get(("budget", budget, s), partial(targets.darcy_budget, budget, s)) for s in race.seeds
        ]
        ours, theirs, runs = (median(one[key] for one in found) for key in ("ours", "ES-MDA", "runs"))
        rows.append(
            [
                f"Field error with a budget of {budget:,}",
                f"{ours:.3f} in {runs:.0f} runs; ES-MDA {theirs:.3f}",
            ]
        )
    rows.append(
        ["Parameters whose 90% interval holds the truth", f"{mean(one['coverage'] for one in found):.1%}"]
    )
    return table(["Darcy setup 1", "Result"], rows)


def linear_checks(seeds: Sequence[int], store: Store) -> str:
    found = [store.get(("closed-form", seed), partial(targets.closed_form, seed)) for seed in seeds]
    rows = [
        [f"Largest error of a posterior {key}, over the exact sd", f"{max(one[key] for one in found):.0e}"]
        for key in ("mean", "sd")
    ]
    return table(["Dense linear problem", "Result"], rows)


def scale_checks(seeds: Sequence[int], store: Store) -> str:
    def alone(name: str) -> dict[str, float]:
        command = [sys.executable, "-m", "benchmarks.peers.scale", name]  # for its own peak memory
        return store.get(("scale", name), lambda: json.loads(subprocess.check_output(command)))

    step, field = alone("step"), alone("field")
    coarse, fine = (
        median(store.get(("refined", n, s), partial(scale.refined, s, n)) for s in seeds) for n in (32, 256)
    )
    rows = [
        ["The method's time for a run, with 10⁵ unknowns and 550 runs remembered", f"{step['a run']:.2f} s"],
        ["One product S Sᵀ of those runs", f"{step['product']:.1f} s"],
        ["Peak memory there", f"{step['peak'] / 1e9:.1f} GB"],
        [
            f"Runs that close 99% of the gap, for a field of {field['unknowns']:,} unknowns",
            f"{field['runs to 99%']}",
        ],
        ["Peak memory of 300 such runs, with the error bars", f"{field['peak'] / 1e9:.1f} GB"],
        ["Runs to a χ² of twice the data on `wells`, at n = 32 and n = 256", f"{coarse:.0f} and {fine:.0f}"],
    ]
    return table(["Many unknowns", "Result"], rows)


def plot(race: Race, path: Path) -> None:
    """Runs to within 0.5 of the least loss, and until the stop. A solver that never gets there has no mark."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1.6 + 0.28 * len(race.problems)), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, score in zip(panels, SCORES, strict=False):
        for solver, (colour, marker) in _STYLES.items():
            counts = [race.cost(problem, solver, score).count for problem in race.problems]
            fill = colour if solver in OURS else "none"
            axes.plot(counts, race.problems, marker, color=colour, markerfacecolor=fill, label=solver)
        axes.set(xscale="log", xlabel=f"Simulator {_TITLES[score]} (fewer is better)")
        axes.grid(color="0.9")
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)
