"""The ask/tell interface, for people who bring their own scheduler."""

import math
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the thread limit below covers it)
from threadpoolctl import threadpool_limits

from deki_dist.errors import InputError, RunError, SimulatorError
from deki_dist.methods.method import Method
from deki_dist.methods.registry import make_method
from deki_dist.problem.checks import Array, whole_number
from deki_dist.problem.problem import Problem
from deki_dist.runs.records import Step
from deki_dist.runs.result import Result, StopReason
from deki_dist.runtime.plan import check_is_problem, make_setup
from deki_dist.runtime.search import Search
from deki_dist.runtime.worker import OutputSpec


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
        with threadpool_limits(1):
            chosen = make_method(method, ensemble_size=ensemble_size)
            self._search = Search(problem, chosen, make_setup(problem, seed, workers))
        self._spec = OutputSpec.of(problem)
        self._max_runs = max_runs or math.inf
        self._runs = 0
        self._history: list[Step] = []
        self._failures: Counter[str] = Counter()
        self._began = time.time()
        self._plan_step()
        if self.done:
            raise InputError(f"max_runs is {max_runs}, less than one step. Raise it or lower ensemble_size.")

    def _plan_step(self) -> None:
        search = self._search
        with threadpool_limits(1):
            queries = np.empty((0, search.setup.unknowns)) if search.verdict else search.ask()
        self._queries = queries[: search.affordable(len(queries), self._max_runs - self._runs)]
        self._asked = time.time()

    @property
    def done(self) -> bool:
        """True once the method has converged or stalled, or the budget is spent."""
        return not len(self._queries)

    def ask(self) -> Array:
        """The (n, parameters) points to run, in the user's units. They stay the same until `tell`."""
        self._refuse_if_done()
        return np.array([self._search.problem.prior.to_user(query) for query in self._queries])

    def tell(self, outputs: Iterable[Any]) -> None:
        """Give each point's outputs, in the order asked. None, or any NaN, marks a run that failed."""
        self._refuse_if_done()
        if not isinstance(outputs, Iterable):
            raise InputError(f"tell needs a list with each point's outputs, but got {outputs!r:.60}.")
        told, rows, search = time.time(), list(outputs), self._search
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
            info = search.tell(self._queries, table)
        self._runs += len(rows)
        waited = told - self._asked
        self._plan_step()
        record = Step(
            step=search.step - 1,
            queries=len(rows),
            runs=self._runs,
            loss=search.loss,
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
        search = self._search
        if (snapshot := search.snapshot(with_uncertainty=True)) is None:
            raise RunError("There is no estimate yet: no run has succeeded.")
        reason = StopReason(search.verdict or (StopReason.MAX_RUNS if self.done else StopReason.UNFINISHED))
        return search.result(snapshot, reason, self._runs, list(self._history), dict(self._failures))
