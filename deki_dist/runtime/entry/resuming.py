"""Reading a calibration back from its folder, and checking that the problem is still the same."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from deki_dist.errors import InputError
from deki_dist.loading import loaded_again
from deki_dist.methods.registry import make_method, settings_of
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination.calibration import Calibration, changed_parts
from deki_dist.runtime.coordination.migration import readings
from deki_dist.runtime.entry.arguments import (
    check_is_problem,
    coarse_fingerprint,
    described_calibration,
    make_setup,
    model_fingerprint,
    new_calibration,
    overlay,
)
from deki_dist.runtime.entry.sizes import check_calibration_fits
from deki_dist.runtime.options import OPTION_NAMES, Options
from deki_dist.store.calibration_folder import FORMAT, JOURNAL, CalibrationFolder


def resumed_calibration(
    folder: CalibrationFolder,
    problem: Problem | Path | None,
    given: Mapping[str, Any],
    *,
    accept_model_change: bool,
) -> Calibration:
    with folder.writing(), folder.journal() as journal:
        settings, has_results = journal.settings(), journal.last_success() >= 0
        has_coarse_runs = bool(journal.seconds(1, coarse=True))
    with folder.writing(), folder.locked():
        pass  # refuse now, before any cluster is started
    options, fit_budget = _budgeted(settings, given)
    if problem is None or isinstance(problem, Path):
        coarse = None if options.max_coarse_runs == 0 else settings.get("loaded_coarse", {})
        problem = loaded_again(problem or find_source(folder, settings), settings.get("noise"), coarse)
    check_is_problem(problem)
    problem, recorded = readings.as_read_before(problem.as_recorded(settings["problem"]), settings["problem"])
    calibration = Calibration(
        problem=problem,
        method=make_method(settings["method"], settings["method_settings"]),
        setup=make_setup(problem, settings["seed"], settings["planned_workers"]),
        options=options,
        starts=settings.get("starts", 1),
        fit_budget=fit_budget,
        folder=folder,
        resumed=True,
        model=model_fingerprint(problem),
        coarse=coarse_fingerprint(problem) if "coarse" in settings else None,
    )
    check_calibration_fits(problem, calibration.method, options.draws, calibration.starts)
    _note_ignored_budgets(calibration, given)
    is_older = readings.is_older(recorded, problem)
    if changed := changed_parts(recorded, problem.fingerprint()):
        raise InputError(
            f"The problem is not the one that {folder.path} was started with. Changed: {changed}. "
            f"Put it back as it was, or start a new calibration that reuses these runs, with --reuse {folder.path}."
            + readings.READ_OTHERWISE
            * (settings["format"] < FORMAT and changed != "the prior")
        )
    changed = changed_parts(settings["simulator"], calibration.model)
    if changed and has_results and not accept_model_change:
        raise InputError(
            f"The simulator is not the one that {folder.path} was started with. Changed: {changed}. If its "
            "outputs are still the same, resume with --accept-model-change. Otherwise start a new run."
        )
    _check_coarse(calibration, settings, has_runs=has_coarse_runs and not accept_model_change)
    if is_older and has_results:
        return replace(calibration, problem=readings.checked(folder, problem, accept=accept_model_change))
    return calibration


def _check_coarse(calibration: Calibration, settings: Mapping[str, Any], *, has_runs: bool) -> None:
    if calibration.coarse is None:
        if calibration.problem.coarse is not None and calibration.options.max_coarse_runs != 0:
            logging.getLogger("deki_dist").warning(
                "This calibration began without a coarse model, and goes on so. To use it, start a new one that "
                "reuses these runs."
            )
    elif (
        has_runs
        and calibration.coarse_budget
        and (changed := changed_parts(settings["coarse"], calibration.coarse))
    ):
        raise InputError(
            f"The coarse model is not the one that this calibration was started with. Changed: {changed}. If its "
            "outputs are still the same, resume with --accept-model-change. To go on without it, add "
            "--max-coarse-runs 0."
        )


def _budgeted(settings: Mapping[str, Any], given: Mapping[str, Any]) -> tuple[Options, tuple[float, float]]:
    """The options and the fit's budget. Draws that are added with no new budget leave the old one to the fit."""
    before, chosen = Options(**settings["options"]), overlay(settings["options"], given)
    kept = settings.get("fit_budget") or before.fit_budget()
    unchanged = [given.get(name) is None for name in ("max_runs", "max_time")]
    if isinstance(chosen.get("draws"), int) and chosen["draws"] > before.draws:
        chosen |= {name: given.get(name) for name in ("max_runs", "max_time")}
    options = Options(**chosen)
    runs, seconds = (
        old if same else new for old, new, same in zip(kept, options.fit_budget(), unchanged, strict=True)
    )
    return options, (runs, seconds)


def new_or_resumed(problem: Problem, given: Mapping[str, Any], *, accept_model_change: bool) -> Calibration:
    """For a command line that a batch system repeats: start the calibration, or go on with it under these options."""
    asked = described_calibration(problem, given, "local")
    if asked.folder is None or not (asked.folder.path / JOURNAL).exists():
        return new_calibration(
            problem, {**given, "accept_model_change": accept_model_change}, default_backend="local"
        )
    options = {name: value for name, value in given.items() if name in OPTION_NAMES}
    resumed = resumed_calibration(asked.folder, problem, options, accept_model_change=accept_model_change)
    for flag, now, then in (
        ("method", asked.method.name, resumed.method.name),
        ("starts", asked.starts, resumed.starts),
        ("seed", asked.setup.seed, resumed.setup.seed),
        ("ensemble_size", given.get("ensemble_size"), settings_of(resumed.method).get("ensemble_size")),
    ):
        if given.get(flag) is not None and now != then:
            raise InputError(
                f"{asked.folder.path} was started with {flag} {then}, which a resume cannot change to {now}. "
                "Leave that option out, or choose another folder."
            )
    return resumed


def _note_ignored_budgets(calibration: Calibration, given: Mapping[str, Any]) -> None:
    for name in ("max_runs", "max_steps", "max_time"):
        filed, kept = calibration.problem.defaults.get(name), getattr(calibration.options, name)
        if given.get(name) is None and kept and isinstance(filed, int | float) and filed > kept:
            note = "A resume keeps %s = %g, whatever [run] says. To raise it, give --%s."
            logging.getLogger("deki_dist").warning(note, name, kept, name.replace("_", "-"))


def find_source(folder: CalibrationFolder, settings: Mapping[str, Any]) -> Path:
    """The problem file: beside the run folder as it was, in case both have moved, or else where it was."""
    if settings["source"] is None:
        raise InputError(
            f"{folder.path} was started from Python, with no problem file. Call resume(folder, problem)."
        )
    for path in (folder.path / settings["relative_source"], Path(settings["source"])):
        if path.is_file():
            return path.resolve()
    raise InputError(f"The problem file {settings['source']} is gone. Say where it is now with --problem.")
