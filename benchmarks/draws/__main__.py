"""Run the studies of posterior draws, and print their tables. It can be interrupted and started again."""

from functools import partial

import numpy as np

from benchmarks.draws import studies
from benchmarks.markdown import table
from benchmarks.parts import run_parts
from benchmarks.peers.store import Store

SOLVERS = {"ours": "deki-dist", "failing": "deki-dist, 10% of runs failing", "ES-MDA": "ES-MDA"}


def wells(store: Store, truths: int = 5) -> str:
    makers = {
        "ours": studies.wells_ours,
        "failing": partial(studies.wells_ours, failing=0.1),
        "ES-MDA": studies.wells_es_mda,
    }
    references = [
        store.get(("wells", "reference", seed), partial(studies.wells_reference, seed))
        for seed in range(truths)
    ]
    exact, sd = (np.array([each[key] for each in references]) for key in ("quantiles", "sd"))
    rows = []
    for solver, title in SOLVERS.items():
        found = [store.get(("wells", solver, seed), partial(makers[solver], seed)) for seed in range(truths)]
        levels = np.array([each["quantiles"] for each in found])
        misfits = [
            each["misfit"] / reference["misfit"] for each, reference in zip(found, references, strict=True)
        ]
        widths = np.log((levels[:, 2] - levels[:, 0]) / (exact[:, 2] - exact[:, 0]))
        rows.append(
            [
                title,
                f"{np.median(misfits):.2f} (at most {max(misfits):.2f})",
                f"{np.exp(np.abs(widths).mean()):.2f}",
                f"{np.mean(np.abs(levels - exact) / sd[:, None]):.2f}",
            ]
        )
    return table(
        ["Wells", "Median χ² over the reference's", "Factor of error in widths", "Error of quantiles, in sd"],
        rows,
    )


def coverage(store: Store, truths: int = 50) -> str:
    def held(name: str, solver: str) -> str:
        found = [
            store.get(("coverage", name, solver, s), partial(studies.coverage, name, solver, s))
            for s in range(truths)
        ]
        return f"{np.mean(found):.0%}"

    rows = [[name, *(held(name, solver) for solver in SOLVERS)] for name in studies.COVERAGE]
    return table(["90% intervals that hold the truth", *SOLVERS.values()], rows)


def few(store: Store, seeds: int = 5) -> str:
    def cell(name: str, solver: str) -> str:
        exact = store.get(("few", name), partial(studies.few_reference, name))
        found = [
            store.get(("few", name, solver, seed), partial(studies.few, name, solver, seed))
            for seed in range(seeds)
        ]
        errors = np.abs(np.array([each["quantiles"] for each in found]) - exact["quantiles"]) / exact["sd"]
        return f"{np.median(errors, axis=0).max():.2f} in {np.median([each['runs'] for each in found]):,.0f} runs"

    rows = [[name, *(cell(name, solver) for solver in SOLVERS)] for name in studies.FEW]
    return table(["The worst quantile's median error, in sd", *SOLVERS.values()], rows)


if __name__ == "__main__":
    run_parts("draws", __doc__, {"wells": wells, "coverage": coverage, "few": few})
