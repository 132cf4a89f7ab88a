"""The problems of `cases.tar.xz`. Each simulator calls `watch` with its parameters."""

import hashlib
from pathlib import Path

import numpy as np

from deki_dist import Noise, Parameter, Problem, RandomField, load_problem

MATRIX = np.cos(np.outer(np.arange(1, 17), np.arange(1, 9)) ** 1.5)
TRUTH, ERRORS = np.sin(np.arange(8) ** 2 + 1), np.sin(np.arange(1, 31) ** 2.5)
TIMES, SMOOTH = np.linspace(0, 3, 30), np.diff(np.eye(8), axis=0)


def curve(x):
    return np.tanh(MATRIX @ x / 3)


def rough(x):
    seed = int.from_bytes(hashlib.sha256(x.tobytes()).digest()[:8])
    return decay(x) + 0.02 * np.random.default_rng(seed).standard_normal(30)


def decay(x):
    return (2 + x[0]) * np.exp(-np.exp(x[1] / 2) * TIMES)


def wells(x):
    return np.array([x[0] ** 2, x[1] + 0.02 * x[0]])


def field(x):
    return np.tanh(x[::6] / 2)


def pest(x):
    return np.vstack([MATRIX, SMOOTH]) @ x


def noise(x):
    return decay(x)


def make(name, watch=lambda x: None):
    def simulator(x):
        watch(x)
        return globals()[name](x)

    if name == "pest":
        problem = load_problem(Path(__file__).parent / "pest/m.pst")
        problem.simulator = simulator
        return problem
    two, readings = [Parameter("x", 0, 1, shape=2)], np.round(decay([0.8, -0.9]) + 0.03 * ERRORS, 4)
    return Problem(
        simulator,
        *{
            "curve": (np.round(curve(TRUTH) + 0.02 * ERRORS[:16], 4), 0.02, [Parameter("x", 0, 1, shape=8)]),
            "decay": (readings, 0.03, two),
            "rough": (readings, 0.03, two),
            "noise": (readings + (np.arange(30) == 7), Noise(sd="estimate", outliers=True), two),
            "wells": ([1.0, 0.5], 0.05, two),
            "field": (np.round(0.3 * np.sin(np.arange(8) / 2), 4), 0.05, [RandomField("k", 0, 1, shape=48, length=6)]),
        }[name],
    )
