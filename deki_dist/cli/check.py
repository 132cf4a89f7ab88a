"""`deki check`: validate a problem, run its simulator once and show what was written and read."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from deki_dist.cli.common import CorrelationTime, Outliers, RelativeSd, Sd, noise_of, reserved_stdout


def check(
    problem: Annotated[Path, Argument(help="A problem file, its folder, or a PEST control file.")],
    twice: Annotated[
        bool, Option("--twice", help="Run twice, to see if the simulator is repeatable.")
    ] = False,
    sd: Sd = None,
    relative_sd: RelativeSd = None,
    correlation_time: CorrelationTime = None,
    outliers: Outliers = False,
) -> None:
    """Validate a problem, run its simulator once, and show what was written and what was read."""
    from deki_dist.cli.check_report import CheckReport
    from deki_dist.loading import load_problem

    with reserved_stdout() as stdout:
        loaded = load_problem(problem, noise=noise_of(sd, relative_sd, correlation_time, outliers))
        for paragraph in CheckReport(loaded).paragraphs(twice=twice):
            print(paragraph, end="\n\n", file=stdout, flush=True)
