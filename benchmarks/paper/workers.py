"""Wall time of a step on Ray against the worker count."""

import os
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.study import Study, cached
from benchmarks.service import seconds_a_step, sleeping_problem, steady_steps
from deki_dist.runtime.ray.session import private_ray
from deki_simulators.darcy import darcy_problem

SLEEP = 0.25


def step_time(simulator: str, workers: int) -> dict[str, Any]:
    """Split into the simulator's time per worker, the update, and the rest: messages and idle workers."""
    if simulator == "darcy":
        steps = steady_steps(darcy_problem(cells=64), 20, 15, backend="ray", workers=workers)
    else:
        steps = steady_steps(
            sleeping_problem(SLEEP), 2 + workers // 4, workers, backend="ray", workers=workers
        )
    busy = np.mean([step.simulator_time for step in steps[1:]]) / workers
    update = np.mean([step.update_time for step in steps[1:]])
    return {"simulator": busy, "waiting": seconds_a_step(steps) - busy - update, "update": update}


def scaling(study: Study) -> None:
    counts = [count for count in (1, 2, 4, 8, 16, 32) if count <= study.size.most_workers]
    panels = {
        "darcy": (
            "real Darcy solves, 64 × 64",
            [count for count in counts if count <= (os.cpu_count() or 1)],
        ),
        "sleeping": (f"a sleeping simulator, {SLEEP} s a run", counts),
    }
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    with private_ray(max(counts)):
        for axes, (simulator, (title, sizes)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            times, total = [cached(step_time, simulator, size) for size in sizes], np.zeros(len(sizes))
            for part in ("simulator", "waiting", "update"):
                seconds = np.array([time[part] for time in times])
                bars = axes.bar([str(size) for size in sizes], seconds, 0.6, bottom=total, label=part)
                total += seconds
            axes.bar_label(bars, [f"{seconds:.3f}" for seconds in total])
            axes.set(
                xlabel="workers",
                ylabel="seconds for a step of 31 runs",
                title=title,
                ylim=(0, 1.1 * total[0]),
            )
            axes.legend()
            gains = ", ".join(f"{total[0] / seconds:.1f}" for seconds in total[1:])
            study.report(f"Ray, {title}: speed of {', '.join(map(str, sizes[1:]))} workers over one", gains)
    study.save(figure, "workers")
