"""`deki example`: write an example project, ready to run and to edit."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from deki_dist.cli.common import quoted
from deki_dist.errors import InputError, suggestion


def example(
    name: Annotated[
        str | None, Argument(help="minimal, ngspice, swmm, transport or darcy. Without it, list them.")
    ] = None,
    folder: Annotated[Path | None, Argument(help="Where to write it. The default is its name.")] = None,
) -> None:
    """Write an example project, ready to run and to edit."""
    from deki_simulators.examples import EXAMPLES

    if name is None:
        print(*(f"{key:<10} {entry.summary}" for key, entry in EXAMPLES.items()), sep="\n")
        return
    if name not in EXAMPLES:
        raise InputError(f"There is no example {name!r}. {suggestion(name, EXAMPLES)}")
    folder = (folder or Path(name)).absolute()
    files = EXAMPLES[name].files()
    try:
        for file, content in files.items():
            if (folder / file).exists() and (folder / file).read_bytes() != content:
                raise InputError(f"{folder / file} exists and would be overwritten. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            (folder / file).write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{error.filename} cannot be written: {error.strerror}. Choose another folder."
        ) from None
    problem = quoted(folder / "problem.toml")
    print(
        f"Wrote {', '.join(files)} to {quoted(folder)}. Next:\n  deki check {problem}\n  deki run {problem}"
    )
