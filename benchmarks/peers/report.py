"""The benchmark's tables, in Markdown, and its plot."""

import json
import math
import subprocess
import sys
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean, median

from benchmarks.peers import targets
from benchmarks.peers.race import GAPS, OURS, PEERS, Race
from benchmarks.peers.store import Store

_STYLES = {
    "deki-memory": ("#000000", "o"),
    "deki": ("#888888", "."),
    "least_squares": ("#0072B2", "s"),
    "DFO-LS": ("#D55E00", "D"),
    "CMA-ES": ("#009E73", "^"),
    "ES-MDA": ("#CC79A7", "v"),
}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def costs(race: Race, unit: str) -> str:
    """Each solver's cost to the three gaps, and ours over the best peer's at 1e-3."""
    rows = [
        [
            problem,
            *(
                " / ".join(str(race.cost(problem, solver, gap, unit)) for gap in GAPS)
                for solver in OURS + PEERS
            ),
            f"{race.ratio(problem, unit):.2f}",
        ]
        for problem in race.problems
    ]
    return table(["Problem", *OURS, *PEERS, "Ratio"], rows)


def errors(race: Race) -> str:
    rows = [[name, *(f"{race.error(name, solver):.2g}" for solver in OURS + PEERS)] for name in race.problems]
    return table(["Problem", *OURS, *PEERS], rows)


def summary(race: Race) -> str:
    rows = []
    for unit in ("runs", "rounds"):
        for gap in GAPS:
            ratios = {problem: race.ratio(problem, unit, gap) for problem in race.problems}
            # A problem that no peer solves has no ratio. One that only we fail makes the mean infinite.
            ratios = {problem: ratio for problem, ratio in ratios.items() if ratio > 0}
            worst = max(ratios, key=ratios.__getitem__)
            overall = geometric_mean(ratios.values()) if math.isfinite(ratios[worst]) else math.inf
            lost = f"{sum(ratio > 1 for ratio in ratios.values())} of {len(ratios)}"
            rows.append([f"{unit} to {gap:.0e}", f"{overall:.2f}", f"{ratios[worst]:.2f} ({worst})", lost])
    return table(["deki-memory over the best peer", "Geometric mean", "Worst", "Problems lost"], rows)


def darcy_checks(race: Race, store: Store) -> str:
    """Rough outputs, equal budgets and coverage on Darcy setup 1."""
    rows = []
    for kind, words in (("rounded", "outputs rounded to five digits"), ("noisy", "fresh noise of 0.3 sd")):
        gaps = [
            race.gap("darcy-1", seed, store.get((kind, seed), partial(targets.rough_outputs, kind, seed)))
            for seed in race.seeds
        ]
        rows.append([f"Gap within 4 d_u runs, {words}", f"{median(gaps):.1e}"])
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


def scale_checks(store: Store) -> str:
    command = [sys.executable, "-m", "benchmarks.peers.scale"]  # in a process of its own, for its peak memory
    found = store.get(("scale",), lambda: json.loads(subprocess.check_output(command)))
    rows = [
        [f"One step with {found['runs']} runs remembered", f"{found['step']:.1f} s"],
        ["The same, over one product S Sᵀ", f"{found['step'] / found['product']:.1f}"],
        ["The posterior", f"{found['posterior']:.1f} s"],
        ["Peak memory of the process", f"{found['peak'] / 1e9:.2f} GB"],
    ]
    return table(["d_u = 10⁵, d_y = 10³", "Result"], rows)


def plot(race: Race, path: Path) -> None:
    """Runs and rounds to a gap of 1e-3. A solver that never gets there has no mark."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1.6 + 0.28 * len(race.problems)), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, unit, label in zip(
        panels, ("runs", "rounds"), ("Simulator runs", "Rounds on 16 workers"), strict=True
    ):
        for solver, (colour, marker) in _STYLES.items():
            counts = [race.cost(problem, solver, 1e-3, unit).count for problem in race.problems]
            fill = colour if solver in OURS else "none"
            axes.plot(counts, race.problems, marker, color=colour, markerfacecolor=fill, label=solver)
        axes.set(xscale="log", xlabel=f"{label} to a gap of 1e-3 (fewer is better)")
        axes.grid(color="0.9")
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=110)
