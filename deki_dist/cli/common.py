"""What the commands share: arguments, JSON, and how they say what to do next."""

import contextlib
import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, TextIO

from typer import Argument, Exit, Option

from deki_dist.errors import InputError

Folder = Annotated[Path, Argument(help="A run folder.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
NewParameter = Annotated[
    list[str] | None, Option(help="A name that the scenario adds on purpose, although it looks misspelt.")
]

Sd = Annotated[
    str | None, Option(help="PEST: 'estimate' finds each group's noise, where weights only balance Φ.")
]
RelativeSd = Annotated[str | None, Option(help="PEST: noise as a share of the value, or 'estimate'.")]
CorrelationTime = Annotated[
    str | None, Option(help="PEST: the errors' correlation length in rows, or 'estimate'.")
]
Outliers = Annotated[bool, Option("--outliers", help="PEST: discount readings that the rest contradict.")]
Coarse = Annotated[Path | None, Option(help="PEST: the control file or the folder of a coarse model.")]
CoarseCommand = Annotated[str | None, Option(help="PEST: the command that runs a coarse model.")]


def noise_of(sd: str | None, relative_sd: str | None, correlation_time: str | None, outliers: bool) -> Any:
    """The `Noise` that these flags ask for, or None."""
    from deki_dist.problem.noise.settings import Noise

    def value(text: str | None) -> float | str | None:
        with contextlib.suppress(ValueError):
            return None if text is None else float(text)
        return text

    if sd is None and relative_sd is None and correlation_time is None and not outliers:
        return None
    return Noise(
        value(sd), relative_sd=value(relative_sd), correlation_time=value(correlation_time), outliers=outliers
    )


def to_json(data: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(data))


def way_on(folder: Path, method: str) -> str:
    """How to go on with a job that has stopped."""
    from deki_dist.store.records import TABLE_JOBS

    if method in TABLE_JOBS:
        return f"the same deki {TABLE_JOBS[method]} command"
    return f"deki resume {quoted(folder)}"


def refuse_table_job(folder: Path) -> None:
    from deki_dist.store.calibration_folder import CalibrationFolder
    from deki_dist.store.records import TABLE_JOBS, job_of

    if (method := CalibrationFolder(folder).method()) in TABLE_JOBS:
        raise InputError(
            f"{folder} holds {job_of(method)}. To finish it or write its files, repeat deki {TABLE_JOBS[method]}."
        )


@contextlib.contextmanager
def repeatable(stdout: TextIO, out: Path, answer: str, *, as_json: bool) -> Iterator[None]:
    """End a stopped job that goes on when its command is repeated. In JSON, the key `answer` is then null."""
    from deki_dist.runtime.stop_request import Interrupted
    from deki_dist.runtime.tables.table_runs import Stopped

    try:
        yield
    except (Interrupted, Stopped) as stop:
        if as_json:
            print(to_json({answer: None, "stop_reason": "stopped", "folder": str(out)}), file=stdout)
        print("Stopped. Repeat the command to go on.", file=sys.stderr)
        raise Exit(128 + stop.signal_number if isinstance(stop, Interrupted) else 0) from None


def quoted(path: Path) -> str:
    """A path as it can be pasted into a shell: short if it lies below the working folder.

    If a result was open in another program, it is that of the new one beside it.
    """
    from deki_dist.files.system.changing import newest
    from deki_dist.processes.system import shell

    here, path = Path.cwd(), newest(path) if path.is_file() else path
    return shell.quote(str(path.relative_to(here) if path.is_relative_to(here) else path))
