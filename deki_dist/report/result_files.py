"""The tables of a result, and their CSV files."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.arrays import Indices
from deki_dist.files.system.changing import publishing
from deki_dist.report.contents import Contents, outlook_of
from deki_dist.report.noise_table import discounted_column
from deki_dist.report.result import history_columns, posterior_columns
from deki_dist.store.observed import Observed
from deki_dist.store.snapshot import Snapshot
from deki_dist.times.axis import spelt

Columns = dict[str, Any]


def parameter_columns(contents: Contents, snapshot: Snapshot) -> Columns:
    problem, columns = contents.problem, {"estimate": snapshot.parameters}
    if snapshot.uncertainty is not None:
        columns |= posterior_columns(snapshot.uncertainty)
    columns |= {"start": problem.start, "prior_5": problem.prior_lower, "prior_95": problem.prior_upper}
    return columns if problem.truth is None else columns | {"truth": problem.truth}


def observation_columns(contents: Contents, snapshot: Snapshot) -> Columns:
    """A problem with no series, groups or held-out data has only the first four."""
    problem, sd = contents.problem, contents.problem.measurement_sd(snapshot.outputs)
    held_out = np.where(problem.validate, (snapshot.outputs - problem.observations) / sd, np.nan)
    columns: Columns = {
        "observed": problem.observations,
        "noise_sd": np.where(problem.validate, sd, problem.noise_sd),
        "simulated": snapshot.outputs,
        "weighted_residual": np.where(problem.fitted, snapshot.residuals, held_out),
    }
    columns |= problem.places()
    if problem.times is not None or any(problem.groups.labels) or problem.validate.any():
        columns |= {"group": _texts(problem.groups), "use": _texts(problem.use)}
    return columns | discounted_column(snapshot.scoring) | outlook_of(snapshot, problem).band()


def _texts(texts: Iterable[str]) -> Any:
    return np.array(list(texts), dtype=object)


def write_csv_files(contents: Contents, folder: Path) -> None:
    write_csv(folder / "history.csv", history_columns(contents.history))
    if (snapshot := contents.snapshot) is not None:
        problem = contents.problem
        write_csv(folder / "parameters.csv", parameter_columns(contents, snapshot), problem.names)
        every, outlook = np.arange(problem.fitted.size), outlook_of(snapshot, problem)
        write_outputs_csv(
            folder / "observations.csv", observation_columns(contents, snapshot), problem, every
        )
        if (rows := outlook.forecast_rows).size:
            write_outputs_csv(folder / "forecasts.csv", outlook.table(), problem, rows)


def write_outputs_csv(path: Path, columns: Columns, observed: Observed, rows: Indices) -> None:
    """A table of these outputs, with their names, and their dates as people write them."""
    if observed.times is not None and observed.time_kind in ("date", "zoned"):
        columns = columns | {"time": _texts(spelt(observed.times[rows], observed.time_kind))}
    write_csv(path, columns, observed.names_of(rows))


def write_csv(path: Path, columns: Mapping[str, Any], names: Sequence[str] | None = None) -> None:
    cells = {} if names is None else {"name": list(map(inert, names))}
    for title, column in columns.items():
        items = column.tolist()
        cells[title] = (
            list(map(inert, items)) if column.dtype == object else ["" if v != v else v for v in items]
        )
    with (
        publishing(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(cells)
        writer.writerows(zip(*cells.values(), strict=True))


def inert(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
