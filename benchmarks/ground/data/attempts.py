"""One mix on its way through the product, and the verdict on what came out."""

import contextlib
import json
import logging
import re
import tempfile
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random
from typing import Any

import numpy as np

from benchmarks.ground.data import files, objects
from benchmarks.ground.data.cases import Case, case_of
from benchmarks.ground.data.columns import Draft
from benchmarks.ground.data.flaws import FLAWS
from benchmarks.ground.data.mixes import FILES
from deki_dist import Output, Parameter, Problem, load_problem
from deki_dist.errors import InputError, SimulatorError
from deki_dist.notes import Notes
from deki_dist.problem.observations.returned import curves_of

RIGHT, NAMED = "right", "refused or warned of, naming the cause"
FALSE_WARNING, UNWARNED = "right, with a false warning", "right, but a promised warning is missing"
REFUSED, UNNAMED = "refused", "refused or warned of, not naming the cause"
WARNED, SILENT, TRACEBACK = "wrong, with a warning", "silently wrong", "traceback"
GUESSED = "guessed right, with no warning"
VERDICTS = (RIGHT, NAMED, FALSE_WARNING, UNWARNED, REFUSED, UNNAMED, WARNED, GUESSED, SILENT, TRACEBACK)
_CLOCK_KEYS = ("start_date", "time_unit", "time_zone")


@dataclass(frozen=True)
class Attempt:
    seed: int
    flaw: str | None
    verdict: str
    #: The refusal, the warnings that were not due, and how the values are wrong.
    messages: list[str]


def attempt(seed: int, folder: Path | None = None) -> Attempt:
    """The mix's files are left in `folder`, if one is given."""
    case = case_of(seed)
    with tempfile.TemporaryDirectory() as scratch, _warnings() as warnings:
        given = _written(case, Random(seed), folder or Path(scratch))
        try:
            error, is_refused = _error(case, *_matched(*given)), False
        except (InputError, SimulatorError) as refusal:
            error, is_refused = str(refusal), True
        except Exception:
            return Attempt(seed, case.mix.flaw, TRACEBACK, [traceback.format_exc()])
    undue = [text for text in warnings if not any(due in text for due in case.due)]
    messages = [*filter(None, [error]), *undue]
    if case.mix.flaw:
        said = messages if is_refused else undue
        is_named = any(re.search(FLAWS[case.mix.flaw].cause, text, re.S) for text in said)
        verdict = NAMED if is_named else UNNAMED if said else SILENT if error else GUESSED
    elif error:
        verdict = REFUSED if is_refused else WARNED if undue else SILENT
    else:
        # Only the oracle's dates are sure to be warned of: its bound on long periods is a little wide.
        absent = [
            due for due in case.due if due != "cut through" and not any(due in text for text in warnings)
        ]
        verdict, messages = FALSE_WARNING if undue else UNWARNED if absent else RIGHT, undue + absent
    return Attempt(seed, case.mix.flaw, verdict, messages)


@contextlib.contextmanager
def _warnings() -> Iterator[list[str]]:
    found: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        found.extend([record.getMessage()] * (record.levelno >= logging.WARNING))
        return False

    (log := logging.getLogger("deki_dist")).addFilter(keep)
    try:
        yield found
    finally:
        log.removeFilter(keep)


def _written(case: Case, random: Random, folder: Path) -> tuple[Any, dict[str, Any], Any, dict[str, Any]]:
    """Each side as a file or an object, and its keys."""
    mix = case.mix
    if mix.other_files:
        entries = [_entry(case, site, random, folder) for site in range(len(mix.sites))]
        observed, keys = folder / entries[0]["file"], {"file": entries}
    else:
        observed, keys = _made(
            Draft(mix.observed, case.observed, mix.sites, random, True), folder / "observed"
        )
    model, own = _made(Draft(mix.model, case.model, mix.sites, random, False), folder / "output")
    for key in () if mix.other_files else _CLOCK_KEYS:  # a key that only one side has holds for both
        if key in own and keys.get(key, own[key]) == own[key] and random.random() < 0.5:
            is_overruled = key == "time_unit" and mix.observed.times == "elapsed" and key not in keys
            keys |= {} if is_overruled else {key: own.pop(key)}
    if mix.observed.aggregate == "instant" and mix.model.aggregate != "instant":
        keys["aggregate"] = "instant"
    if mix.after_end is not None:
        keys["after_end"] = mix.after_end
    if mix.interpolation == "step":
        random.choice([keys, own])["interpolation"] = "step"
    return observed, keys, model, own


