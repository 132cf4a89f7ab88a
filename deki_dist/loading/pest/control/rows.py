"""The table in a section of a control file, whether it stands there or in external files."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.files.cells import MISSING
from deki_dist.loading.pest.control.sections import ControlFile
from deki_dist.loading.pest.numbers import fortran_number


@dataclass(frozen=True)
class Layout:
    """The columns of a section."""

    section: str
    #: In the order of a classic line, which must give the first `least`.
    classic: tuple[str, ...]
    least: int
    #: What an external table must have.
    required: tuple[str, ...]
    aliases: Mapping[str, str] = field(default_factory=dict)


class Rows:
    """Cells of text by column, empty where there is no value. Each row knows its file and line."""

    def __init__(self) -> None:
        self.columns: dict[str, list[str]] = {}
        self._files: list[Path] = []
        self._lines: list[int] = []

    def __len__(self) -> int:
        return len(self._lines)

    def extend(self, file: Path, lines: Sequence[int], columns: Mapping[str, Sequence[str]]) -> None:
        for name in self.columns.keys() | columns.keys():
            self.columns.setdefault(name, [""] * len(self)).extend(columns.get(name) or [""] * len(lines))
        self._files += [file] * len(lines)
        self._lines += lines

    def extend_classic(
        self, control: ControlFile, layout: Layout, lines: Sequence[tuple[int, list[str]]]
    ) -> None:
        """Add (line number, words) of the control file itself. Surplus words are remarks."""
        for number, words in lines:
            if len(words) < layout.least:
                expected = " ".join(layout.classic[: layout.least]).upper()
                raise control.error(number, f"expected {expected}, but got {' '.join(words)[:80]!r}.")
        cells = zip_longest(*(words for _, words in lines), fillvalue="")
        columns = dict(zip(layout.classic, cells, strict=False))
        self.extend(control.path, [number for number, _ in lines], columns)

    def place(self, row: int) -> str:
        return f"{self._files[row]}, line {self._lines[row]}"

    def texts(self, column: str) -> list[str]:
        return self.columns.get(column) or [""] * len(self)

    def names(self, column: str) -> list[str]:
        return list(map(str.lower, self.texts(column)))

    def index(self, column: str) -> dict[str, int]:
        """The row of each name. Names are unique, and have no blank since `.par` and `.rei` split there."""
        names = self.names(column)
        index = dict(zip(names, range(len(names)), strict=True))
        if len(index) == len(names) and " ".join(names).split() == names:
            return index
        index = {}
        for row, name in enumerate(names):
            if index.setdefault(name, row) != row:
                raise InputError(f"{self.place(row)}: {name!r} already stands at {self.place(index[name])}.")
            if len(name.split()) != 1:
                raise InputError(f"{self.place(row)}: {column.upper()} must be one word, not {name[:60]!r}.")
        return index

    def numbers(self, column: str, default: float | None = None) -> Array:
        """A column of finite numbers. Empty cells are refused unless there is a default."""
        if default is not None and column not in self.columns:
            return np.full(len(self), default)
        texts = self.texts(column)
        if (joined := "".join(texts)).isascii() and "_" not in joined:
            with contextlib.suppress(ValueError):
                if np.isfinite(plain := np.fromiter(map(float, texts), float, len(texts))).all():
                    return plain
        values: list[float] = []
        try:
            for text in texts:
                values.append(
                    fortran_number(text) if default is None or text.lower() not in MISSING else default
                )
        except ValueError:
            raise InputError(
                f"{self.place(len(values))}: {column.upper()} must be a finite number, not {text[:40]!r}."
            ) from None
        return np.array(values)

    def refuse(self, bad: NDArray[np.bool_] | Sequence[bool], names: Sequence[str], reason: str) -> None:
        """Raise for the first row that `bad` marks."""
        if np.any(bad):
            row = int(np.argmax(bad))
            raise InputError(f"{self.place(row)}: {names[row][:200]!r} {reason}")
