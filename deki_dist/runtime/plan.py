"""A checked calibration, ready for a coordinator: made from the user's arguments, or read from a run folder."""

import copy
import logging
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.errors import InputError, suggestion
from deki_dist.loading import load_problem
from deki_dist.methods.method import Method, Setup
from deki_dist.methods.registry import make_method, settings_of
from deki_dist.models.pinned import FolderSimulator
from deki_dist.problem.checks import whole_number
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Simulator
from deki_dist.runs.description import Description
from deki_dist.runs.folder import RunFolder
from deki_dist.runs.records import Status
from deki_dist.runtime.options import OPTION_NAMES, Options
from deki_dist.runtime.worker import as_simulator

_RUN_KEYS = ["method", "settings", "ensemble_size", "seed", "out", *OPTION_NAMES]


@dataclass(frozen=True, kw_only=True)
class Plan:
    problem: Problem
    method: Method[Any]
    setup: Setup
    options: Options
    folder: RunFolder | None
    #: True if the folder already holds this run.
    resumed: bool = False
    #: The simulator's fingerprint when the plan was made.
    model: Mapping[str, str]

    @property
    def simulator(self) -> Simulator:
        if self.problem.simulator is None:
            raise InputError("This problem has no simulator. Give it one, or drive it with AskTell.")
        simulator = as_simulator(self.problem.simulator)
        if isinstance(simulator, FolderSimulator):
            simulator = copy.copy(simulator)
            simulator.pinned = self.model
        if self.options.timeout is not None:
            simulator = copy.copy(simulator)
            simulator.timeout = self.options.timeout
        return simulator


def new_plan(problem: Problem, given: Mapping[str, Any], *, default_backend: str = "serial") -> Plan:
    """Check the arguments of `solve`. Those that are None come from the problem file's [run] table."""
    check_is_problem(problem)
    defaults: dict[str, Any] = dict(problem.defaults)
    for key in defaults:
        if key not in _RUN_KEYS:
            raise InputError(f"{problem.source}: [run] has no key {key!r}. {suggestion(key, _RUN_KEYS)}")
    if not isinstance(defaults.get("settings", {}), Mapping) or not isinstance(defaults.get("out", ""), str):
        raise InputError(f"{problem.source}: in [run], settings must be a table and out must be a path.")
    if "out" in defaults and problem.source is not None:
        defaults["out"] = problem.source.parent / defaults["out"]
    if given.get("method") not in (None, defaults.get("method", "auto")):
        defaults.pop("settings", None)  # they belong to the file's method
    chosen = _overlay({"backend": default_backend}, defaults)
    chosen = _overlay(chosen, given)
    try:
        plan = Plan(
            problem=problem,
            method=make_method(
                chosen.get("method", "auto"), chosen.get("settings"), chosen.get("ensemble_size")
            ),
            setup=make_setup(problem, chosen.get("seed", 0)),
            options=Options(**{name: chosen[name] for name in OPTION_NAMES if name in chosen}),
            folder=RunFolder(chosen["out"]) if "out" in chosen else None,
            model=_model_fingerprint(problem),
        )
    except InputError as error:
        if not defaults:
            raise
        raise InputError(
            f"{error} (Run settings come from the arguments and [run] in {problem.source}.)"
        ) from None
    if plan.folder is not None:
        plan.folder.check_unused()
    return plan


def check_is_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, but got {problem!r:.60}. To read a file, use load_problem.")


def _model_fingerprint(problem: Problem) -> dict[str, str]:
    return problem.simulator.fingerprint() if isinstance(problem.simulator, Simulator) else {}


def make_setup(problem: Problem, seed: int, workers: int = 1) -> Setup:
    whole_number("seed", seed, 0)
    whole_number("workers", workers, 1)
    lower, upper = problem.prior.box() or (None, None)
    observations = int(problem.fitted.sum())
    return Setup(
        unknowns=problem.prior.size,
        observations=observations,
        seed=int(seed),
        workers=int(workers),
        lower=lower,
        upper=upper,
        scales=problem.prior.scales(),
    )


