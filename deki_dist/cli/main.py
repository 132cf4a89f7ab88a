"""The `deki` command. Exit status: 0 finished, 1 the run failed, 2 bad input, 128 + n stopped by signal n."""

import contextlib
import logging
import sys
from typing import Annotated

import typer

from deki_dist.cli import check, compare, example, explain, inspect_folder, predict, run, sample
from deki_dist.cli.streams import make_readable
from deki_dist.errors import InputError, RunError

app = typer.Typer(
    help="Fit the parameters of a slow, derivative-free simulator to observed data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    example.example,
    check.check,
    sample.sample,
    run.run,
    run.resume,
    explain.explain,
    predict.predict,
    compare.compare,
    inspect_folder.status,
    inspect_folder.stop,
    inspect_folder.report,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import PackageNotFoundError, version

        try:
            print(f"deki-dist {version('deki-dist')}")
        except PackageNotFoundError:
            print("deki-dist from a checkout that is not installed")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None: ...


class _Notes(logging.Handler):
    """Writes to whatever standard error is at the time, so that notes appear above a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):
            print(self.format(record), file=sys.stderr)


def main() -> None:
    logger = logging.getLogger("deki_dist")
    logger.addHandler(_Notes())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    make_readable()
    try:
        app(windows_expand_args=False)  # which would take a name or a command for a pattern of files
    except (InputError, RunError) as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
