"""`solve` and `resume`."""

import os
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from deki_dist.methods.method import Method
from deki_dist.problem.problem import Problem
from deki_dist.report.result import Result
from deki_dist.runtime.entry.arguments import check_is_problem, new_calibration
from deki_dist.runtime.entry.launch import launch
from deki_dist.runtime.entry.resuming import resumed_calibration
from deki_dist.runtime.options import OPTION_NAMES
from deki_dist.store.calibration_folder import CalibrationFolder


def solve(
    problem: Problem,
    method: str | Method[Any] | None = None,
    *,
    ensemble_size: int | None = None,
    seed: int | None = None,
    max_runs: int | None = None,
    max_steps: int | None = None,
    max_time: float | None = None,
    backend: str | None = None,
    address: str | None = None,
    workers: int | None = None,
    out: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    retries: int | None = None,
    duplicates: bool | None = None,
    keep_failures: int | None = None,
    max_wait: float | None = None,
    draws: int | None = None,
    force_draws: bool | None = None,
    asynchronous: bool | None = None,
    start: Mapping[str, ArrayLike] | ArrayLike | os.PathLike[str] | None = None,
    starts: int | None = None,
    reuse: str | os.PathLike[str] | None = None,
    accept_model_change: bool = False,
    progress: bool = False,
) -> Result:
    """Fit the problem's parameters. What is left as None comes from its problem file, or else the default.

    Args:
        method: "auto" (the default), "deki-memory", "deki", "naive-deki", "eki", "leki" or a method object.
        ensemble_size: J. By default the method chooses.
        seed: decides all randomness. Default 0.
        max_runs, max_steps, max_time: budgets, the last in seconds. With none, it runs until it converges.
        backend: "serial" (the default), "local" for processes, or "ray".
        address: the Ray cluster to join. Without it, "ray" starts a private one on loopback.
        workers: how many runs at once. By default, as many as fit.
        out: a new run folder, which makes the calibration durable. Without it no file is written.
        timeout: seconds after which a run is killed and counts as failed.
        retries: further tries of every failed run. By default there is one, unless retries have not helped
            with the failure's cause.
        duplicates: whether idle workers may repeat an overdue run. Default True.
        keep_failures: how many failed runs' files the run folder keeps. Default 20.
        max_wait: seconds without any worker after which it gives up. Default 3600.
        draws: how many posterior draws to run after the fit. `max_runs` and `max_time` pay for both.
        force_draws: make them even around a fit that is known to be bad, where they would otherwise wait.
        asynchronous: give a worker its next run as soon as it is free. Results then differ from one time to the next.
        start: where to begin, as names and values, all parameters in order, or a table such as parameters.csv.
        starts: how many searches look for minima, the others from draws of the prior. Default 1.
        reuse: the run folder of an earlier calibration of this simulator, whose runs are scored for this problem.
        accept_model_change: with `reuse`, vouches that the simulator still gives the same outputs.
        progress: show progress on standard error.

    Raises:
        InputError: before any run, if an argument is wrong.
        RunError: if all runs fail, no worker starts or the run folder cannot be written.
        Interrupted: after a clean stop by Ctrl-C or SIGTERM.
    """
    given = {name: value for name, value in locals().items() if name not in ("problem", "progress")}
    return launch(new_calibration(problem, given), progress=progress)


def resume(
    folder: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    max_runs: int | None = None,
    max_steps: int | None = None,
    max_time: float | None = None,
    backend: str | None = None,
    address: str | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    retries: int | None = None,
    duplicates: bool | None = None,
    keep_failures: int | None = None,
    max_wait: float | None = None,
    draws: int | None = None,
    force_draws: bool | None = None,
    asynchronous: bool | None = None,
    accept_model_change: bool = False,
    progress: bool = False,
) -> Result:
    """Go on with the calibration in `folder`, on any backend, without repeating a journalled run.

    `problem` is needed unless it came from a problem file. Options are those of `solve`; what is left as
    None stays as it was, and budgets count from the start of the calibration. A changed simulator is refused unless
    `accept_model_change` vouches that its outputs are the same. `draws` is the number wanted in all; if it rises and no
    budget is given, the old budgets hold for the fit alone.
    """
    given = {name: value for name, value in locals().items() if name in OPTION_NAMES}
    if problem is not None:
        check_is_problem(problem)
    calibration = resumed_calibration(
        CalibrationFolder(folder), problem, given, accept_model_change=accept_model_change
    )
    return launch(calibration, progress=progress)
