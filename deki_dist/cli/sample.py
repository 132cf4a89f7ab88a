"""`deki sample`: run draws from the prior, or a table of the user's own sets."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Unpack

from typer import Argument, Option

from deki_dist.cli.common import (
    AsJson,
    RelativeSd,
    Sd,
    noise_of,
    quoted,
    repeatable,
    to_json,
)
from deki_dist.cli.flags import AcceptModelChange, RetryFailed, with_flags
from deki_dist.cli.streams import reserved_stdout
from deki_dist.cli.tables import printable
from deki_dist.runtime.settings import WorkerSettings

if TYPE_CHECKING:
    from deki_dist.report.sample import Sample


@with_flags
def sample(
    problem: Annotated[Path, Argument(help="A problem.toml, or a PEST control file.")],
    draws: Annotated[int | None, Option(help="How many draws from the prior. Default 50.")] = None,
    table: Annotated[
        Path | None, Option(help="Run these sets instead: a column for each parameter, a row for each run.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="Its folder. Default: runs/prior beside the problem, or runs/TABLE.")
    ] = None,
    seed: Annotated[int | None, Option(help="Decides the draws. Default 0.")] = None,
    sd: Sd = None,
    relative_sd: RelativeSd = None,
    accept_model_change: AcceptModelChange = False,
    retry_failed: RetryFailed = False,
    as_json: AsJson = False,
    **settings: Unpack[WorkerSettings],
) -> None:
    """Run the prior, to see whether the model can reach the data. Repeat the command to go on, or to add draws."""
    from deki_dist.loading import load_problem
    from deki_dist.runtime.sampling.sample import sample_of

    with reserved_stdout() as stdout:
        loaded = load_problem(problem, noise=noise_of(sd, relative_sd, None, outliers=False))
        runs = (loaded.source or problem).parent / "runs"
        out = (out or runs / (table.stem if table else "prior")).absolute()
        with repeatable(stdout, out, "outputs", as_json=as_json):
            found = sample_of(
                loaded,
                settings,
                draws=draws,
                table=table,
                seed=seed,
                out=out,
                default_backend="local",
                accept_model_change=accept_model_change,
                retry_failed=retry_failed,
                progress=True,
            )
        print(to_json(_as_data(found, out)) if as_json else _as_text(found, problem, out), file=stdout)
    for warning in found.warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)


def _as_data(found: "Sample", out: Path) -> dict[str, Any]:
    return {
        "labels": list(found.labels),
        "parameter_names": list(found.names),
        "parameters": found.parameters.tolist(),
        "output_names": list(found.observed.observation_names),
        "outputs": found.outputs.tolist(),
        "failed": found.failed.tolist(),
        "misfit": found.misfit.tolist(),
        "outside": found.outside,
        "failing_parameters": [each.name for each in found.failing],
        "failures": found.failures,
        "runs": found.runs,
        "warnings": found.warnings,
        "folder": str(out),
    }


def _as_text(found: "Sample", problem: Path, out: Path) -> str:
    lines = [f"{found.headline}.", printable(found.summary), "", f"Report: {quoted(out / 'report.html')}"]
    if not found.outside:
        lines.append(f"Next: deki run {quoted(problem)} --reuse {quoted(out)}")
    return "\n".join(lines)
