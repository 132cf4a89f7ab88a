"""`deki check`: validate a problem or a scenario, run its simulator once and show what was written and read."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from deki_dist.cli.common import (
    Coarse,
    CoarseCommand,
    CorrelationTime,
    NewParameter,
    Outliers,
    RelativeSd,
    Sd,
    noise_of,
)
from deki_dist.cli.streams import reserved_stdout
from deki_dist.errors import InputError

if TYPE_CHECKING:
    from deki_dist.problem.problem import Problem


def check(
    problem: Annotated[
        Path, Argument(help="A problem file, its folder, a PEST control file, or a scenario file.")
    ],
    twice: Annotated[
        bool, Option("--twice", help="Run twice, to see if the simulator is repeatable.")
    ] = False,
    calibration: Annotated[
        Path | None,
        Option(help="A run folder. Check the file as a scenario, at that calibration's estimate."),
    ] = None,
    new_parameter: NewParameter = None,
    sd: Sd = None,
    relative_sd: RelativeSd = None,
    correlation_time: CorrelationTime = None,
    outliers: Outliers = False,
    coarse: Coarse = None,
    coarse_command: CoarseCommand = None,
) -> None:
    """Validate a problem or a scenario, run its simulator once, and show what was written and what was read."""
    from deki_dist.cli.check_report import CheckReport
    from deki_dist.cli.check_scenario import scenario_paragraphs

    with reserved_stdout() as stdout:
        noise = noise_of(sd, relative_sd, correlation_time, outliers)
        flags = {"noise": noise, "coarse": coarse, "coarse_command": coarse_command}
        if (loaded := None if calibration else _as_problem(problem, flags)) is not None:
            if new_parameter:
                raise InputError(
                    f"--new-parameter is for scenarios. To check {problem} as one, add --calibration DIR."
                )
            paragraphs = CheckReport(loaded).paragraphs(twice=twice)
        elif any(flag is not None for flag in flags.values()):
            raise InputError(
                f"{problem} is checked as a scenario, which has no noise and no coarse model. Leave out those flags."
            )
        else:
            paragraphs = scenario_paragraphs(problem, calibration, new_parameter or (), twice=twice)
        for paragraph in paragraphs:
            print(paragraph, end="\n\n", file=stdout, flush=True)


def _as_problem(path: Path, flags: dict[str, Any]) -> "Problem | None":
    """None for a scenario. A problem.toml is always held to be a problem, so that what it lacks is told."""
    from deki_dist.loading import load_problem
    from deki_dist.loading.scenario import is_only_a_scenario

    try:
        return load_problem(path, **flags)
    except InputError as error:
        if not is_only_a_scenario(path):
            raise
        if path.name != "problem.toml":
            return None
        error.add_note("If it is a scenario, add --calibration DIR.")
        raise
