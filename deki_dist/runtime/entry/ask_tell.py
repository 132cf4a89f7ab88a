"""The ask/tell interface, for people who bring their own scheduler."""

import math
import os
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the thread limit below covers it)
from threadpoolctl import threadpool_limits

from deki_dist.arrays import Array, Indices
from deki_dist.errors import InputError, RunError, SimulatorError
from deki_dist.loading import loaded_again
from deki_dist.methods.method import Method
from deki_dist.methods.registry import make_method, settings_of
from deki_dist.methods.remembering import Fitting
from deki_dist.notes import Notes
from deki_dist.problem.problem import Problem
from deki_dist.report.result import Result
from deki_dist.runtime.coordination.calibration import (
    changed_parts,
    check_method,
    check_takes_coarse,
    composed,
)
from deki_dist.runtime.coordination.conclusions import conclusions_of, objection_to_draws, result_of
from deki_dist.runtime.coordination.doubts import Doubts
from deki_dist.runtime.coordination.inversion import DrawOrder, Inversion
from deki_dist.runtime.coordination.migration import readings
from deki_dist.runtime.coordination.migration.checkpoints import ask_tell_origin
from deki_dist.runtime.coordination.stage import Query
from deki_dist.runtime.entry.arguments import check_is_problem, checked_starts, make_setup
from deki_dist.runtime.entry.origins import origin_of
from deki_dist.runtime.entry.sizes import check_calibration_fits
from deki_dist.runtime.options import Options, raised
from deki_dist.runtime.pools.worker import OutputSpec
from deki_dist.store.calibration_folder import FORMAT
from deki_dist.store.origin import Origin
from deki_dist.store.records import Caller, Step, StopReason, cause_of
from deki_dist.store.saving import DAMAGE, load_tree, record_of, save_tree, tree_of

_USUAL_COST = 0.1


