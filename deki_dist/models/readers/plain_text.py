"""Outputs in a text that holds no series. They are matched to the observations by name or by order."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.files.text import parse_number
from deki_dist.models.readers import columns, layouts
from deki_dist.models.readers.layouts import Cell, Unreadable
from deki_dist.models.readers.name_index import NameIndex

#: JSON is parsed whole, at about 100 bytes of memory an entry. It may have so many for each observation, and besides.
_JSON_VALUES_EACH, _JSON_OTHER_VALUES = 10, 5_000_000
_JSON = re.compile(r'\s*(\{\s*("|$)|\[\s*([-\d\[{N]|$))')
_FIXED_FORMAT = re.compile(r"[+-]?\d*\.(\d+)(?:[ed]([+-]\d+))?", re.I)


@dataclass
class PlainText:
    """Reads one output file for one worker. `Output` explains the fields."""

    path: str
    _column: int | str | None
    _label: int | str | None
    _skip: int
    _after: str | None
    _before: str | None
    _names: Sequence[str]
    _fitted: Mask
    _alone: bool
    _index: NameIndex = field(default_factory=NameIndex)
    #: True once the file has been seen to end with a line end.
    ends_its_lines: bool = False

    def is_json(self, start: str) -> bool:
        return self.path.lower().endswith(".json") or _JSON.match(start) is not None

    def read(self, text: str) -> Mapping[str, float] | Array:
        """Names are matched as they are spelt, and only if that leaves some out, as the times that they may be."""
        self._index = self._index or NameIndex(self._names)
        self._index.by_value = False
        try:
            values = self._read_text(text)
        except Unreadable as fault:
            if (matched := self._read_by_value(text)) is None:
                raise fault from None
            return matched
        if isinstance(values, Mapping) and len(values) < len(self._names):
            matched = self._read_by_value(text)
            return matched if matched and matched.keys() > values.keys() else values
        return values

    def _read_by_value(self, text: str) -> Mapping[str, float] | None:
        self._index.by_value = True
        with contextlib.suppress(Unreadable):
            if self._index.values_of_names() and isinstance(values := self._read_text(text), Mapping):
                return values
        return None

    def _read_text(self, text: str, *, may_uncomment: bool = True) -> Mapping[str, float] | Array:
        if not text.strip():
            raise Unreadable(1, "it is empty")
        if (plain := self._plain_numbers(text)) is not None:
            return plain

        def lines() -> Iterator[layouts.Line]:
            return layouts.content_lines(text, self._index, self._skip, self._after, self._before)

        _, first = next(lines(), (0, ""))
        headed = self._column is None and layouts.has_headings(first, "name", "value")
        if self._column is not None:
            cells = columns.column_cells(lines(), self._column, self._label, self._index)
        elif self.is_json(first):
            return self._read_json(text, next(lines(), (1, ""))[0])
        elif headed:
            cells = columns.column_cells(lines(), "value", "name", self._index)
        elif layouts.is_named(lines(), self._index):
            cells = layouts.named_cells(lines(), self._index)
        else:
            cells = layouts.bare_cells(lines())
        try:
            found = list(itertools.islice(cells, len(self._names) + 1))
        except columns.NoTable:
            if (bared := columns.uncommented(text)) == text or not may_uncomment:
                raise
            return self._read_text(bared, may_uncomment=False)
        last_line = text.count("\n") + (not text.endswith("\n"))
        values = self._values(found, last_line, named=headed)
        if found and found[-1].line == last_line and not text[-1].isspace():
            self.refuse_a_cut(found)
        self.ends_its_lines |= text.endswith("\n")
        return values

    def _plain_numbers(self, text: str) -> Array | None:
        """A short cut for the commonest large file: just the right count of numbers, between blanks."""
        whole = self._alone and self._column is None and not (self._skip or self._after or self._before)
        if not (whole and text.endswith("\n") and text.isascii() and "_" not in text and "\t" not in text):
            return None
        words = text.split(maxsplit=len(self._names))
        if len(words) != len(self._names) or words[0] in self._index:
            return None
        try:
            values = np.fromiter(map(float, words), float, len(words))
        except ValueError:
            return None
        self.ends_its_lines = True
        return values if np.isfinite(values).all() else None

    def _read_json(self, text: str, first_line: int) -> Mapping[str, float] | Array:
        text = "\n" * (first_line - 1) + text.split("\n", first_line - 1)[-1]
        most = _JSON_VALUES_EACH * len(self._names) + _JSON_OTHER_VALUES
        if (count := sum(map(text.count, ",[{"))) > most:
            raise Unreadable(
                0,
                f"its JSON has over {most:,} entries, where {len(self._names):,} values are expected",
                f"It has about {count:,}. Let the model write less, or give the file a reader function.",
            )
        cells = list(itertools.islice(layouts.json_cells(text, self._index), len(self._names) + 1))
        try:
            return self._values(cells, 0, named=text.lstrip().startswith("{"))
        except Unreadable:
            # The parser keeps no positions, so they are looked up only when one is needed.
            located = list(_with_lines(cells, text))
            return self._values(located, text.rstrip().count("\n") + 1, named=text.lstrip().startswith("{"))

    def _values(
        self, cells: list[Cell], last_line: int, *, named: bool = False
    ) -> Mapping[str, float] | Array:
        if named or self._label is not None or (cells and cells[0].name is not None):
            values: dict[str, float] = {}
            for cell in cells:
                if cell.name is None or cell.name in values:
                    hint = "If the file repeats its results, set after to a text that comes before the last."
                    raise Unreadable(cell.line, f"it gives {cell.name!r} a second time", hint)
                values[cell.name] = _number(cell, needed=self._fitted[self._index[cell.name]])
            short = self._alone and len(values) < len(self._names)
            if short and (absent := missing_names(values, self._names, self._fitted)):
                hint = "Names must match exactly. Observations without names need bare numbers or a column."
                raise Unreadable(last_line, f"it ends without a value for {absent}", "" if values else hint)
            return values
        expected = len(self._names)
        complete = self._alone and len(cells) == expected
        numbers = [_number(cell, needed=not complete or self._fitted[i]) for i, cell in enumerate(cells)]
        if len(cells) > expected:
            hint = "If it is a table, choose a column. If it has names, they must be the observations'."
            raise Unreadable(cells[expected].line, f"it has more than the {expected} values expected", hint)
        if self._alone and not complete:
            raise Unreadable(last_line, f"it ends after {len(cells)} of the {expected} values expected")
        return np.array(numbers)

    def refuse_a_cut(self, cells: list[Cell]) -> None:
        """A number that lost its last digits is still a number. Only its lack of a line end can give it away."""
        shapes = [_shape(cell.text) for cell in cells]
        same_format = len(shapes) > 1 and len(set(shapes[:-1])) == 1 and shapes[0] is not None
        # %g and repr drop trailing zeros, so only such a zero shows that the count of digits is fixed.
        padded = any(re.search(r"\.\d+0($|[eEdD])", cell.text) for cell in cells[:-1])
        if self.ends_its_lines or (same_format and padded and (shapes[-1] or (0, 0)) < (shapes[0] or (0, 0))):
            raise Unreadable(
                cells[-1].line,
                "it is cut off",
                f"It ends in {cells[-1].text!r}, with no line end. If it is whole, let the model end the line.",
            )


def missing_names(values: Mapping[str, float], names: Sequence[str], fitted: Iterable[bool]) -> str:
    """The fitted observations that have no value, in words, or "" if there are none."""
    absent = [name for name, needed in zip(names, fitted, strict=True) if needed and name not in values]
    return f"{absent[0]!r}" + (f" and {len(absent) - 1} more" if absent[1:] else "") if absent else ""


def _number(cell: Cell, *, needed: bool | np.bool_) -> float:
    try:
        return parse_number(cell.text)
    except ValueError:
        if not needed:
            return math.nan
        what = "a value" if cell.name is None else f"the value of {cell.name!r}"
        hint = ""
        if len(re.split(r"[\s,;]+", cell.text)) > 1:
            hint = " To read one word of each line, set column and names, counting words from 1."
        elif cell.name is None and re.match(r"(?!nan|inf)[a-z]", cell.text, re.I):
            hint = (
                " If this is a name, it must be that of an observation, in the same letter case. If it is a "
                "closing remark, set before to its text."
            )
        raise Unreadable(
            cell.line, f"{what} is not a finite number", f"It reads {cell.text[:80]!r}.{hint}"
        ) from None


def _shape(text: str) -> tuple[int, int] | None:
    """The length of a number's exponent, and its count of decimals."""
    match = _FIXED_FORMAT.fullmatch(text)
    return (min(len(match[2] or ""), 3), len(match[1])) if match else None


def _with_lines(cells: list[Cell], text: str) -> Iterator[Cell]:
    """JSON's cells come in the order of the text, so each is the next occurrence of its name and value."""
    position, line = 0, 1
    for cell in cells:
        for part in (f'"{cell.name}"', cell.text) if cell.name else (cell.text,):
            if (found := text.find(part, position, position + 10_000)) >= 0:
                line += text.count("\n", position, found)
                position = found + len(part)
        yield cell._replace(line=line)
