"""The layouts in which programs print their outputs: JSON, name/value lines and bare numbers.

Each reader gives the texts that stand for values, with their places. None of them skips a cell that could
be a value, so a damaged file cannot move a value to another observation.
"""

import csv
import itertools
import json
import re
import unicodedata
from collections.abc import Container, Iterable, Iterator
from typing import Any, NamedTuple

from deki_dist.files.dates import is_date
from deki_dist.models.readers.name_index import NameIndex

Line = tuple[int, str]

# What a program prints where a number should be: a number, sound or not, an overflowed field, NaN, infinity.
VALUE_LIKE = re.compile(r"[+-]?(\.?\d|\*{2}|\?{2}|(nan|inf|infinity|na|null|none)\b)", re.I)
_GAP = re.compile(r"\s*,\s*|\s+")
_CUT = re.compile(r"\s*[,;=:]\s*|\s+")
# The commonest line, for which the general search is not needed.
_PLAIN_PAIR = re.compile(r"\s*([^\s,]+)(?:\s+|,)([+-]?[\d.][\d.eE+-]*)\s*")
_IN_A_CLOCK = re.compile(r"\d:\d\d")
_CLOCK_FIRST = re.compile(r"\d\d?:\d\d\S*[\s,;]")
_MAX_NESTING = 32


class Cell(NamedTuple):
    """The text of one value. `name` is None if only its position tells what it is, and `line` 0 if unknown."""

    name: str | None
    text: str
    line: int


class Unreadable(Exception):
    """The file does not have the expected layout."""

    def __init__(self, line: int, cause: str, detail: str = "") -> None:
        super().__init__(cause)
        self.line, self.cause, self.detail = line, cause, detail


def content_lines(
    text: str, names: Container[str] | None, skip: int, after: str | None, before: str | None
) -> Iterator[Line]:
    """The numbered lines that can hold values: not blank, not comments, and within the chosen part.

    Without `names`, comments are kept.
    """
    start, end = 0, len(text)
    if after is not None:
        if (found := text.rfind(after)) < 0:
            raise Unreadable(0, f"it lacks the text {after!r}")
        start = text.find("\n", found) + 1 or len(text)
    if before is not None:
        if (found := text.find(before, start)) < 0:
            raise Unreadable(0, f"it lacks the text {before!r}")
        end = text.rfind("\n", 0, found) + 1
    matches = re.compile(r".*\n|.+").finditer(text, start, end)
    lines = enumerate((match[0].rstrip("\n") for match in matches), text.count("\n", 0, start) + 1)
    for number, line in itertools.islice(lines, skip, None):
        content = line.strip()
        if content.strip(",;") and (names is None or not content.startswith("#") or _pair(content, names)):
            yield number, line


def json_cells(text: str, names: Container[str]) -> Iterator[Cell]:
    """An object gives names, with `k[0]` for the entries of a list and `a.b` for those of an inner object."""
    try:
        document = json.loads(
            text, object_pairs_hook=tuple, parse_float=str, parse_int=str, parse_constant=str
        )
    except json.JSONDecodeError as error:
        raise Unreadable(error.lineno, "it is cut off or is not valid JSON", f"{error.msg}.") from None
    except RecursionError:
        raise Unreadable(0, "its JSON is nested too deeply") from None
    for name, value in _leaves(document, None, (), 0):
        if name is None or (name := known_name(name, names)):
            yield Cell(name, value if isinstance(value, str) else json.dumps(value), 0)


def named_cells(lines: Iterable[Line], names: Container[str]) -> Iterator[Cell]:
    """Lines of a name and a value, or a row of names above a row of values. Other lines are passed over."""
    heading: list[str] = []
    for number, line in lines:
        if heading:
            separator = separator_of(line)
            if len(cells := split_cells(line, separator)) != len(heading):
                raise Unreadable(number, f"it has {len(cells)} values under {len(heading)} names")
            if not VALUE_LIKE.match(cells[0]) and cells[0] and known_name(heading[0], names):
                heading = []
            for title, cell in zip(heading, cells, strict=False):
                if name := known_name(title, names):
                    yield Cell(name, pointed(cell, separator), number)
        elif (plain := _PLAIN_PAIR.fullmatch(line)) and plain[1] in names:
            yield Cell(plain[1], plain[2], number)
        elif pair := _pair(line.strip(), names):
            if _is_heading(line, names):
                heading = split_cells(line, separator_of(line))
            else:
                yield Cell(pair[0], pair[1], number)
        elif _is_heading(line, names):
            heading = split_cells(line, separator_of(line))


def is_named(lines: Iterable[Line], names: Container[str]) -> bool:
    """Whether the lines hold names. Names that are numbers count if most lines are one of them and one value."""
    votes, voters = 0, 0
    for _, line in lines:
        pair = _pair(line.strip(), names)
        if not VALUE_LIKE.match(line.strip()):
            if pair or _is_heading(line, names):
                return True
        elif pair and not _is_number(pair[0]):
            return True  # a date, say
        else:
            votes, voters = votes + (1 if pair and not _GAP.search(pair[1]) else -1), voters + 1
            if voters == 1000:
                break
    return votes > 0


