"""What `deki check` says of a coarse model: its time, and how far it is from the real simulator."""

from collections.abc import Iterator

import numpy as np

from deki_dist.arrays import Array
from deki_dist.cli.check_run import ROWS, CheckRun, matching, values_of
from deki_dist.cli.tables import table
from deki_dist.methods.coarse.leaving import COSTLIEST
from deki_dist.problem.problem import Problem
from deki_dist.runtime.pools.worker import OutputSpec


def coarse_paragraphs(
    problem: Problem, check: CheckRun, real: Array, real_seconds: float, stated_cost: float | None
) -> Iterator[str]:
    """`real` has the real simulator's outputs at the same point. A failed run is a RunError."""
    yield "Now the coarse model, at the same parameters."
    yield from check.command()
    with check.worker(OutputSpec.of(problem), "The coarse model") as worker:
        outcome = check.run(worker)
    yield from check.files(outcome.files)
    coarse = values_of(outcome, "The coarse run")
    yield from matching([note for note in outcome.notes if note.is_doubt], "the observations")
    yield _differences(problem, real, coarse)
    measured = outcome.seconds / max(real_seconds, 1e-9)
    yield (
        f"The coarse run took {outcome.seconds:.3g} s, after {check.set_up_seconds:.3g} s of set-up. That is "
        f"{measured:.2g} of the real run's {real_seconds:.3g} s."
        + (f" Its cost is stated as {stated_cost:g}." if stated_cost else "")
    )
    if (stated_cost or measured) > COSTLIEST:
        yield (
            f"Warning: a coarse model spares nothing if it costs more than {COSTLIEST:g} of the real one. "
            "A calibration that finds so goes on without it."
        )


def _differences(problem: Problem, real: Array, coarse: Array) -> str:
    fitted = np.flatnonzero(problem.fitted)
    with np.errstate(over="ignore", invalid="ignore"):
        apart = np.nan_to_num((coarse - real)[fitted] / problem.noise_sd[fitted])
        typical = float(np.sqrt(np.mean(apart**2)))
    if not apart.any():
        return "Warning: the two models gave the very same outputs. Check that the coarse one is another."
    rows = [
        (problem.observation_names[i], f"{real[i]:.6g}", f"{coarse[i]:.6g}", f"{apart[k]:+.3g}")
        for k in np.argsort(-np.abs(apart), kind="stable")[:ROWS].tolist()
        for i in [int(fitted[k])]
    ]
    return (
        f"The two differ by {typical:.3g} noise sd, as a root mean square. A calibration corrects that, provided that "
        "they respond alike to the parameters. The largest differences:\n"
        + table(("observation", "real", "coarse", "difference/sd"), rows, fitted.size)
    )
