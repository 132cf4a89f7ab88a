"""Instruction files: the steps that lead a cursor to each number in a model's output file."""

import re
from collections.abc import Iterator
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from deki_dist.errors import InputError
from deki_dist.loading.pest.model.byte_text import read_delimited, readable

DUMMY = "dum"
_COLUMNS = re.compile(r"(?:\[([^\[\]]+)\]|\(([^()]+)\))([0-9]{1,9}):([0-9]{1,9})")
_MOVE = re.compile(r"[lLtT][0-9]{1,9}")


class Kind(Enum):
    LINES = auto()  # l3
    SEARCH = auto()  # ~text~ at the start of a line, with the markers that directly follow it
    MARKER = auto()  # ~text~ later on
    BLANKS = auto()  # w
    TAB = auto()  # t20
    FIXED = auto()  # [name]1:8
    SEMI_FIXED = auto()  # (name)1:8
    FREE = auto()  # !name!


class Item(NamedTuple):
    """One instruction, with its line and its text in the instruction file."""

    kind: Kind
    line: int
    source: str
    name: str = ""
    #: The texts to find. For a FREE item, the marker that follows it and so ends its number.
    markers: tuple[str, ...] = ()
    first: int = 0
    last: int = 0


class Instructions:
    """A parsed instruction file. `lines` maps each observation (in lower case) to the line that reads it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.items: list[Item] = []
        self.lines: dict[str, int] = {}
        self._delimiter, body = read_delimited(path, ("pif", "jif"))
        if self._delimiter in "![]():&":
            raise self._error(1, f"{self._delimiter!r} is part of other instructions. Use a delimiter like ~")
        for line, text in enumerate(body.split("\n"), start=2):
            for position, word in enumerate(self._words(text, line)):
                if position or word != "&":
                    self._add(word, line, opening=position == 0)
                elif not self.items:
                    raise self._error(line, "'&' continues the line above, but there is none")

    def _words(self, text: str, line: int) -> Iterator[str]:
        mark = self._delimiter
        parts = text.split(mark)
        if len(parts) % 2 == 0:
            raise self._error(line, f"a marker opens with {readable(mark)!r} but does not close on its line")
        for index, part in enumerate(parts):
            if index % 2:
                yield f"{mark}{part}{mark}"
            else:
                yield from filter(None, part.replace("\t", " ").split(" "))

    def _add(self, word: str, line: int, opening: bool) -> None:
        if word.startswith(self._delimiter):
            self._add_marker(word, line, opening)
            return
        item = self._parse(word, line)
        if opening and item.kind is not Kind.LINES:
            raise self._error(
                line,
                f"a line cannot begin with {readable(word)[:60]!r}. Begin it with a line advance such as l1, "
                "with a marker, or with & to go on with the line above",
            )
        if item.name and item.name != DUMMY:
            if item.name in self.lines:
                raise self._error(line, f"{item.name!r} is already read on line {self.lines[item.name]}")
            self.lines[item.name] = line
        self.items.append(item)

    def _add_marker(self, word: str, line: int, opening: bool) -> None:
        text = word[len(self._delimiter) : -len(self._delimiter)]
        if not text:
            raise self._error(line, "a marker is empty. Put the text to look for between its delimiters")
        if opening:
            self.items.append(Item(Kind.SEARCH, line, word, markers=(text,)))
            return
        last = self.items[-1]
        if last.kind is Kind.SEARCH:
            self.items[-1] = last._replace(source=f"{last.source} {word}", markers=(*last.markers, text))
            return
        if last.kind is Kind.FREE:
            self.items[-1] = last._replace(markers=(text,))
        self.items.append(Item(Kind.MARKER, line, word, markers=(text,)))

    def _parse(self, word: str, line: int) -> Item:
        if len(word) > 2 and word[0] == word[-1] == "!" and word.count("!") == 2:
            return Item(Kind.FREE, line, word, readable(word[1:-1]).lower())
        if word in ("w", "W"):
            return Item(Kind.BLANKS, line, word)
        if _MOVE.fullmatch(word):
            if (count := int(word[1:])) == 0:
                raise self._error(line, f"the number in {word!r} must be at least 1")
            return Item(Kind.LINES if word[0] in "lL" else Kind.TAB, line, word, first=count)
        if match := _COLUMNS.fullmatch(word):
            first, last = int(match[3]), int(match[4])
            if not 1 <= first <= last:
                raise self._error(line, f"the columns of {readable(word)!r} must count upwards from 1")
            kind = Kind.FIXED if match[1] else Kind.SEMI_FIXED
            return Item(kind, line, word, readable(match[1] or match[2]).lower(), first=first, last=last)
        mark = readable(self._delimiter)
        raise self._error(
            line,
            f"{readable(word)[:60]!r} is no instruction. Expected l1, w, t10, {mark}text{mark}, !name!, "
            "[name]1:8 or (name)1:8, with blanks between them",
        )

    def _error(self, line: int, text: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {text}.")
