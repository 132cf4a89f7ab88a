"""The processor time to load time series at 1,000 sites, and to match a run's series to them."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist import load_problem

SITES = 1000
PROBLEM = """
parameters = { k = { mean = 1, sd = 1 } }
observations = { file = "gauges.csv", sd = 1 }
simulator = { command = "true", outputs = ["out.csv"] }
"""


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def write_files(folder: Path, each: int) -> None:
    """A long table with its own irregular times for each site, and a wide hourly output."""
    random, start = np.random.default_rng(0), np.datetime64("2024-01-01T00:00:00")
    with (folder / "gauges.csv").open("w") as file:
        file.write("site,time,value\n")
        for site in range(SITES):
            times = (start + np.sort(random.integers(0, 3600 * each, each))).astype(str).tolist()
            file.writelines(f"s{site},{when},{row % 97}.25\n" for row, when in enumerate(times))
    with (folder / "out.csv").open("w") as file:
        file.write(",".join(["time", *(f"s{site}" for site in range(SITES))]) + "\n")
        file.writelines(f"{start + 3600 * hour}{f',{hour % 89}.125' * SITES}\n" for hour in range(each + 1))
    (folder / "problem.toml").write_text(PROBLEM)


def main() -> None:
    print("| Observations | Loading | Parsing a run's file | Matching and interpolating |\n|---|---|---|---|")
    for each in (10, 100, 1000):
        with tempfile.TemporaryDirectory() as name:
            write_files(folder := Path(name), each)
            problem, loading = timed(partial(load_problem, folder))
            curves, parsing = timed(partial(problem.simulator.outputs[0].read, folder / "out.csv"))
            matching = np.median([timed(partial(problem.schedule.sample, curves))[1] for _ in range(7)])
            print(
                f"| {SITES * each:,} | {loading:.2f} s | {1e3 * parsing:.0f} ms | {1e3 * matching:.0f} ms |"
            )


if __name__ == "__main__":
    main()
