"""What one worker in eight costs if all of its runs fail at once. The others' runs take 0.2 s."""

import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.markdown import table
from deki_dist import Gaussian, Problem, Simulator, predict, solve
from deki_dist.arrays import Array
from deki_dist.runtime.ray.private_ray import grantable_memory, private_ray

WORKERS, DRAWS = 8, 30
MATRIX = np.random.default_rng(0).standard_normal((40, 30)) / 5


class Model(Simulator):
    """If there is a `ledger`, the worker that creates it is the bad one, and notes its runs there."""

    def __init__(self, ledger: Path | None) -> None:
        self._ledger, self._matrix, self._is_bad = ledger, MATRIX, False

    def build(self) -> "Model":
        if self._ledger:
            try:
                self._ledger.touch(exist_ok=False)
                self._is_bad = True
            except FileExistsError:
                pass
        return self

    def __call__(self, parameters: Array) -> Array:
        if self._is_bad and self._ledger:
            with self._ledger.open("a") as ledger:
                ledger.write("x")
            raise OSError(28, os.strerror(28))
        time.sleep(0.2)
        return np.tanh(self._matrix @ parameters)


def row(backend: str, *, asynchronous: bool) -> list[str]:
    rng = np.random.default_rng(1)
    observed = np.tanh(MATRIX @ rng.standard_normal(30)) + 0.02 * rng.standard_normal(40)
    with TemporaryDirectory() as scratch:
        fitting, predicting = Path(scratch, "fitting"), Path(scratch, "predicting")
        good, bad = (
            solve(
                Problem(Model(ledger), observed, 0.02, Gaussian(np.zeros(30), 1)),
                backend=backend,
                workers=WORKERS,
                asynchronous=asynchronous,
                draws=DRAWS,
            )
            for ledger in (None, fitting)
        )
        outputs = predict(bad, Model(predicting), outputs=40, backend=backend, workers=WORKERS)
        return [
            f"{backend}, {'asynchronous' if asynchronous else 'in steps'}",
            f"{fitting.stat().st_size} of {bad.runs}",
            f"{bad.loss:.2f} and {good.loss:.2f}",
            f"{np.isfinite(outputs).all(axis=1).sum()} of {DRAWS}",
            str(predicting.stat().st_size),
        ]


if __name__ == "__main__":
    rows = [row("local", asynchronous=mode) for mode in (False, True)]
    with private_ray(WORKERS, grantable_memory()):
        rows += [row("ray", asynchronous=mode) for mode in (False, True)]
    print(
        table(
            ["Backend", "Runs lost", "Loss, with it and without", "Draws predicted", "Runs lost in that"],
            rows,
        )
    )