def has_headings(line: str, *titles: str) -> bool:
    """Whether a line is the header of a table with these columns, and with a separator other than blanks."""
    separator = separator_of(line[:1000])
    return separator != " " and set(titles) <= {
        cell.casefold() for cell in split_cells(line[:1000], separator)
    }


def bare_cells(lines: Iterable[Line]) -> Iterator[Cell]:
    """Every cell of every line, after any lines of words at the top."""
    started = False
    for number, line in lines:
        separator = separator_of(line)
        cells = split_cells(line, separator) if separator in ";\t" else _GAP.split(line.strip())
        if cells[-1] == "":
            cells.pop()
        started = started or any(VALUE_LIKE.match(cell) for cell in cells)
        if started:
            yield from (Cell(None, pointed(cell, separator), number) for cell in cells)


def _leaves(value: Any, name: str | None, index: tuple[int, ...], depth: int) -> Iterator[tuple[Any, Any]]:
    if depth > _MAX_NESTING:
        raise Unreadable(0, "its JSON is nested too deeply")
    whole = f"{name}[{','.join(map(str, index))}]" if name is not None and index else name
    if isinstance(value, tuple):
        if name is None and index and {key.lower() for key, _ in value} >= {"name", "value"}:
            record = {key.lower(): inner for key, inner in value}
            yield str(record["name"]), record["value"]
            return
        for key, inner in value:
            yield from _leaves(inner, key if whole is None else f"{whole}.{key}", (), depth + 1)
    elif isinstance(value, list):
        for place, inner in enumerate(value):
            yield from _leaves(inner, name, (*index, place), depth + 1)
    else:
        yield whole, value


def known_name(text: str, names: Container[str]) -> str | None:
    """The observation that `text` names, if any."""
    if text in names:
        return text
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1].replace('""', '"').strip()
    exact = next((form for form in (text, unicodedata.normalize("NFC", text)) if form in names), None)
    return exact or (names.equal_to(text) if isinstance(names, NameIndex) else None)


def _pair(line: str, names: Container[str]) -> tuple[str, str] | None:
    """The longest observation's name that starts the line, and the value after it."""
    cuts = list(itertools.islice(_CUT.finditer(line, 1, 1000), 32))
    if isinstance(names, NameIndex) and names.by_value:  # 06:00 is not the hour 6 with the value 0
        cuts = [cut for cut in cuts if not _IN_A_CLOCK.match(line, cut.start() - 1)]
    for cut in reversed(cuts):
        if name := known_name(line[: cut.start()], names):
            value = line[cut.end() :].rstrip(",; \t").strip('"')
            # "well 12 3.5" is about another well than "well", and "flow converged" is a remark.
            if cut is not cuts[-1] and not cut[0].strip() and not VALUE_LIKE.match(value):
                return None
            if _CLOCK_FIRST.match(value):  # the line is about a later hour of the day that is named
                return None
            return name, pointed(value, cut[0].strip())
    return (name, "") if not VALUE_LIKE.match(line) and (name := known_name(line, names)) else None


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[+-]?[\d.,; ]+([ed][+-]?\d+)?", text, re.I) is not None


def _is_heading(line: str, names: Container[str]) -> bool:
    cells = split_cells(line, separator_of(line))
    named = sum(known_name(cell, names) is not None for cell in cells)
    return (
        named > 1
        and not any(VALUE_LIKE.match(cell) for cell in cells if cell not in names)
        and not all(VALUE_LIKE.match(cell) for cell in cells)
    )


def separator_of(line: str) -> str:
    return next((mark for mark in ";\t," if mark in line.strip()), " ")


def split_cells(line: str, separator: str) -> list[str]:
    """The cells of a line. Tabs may come with blanks between numbers, but two tabs mark an empty cell."""
    if separator == " " and '"' not in line:
        return line.split()
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    if separator == "\t":
        return list(_between_blanks(cells))
    return [cell.strip() for cell in cells]


def _between_blanks(cells: Iterable[str]) -> Iterator[str]:
    """A row's first date may have a heading apart from that of its time. Any later one is a single cell."""
    has_date = False
    for cell in cells:
        parts = cell.split()
        is_numbers = len(parts) > 1 and all(map(VALUE_LIKE.match, parts))
        is_dated = is_numbers and is_date(cell)
        yield from parts if is_numbers and not (is_dated and has_date) else [cell.strip()]
        has_date |= is_dated


def pointed(cell: str, separator: str) -> str:
    """Between semicolons, a comma is a decimal mark."""
    return cell.replace(",", ".") if separator == ";" else cell
