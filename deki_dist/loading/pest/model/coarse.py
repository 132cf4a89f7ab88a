"""The coarse model of a PEST project: another command, another folder, or another control file."""

from dataclasses import replace
from pathlib import Path

from deki_dist.errors import InputError
from deki_dist.loading.pest.control.sections import ControlFile, read_control_file
from deki_dist.loading.pest.paths import Folder


def coarse_control(control: ControlFile, path: Path | None, command: str | None) -> ControlFile:
    """The control file whose model sections and folder are the coarse model's.

    A folder needs no control file of its own. It then has the files that the project's one names.
    """
    own = path / control.path.name if path and path.is_dir() else path
    if own and own.is_file():
        coarse = read_control_file(own)
    elif path is None or path.is_dir():
        coarse = replace(control, folder=Folder(path or control.path.parent), tables=[])
    else:
        raise InputError(
            f"The coarse model {path} is missing. Name its control file or its folder, or resume with "
            "--max-coarse-runs 0."
        )
    if command is None:
        return coarse
    if not (lines := [line.strip() for line in command.splitlines() if line.strip()]):
        raise InputError("The coarse command is empty. Give a line as under '* model command line'.")
    number = next((line.number for line in coarse.lines("model command line")), 1)
    return replace(
        coarse, sections=coarse.sections | {"model command line": [(number, each) for each in lines]}
    )
