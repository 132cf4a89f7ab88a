"""`deki check`: validate a problem, run its simulator once and show what was written and read."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from deki_dist.cli.common import reserved_stdout


def check(
    problem: Annotated[Path, Argument(help="A problem file, its folder, or a PEST control file.")],
    twice: Annotated[
        bool, Option("--twice", help="Run twice, to see if the simulator is repeatable.")
    ] = False,
) -> None:
    """Validate a problem, run its simulator once, and show what was written and what was read."""
    from deki_dist.cli.check_report import CheckReport
    from deki_dist.loading import load_problem

    with reserved_stdout() as stdout:
        for paragraph in CheckReport(load_problem(problem)).paragraphs(twice=twice):
            print(paragraph, end="\n\n", file=stdout, flush=True)
