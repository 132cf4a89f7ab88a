"""`solve` and `resume`."""

import os
from collections.abc import Mapping
from typing import Any, Unpack

from numpy.typing import ArrayLike

from deki_dist.methods.method import Method
from deki_dist.problem.problem import Problem
from deki_dist.report.result import Result
from deki_dist.runtime.entry.arguments import check_is_problem, new_calibration
from deki_dist.runtime.entry.launch import launch
from deki_dist.runtime.entry.resuming import resumed_calibration
from deki_dist.runtime.settings import CalibrationSettings, spelt_out
from deki_dist.store.calibration_folder import CalibrationFolder


@spelt_out
def solve(
    problem: Problem,
    method: str | Method[Any] | None = None,
    *,
    ensemble_size: int | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    start: Mapping[str, ArrayLike] | ArrayLike | os.PathLike[str] | None = None,
    starts: int | None = None,
    reuse: str | os.PathLike[str] | None = None,
    accept_model_change: bool = False,
    progress: bool = False,
    **settings: Unpack[CalibrationSettings],
) -> Result:
    """Fit the problem's parameters. What is left as None comes from its problem file, or else the default.

    Args:
        method: "auto" (the default), "deki-memory", "deki", "naive-deki", "eki", "leki" or a method object.
        ensemble_size: J. By default the method chooses.
        seed: decides all randomness. Default 0.
        out: a new run folder, which makes the calibration durable. Without it no file is written.
        start: where to begin, as names and values, all parameters in order, or a table such as parameters.csv.
        starts: how many searches look for minima, the others from draws of the prior. Default 1.
        reuse: the run folder of an earlier calibration of this simulator, whose runs are scored for this problem.
        accept_model_change: with `reuse`, vouches that the simulator still gives the same outputs.
        progress: show progress on standard error.
        {settings}

    With no budget, it runs until it converges.

    Raises:
        InputError: before any run, if an argument is wrong.
        RunError: if all runs fail, no worker starts or the run folder cannot be written.
        Interrupted: after a clean stop by Ctrl-C or SIGTERM.
    """
    given = {
        name: value for name, value in locals().items() if name not in ("problem", "progress", "settings")
    }
    return launch(new_calibration(problem, {**given, **settings}), progress=progress)


@spelt_out
def resume(
    folder: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    accept_model_change: bool = False,
    progress: bool = False,
    **settings: Unpack[CalibrationSettings],
) -> Result:
    """Go on with the calibration in `folder`, on any backend, without repeating a journalled run.

    `problem` is needed unless it came from a problem file. Options are those of `solve`; what is left as
    None stays as it was, and budgets count from the start of the calibration. A changed simulator is refused unless
    `accept_model_change` vouches that its outputs are the same. `draws` is the number wanted in all; if it rises and no
    budget is given, the old budgets hold for the fit alone.
    """
    if problem is not None:
        check_is_problem(problem)
    calibration = resumed_calibration(
        CalibrationFolder(folder), problem, settings, accept_model_change=accept_model_change
    )
    return launch(calibration, progress=progress)