class AskTell:
    """A calibration whose runs you make yourself. It takes the same steps as `solve`.

        search = AskTell(problem, max_runs=500, workers=8)
        while not search.done:
            search.tell([forward(parameters) for parameters in search.ask()])
        result = search.result()

    `workers` is how many runs you can make at once. The problem's simulator is never called, and may be None.
    A problem file's [run] table is not used. `draws`, `force_draws`, `start` and `starts` are as in `solve`.

    If the problem has a coarse model or `coarse_cost` is given, `models` tells which model each point is for, and
    `model_of` does so for a ticket. Your runs cannot be timed from here, so without that cost a tenth is assumed.

    With `asynchronous`, answers may come singly and in any order. Use `ask_one` and `tell_one`:

        while job := search.ask_one():      # (ticket, parameters), or None until there are more answers
            submit(*job)
        search.tell_one(ticket, outputs)    # whenever a run ends; then ask again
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
        draws: int = 0,
        force_draws: bool = False,
        asynchronous: bool = False,
        start: Any = None,
        starts: int = 1,
        coarse_cost: float | None = None,
        max_coarse_runs: int | None = None,
    ) -> None:
        check_is_problem(problem)
        Options(max_runs=max_runs, draws=draws, force_draws=force_draws, asynchronous=asynchronous)
        Options(coarse_cost=coarse_cost, max_coarse_runs=max_coarse_runs)
        chosen, wishes = (
            make_method(method, ensemble_size=ensemble_size),
            {"draws": draws, "asynchronous": asynchronous},
        )
        check_method(problem, chosen, wishes | {"starts": checked_starts(starts) > 1})
        check_calibration_fits(problem, chosen, draws, starts)
        progress = {
            "format": FORMAT,
            "seed": seed,
            "workers": workers,
            "max_runs": max_runs or math.inf,
            "starts": starts,
            "force_draws": force_draws,
        }
        if (coarse_cost or problem.coarse is not None) and max_coarse_runs != 0:
            check_takes_coarse(chosen, starts, "max_coarse_runs=0")
            progress |= {
                "coarse_cost": coarse_cost or _USUAL_COST,
                "max_coarse_runs": max_coarse_runs or math.inf,
            }
        self._begin(
            problem,
            chosen,
            progress | wishes | {"origin": tree_of(origin_of(problem, chosen, start, None, {}))},
        )
        if self.done:
            raise InputError(f"max_runs is {max_runs}, less than one step. Raise it or lower ensemble_size.")

    def _begin(self, problem: Problem, method: Method[Any], progress: Mapping[str, Any]) -> None:
        """Start afresh, or go on from what `_progress` gave."""
        setup, checkpoint = (
            make_setup(problem, progress["seed"], progress["workers"]),
            progress.get("checkpoint"),
        )
        origin = record_of(Origin, progress.get("origin"))
        if (version := progress["format"]) > FORMAT:
            raise InputError(
                f"This AskTell has format {version}, and this deki-dist reads up to {FORMAT}. Upgrade it."
            )
        if version < FORMAT and checkpoint and isinstance(method, Fitting):
            origin, checkpoint = ask_tell_origin(problem, checkpoint, origin or Origin()), None
        self._method, self._starts = method, progress.get("starts", 1)
        self._coarse_cost: float = progress.get("coarse_cost", 0.0)
        self._max_coarse_runs: float = progress.get("max_coarse_runs", math.inf)
        self._coarse_runs: int = progress.get("coarse_runs", 0)
        whole = composed(method, self._starts, coarse=self._coarse_cost > 0)
        with threadpool_limits(1):
            self._inversion = Inversion(problem, whole, setup, checkpoint, origin)
        self._spec, self._doubts = OutputSpec.of(problem), Doubts(problem, progress.get("doubts", ()))
        self._max_runs: float = progress["max_runs"]
        self._draws: int = progress.get("draws", 0)
        self._force_draws: bool = progress.get("force_draws", False)
        self._asynchronous: bool = progress.get("asynchronous", False)
        self._runs: int = progress.get("runs", 0)
        self._history = [Step(*row) for row in progress.get("history", ())]
        self._failures: Counter[str] = Counter(progress.get("failures"))
        self._began, self._asked = time.time() - progress.get("wall_time", 0.0), time.time()
        # For asynchronous use: the tickets handed out, and the answers that must wait for others.
        self._handed: set[int] = set(progress.get("handed", ()))
        self._held: dict[int, Array] = dict(progress.get("held", ()))
        self._handed_coarse: set[int] = set(progress.get("handed_coarse", ()))

    def _progress(self) -> dict[str, Any]:
        """All that has happened so far, as plain data and arrays."""
        inversion = self._inversion
        origin = inversion.origin if inversion.given else inversion.origin.bare()
        return {
            "format": FORMAT,
            "seed": inversion.setup.seed,
            "workers": inversion.setup.workers,
            "max_runs": self._max_runs,
            "starts": self._starts,
            "draws": self._draws,
            "force_draws": self._force_draws,
            "asynchronous": self._asynchronous,
            "runs": self._runs,
            "history": tuple(astuple(step) for step in self._history),
            "failures": dict(self._failures),
            "doubts": tuple(self._doubts.of_runs),
            "wall_time": time.time() - self._began,
            "handed": tuple(self._handed),
            "handed_coarse": tuple(self._handed_coarse & self._handed),
            "coarse_cost": self._coarse_cost,
            "max_coarse_runs": self._max_coarse_runs,
            "coarse_runs": self._coarse_runs,
            "held": tuple(self._held.items()),
            "origin": tree_of(origin),
            "checkpoint": inversion.checkpoint(),
        }

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self._inversion.problem, "method": self._method, "progress": self._progress()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._begin(**state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration so far to one file, without pickle. An older file is replaced whole or not at all."""
        problem, method = self._inversion.problem, self._method
        tree = {
            "problem": problem.fingerprint(),
            "source": problem.source and str(problem.source),
            "noise": problem.loaded_noise,
            "coarse": problem.loaded_coarse,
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
            problem = loaded_again(tree["source"], tree.get("noise"), tree.get("coarse"))
        check_is_problem(problem)
        problem, recorded = readings.as_read_before(problem.as_recorded(tree["problem"]), tree["problem"])
        if changed := changed_parts(recorded, problem.fingerprint()):
            raise InputError(f"The problem is not the one that {path} was saved with. Changed: {changed}.")
        loaded = cls.__new__(cls)
        loaded._begin(problem, make_method(tree["method"], tree["method_settings"]), tree["progress"])
        return loaded

    @property
    def _runs_left(self) -> float:
        if self._inversion.drawing or self._max_runs == math.inf:
            return self._max_runs - self._runs
        budget = Options(max_runs=int(self._max_runs), draws=self._draws).fit_budget()
        runs = self._runs - self._inversion.runs_ahead
        while runs >= budget[0] and (more := raised(budget, (self._max_runs, math.inf))):
            if runs == budget[0] and not self._draws_must_wait():
                break
            budget = more
        return min(budget[0] - runs, self._max_runs - self._runs)

    def _draws_must_wait(self) -> bool:
        return not self._force_draws and bool(objection_to_draws(self._inversion))

    def _affordable(self) -> list[Query]:
        """The queries that are still to be handed out, as far as the budget goes."""
        inversion = self._inversion
        waiting = (
            [] if inversion.done else [each for each in inversion.queries if each.ticket not in self._handed]
        )
        coarse, real = ([each for each in waiting if each.coarse is kind] for kind in (True, False))
        if self._runs_left < 1:
            return []
        # The step that passes the coarse budget is finished, since the method hears of that only when it is told.
        return coarse + real[: inversion.affordable(len(real), self._runs_left)]

    @property
    def done(self) -> bool:
        """True once the method has converged or stalled and any draws are made, or the budget is spent."""
        inversion = self._inversion
        awaited = (self._handed - self._held.keys()).intersection(each.ticket for each in inversion.queries)
        return inversion.done or not (awaited or self._affordable())

    def ask(self) -> Array:
        """The (n, parameters) points to run, in the user's units. They stay the same until `tell`."""
        self._refuse_unless(asynchronous=False)
        return np.array([self._inversion.to_user(query) for query in self._affordable()])

    def models(self) -> list[Literal["real", "coarse"]]:
        """Which model each of the points of `ask` is for."""
        self._refuse_unless(asynchronous=False)
        return ["coarse" if query.coarse else "real" for query in self._affordable()]

    def model_of(self, ticket: int) -> Literal["real", "coarse"]:
        """Which model a run is for that `ask_one` has handed out, and that is not yet answered."""
        self._check_is_out(ticket)
        return "coarse" if ticket in self._handed_coarse else "real"

    def _check_is_out(self, ticket: int) -> None:
        self._refuse_unless(asynchronous=True)
        if ticket not in self._handed or ticket in self._held:
            raise InputError(
                f"The ticket {ticket!r:.60} was not handed out by ask_one, or has been answered already."
            )

    def _count(self, queries: Iterable[Query]) -> None:
        for query in queries:
            self._runs += not query.coarse
            self._coarse_runs += query.coarse

    def tell(self, outputs: Iterable[Any]) -> None:
        """Give each point's outputs, in the order asked. None, or any NaN, marks a run that failed."""
        self._refuse_unless(asynchronous=False)
        if not isinstance(outputs, Iterable):
            raise InputError(f"tell needs a list with each point's outputs, but got {outputs!r:.60}.")
        if len(rows := list(outputs)) != (count := len(asked := self._affordable())):
            raise InputError(f"tell needs outputs for the {count} points asked, but got {len(rows)}.")
        table = np.array(
            [self._arranged(row, f"Row {number} of the outputs is unfit") for number, row in enumerate(rows)]
        )
        self._count(asked)
        self._take_step(table, None)

    def ask_one(self) -> tuple[int, Array] | None:
        """A ticket and the parameters to run, or None if nothing is worth running until another answer has come."""
        self._refuse_unless(asynchronous=True)
        if not (waiting := self._affordable()):
            return None
        out = zip(self._inversion.queries, self._inversion.urgent(), strict=True)
        urgent = {query.ticket for query, first in out if first}
        query = next((each for each in waiting if each.ticket in urgent), waiting[0])
        self._handed.add(query.ticket)
        self._handed_coarse = (self._handed_coarse & self._handed) | (
            {query.ticket} if query.coarse else set()
        )
        self._count([query])
        return query.ticket, self._inversion.to_user(query)

    def tell_one(self, ticket: int, outputs: Any) -> None:
        """Give the outputs of a run that `ask_one` handed out. None, or any NaN, marks a run that failed."""
        self._check_is_out(ticket)
        row = self._arranged(outputs, "The outputs are unfit")
        tickets = [query.ticket for query in self._inversion.queries]
        if self._inversion.done or ticket not in tickets:  # the method has moved on
            self._handed.remove(ticket)
            return
        self._held[ticket] = row
        held = np.array([each in self._held for each in tickets])
        rows = np.flatnonzero(self._inversion.tellable(held))
        if self.done and (self._inversion.estimate is None or self._inversion.given):
            rows = np.flatnonzero(held)  # the budget has ended, and no other answer will come
        if self._inversion.given and not rows.size:
            return
        self._handed -= {tickets[row] for row in rows}
        self._take_step(
            np.reshape([self._held.pop(tickets[row]) for row in rows], (rows.size, row.size)), rows
        )

    def _arranged(self, outputs: Any, complaint: str) -> Array:
        if outputs is None:
            return np.full(self._spec.fitted.size, np.nan)
        try:
            values = np.array(self._spec.arrange(outputs, notes := Notes()), dtype=float)
        except SimulatorError as error:
            raise InputError(f"{complaint}: {error}.") from None
        self._doubts.add(note.text for note in notes.all() if note.is_doubt)
        return values

    def _take_step(self, table: Array, rows: Indices | None) -> None:
        inversion, told, out = self._inversion, time.time(), self._inversion.queries
        faults = (
            "told as failed" if not np.isfinite(row[self._spec.fitted]).all() else inversion.leap(row)
            for place, row in zip(range(len(table)) if rows is None else rows, table, strict=True)
            if not out[place].coarse
        )
        self._failures += Counter(cause_of(fault) for fault in faults if fault)
        step, slots = (
            inversion.step,
            inversion.setup.workers + len(self._held) if self._asynchronous else None,
        )
        with threadpool_limits(1):
            cost = self._coarse_cost if self._coarse_runs < self._max_coarse_runs else math.inf
            wish = inversion.wish(self._draws, self._max_runs - self._runs)
            info = inversion.tell(table, rows, slots, wish, coarse_cost=cost)
            if (
                self._draws
                and inversion.estimate
                and not inversion.drawing
                and self.done
                and not self._draws_must_wait()
            ):
                reason, runs = inversion.verdict or StopReason.MAX_RUNS.value, self._runs
                self._held.clear()
                inversion.order_draws(
                    DrawOrder(
                        count=self._draws,
                        max_runs=self._max_runs,
                        runs=runs,
                        fit_runs=runs - inversion.runs_ahead,
                        fit_reason=reason,
                    )
                )
        waited, self._asked = told - self._asked, time.time()
        record = Step(
            step=step,
            queries=len(table),
            runs=self._runs,
            loss=inversion.loss,
            current_loss=float(info.loss),
            spread=float(info.spread),
            wall_time=self._asked - self._began,
            simulator_time=math.nan,
            waiting_time=waited,
            update_time=self._asked - told,
            phi=inversion.phi,
        )
        self._history.append(record)

    def _refuse_unless(self, *, asynchronous: bool) -> None:
        if asynchronous != self._asynchronous:
            pair = "ask_one and tell_one" if self._asynchronous else "ask and tell"
            raise InputError(f"This AskTell was made with asynchronous={self._asynchronous}, so use {pair}.")
        if not asynchronous and self.done:
            raise RunError("This calibration is done. Check `done` before asking, and call result().")

    def result(self) -> Result:
        """The estimate so far."""
        inversion = self._inversion
        caller = Caller(source=inversion.problem.loaded_from, command_line=False, can_resume=False)
        with threadpool_limits(1):
            snapshot = conclusions_of(
                inversion, self._runs, caller, draws_wanted=self._draws > 0 and self.done
            )
        if snapshot is None:
            raise RunError("There is no estimate yet: no run has succeeded.")
        spent = StopReason.MAX_RUNS if self.done or inversion.drawing else StopReason.UNFINISHED
        return result_of(
            inversion,
            replace(snapshot, found=(*snapshot.found, *self._doubts.findings())),
            stop_reason=StopReason(inversion.verdict or spent),
            runs=self._runs,
            coarse_runs=self._coarse_runs,
            history=list(self._history),
            failures=dict(self._failures),
        )
