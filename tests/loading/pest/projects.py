"""A small PEST project for the tests: the decay a·exp(−b·t) + c, seen at twelve times."""

import contextlib
import os

import numpy as np

TIMES = np.arange(12) / 3
TRUTH = {"a": 3.0, "b": 1.3, "c": 0.5}
WEIGHT = 1000.0
COMMAND = "{python} -S model.py"
MODEL = """\
import math, os
text = open("model.in").read()
if "PEST_TEST_LOG" in os.environ:
    with open(os.environ["PEST_TEST_LOG"], "a") as log:
        log.write(repr(text) + "\\n")
a, b, c = map(float, text.split()[:3])
with open("model.out", "w") as out:
    print("time  head", file=out)
    for i in range(12):
        print(i / 3, a * math.exp(-b * i / 3) + c, file=out)
"""
ROWS = {
    "a": "none relative 5 0 10 g 1 0 1",
    "b": "log factor 2 0.1 10 g 1 0 1",
    "c": "none relative 1 -1 3 g 1 0 1",
}


def decay(a, b, c):
    return a * np.exp(-b * TIMES) + c


def write_model(folder, names="abc", width=24):
    """The script, its template and its instruction file."""
    (folder / "model.py").write_text(MODEL)
    (folder / "model.tpl").write_text("ptf ~\n" + "".join(f"~{name:{width - 2}}~\n" for name in names))
    (folder / "model.ins").write_text("pif @\n@head@\n" + "".join(f"l1 w !h{i}!\n" for i in range(12)))


def write_project(folder, *, width=24, ties="", tail="", weight=WEIGHT, **rows):
    """A classic project. Keywords replace or add parameter lines, and `tail` ends the control file."""
    rows = ROWS | rows
    write_model(folder, rows, width)
    lines = [
        "pcf",
        "* control data",
        "restart estimation",
        f"{len(rows)} 12 1 0 1",
        "1 1 single point",
        "10 2 0.3 0.03 10\n3 3 0.001\n0.1\n30 0.01 3 3 0.01 3\n0 0 0",
        "* parameter groups",
        "g relative 0.01 0 switch 2 parabolic",
        "* parameter data",
        *(f"{name} {row}" for name, row in rows.items()),
        ties,
        "* observation groups",
        "heads",
        "* observation data",
        *(f"h{i} {value} {weight} heads" for i, value in enumerate(decay(**TRUTH))),
        "* model command line",
        COMMAND,
        "* model input/output",
        "model.tpl model.in",
        "model.ins model.out",
        tail,
    ]
    (folder / "model.pst").write_text("\n".join(lines) + "\n")
    return folder / "model.pst"


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))
    return path


def start_of(problem):
    return problem.prior.to_user(np.zeros(problem.prior.size))


def written(problem, parameters=None):
    """The text of each input file."""
    values = start_of(problem) if parameters is None else np.array(parameters, dtype=float)
    return [file.render(values).decode().replace(os.linesep, "\n") for file in problem.simulator.inputs]


def run_once(problem):
    """The outputs at the starting values."""
    with contextlib.closing(problem.simulator.build()) as forward:
        return forward(start_of(problem)).values
