"""What `sample` returns: its tables, its files, and how it shows itself."""

import csv
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.analysis.sampled import Sampled
from deki_dist.arrays import Array
from deki_dist.files.system.changing import publishing
from deki_dist.findings import counted
from deki_dist.report.result_files import Columns, inert, write_csv, write_outputs_csv


class Sample(Sampled):
    """Runs of draws from the prior, or of the user's own sets.

    `parameters` is (sets, parameters), and `outputs` is (sets, outputs), with a row of NaN where `failed`. `outside`
    names the data that are out of reach, and `warnings` has a sentence for each thing that needs a look.
    """

    def __len__(self) -> int:
        return self.failed.size

    def __repr__(self) -> str:
        made = f"Sample({counted(len(self), self.noun)}, {int(self.failed.sum()):,} failed): {self.headline}."
        return "\n  ".join([made, *self.warnings])

    def _repr_html_(self) -> str:
        from deki_dist.report.page.sample_page import output_pictures

        remarks = "".join(f"<li>{escape(line)}</li>" for line in self.warnings)
        images = "".join(
            f'<img src="{picture}" alt="The data and the runs" style="max-width: 100%">'
            for picture in output_pictures(self, pages=1)
        )
        return f"<div><h3>{escape(self.headline)}</h3><p>{escape(self.summary)}</p><ul>{remarks}</ul>{images}</div>"

    def parameter_table(self) -> Any:
        """A DataFrame with a row for each set and a column for each parameter. `sample` takes it as a table."""
        return _frame(self.parameters, self.labels, list(self.names))

    def output_table(self) -> Any:
        """A DataFrame with a row for each set and a column for each output."""
        return _frame(self.outputs, self.labels, list(self.observed.observation_names))

    def run_table(self) -> Any:
        """A DataFrame with a row for each set: whether it failed, and its misfit χ²."""
        return _frame(self.run_columns(), self.labels)

    def observation_table(self) -> Any:
        """A DataFrame with a row for each output: the datum, the range of the runs, and whether it is out of reach."""
        return _frame(self.observation_columns(), self.observed.observation_names)

    def run_columns(self) -> Columns:
        return {"failed": self.failed, "misfit": self.misfit}

    def observation_columns(self) -> Columns:
        """A table's quantiles are not the prior's, and are named otherwise."""
        observed, ranges, reach = self.observed, self.ranges, self.reach
        source, (least, greatest) = "prior" if self.from_prior else "sets", self.extremes
        verdicts = np.where(reach.is_outside, "yes", np.where(reach.judged, "no", ""))
        return observed.places() | {
            "use": np.array(list(observed.use), dtype=object),
            "observed": observed.observations,
            "least": least,
            f"{source}_5": ranges.lower,
            f"{source}_50": ranges.median,
            f"{source}_95": ranges.upper,
            "greatest": greatest,
            "outside": verdicts.astype(object),
        }

    def publish(self, folder: Path) -> None:
        """Write parameters.csv, outputs.csv, runs.csv, observations.csv and report.html."""
        from deki_dist.report.page.sample_page import save_sample_page

        observed, every = self.observed, np.arange(self.outputs.shape[1])
        write_sets_csv(folder / "parameters.csv", self.labels, self.names, self.parameters)
        write_sets_csv(folder / "outputs.csv", self.labels, observed.observation_names, self.outputs)
        write_csv(folder / "runs.csv", self.run_columns(), self.labels)
        write_outputs_csv(folder / "observations.csv", self.observation_columns(), observed, every)
        save_sample_page(self, folder)


def write_sets_csv(path: Path, labels: Sequence[str], names: Sequence[str], values: Array) -> None:
    """A row for each set, as PEST++ and pandas write an ensemble. It is written row by row, as it may be very wide."""
    with (
        publishing(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["real_name", *map(inert, names)])
        for label, row in zip(labels, values, strict=True):
            writer.writerow([inert(label), *("" if value != value else value for value in row.tolist())])


def _frame(data: Any, rows: Sequence[str], columns: list[str] | None = None) -> Any:
    import pandas

    return pandas.DataFrame(data, pandas.Index(list(rows), name="name"), columns, copy=True)
