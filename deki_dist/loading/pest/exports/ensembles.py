"""The posterior draws, as PEST++ writes ensembles."""

import csv
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from deki_dist.arrays import Array
from deki_dist.files.system.changing import publishing, withdraw
from deki_dist.loading.pest.problem import PestProblem
from deki_dist.problem.outcomes import Conclusions

#: `pyemu.Results` wants an iteration's number in every ensemble's name, so its files have a folder of their own.
IES_FOLDER = "ies"


def write_ensembles(case: Path, problem: PestProblem, observed: int, found: Conclusions) -> list[str]:
    """`case` is the files' path without their endings. Gives lines for the record."""
    own = (folder := case.parent / IES_FOLDER) / case.name
    for stale in (f"{stem}.{kind}.csv" for stem in (case, f"{own}.0") for kind in ("par", "obs")):
        withdraw(Path(stale))  # those of an earlier stop
    withdraw(Path(f"{own}.phi.actual.csv"))
    if (draws := found.draws) is None:
        return []
    folder.mkdir(exist_ok=True)
    labels = [*map(str, range(len(draws))), "base"]
    outputs = np.vstack([draws.outputs, found.outputs])
    for kind, names, values in (
        ("par", problem.prior.names, np.vstack([draws.parameters, found.parameters])),
        ("obs", problem.observation_names[:observed], outputs[:, :observed]),
    ):
        _write(Path(f"{case}.{kind}.csv"), ["real_name", *names], _labelled(labels[:-1], values))
        _write(Path(f"{own}.0.{kind}.csv"), ["real_name", *names], _labelled(labels, values))
    measured = np.arange(problem.fitted.size)[problem.fitted] < observed
    measured &= True if problem.is_regul is None else ~problem.is_regul[problem.fitted]
    phis = np.sum(problem.weighted(outputs)[:, measured] ** 2, axis=1)
    _write(
        Path(f"{own}.phi.actual.csv"),
        ["iteration", "total_runs", "mean", "standard_deviation", "min", "max", *labels],
        [[0, found.runs, *np.array([phis.mean(), phis.std(ddof=1), phis.min(), phis.max(), *phis]).tolist()]],
    )
    if problem.source and problem.source.is_file():  # pyemu takes the case's name from it
        shutil.copyfile(problem.source, f"{own}.pst")
    return [
        f"{case.name}.par.csv and {case.name}.obs.csv hold {len(draws):,} posterior draws. The folder {IES_FOLDER} "
        "has them for pyemu.Results, with the estimate as base."
    ]


def _labelled(labels: Sequence[str], values: Array) -> Iterable[list[object]]:
    return ([label, *row.tolist()] for label, row in zip(labels, values, strict=False))


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with publishing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
