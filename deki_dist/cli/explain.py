"""`deki explain`: what drives a calibration's forecasts, and where to measure next."""

import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Unpack

from typer import Option

from deki_dist.cli.common import AsJson, Folder, quoted, repeatable, to_json
from deki_dist.cli.flags import AcceptModelChange, with_flags
from deki_dist.cli.streams import reserved_stdout
from deki_dist.cli.tables import printable, table
from deki_dist.errors import InputError
from deki_dist.runtime.settings import WorkerSettings

if TYPE_CHECKING:
    from deki_dist.report.explanation import Explanation

_MOST_LISTED, _MOST_DETAILED = 12, 2


@with_flags
def explain(
    folder: Folder,
    max_runs: Annotated[
        int | None, Option(help="The most runs to add, in all. Default 100. One for each unknown is exact.")
    ] = None,
    forecast: Annotated[
        list[str] | None, Option(help="An output, site or group to explain. Default: the forecasts.")
    ] = None,
    candidate: Annotated[
        list[str] | None,
        Option(help="NAME=SD: the sd of a new measurement of an unfitted output, site or group."),
    ] = None,
    by: Annotated[str | None, Option(help="What counts as one measurement: site, group or name.")] = None,
    out: Annotated[Path | None, Option(help="Its folder. Default: explanation in the run folder.")] = None,
    problem: Annotated[
        Path | None, Option(help="The problem file, if it has moved or has more outputs.")
    ] = None,
    accept_model_change: AcceptModelChange = False,
    as_json: AsJson = False,
    **settings: Unpack[WorkerSettings],
) -> None:
    """Find what drives the forecasts, and where to measure next. Repeat the command to go on after a stop."""
    from deki_dist.runtime.explaining.conclusions import Topic
    from deki_dist.runtime.explaining.explain import default_folder, explained
    from deki_dist.runtime.explaining.subject import Subject

    with reserved_stdout() as stdout:
        subject = Subject.of(folder, problem, accept_model_change=accept_model_change)
        topic = Topic.of(subject, forecast or None, dict(map(_candidate, candidate or ())), by)
        place = (out or default_folder(subject) or folder).absolute()
        with repeatable(stdout, place, "sensitivity", as_json=as_json):
            found = explained(
                subject,
                topic,
                max_runs,
                out,
                settings,
                command_line=True,
                accept_model_change=accept_model_change,
                progress=True,
            )
        print(to_json(_as_data(found)) if as_json else _as_text(found, place), file=stdout, flush=True)
        for warning in found.warnings:
            print(f"Warning: {printable(warning)}", file=sys.stderr)


def _candidate(text: str) -> tuple[str, float]:
    name, _, sd = text.rpartition("=")
    try:
        return name.strip() or text, float(sd if name else "")
    except ValueError:
        raise InputError(
            f"--candidate takes a name and an sd, as 'well 7=0.05', but got {text!r:.60}."
        ) from None


def _as_data(found: "Explanation") -> dict[str, Any]:
    return {
        "sensitivity": found.sensitivity_table().to_dict("records"),
        "worth": found.worth_table().to_dict("records"),
        "runs": found.runs,
        "exact": found.exact,
        "failures": found.failures,
        "warnings": found.warnings,
        "folder": str(found.folder),
    }


def _as_text(found: "Explanation", folder: Path) -> str:
    from deki_dist.report.explanation_cells import sensitivity_cells, worth_cells

    def lines(cells: list[list[str]], total: int) -> list[str]:
        return ["", table(cells[0], cells[1:], total)] * (len(cells) > 1)

    said = [*textwrap.wrap(found.basis_sentence(), 100), *found.exported]
    said += [f"  {count} run(s) failed: {printable(cause)}" for cause, count in found.failures.items()]
    said += lines(found.summary_cells(_MOST_LISTED), len(found.forecasts))
    for at in found.leading(_MOST_DETAILED):
        worth = found.worth_columns(at)
        said += ["", f"{printable(found.forecasts[at])}:"]
        said += lines(sensitivity_cells(found.sensitivity_columns(at)), len(found.parameters))[1:]
        said += lines(worth_cells(worth, measured=False), len(found.candidates))
        said += lines(worth_cells(worth, measured=True), len(found.measured))
    files = {"Sensitivity:": "sensitivity.csv", "Worth:": "worth.csv", "Report:": "report.html"}
    return "\n".join([*said, "", *(f"{title:12} {quoted(folder / name)}" for title, name in files.items())])
