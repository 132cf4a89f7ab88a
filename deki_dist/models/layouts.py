"""The layouts in which programs print their outputs: JSON, name/value lines, a table's column, bare numbers.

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

Line = tuple[int, str]

# What a program prints where a number should be: a number, sound or not, an overflowed field, NaN, infinity.
_VALUE_LIKE = re.compile(r"[+-]?(\.?\d|\*{2}|\?{2}|(nan|inf|infinity|na|null|none)\b)", re.I)
_GAP = re.compile(r"\s*,\s*|\s+")
_CUT = re.compile(r"\s*[,;=:]\s*|\s+")
# The commonest line, for which the general search is not needed.
_PLAIN_PAIR = re.compile(r"\s*([^\s,]+)(?:\s+|,)([+-]?[\d.][\d.eE+-]*)\s*")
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


def content_lines(text: str, names: Container[str], skip: int, after: str | None) -> Iterator[Line]:
    """The numbered lines that can hold values: not blank, not comments, and past the part to be skipped."""
    start = 0
    if after is not None:
        if (found := text.rfind(after)) < 0:
            raise Unreadable(0, f"it lacks the text {after!r}")
        start = text.find("\n", found) + 1 or len(text)
    first = text.count("\n", 0, start) + 1
    lines = enumerate(
        (match[0].rstrip("\n") for match in re.compile(r".*\n|.+").finditer(text, start)), first
    )
    for number, line in itertools.islice(lines, skip, None):
        content = line.strip()
        if content.strip(",;") and (not content.startswith("#") or _pair(content, names)):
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
        if name is None or (name := _known(name, names)):
            yield Cell(name, value if isinstance(value, str) else json.dumps(value), 0)


def named_cells(lines: Iterable[Line], names: Container[str]) -> Iterator[Cell]:
    """Lines of a name and a value, or a row of names above a row of values. Other lines are passed over."""
    heading: list[str] = []
    for number, line in lines:
        if heading:
            separator = _separator(line)
            if len(cells := _split(line, separator)) != len(heading):
                raise Unreadable(number, f"it has {len(cells)} values under {len(heading)} names")
            if not _VALUE_LIKE.match(cells[0]) and cells[0] and _known(heading[0], names):
                heading = []
            for title, cell in zip(heading, cells, strict=False):
                if name := _known(title, names):
                    yield Cell(name, _pointed(cell, separator), number)
        elif (plain := _PLAIN_PAIR.fullmatch(line)) and plain[1] in names:
            yield Cell(plain[1], plain[2], number)
        elif pair := _pair(line.strip(), names):
            if _is_heading(line, names):
                heading = _split(line, _separator(line))
            else:
                yield Cell(pair[0], pair[1], number)
        elif _is_heading(line, names):
            heading = _split(line, _separator(line))


def is_named(lines: Iterable[Line], names: Container[str]) -> bool:
    """Whether the lines hold names. Names that are numbers count if most lines are one of them and one value."""
    votes, voters = 0, 0
    for _, line in lines:
        pair = _pair(line.strip(), names)
        if not _VALUE_LIKE.match(line.strip()):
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
    separator = _separator(line[:1000])
    return separator != " " and set(titles) <= {cell.casefold() for cell in _split(line[:1000], separator)}


def bare_cells(lines: Iterable[Line]) -> Iterator[Cell]:
    """Every cell of every line, after any lines of words at the top."""
    started = False
    for number, line in lines:
        separator = _separator(line)
        cells = _split(line, separator) if separator in ";\t" else _GAP.split(line.strip())
        if cells[-1] == "":
            cells.pop()
        started = started or any(_VALUE_LIKE.match(cell) for cell in cells)
        if started:
            yield from (Cell(None, _pointed(cell, separator), number) for cell in cells)


def column_cells(
    lines: Iterable[Line], column: int | str, label: int | str | None, names: Container[str]
) -> Iterator[Cell]:
    """One column of a table, by heading or counted from 1. `label` is the column of the rows' names."""
    wanted = [column] if label is None else [column, label]
    titles = [title.casefold() for title in wanted if isinstance(title, str)]
    places = [title - 1 for title in wanted if isinstance(title, int)]
    separator, width = "", 0
    for number, line in lines:
        cells = _split(line, separator or _separator(line))
        if not width and titles:
            folded = [cell.casefold() for cell in cells]
            if all(title in folded for title in titles):
                if any(folded.count(title) > 1 for title in titles):
                    raise Unreadable(number, f"it has the column {column!r} twice")
                places = [t - 1 if isinstance(t, int) else folded.index(t.casefold()) for t in wanted]
                separator, width = _separator(line), len(cells)
            continue
        if not width:
            if len(cells) <= max(places) or not _VALUE_LIKE.match(cells[places[0]]):
                continue
            separator, width = _separator(line), len(cells)
        if not line.strip("-=+|_ \t"):
            continue
        if len(cells) != width or width <= max(places):
            raise Unreadable(number, f"it has {len(cells)} columns where the table has {width}", line.strip())
        name = None if label is None else _known(cells[places[1]], names)
        if name or label is None:
            yield Cell(name, _pointed(cells[places[0]], separator), number)
    if not width:
        raise Unreadable(0, f"it has no table with a column {' and '.join(map(repr, wanted))}")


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


def _known(text: str, names: Container[str]) -> str | None:
    """The observation that `text` names, if any."""
    if text in names:
        return text
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1].replace('""', '"').strip()
    return next((form for form in (text, unicodedata.normalize("NFC", text)) if form in names), None)


def _pair(line: str, names: Container[str]) -> tuple[str, str] | None:
    """The longest observation's name that starts the line, and the value after it."""
    cuts = list(itertools.islice(_CUT.finditer(line, 1, 1000), 32))
    for cut in reversed(cuts):
        if name := _known(line[: cut.start()], names):
            value = line[cut.end() :].rstrip(",; \t").strip('"')
            # "well 12 3.5" is about another well than "well", and "flow converged" is a remark.
            if cut is not cuts[-1] and not cut[0].strip() and not _VALUE_LIKE.match(value):
                return None
            return name, _pointed(value, cut[0].strip())
    return (name, "") if not _VALUE_LIKE.match(line) and (name := _known(line, names)) else None


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[+-]?[\d.,; ]+([ed][+-]?\d+)?", text, re.I) is not None


def _is_heading(line: str, names: Container[str]) -> bool:
    cells = _split(line, _separator(line))
    named = sum(_known(cell, names) is not None for cell in cells)
    return (
        named > 1
        and not any(_VALUE_LIKE.match(cell) for cell in cells if cell not in names)
        and not all(_VALUE_LIKE.match(cell) for cell in cells)
    )


def _separator(line: str) -> str:
    return next((mark for mark in ";\t," if mark in line.strip()), " ")


def _split(line: str, separator: str) -> list[str]:
    """The cells of a line. Tabs may come with blanks between numbers, but two tabs mark an empty cell."""
    if separator == " " and '"' not in line:
        return line.split()
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    if separator == "\t":
        numeric = (cell.split() if all(map(_VALUE_LIKE.match, cell.split())) else [] for cell in cells)
        return [p for cell, parts in zip(cells, numeric, strict=True) for p in parts or [cell.strip()]]
    return [cell.strip() for cell in cells]


def _pointed(cell: str, separator: str) -> str:
    """Between semicolons, a comma is a decimal mark."""
    return cell.replace(",", ".") if separator == ";" else cell
