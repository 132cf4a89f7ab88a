"""From the arguments of `solve`, and the problem file's [run] table, to a checked `Calibration`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.checks import whole_number
from deki_dist.errors import InputError, suggestion
from deki_dist.methods.method import Setup
from deki_dist.methods.registry import make_method
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Simulator
from deki_dist.runtime.coordination.calibration import Calibration
from deki_dist.runtime.entry.origins import origin_of
from deki_dist.runtime.entry.sizes import check_calibration_fits
from deki_dist.runtime.options import OPTION_NAMES, Options
from deki_dist.store.calibration_folder import CalibrationFolder

_RUN_KEYS = ["method", "settings", "ensemble_size", "seed", "out", "start", "starts", "reuse", *OPTION_NAMES]
MOST_STARTS = 256


def new_calibration(
    problem: Problem, given: Mapping[str, Any], *, default_backend: str = "serial"
) -> Calibration:
    """Check the arguments of `solve`, and that its run folder is free."""
    calibration = described_calibration(problem, given, default_backend)
    if calibration.folder is not None:
        calibration.folder.check_unused()
    chosen = overlay(_file_defaults(problem), given)
    origin = origin_of(
        problem,
        calibration.method,
        chosen.get("start"),
        chosen.get("reuse"),
        calibration.model,
        accept_model_change=bool(given.get("accept_model_change")),
    )
    return replace(calibration, origin=origin)


def _file_defaults(problem: Problem) -> dict[str, Any]:
    """The problem file's [run] table, with paths counted from that file."""
    defaults: dict[str, Any] = dict(problem.defaults)
    for key in defaults:
        if key not in _RUN_KEYS:
            raise InputError(f"{problem.source}: [run] has no key {key!r}. {suggestion(key, _RUN_KEYS)}")
    if not isinstance(defaults.get("settings", {}), Mapping) or not isinstance(defaults.get("out", ""), str):
        raise InputError(f"{problem.source}: in [run], settings must be a table and out must be a path.")
    for key in ("out", "start", "reuse"):
        if isinstance(defaults.get(key), str) and problem.source is not None:
            defaults[key] = problem.source.parent / defaults[key]
    return defaults


def described_calibration(problem: Problem, given: Mapping[str, Any], default_backend: str) -> Calibration:
    """What the arguments ask for. Those that are None come from the problem file's [run] table."""
    check_is_problem(problem)
    defaults = _file_defaults(problem)
    if given.get("method") not in (None, defaults.get("method", "auto")):
        defaults.pop("settings", None)  # they belong to the file's method
    chosen = overlay({"backend": default_backend}, defaults)
    chosen = overlay(chosen, given)
    try:
        options = Options(**{name: chosen[name] for name in OPTION_NAMES if name in chosen})
        calibration = Calibration(
            problem=problem,
            method=make_method(
                chosen.get("method", "auto"), chosen.get("settings"), chosen.get("ensemble_size")
            ),
            setup=make_setup(problem, chosen.get("seed", 0)),
            options=options,
            starts=checked_starts(chosen.get("starts", 1)),
            fit_budget=options.fit_budget(),
            folder=CalibrationFolder(chosen["out"]) if "out" in chosen else None,
            model=model_fingerprint(problem),
            coarse=None
            if problem.coarse is None or options.max_coarse_runs == 0
            else coarse_fingerprint(problem),
        )
        if problem.coarse is None and (options.coarse_cost or options.max_coarse_runs):
            raise InputError(
                f"{'coarse_cost' if options.coarse_cost else 'max_coarse_runs'} is set, but the problem has no coarse "
                "model. Give it one, or leave that setting out."
            )
        check_calibration_fits(problem, calibration.method, options.draws, calibration.starts)
    except InputError as error:
        if not defaults:
            raise
        raise InputError(
            f"{error} (Run settings come from the arguments and [run] in {problem.source}.)"
        ) from None
    return calibration


def checked_starts(starts: int) -> int:
    whole_number("starts", starts, 1)
    if starts > MOST_STARTS:
        raise InputError(f"starts is {starts:,}, but the limit is {MOST_STARTS}.")
    return int(starts)


def check_is_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, but got {problem!r:.60}. To read a file, use load_problem.")


def model_fingerprint(problem: Problem) -> dict[str, str]:
    return problem.simulator.fingerprint() if isinstance(problem.simulator, Simulator) else {}


def coarse_fingerprint(problem: Problem) -> dict[str, str]:
    return problem.coarse.fingerprint() if isinstance(problem.coarse, Simulator) else {}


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
        faces=problem.prior.faces(),
        scales=problem.prior.scales(),
    )


def overlay(base: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` laid over `base`. An address implies Ray, and naming a backend drops the address of `base`."""
    over = {key: value.item() if isinstance(value, np.generic) else value for key, value in given.items()}
    over = {key: value for key, value in over.items() if value is not None}
    if "address" in over:
        over.setdefault("backend", "ray")
    return {key: value for key, value in base.items() if key != "address" or "backend" not in over} | over