def _made(draft: Draft, stem: Path) -> tuple[Any, dict[str, Any]]:
    return files.write(draft, stem) if draft.side.format in FILES else objects.built(draft), draft.keys


def _entry(case: Case, site: int, random: Random, folder: Path) -> dict[str, Any]:
    """One site's own file, as an entry in the list of the observations' files."""
    mix, name = case.mix, case.mix.sites[site]
    side = replace([mix.observed, *mix.other_files][site], units=[mix.observed.units[site]])
    record = replace(case.observed, values=[case.observed.values[site]])
    path, keys = _made(Draft(side, record, [name], random, True), folder / name)
    return {"file": path.name} | keys


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(key)} = {_toml(own)}" for key, own in value.items()) + " }"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def _matched(observed: Any, keys: dict[str, Any], model: Any, own: dict[str, Any]) -> tuple[Problem, Any]:
    """The problem, and the model's value for each observation as a worker finds it."""
    is_file = isinstance(model, Path)
    if isinstance(observed, Path):
        entry = {"file": model.name} | own if is_file else "unused"
        (source := observed.with_name("problem.toml")).write_text(
            "parameters = { k = { mean = 1, sd = 1 } }\n"
            f"observations = {_toml({'file': observed.name, 'sd': 1} | keys)}\n"
            f'simulator = {{ command = "true", outputs = [{_toml(entry)}] }}\n'
        )
        problem = load_problem(source)
    else:
        problem = Problem(None, observed, 1.0, Parameter("k", 1, 1), **keys)
    if is_file and isinstance(observed, Path):
        model = problem.simulator.outputs[0].read(model)
    elif is_file:
        model = Output(model.name, **own).for_problem(problem).read(model)
    elif own:
        model = Output("output", reader=lambda _, given=model: given, **own).for_problem(problem).read(Path())
    curves = curves_of(model, problem.schedule)
    if problem.schedule is None or not isinstance(curves, dict):
        return problem, np.asarray(curves, float).ravel()
    values = problem.schedule.sample(curves, notes := Notes())
    notes.log(problem.notes)
    return problem, values


def _error(case: Case, problem: Problem, values: Any) -> str | None:
    """How the observations as read, or the model's values for them, differ from the truth."""
    if values.shape != problem.fitted.shape:
        raise SimulatorError(f"the model gave {values.size} values for {problem.fitted.size} observations")
    sites = np.array([site.partition(" (")[0] for site in problem.sites])
    for site, written, truth, tolerance in zip(
        case.mix.sites, case.observed.values, case.truth, case.tolerances, strict=True
    ):
        rows, kept = (sites == site) & problem.fitted, np.array([value is not None for value in written])
        if rows.sum() != kept.sum():
            return f"{site} has {rows.sum()} observations, and should have {kept.sum()}"
        for what, found, expected in (
            ("observations", problem.observations[rows], np.array(written, float)[kept]),
            ("model's values", values[rows], np.array(truth)[kept]),
        ):
            if (wrong := ~(np.abs(found - expected) <= tolerance)).any():
                row = wrong.argmax()
                name = problem.observation_names[int(np.flatnonzero(rows)[row])]
                if np.isnan(found[row]):
                    raise SimulatorError(f"the output {name} is NaN")
                return f"{wrong.sum()} of {wrong.size} {what} are wrong: {name} is {found[row]}, not {expected[row]}"
    return None
