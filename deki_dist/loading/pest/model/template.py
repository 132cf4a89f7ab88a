"""Template files: a model's input file with a field of fixed width wherever a parameter goes."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from deki_dist.errors import InputError
from deki_dist.loading.pest.model.byte_text import open_raw, read_delimited, readable

_HEADER = re.compile(r"\s*[pj]tf[ \t]+[^\w\s]\s*$", re.IGNORECASE)


class Template:
    """A parsed template. `names` (in lower case) and `widths` have one entry for each field, in order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        delimiter, body = read_delimited(path, ("ptf", "jtf"))
        parts = body.split(delimiter)
        self._between = parts[::2]
        fields = parts[1::2]
        self.names = [readable(field).strip().lower() for field in fields]
        self.widths = [len(field) + 2 * len(delimiter) for field in fields]
        for index, (field, name) in enumerate(zip(fields, self.names, strict=True)):
            if "\n" in field or index + 1 == len(self._between):
                raise InputError(
                    f"{self.place(index)}: a field opens with {delimiter!r} but does not close on its line. "
                    f"If that {delimiter!r} is part of the text, choose another delimiter on line 1."
                )
            if not name:
                raise InputError(f"{self.place(index)}: a field is empty. Put a parameter's name into it.")

    def place(self, field: int) -> str:
        """The file and line of a field, for messages."""
        line = 2 + sum(text.count("\n") for text in self._between[: field + 1])
        return f"{self.path}, line {line}"

    def field_lines(self) -> list[int]:
        """The lines of the filled file that hold a field, counted from 1."""
        breaks = itertools.accumulate(text.count("\n") for text in self._between[:-1])
        return sorted({count + 1 for count in breaks})

    def fill(self, numbers: Sequence[str]) -> bytes:
        """The model's input file, given for each field a text that is no wider than it."""
        parts = [""] * (2 * len(self._between) - 1)
        parts[::2] = self._between
        parts[1::2] = [number.rjust(width) for number, width in zip(numbers, self.widths, strict=True)]
        return "".join(parts).encode("latin-1")


def is_template(path: Path) -> bool:
    """Whether the file begins as a PEST template does."""
    try:
        with open_raw(path) as file:
            return bool(_HEADER.match(file.readline(1000)))
    except (OSError, UnicodeError):
        return False
