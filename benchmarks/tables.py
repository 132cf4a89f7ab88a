"""How the time to load a problem grows with its tables, beside Python's `csv` reading the same file."""

import csv
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from deki_dist import load_problem

SIZES = (10**4, 10**5, 10**6)
PROBLEM = 'parameters = "parameters.csv"\nobservations = "observations.csv"\n[simulator]\ncommand = "true"\n'


def observations(values: list[float]) -> str:
    return "name,value,sd\n" + "".join(f"well{i},{x:.8g},0.05\n" for i, x in enumerate(values))


def spreadsheet_observations(values: list[float]) -> str:
    """With semicolons, decimal commas and a missing value in every hundred."""
    cells = ("NA" if i % 100 == 99 else f"{x:.8g}" for i, x in enumerate(values))
    return ("name;value;sd\n" + "".join(f"well{i};{x};0.05\n" for i, x in enumerate(cells))).replace(".", ",")


def parameters(values: list[float]) -> str:
    """Each between two bounds with a mean of its own, which is the costliest kind."""
    return "name,mean,sd,lower,upper\n" + "".join(f"k{i},{x:.8g},0.1,0,1\n" for i, x in enumerate(values))


def best_time(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def only_split(path: Path, separator: str) -> None:
    with path.open(newline="") as file:
        list(csv.reader(file, delimiter=separator))


def main() -> None:
    print("table                          rows  load (s)  µs a row  times csv.reader")
    for make, file, separator in (
        (observations, "observations.csv", ","),
        (spreadsheet_observations, "observations.csv", ";"),
        (parameters, "parameters.csv", ","),
    ):
        for size in SIZES:
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                (folder / "problem.toml").write_text(PROBLEM)
                (folder / "observations.csv").write_text(observations([0.5]))
                (folder / "parameters.csv").write_text(parameters([0.5]))
                (folder / file).write_text(make(np.random.default_rng(0).uniform(0.1, 0.9, size).tolist()))
                ours = best_time(partial(load_problem, folder))
                floor = best_time(partial(only_split, folder / file, separator))
            print(
                f"{make.__name__:25} {size:9,}  {ours:8.3f}  {ours / size * 1e6:8.2f}  {ours / floor:16.1f}"
            )


if __name__ == "__main__":
    main()
