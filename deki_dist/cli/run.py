"""`deki run` and `deki resume`."""

import itertools
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from deki_dist.cli.common import (
    AsJson,
    CorrelationTime,
    Folder,
    Outliers,
    RelativeSd,
    Sd,
    noise_of,
    refuse_prediction,
    reserved_stdout,
)
from deki_dist.errors import InputError

MaxRuns = Annotated[int | None, Option(help="Stop before the count of simulator runs passes this.")]
MaxSteps = Annotated[int | None, Option(help="Stop after this many steps.")]
MaxTime = Annotated[float | None, Option(help="Start no run after this many seconds of wall time.")]
Backend = Annotated[str | None, Option(help="serial, local (processes; the default) or ray.")]
Address = Annotated[str | None, Option(help="Join this Ray cluster: host:port, or auto.")]
Workers = Annotated[int | None, Option(help="Runs at once. By default, as many as fit.")]
Retries = Annotated[
    int | None, Option(help="Further tries of every failed run. Default: one, while that helps.")
]
Timeout = Annotated[float | None, Option(help="Kill a run after this many seconds.")]
Duplicates = Annotated[bool | None, Option(help="Let idle workers repeat an overdue run. On by default.")]
MaxWait = Annotated[
    float | None, Option(help="Give up after this many seconds with no worker. Default 3600.")
]
Draws = Annotated[int | None, Option(help="Run this many posterior draws after the fit, for forecasts.")]
ForceDraws = Annotated[bool | None, Option(help="Make the draws even around a fit that is known to be bad.")]
Asynchronous = Annotated[bool | None, Option(help="Give a worker its next run as soon as it is free.")]
AcceptModelChange = Annotated[
    bool,
    Option(
        "--accept-model-change",
        help="On a resume or reuse: the model's files changed, but its outputs did not.",
    ),
]
Detach = Annotated[bool, Option("--detach", help="Return at once, and leave the job running on the cluster.")]


def run(
    problem: Annotated[Path, Argument(help="A problem.toml, or a PEST control file.")],
    out: Annotated[Path | None, Option(help="A new run folder. Default: runs/N beside the problem.")] = None,
    method: Annotated[str | None, Option(help="auto, deki-memory, deki, naive-deki, eki or leki.")] = None,
    ensemble_size: Annotated[int | None, Option(help="J. By default the method chooses.")] = None,
    seed: Annotated[int | None, Option(help="Decides all randomness. Default 0.")] = None,
    max_runs: MaxRuns = None,
    max_steps: MaxSteps = None,
    max_time: MaxTime = None,
    backend: Backend = None,
    address: Address = None,
    workers: Workers = None,
    retries: Retries = None,
    timeout: Timeout = None,
    duplicates: Duplicates = None,
    max_wait: MaxWait = None,
    draws: Draws = None,
    force_draws: ForceDraws = None,
    asynchronous: Asynchronous = None,
    start: Annotated[
        Path | None, Option(help="Begin at this table of names and values, or at a parameters.csv.")
    ] = None,
    starts: Annotated[
        int | None, Option(help="Look for other minima with this many searches. Default 1.")
    ] = None,
    reuse: Annotated[Path | None, Option(help="Start from the runs in this earlier run folder.")] = None,
    sd: Sd = None,
    relative_sd: RelativeSd = None,
    correlation_time: CorrelationTime = None,
    outliers: Outliers = False,
    or_resume: Annotated[
        bool, Option("--resume", help="If the run folder already holds this calibration, go on with it.")
    ] = False,
    accept_model_change: AcceptModelChange = False,
    detach: Detach = False,
    as_json: AsJson = False,
) -> None:
    """Calibrate a problem. Flags override the problem file's [run] table."""
    given = _settings(locals())
    from deki_dist.cli.calibrate import calibrate
    from deki_dist.loading import load_problem
    from deki_dist.runtime.entry.arguments import new_calibration
    from deki_dist.runtime.entry.resuming import new_or_resumed

    with reserved_stdout() as stdout:
        loaded = load_problem(problem, noise=noise_of(sd, relative_sd, correlation_time, outliers))
        if out is None and "out" not in loaded.defaults:
            if or_resume:
                raise InputError("--resume needs --out, to name the run folder that may already exist.")
            given["out"] = _next_folder((loaded.source or problem).parent / "runs")
        if or_resume:
            calibration = new_or_resumed(loaded, given, accept_model_change=accept_model_change)
        else:
            given["accept_model_change"] = accept_model_change
            calibration = new_calibration(loaded, given, default_backend="local")
        calibrate(calibration, stdout, detach=detach, as_json=as_json)


def resume(
    folder: Folder,
    max_runs: MaxRuns = None,
    max_steps: MaxSteps = None,
    max_time: MaxTime = None,
    backend: Backend = None,
    address: Address = None,
    workers: Workers = None,
    retries: Retries = None,
    timeout: Timeout = None,
    duplicates: Duplicates = None,
    max_wait: MaxWait = None,
    draws: Draws = None,
    force_draws: ForceDraws = None,
    asynchronous: Asynchronous = None,
    problem: Annotated[Path | None, Option(help="The problem file, if it has moved.")] = None,
    accept_model_change: AcceptModelChange = False,
    detach: Detach = False,
    as_json: AsJson = False,
) -> None:
    """Go on with a run, on any backend. Budgets count from its start; what is not given stays as it was."""
    given = _settings(locals())
    from deki_dist.cli.calibrate import calibrate
    from deki_dist.runtime.entry.resuming import resumed_calibration
    from deki_dist.store.calibration_folder import CalibrationFolder

    with reserved_stdout() as stdout:
        refuse_prediction(folder)
        calibration = resumed_calibration(
            CalibrationFolder(folder), problem, given, accept_model_change=accept_model_change
        )
        calibrate(calibration, stdout, detach=detach, as_json=as_json)


def _settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that `solve` takes under the same name."""
    others: tuple[str, ...] = ("problem", "folder", "or_resume", "accept_model_change", "detach", "as_json")
    others += ("sd", "relative_sd", "correlation_time", "outliers")
    return {name: value for name, value in arguments.items() if name not in others}


def _next_folder(runs: Path) -> Path:
    return next(folder for number in itertools.count(1) if not (folder := runs / str(number)).exists())
