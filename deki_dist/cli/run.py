"""`deki run` and `deki resume`."""

import itertools
from pathlib import Path
from typing import Annotated, Any, Unpack

from typer import Argument, Option

from deki_dist.cli.common import (
    AsJson,
    Coarse,
    CoarseCommand,
    CorrelationTime,
    Folder,
    Outliers,
    RelativeSd,
    Sd,
    noise_of,
    refuse_table_job,
)
from deki_dist.cli.flags import AcceptModelChange, with_flags
from deki_dist.cli.streams import reserved_stdout
from deki_dist.errors import InputError
from deki_dist.runtime.settings import CalibrationSettings

Detach = Annotated[bool, Option("--detach", help="Return at once, and leave the job running on the cluster.")]


@with_flags
def run(
    problem: Annotated[Path, Argument(help="A problem.toml, or a PEST control file.")],
    out: Annotated[Path | None, Option(help="A new run folder. Default: runs/N beside the problem.")] = None,
    method: Annotated[str | None, Option(help="auto, deki-memory, deki, naive-deki, eki or leki.")] = None,
    ensemble_size: Annotated[int | None, Option(help="J. By default the method chooses.")] = None,
    seed: Annotated[int | None, Option(help="Decides all randomness. Default 0.")] = None,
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
    coarse: Coarse = None,
    coarse_command: CoarseCommand = None,
    or_resume: Annotated[
        bool, Option("--resume", help="If the run folder already holds this calibration, go on with it.")
    ] = False,
    accept_model_change: AcceptModelChange = False,
    detach: Detach = False,
    as_json: AsJson = False,
    **settings: Unpack[CalibrationSettings],
) -> None:
    """Calibrate a problem. Flags override the problem file's [run] table."""
    given: dict[str, Any] = {"out": out, "method": method, "ensemble_size": ensemble_size, "seed": seed}
    given |= {"start": start, "starts": starts, "reuse": reuse, **settings}
    from deki_dist.cli.calibrate import calibrate
    from deki_dist.loading import load_problem
    from deki_dist.runtime.entry.arguments import new_calibration
    from deki_dist.runtime.entry.resuming import new_or_resumed

    with reserved_stdout() as stdout:
        noise = noise_of(sd, relative_sd, correlation_time, outliers)
        loaded = load_problem(problem, noise=noise, coarse=coarse, coarse_command=coarse_command)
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


@with_flags
def resume(
    folder: Folder,
    problem: Annotated[Path | None, Option(help="The problem file, if it has moved.")] = None,
    accept_model_change: AcceptModelChange = False,
    detach: Detach = False,
    as_json: AsJson = False,
    **settings: Unpack[CalibrationSettings],
) -> None:
    """Go on with a run, on any backend. Budgets count from its start; what is not given stays as it was."""
    from deki_dist.cli.calibrate import calibrate
    from deki_dist.runtime.entry.resuming import resumed_calibration
    from deki_dist.store.calibration_folder import CalibrationFolder

    with reserved_stdout() as stdout:
        refuse_table_job(folder)
        calibration = resumed_calibration(
            CalibrationFolder(folder), problem, settings, accept_model_change=accept_model_change
        )
        calibrate(calibration, stdout, detach=detach, as_json=as_json)


def _next_folder(runs: Path) -> Path:
    return next(folder for number in itertools.count(1) if not (folder := runs / str(number)).exists())
