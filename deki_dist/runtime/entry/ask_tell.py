"""The ask/tell interface, for people who bring their own scheduler."""

import math
import os
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the thread limit below covers it)
from threadpoolctl import threadpool_limits

from deki_dist.arrays import Array
from deki_dist.checks import whole_number
from deki_dist.errors import InputError, RunError, SimulatorError
from deki_dist.loading import load_problem
from deki_dist.methods.method import Method
from deki_dist.methods.registry import make_method, settings_of
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination.calibration import changed_parts
from deki_dist.runtime.coordination.inversion import Inversion
from deki_dist.runtime.entry.arguments import check_is_problem, make_setup
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.store.calibration_folder import FORMAT
from deki_dist.store.records import Step
from deki_dist.store.result import Result, StopReason
from deki_dist.store.saving import DAMAGE, load_tree, save_tree


class AskTell:
    """A calibration whose runs you make yourself. It takes the same steps as `solve`.

        search = AskTell(problem, max_runs=500, workers=8)
        while not search.done:
            search.tell([forward(parameters) for parameters in search.ask()])
        result = search.result()

    `workers` is how many runs you can make at once. The problem's simulator is never called, and may be None.
    A problem file's [run] table is not used.
    """

    def __init__(
        self,
        problem: Problem,
        method: str | Method[Any] = "auto",
        *,
        ensemble_size: int | None = None,
        seed: int = 0,
        max_runs: int | None = None,
        workers: int = 1,
    ) -> None:
        check_is_problem(problem)
        whole_number("max_runs", max_runs, 1)
        progress = {"seed": seed, "workers": workers, "max_runs": max_runs or math.inf}
        self._begin(problem, make_method(method, ensemble_size=ensemble_size), progress)
        if self.done:
            raise InputError(f"max_runs is {max_runs}, less than one step. Raise it or lower ensemble_size.")

    def _begin(self, problem: Problem, method: Method[Any], progress: Mapping[str, Any]) -> None:
        """Start afresh, or go on from what `_progress` gave."""
        setup = make_setup(problem, progress["seed"], progress["workers"])
        with threadpool_limits(1):
            self._inversion = Inversion(problem, method, setup, progress.get("checkpoint"))
        self._spec = OutputSpec.of(problem)
        self._max_runs: float = progress["max_runs"]
        self._runs: int = progress.get("runs", 0)
        self._history = [Step(*row) for row in progress.get("history", ())]
        self._failures: Counter[str] = Counter(progress.get("failures"))
        self._began = time.time() - progress.get("wall_time", 0.0)
        self._ask_method()

    def _progress(self) -> dict[str, Any]:
        """All that has happened so far, as plain data and arrays."""
        return {
            "format": FORMAT,
            "seed": self._inversion.setup.seed,
            "workers": self._inversion.setup.workers,
            "max_runs": self._max_runs,
            "runs": self._runs,
            "history": tuple(astuple(step) for step in self._history),
            "failures": dict(self._failures),
            "wall_time": time.time() - self._began,
            "checkpoint": self._inversion.checkpoint(),
        }

    def __getstate__(self) -> dict[str, Any]:
        inversion = self._inversion
        return {"problem": inversion.problem, "method": inversion.method, "progress": self._progress()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._begin(**state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration so far to one file, without pickle. An older file is replaced whole or not at all."""
        problem, method = self._inversion.problem, self._inversion.method
        tree = {
            "problem": problem.fingerprint(),
            "source": problem.source and str(problem.source),
            "method": method.name,
            "method_settings": settings_of(method),
            "progress": self._progress(),
        }
        try:
            save_tree(Path(path), tree)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error

    @classmethod
    def load(cls, path: str | os.PathLike[str], problem: Problem | None = None) -> Self:
        """Go on from a file that `save` wrote. `problem` is needed unless it came from a problem file."""
        try:
            tree = load_tree(Path(path))
            version = tree["progress"]["format"]
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from error
        except DAMAGE as error:
            raise InputError(
                f"{path} is damaged, or was not written by AskTell.save. Open a pickle with pickle.load."
            ) from error
        if version > FORMAT:
            raise InputError(
                f"{path} has format {version}, and this deki-dist reads up to {FORMAT}. Upgrade it."
            )
        if problem is None:
            if tree["source"] is None:
                raise InputError(f"{path} does not name a problem file. Call AskTell.load(path, problem).")
            problem = load_problem(tree["source"])
        check_is_problem(problem)
        if changed := changed_parts(tree["problem"], problem.fingerprint()):
            raise InputError(f"The problem is not the one that {path} was saved with. Changed: {changed}.")
        loaded = cls.__new__(cls)
        loaded._begin(problem, make_method(tree["method"], tree["method_settings"]), tree["progress"])
        return loaded

    def _ask_method(self) -> None:
        inversion = self._inversion
        with threadpool_limits(1):
            queries = np.empty((0, inversion.setup.unknowns)) if inversion.verdict else inversion.ask()
        self._queries = queries[: inversion.affordable(len(queries), self._max_runs - self._runs)]
        self._asked = time.time()

    @property
    def done(self) -> bool:
        """True once the method has converged or stalled, or the budget is spent."""
        return not len(self._queries)

    def ask(self) -> Array:
        """The (n, parameters) points to run, in the user's units. They stay the same until `tell`."""
        self._refuse_if_done()
        return np.array([self._inversion.problem.prior.to_user(query) for query in self._queries])

    def tell(self, outputs: Iterable[Any]) -> None:
        """Give each point's outputs, in the order asked. None, or any NaN, marks a run that failed."""
        self._refuse_if_done()
        if not isinstance(outputs, Iterable):
            raise InputError(f"tell needs a list with each point's outputs, but got {outputs!r:.60}.")
        told, rows, inversion = time.time(), list(outputs), self._inversion
        if len(rows) != len(self._queries):
            raise InputError(
                f"tell needs outputs for the {len(self._queries)} points asked, but got {len(rows)}."
            )
        table = np.full((len(rows), self._spec.fitted.size), np.nan)
        for number, row in enumerate(rows):
            try:
                table[number] = np.nan if row is None else self._spec.arrange(row)
            except SimulatorError as error:
                raise InputError(f"Row {number} of the outputs is unfit: {error}.") from None
        self._failures += Counter(
            {"told as failed": int((~np.isfinite(table[:, self._spec.fitted])).any(1).sum())}
        )
        with threadpool_limits(1):
            info = inversion.tell(self._queries, table)
        self._runs += len(rows)
        waited = told - self._asked
        self._ask_method()
        record = Step(
            step=inversion.step - 1,
            queries=len(rows),
            runs=self._runs,
            loss=inversion.loss,
            current_loss=float(info.loss),
            spread=float(info.spread),
            wall_time=self._asked - self._began,
            simulator_time=math.nan,
            waiting_time=waited,
            update_time=self._asked - told,
        )
        self._history.append(record)

    def _refuse_if_done(self) -> None:
        if self.done:
            raise RunError("This calibration is done. Check `done` before asking, and call result().")

    def result(self) -> Result:
        """The estimate so far."""
        inversion = self._inversion
        if (snapshot := inversion.snapshot(with_uncertainty=True)) is None:
            raise RunError("There is no estimate yet: no run has succeeded.")
        reason = StopReason(
            inversion.verdict or (StopReason.MAX_RUNS if self.done else StopReason.UNFINISHED)
        )
        return inversion.result(snapshot, reason, self._runs, list(self._history), dict(self._failures))
