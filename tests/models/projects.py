"""Small models for the tests, written as shell commands because those start in a millisecond."""

import contextlib

import numpy as np

from deki_dist import Command, Gaussian, Problem
from tests.systems import native


def problem_for(folder, command=None, *, names=("a", "b", "c"), fitted=None, prior=None, **options):
    options.setdefault("outputs", ["out.txt"])
    return Problem(
        Command(native(command) if isinstance(command, str) else command, folder=folder, **options),
        np.ones(len(names)),
        0.1,
        prior or Gaussian([1.0, 2.0], 1.0, names=["x", "y"]),
        observation_names=list(names),
        fitted=fitted,
    )


def built(problem):
    return contextlib.closing(problem.simulator.build())


def run_once(folder, command=None, parameters=(1.0, 2.0), **options):
    with built(problem_for(folder, command, **options)) as forward:
        return forward(np.array(parameters))


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder
