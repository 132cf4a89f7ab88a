"""Following instructions through an output file, which is read a line at a time and so may be of any size."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TextIO

from deki_dist.errors import SimulatorError
from deki_dist.files.text import parse_number
from deki_dist.loading.pest.model.byte_text import open_raw, readable
from deki_dist.loading.pest.model.instructions import DUMMY, Instructions, Item, Kind

#: A line is held in memory whole. This is room for some millions of numbers.
MAX_LINE = 64 * 2**20


class _Miss(Exception):
    """The output is not as an instruction expects."""


def read_output(instructions: Instructions, path: Path, name: str, separators: str = "") -> list[float]:
    """The value of each of `instructions.lines`. `separators` end a number, as blanks and commas do."""
    values = []
    try:
        with open_raw(path) as file:
            cursor = _Cursor(_bounded_lines(file, name), separators)
            for item in instructions.items:
                try:
                    text = cursor.follow(item)
                    if item.name and item.name != DUMMY:
                        values.append(_number(text))
                except _Miss as miss:
                    raise SimulatorError(
                        _describe(miss, item, instructions.path.name, name, cursor)
                    ) from None
    except (OSError, UnicodeError) as error:
        raise SimulatorError(f"{name} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    return values


def _bounded_lines(file: TextIO, name: str) -> Iterator[str]:
    for number, line in enumerate(iter(partial(file.readline, MAX_LINE + 1), ""), 1):
        if len(line) > MAX_LINE:
            raise SimulatorError(
                f"{name}, line {number} is longer than {MAX_LINE:,} characters, which is the limit.\n"
                "Check that this is the model's text output."
            )
        yield line


def _number(text: str) -> float:
    try:
        return parse_number(text)
    except ValueError:
        raise _Miss(f"{readable(text)[:40]!r} is not a finite number") from None


def _describe(miss: _Miss, item: Item, source: str, output: str, cursor: "_Cursor") -> str:
    message = (
        f"{output}, line {max(cursor.line, 1)} does not suit {readable(item.source)[:80]} in {source}, "
        f"line {item.line}: "
    )
    if item.kind in (Kind.LINES, Kind.SEARCH):
        return f"{message}{miss}."
    if not cursor.text.strip():
        return f"{message}the line is empty."
    start = max(cursor.column - 60, 0)
    excerpt = readable(cursor.text[start : start + 160])
    return f"{message}{miss}.\nFrom column {start + 1}, the line reads: {excerpt!r}"


class _Cursor:
    """A place in a file: `line` counts from 1, and `column` characters of its `text` have been passed."""

    def __init__(self, lines: Iterator[str], separators: str) -> None:
        self._lines = lines
        self.line, self.text, self.column = 0, "", 0
        self._separators = " \t," + separators
        self._word = re.compile(f"[^{re.escape(self._separators)}]+")
        blanks = re.escape(" \t" + separators)
        self._past_blanks = re.compile(f"[^{blanks}]*+[{blanks}]++(?=.)")

    def follow(self, item: Item) -> str:
        """Carry out one instruction, and return the text that it reads, if any."""
        match item.kind:
            case Kind.FREE:
                return self._free(item.markers)
            case Kind.LINES:
                self._advance(item.first)
            case Kind.MARKER:
                if not self._find(item.markers[0]):
                    raise _Miss("the rest of the line does not hold the marker")
            case Kind.BLANKS:
                self._skip_blanks()
            case Kind.FIXED:
                return self._fixed(item.first, item.last, required=item.name != DUMMY)
            case Kind.SEMI_FIXED:
                return self._semi_fixed(item.first, item.last)
            case Kind.SEARCH:
                self._search(item.markers)
            case Kind.TAB:
                self._tab(item.first)
        return ""

    def _advance(self, count: int) -> None:
        target, text = self.line + count, ""
        for text in islice(self._lines, count):  # noqa: B007
            self.line += 1
        if self.line < target:
            raise _Miss(f"the file ends before line {target}")
        self.text, self.column = text.rstrip("\n"), 0

    def _search(self, markers: tuple[str, ...]) -> None:
        for line, text in enumerate(self._lines, start=self.line + 1):
            if markers[0] in text:
                self.text, self.column = text.rstrip("\n"), 0
                if all(self._find(marker) for marker in markers):
                    self.line = line
                    return
        self.line += 1
        raise _Miss("no line from here to the end of the file holds that text")

    def _find(self, marker: str) -> bool:
        start = self.text.find(marker, self.column)
        if start >= 0:
            self.column = start + len(marker)
        return start >= 0

    def _skip_blanks(self) -> None:
        if match := self._past_blanks.match(self.text, self.column):
            self.column = match.end()
        # The PEST++ manual counts commas as blanks and PEST does not, so they count where no blank is left.
        elif not self._find(","):
            raise _Miss("the line has no further item")

    def _tab(self, column: int) -> None:
        if column < self.column:
            raise _Miss(f"the cursor is already at column {self.column} and cannot move left")
        self.column = column

    def _fixed(self, first: int, last: int, required: bool) -> str:
        text = self.text[first - 1 : last].strip(" \t")
        if required and not text:
            raise _Miss(f"columns {first} to {last} are blank")
        self.column = last
        return text

    def _semi_fixed(self, first: int, last: int) -> str:
        word = self._word.search(self.text, max(first - 1, self.column))
        if word is None or word.start() >= last:
            raise _Miss(f"no unread number touches columns {first} to {last}")
        start = word.start()
        while start > self.column and self.text[start - 1] not in self._separators:
            start -= 1
        self.column = word.end()
        return self.text[start : word.end()]

    def _free(self, markers: tuple[str, ...]) -> str:
        text, column = self.text, self.column
        word = self._word.search(text, column)
        if word is None:
            raise _Miss("the line has no further item")
        start, end = word.span()
        # Passing over an empty cell would give this observation its neighbour's value.
        if start > column and text[column - 1 : column] == "," and "," in text[column:start]:
            raise _Miss("the cell is empty")
        if markers and (cut := text.find(markers[0], start + 1, end + len(markers[0]) - 1)) >= 0:
            end = cut
        self.column = end
        return text[start:end]
