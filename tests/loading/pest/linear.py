"""PEST projects of a linear model, whose command is replaced by the matrix itself for speed."""

import numpy as np

from deki_dist import load_problem


def linear_project(folder, matrix, parameters, observations, tail="", *, logs=()):
    """The rows are those of p0, p1, … and of o0, o1, … The model is linear in the log10 of the `logs`."""
    (folder / "m.tpl").write_text("ptf ~\n" + "".join(f"~p{i:<24}~\n" for i in range(len(parameters))))
    (folder / "m.ins").write_text("pif ~\n" + "".join(f"l1 !o{i}!\n" for i in range(len(observations))))
    groups = dict.fromkeys(row.split()[-1] for row in observations)
    lines = [
        "pcf\n* control data",
        f"restart {'regularisation' if '* regul' in tail else 'estimation'}",
        f"{len(parameters)} {len(observations)} 1 0 {len(groups)}",
        "1 1 double point\n10 2 0.3 0.03 10\n3 3 0.001\n0.1\n30 0.01 3 3 0.01 3\n0 0 0",
        "* parameter groups\ng relative 0.01 0 switch 2 parabolic\n* parameter data",
        *(f"p{i} {'log' if i in logs else 'none'} factor {row} g 1 0 1" for i, row in enumerate(parameters)),
        "* observation groups",
        *groups,
        "* observation data",
        *(f"o{i} {row}" for i, row in enumerate(observations)),
        f"* model command line\ntrue\n* model input/output\nm.tpl m.in\nm.ins m.out\n{tail}\n",
    ]
    (folder / "m.pst").write_text("\n".join(lines))
    problem, is_log = load_problem(folder / "m.pst"), np.isin(range(len(parameters)), logs)
    problem.simulator = lambda values: matrix @ np.log10(values, out=values.copy(), where=is_log)
    return problem


def write_covariance(path, matrix):
    names = "".join(f"p{i}\n" for i in range(len(matrix)))
    values = "".join(f"{value}\n" for value in matrix.flat)
    path.write_text(f"{len(matrix)} {len(matrix)} 1\n{values}* row and column names\n{names}")