def _overlay(base: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` laid over `base`. An address implies Ray, and naming a backend drops the address of `base`."""
    over = {key: value.item() if isinstance(value, np.generic) else value for key, value in given.items()}
    over = {key: value for key, value in over.items() if value is not None}
    if "address" in over:
        over.setdefault("backend", "ray")
    return {key: value for key, value in base.items() if key != "address" or "backend" not in over} | over


def resumed_plan(
    folder: RunFolder, problem: Problem | None, given: Mapping[str, Any], *, accept_model_change: bool
) -> Plan:
    with folder.writing(), folder.journal() as journal:
        settings, has_results = journal.settings(), journal.last_success() >= 0
    with folder.writing(), folder.locked():
        pass  # refuse now, before any cluster is started
    if problem is None:
        problem = load_problem(_find_source(folder, settings))
    check_is_problem(problem)
    plan = Plan(
        problem=problem,
        method=make_method(settings["method"], settings["method_settings"]),
        setup=make_setup(problem, settings["seed"], settings["planned_workers"]),
        options=Options(**_overlay(settings["options"], given)),
        folder=folder,
        resumed=True,
        model=_model_fingerprint(problem),
    )
    _note_ignored_budgets(plan, given)
    if changed := _changes(settings["problem"], problem.fingerprint()):
        raise InputError(
            f"The problem is not the one that {folder.path} was started with. Changed: {changed}. "
            "Put it back as it was, or start a new run in another folder."
        )
    changed = _changes(settings["simulator"], plan.model)
    if changed and has_results and not accept_model_change:
        raise InputError(
            f"The simulator is not the one that {folder.path} was started with. Changed: {changed}. If its "
            "outputs are still the same, resume with --accept-model-change. Otherwise start a new run."
        )
    return plan


def _note_ignored_budgets(plan: Plan, given: Mapping[str, Any]) -> None:
    for name in ("max_runs", "max_steps", "max_time"):
        filed, kept = plan.problem.defaults.get(name), getattr(plan.options, name)
        if given.get(name) is None and kept and isinstance(filed, int | float) and filed > kept:
            note = "A resume keeps %s = %g, whatever [run] says. To raise it, give --%s."
            logging.getLogger("deki_dist").warning(note, name, kept, name.replace("_", "-"))


def _find_source(folder: RunFolder, settings: Mapping[str, Any]) -> Path:
    """The problem file: beside the run folder as it was, in case both have moved, or else where it was."""
    if settings["source"] is None:
        raise InputError(
            f"{folder.path} was started from Python, with no problem file. Call resume(folder, problem)."
        )
    for path in (folder.path / settings["relative_source"], Path(settings["source"])):
        if path.is_file():
            return path.resolve()
    raise InputError(f"The problem file {settings['source']} is gone. Say where it is now with --problem.")


def _changes(recorded: Mapping[str, str], current: Mapping[str, str]) -> str:
    """What differs or is gone. Files that have only been added change nothing that the run relied on."""
    changed = [part for part, digest in recorded.items() if current.get(part) != digest]
    return ", ".join(changed[:10]) + (f" and {len(changed) - 10} more" if len(changed) > 10 else "")


def prepare(plan: Plan, workers: int) -> Plan:
    """Fix the worker count that a new method plans for, make the last checks, and record the plan."""
    if not plan.resumed:
        plan = replace(plan, setup=replace(plan.setup, workers=workers))
        _check_budget(plan)
    if (folder := plan.folder) is None:
        return plan
    source = plan.problem.source
    settings: dict[str, Any] = {"options": asdict(plan.options), "simulator": plan.model}
    if source is not None or not plan.resumed:
        settings["source"] = source and str(source)
        settings["relative_source"] = source and os.path.relpath(source.resolve(), folder.path.resolve())
    if not plan.resumed:
        settings["method"], settings["method_settings"] = plan.method.name, settings_of(plan.method)
        settings["seed"], settings["planned_workers"] = plan.setup.seed, plan.setup.workers
        settings["problem"] = plan.problem.fingerprint()
        folder.create(settings, Description.of(plan.problem))
        return plan
    last = folder.status()
    with folder.writing(), folder.locked(), folder.journal() as journal:
        recorded = journal.settings()["simulator"]
        changed = _changes(recorded, settings["simulator"])
        if not changed:
            del settings["simulator"]  # files that have appeared since the start are clutter
        if changed or last.state == "failed":
            settings["forgiven_until"] = journal.run_count()  # the cause may be mended: try those runs afresh
        journal.set(**settings)
        try:
            folder.description()
        except InputError:
            folder.save_description(Description.of(plan.problem))
        folder.clear_stop()
        folder.save_status(Status(method=last.method, runs=last.runs, steps=last.steps, loss=last.loss))
    return plan


def _check_budget(plan: Plan) -> None:
    state = plan.method.start(plan.setup)
    budget = plan.options.max_runs
    if budget is not None and not plan.method.divisible and (batch := len(plan.method.ask(state))) > budget:
        raise InputError(
            f"max_runs is {budget}, but one step of {plan.method.name!r} takes {batch} runs. "
            "Raise max_runs or lower ensemble_size."
        )
