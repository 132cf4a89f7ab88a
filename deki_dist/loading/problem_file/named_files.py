"""The tables and arrays that a problem file names."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deki_dist.errors import InputError
from deki_dist.files.matrices import read_array
from deki_dist.files.table import Table
from deki_dist.loading.problem_file.schema import TableSection


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put a file's name before the errors that do not start with one already."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("/"):
            raise
        raise InputError(f"{path}: {error}") from None


class NamedFiles:
    """Opens files relative to the problem file's folder, and lists them in `paths`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.paths: list[Path] = []

    def path(self, name: str) -> Path:
        self.paths.append(self.folder / Path(name.replace("\\", "/")).expanduser())
        return self.paths[-1]

    def table(self, section: TableSection, role: str, known: Sequence[str]) -> Table:
        options = section.model_dump(include={"sheet", "decimal", "encoding"})
        return Table(self.path(section.file or ""), role, known, headings=section.columns, **options)

    def numbers(self, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        if re.fullmatch(r"[-+\d.,eE ]+", given):
            raise InputError(
                f"{given!r} is in quotes, so it names a file. Write a number without them, as 0.5."
            )
        return read_array(self.path(given))

    def matrix(self, given: str | list[Any] | None, names: Sequence[str]) -> Any:
        return (
            np.atleast_2d(read_array(self.path(given), names, square=True))
            if isinstance(given, str)
            else given
        )
