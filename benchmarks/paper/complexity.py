"""Section 3: queries to a given accuracy, and the cost of the update itself."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks import update
from benchmarks.paper.darcy import step_time_ratio
from benchmarks.paper.study import Study, cached, slope
from benchmarks.paper.transport import MEMBERS, UNKNOWNS, descent

ACCURACY = 1e-3


def _queries_to(accuracy: float, unknowns: int, steps: int, repeats: int) -> float:
    counts = []
    for seed in range(repeats):
        run = cached(descent, unknowns, MEMBERS, steps, seed)
        counts.append(run["runs"][np.flatnonzero(run["loss"] <= accuracy)[0]])
    return float(np.mean(counts))


def queries(study: Study) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    by_size, by_accuracy = figure.subplots(1, 2)
    repeats, sizes = study.size.query_repeats, np.array([60, 120, 240, 500, 1000, 2000])
    counts = np.array([_queries_to(ACCURACY, size, size + 80, repeats) for size in sizes.tolist()])
    by_size.loglog(sizes, counts, "o-", label="DEKI, to $e_n = 10^{-3}$")
    by_size.loglog(sizes, sizes / 2, "--", color="grey", label="lower bound $d_u / 2$")
    by_size.set(xlabel="$d_u$", ylabel="queries")
    study.report("queries to e ≤ 1e-3: exponent of d_u, 60 to 2,000", slope(np.log(sizes), np.log(counts)))
    study.report(
        "the same, over d_u / 2", f"{(2 * counts / sizes).min():.0f} to {(2 * counts / sizes).max():.0f}"
    )

    accuracies = 10.0 ** -np.arange(1, 9)
    counts = np.array([_queries_to(accuracy, UNKNOWNS, 600, repeats) for accuracy in accuracies])
    by_accuracy.plot(-np.log(accuracies), counts, "o-", label="DEKI, $d_u = 120$")
    by_accuracy.axhline(UNKNOWNS / 2, linestyle="--", color="grey", label="lower bound $d_u / 2$")
    by_accuracy.set(xlabel=r"$\log(1/\epsilon)$", ylabel="queries")
    fit = np.corrcoef(np.log(accuracies), counts)[0, 1] ** 2
    study.report(
        "queries against log(1/ε), d_u = 120: slope; R²", f"{slope(-np.log(accuracies), counts)}; {fit:.3f}"
    )
    by_size.legend()
    by_accuracy.legend()
    study.save(figure, "queries")


def cost(study: Study) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    time, memory = figure.subplots(1, 2)
    full_rank = [size for size in (200, 500, 1000, 2000, 4000) if size <= study.size.largest_full_rank]
    for label, method, sizes in (
        ("DEKI, J = 20", "deki", [10**3, 10**4, 10**5, 10**6]),
        ("EKI, J = d_u + 1", "eki", full_rank),
    ):
        runs = [cached(update.measure, method, d, 100, MEMBERS if method == "deki" else d + 1) for d in sizes]
        seconds, growth = (np.array([run[key] for run in runs]) for key in ("update", "growth"))
        time.loglog(sizes, seconds, "o-", label=label.replace("d_u", "$d_u$"))
        memory.loglog(sizes, np.maximum(growth / 1e6, 1), "o-")
        last = [np.log(y[-1] / y[-2]) / np.log(sizes[-1] / sizes[-2]) for y in (seconds, growth)]
        measured = f"{seconds[-1]:.2g} s, {growth[-1] / 1e6:.0f} MB; {last[0]:.2f}, {last[1]:.2f}"
        study.report(f"{label}, d_u = {sizes[-1]:,}: update, memory; their last exponents", measured)
    time.set(xlabel="$d_u$", ylabel="update time of a step (s)")
    memory.set(xlabel="$d_u$", ylabel="peak memory above rest (MB)")
    time.legend()
    study.save(figure, "cost")
    study.report("wall time of a Darcy step, DEKI over EKI", f"{cached(step_time_ratio)['ratio']:.2f}")
