"""What one run of an executable costs beyond a bare `subprocess.run`, for a small model folder."""

import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from deki_dist import Command, Gaussian, Problem
from deki_dist.runtime.pools.worker import OutputSpec, Worker

RUNS = 500
PARAMETERS, OUTPUTS = 20, 100
COMMAND = ["cp", "answer.txt", "out.txt"]


def measure(root: Path, files: int) -> tuple[float, float]:
    """Median seconds of a bare run and of ours. They take turns, so that both see the same machine."""
    model = root / f"model-{files}"
    model.mkdir()
    for number in range(files - 1):
        (model / f"input-{number}.txt").write_bytes(b"x" * 10_000)
    (model / "answer.txt").write_text("".join(f"y{i} {i / 7}\n" for i in range(OUTPUTS)))
    bare_folder = shutil.copytree(model, root / f"bare-{files}")
    command = Command(COMMAND, folder=model, outputs=["out.txt"])
    problem = Problem(command, np.zeros(OUTPUTS), 1.0, Gaussian(np.zeros(PARAMETERS), 1.0))
    worker = Worker(problem.simulator, OutputSpec.of(problem))
    bare, ours = [], []
    for parameters in np.random.default_rng(0).standard_normal((RUNS, PARAMETERS)):
        (bare_folder / "out.txt").unlink(missing_ok=True)
        started = time.perf_counter()
        subprocess.run(COMMAND, cwd=bare_folder, check=True)
        between = time.perf_counter()
        if error := worker.run(parameters).error:
            raise RuntimeError(error)
        bare.append(between - started)
        ours.append(time.perf_counter() - between)
    worker.close()
    return statistics.median(bare), statistics.median(ours)


def main() -> None:
    print(f"{PARAMETERS} parameters, {OUTPUTS} named outputs, files of 10 kB, median of {RUNS} runs")
    print("files  bare (ms)  ours (ms)  overhead (ms)")
    with tempfile.TemporaryDirectory() as root:
        for files in (3, 10, 100):
            bare, ours = measure(Path(root), files)
            print(f"{files:5}  {bare * 1e3:9.2f}  {ours * 1e3:9.2f}  {(ours - bare) * 1e3:13.2f}")


if __name__ == "__main__":
    main()
