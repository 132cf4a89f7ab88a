"""Loading, filling and reading a large PEST project, side by side with pyemu.

    python -m benchmarks.pest [SIZE ...]

A project has SIZE parameters in one template and SIZE observations in one instruction file, ten to a line.
"Load" reads the control file and parses the instruction file; ours also parses the template, checks all names
against each other and fills the template once. Times are processor seconds, the best of three.
"""

import contextlib
import copy
import logging
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyemu

from deki_dist import load_problem

PER_LINE = 10


def write_project(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Both kinds of control file, in the working directory. Returns the starting values and the outputs."""
    starts, outputs = np.random.default_rng(0).uniform(1, 9, (2, size))

    def lines(header: str, prefix: str, items: list[str]) -> str:
        rows = (prefix + " ".join(items[first : first + PER_LINE]) for first in range(0, size, PER_LINE))
        return header + "\n".join(rows) + "\n"

    Path("model.tpl").write_text(lines("ptf ~\n", "", [f"~p{i:<12}~" for i in range(size)]))
    Path("model.ins").write_text(lines("pif ~\n", "l1 ", [f"!o{i}!" for i in range(size)]))
    Path("model.out").write_text(lines("", "", [f"{value:.12e}" for value in outputs]))
    pst = pyemu.Pst.from_par_obs_names([f"p{i}" for i in range(size)], [f"o{i}" for i in range(size)])
    pst.parameter_data.loc[[f"p{i}" for i in range(size)], "parval1"] = starts
    pst.model_input_data.loc[0, ["pest_file", "model_file"]] = "model.tpl", "model.in"
    pst.model_output_data.loc[0, ["pest_file", "model_file"]] = "model.ins", "model.out"
    for version in (1, 2):
        pst.write(f"version{version}.pst", version=version)
    return starts, outputs


def seconds(*tasks: Callable[[], object]) -> list[float]:
    """The tasks take turns, so that a busy spell of the machine hits them alike."""
    best = [np.inf] * len(tasks)
    for _ in range(3):
        for at, task in enumerate(tasks):
            started = time.process_time()
            task()
            best[at] = min(best[at], time.process_time() - started)
    return best


def measure(size: int) -> dict[str, list[float]]:
    starts, outputs = write_project(size)
    problem, pst = load_problem("version1.pst"), pyemu.Pst("version1.pst")
    (template,), (instructions,) = problem.simulator.inputs, problem.simulator.outputs
    start = problem.prior.to_user(np.zeros(size))
    values = pst.parameter_data.parval1
    reader = pyemu.pst_utils.InstructionFile("model.ins", pst)

    def load(path: str) -> list[float]:
        return seconds(
            lambda: load_problem(path), lambda: pyemu.pst_utils.InstructionFile("model.ins", pyemu.Pst(path))
        )

    times = {
        "load, classic": load("version1.pst"),
        "load, version 2": load("version2.pst"),
        "fill": seconds(
            lambda: Path("ours.in").write_bytes(template.render(start)),
            lambda: pyemu.pst_utils.write_to_template(values, "model.tpl", "pyemu.in"),
        ),
        "read": seconds(
            lambda: instructions.read(Path("model.out")),
            lambda: copy.copy(reader).read_output_file("model.out"),  # one of its readers reads only once
        ),
    }
    for file in ("ours.in", "pyemu.in"):
        np.testing.assert_allclose(np.array(Path(file).read_text().split(), dtype=float), starts, rtol=1e-3)
    np.testing.assert_allclose(list(instructions.read(Path("model.out")).values()), outputs, rtol=1e-12)
    return times


def main() -> None:
    logging.getLogger("deki_dist").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print(
        "| Task | Size | Ours (s) | Ours (µs an item) | pyemu (s) | Ours / pyemu |\n|---|---|---|---|---|---|"
    )
    for size in map(int, sys.argv[1:] or (10_000, 100_000)):
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
            contextlib.redirect_stdout(None),
        ):
            times = measure(size)
        for task, (ours, theirs) in times.items():
            print(
                f"| {task} | {size:,} | {ours:.3f} | {1e6 * ours / size:.1f} | {theirs:.3f} | {ours / theirs:.2f} |"
            )


if __name__ == "__main__":
    main()
