"""Tables with named columns, and plain arrays, from files as people save them."""

import io
import itertools
import logging
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deki_dist.errors import InputError, suggestion
from deki_dist.problem.cells import MISSING, numbers_in
from deki_dist.problem.checks import Array, real_array
from deki_dist.problem.sheets import Row, Sheet, sheets_of
from deki_dist.problem.text import read_bytes

#: The header must come within this many lines of the top.
HEADER_LINES = 100
#: Columns for people, which are not read.
REMARKS = ("unit", "note", "comment", "remark", "description", "source")

_TRUE = frozenset({"true", "t", "yes", "y", "1", "1.0", "x", "wahr", "vrai", "verdadero"})
_FALSE = MISSING | {"false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso"}
_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


class Table:
    """The columns named in `known` of a table, whose header may lie below a title.

    Any other column is refused, as it may be misspelt. `headings` gives the file's own headings for some of
    the known columns, and then the file may have others. Of a workbook's sheets, the one that has the columns
    or is titled `role` is read.
    """

    def __init__(
        self,
        path: Path,
        role: str,
        known: Sequence[str],
        *,
        headings: Mapping[str, str] | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        self.path, self._decimal = path, decimal
        for key in headings or ():
            if key not in known:
                raise InputError(f"The {role} have no column {key!r}. {suggestion(key, known)}")
        titles = {_folded(key): key for key in known if key not in (headings or {})}
        titles |= {_folded(heading): key for key, heading in (headings or {}).items()}
        self._sheet, (self._header_line, header) = _find_header(
            path, role, sheets_of(path, sheet, encoding), titles
        )
        places = self._places(header, titles, headings or {})
        #: The number of each row's line.
        self.lines: list[int] = []
        self._cells: dict[str, list[str]] = {key: [] for key in places}
        self._read_rows(header, places)

    def __contains__(self, column: str) -> bool:
        return column in self._cells

    def place(self, line: int) -> str:
        title = self._sheet.title
        return f"{self.path}, sheet {title!r}, row {line}" if title else f"{self.path}, line {line}"

    def require(self, column: str) -> None:
        if column not in self:
            raise InputError(f"{self.place(self._header_line)}: the table needs a column {column!r}.")

    def names(self) -> list[str]:
        """The column "name", whose cells must all be filled and differ."""
        self.require("name")
        names = [cell.strip() for cell in self._cells["name"]]
        if not "".join(names).isascii():
            names = [unicodedata.normalize("NFC", name) for name in names]
        if not all(names):
            raise InputError(f"{self.place(self.lines[names.index('')])}: the name is empty.")
        if names[-1].casefold() in ("total", "totals", "sum", "average"):
            logging.getLogger("deki_dist").warning(
                "%s: %r is read like any other row. Remove it if it is a summary.",
                self.place(self.lines[-1]),
                names[-1],
            )
        if len(set(names)) < len(names):
            first: dict[str, int] = {}
            for name, line in zip(names, self.lines, strict=True):
                if first.setdefault(name, line) != line:
                    raise InputError(
                        f"{self.place(line)}: the name {name!r} is a duplicate of line {first[name]}. "
                        "Give each row a name of its own."
                    )
        return names

    def numbers(self, *columns: str) -> list[Array]:
        """These columns as numbers, with NaN where a cell or the whole column is missing."""
        present = [column for column in columns if column in self]

        def place(column: int, row: int) -> str:
            name = f" of {self._cells['name'][row].strip()!r}" if "name" in self else ""
            return f"{self.place(self.lines[row])}, {present[column]}{name}"

        cells = [self._cells[column] for column in present]
        read = dict(zip(present, numbers_in(cells, place, self._sheet.separator, self._decimal), strict=True))
        return [read.get(column, np.full(len(self.lines), np.nan)) for column in columns]

    def flags(self, column: str) -> NDArray[np.bool_]:
        """A column of true and false. What is missing is false."""
        cells = self._cells.get(column, [""] * len(self.lines))
        true = _TRUE | {column}
        meanings = {}
        for cell in dict.fromkeys(cells):
            word = cell.strip().lower().replace(",", ".")
            if word not in true and word not in _FALSE:
                line = self.lines[cells.index(cell)]
                raise InputError(f"{self.place(line)}: {column} must be true or false, but is {cell[:40]!r}.")
            meanings[cell] = word in true
        return np.fromiter(map(meanings.__getitem__, cells), bool, len(cells))

    def _places(self, header: list[str], titles: Mapping[str, str], own: Mapping[str, str]) -> dict[str, int]:
        places: dict[str, int] = {}
        where = self.place(self._header_line)
        for place, heading in enumerate(header):
            if key := _column_of(heading, titles):
                if places.setdefault(key, place) != place:
                    raise InputError(f"{where}: there are two columns for {key!r}. Remove one.")
            elif not (own or _is_remark(heading)):
                raise InputError(
                    f"{where}: the column {heading.strip()!r} is unknown. {suggestion(_folded(heading), titles)} "
                    f"The columns that are read are {', '.join(titles)}; start another's heading with # to keep it."
                )
        for key, heading in own.items():
            if key not in places:
                raise InputError(f"{where}: there is no column {heading!r}. {suggestion(heading, header)}")
        return places

    def _read_rows(self, header: list[str], places: Mapping[str, int]) -> None:
        width = max(place for place, heading in enumerate(header) if heading.strip()) + 1
        targets = [(self._cells[key].append, place) for key, place in places.items()]
        is_text = bool(self._sheet.separator)
        for line, cells in self._sheet.rows():
            if (
                line <= self._header_line
                or not "".join(cells).strip()
                or cells == header
                or _is_comment(cells)
            ):
                continue
            if len(cells) < width:
                if self._sheet.separator == " ":
                    raise InputError(
                        f"{self.place(line)} has {len(cells)} cells under {width} headings. Between blanks, "
                        "write NA for an empty cell."
                    )
                cells = cells + [""] * (width - len(cells))
            elif is_text and len(cells) > width and "".join(cells[width:]).strip():
                raise InputError(
                    f"{self.place(line)} has {len(cells)} cells under {width} headings. Put quotes round a cell "
                    f"that holds {self._sheet.separator!r}, or save the table with another separator."
                )
            if line == self._header_line + 1 and _is_units(cells, places):
                continue
            self.lines.append(line)
            for append, place in targets:
                append(cells[place])
        if not self.lines:
            raise InputError(f"{self.place(self._header_line)}: there are no rows below the header.")


def read_array(path: Path, names: Sequence[str] = ()) -> Array:
    """An `.npy` file or a table of numbers. A matrix with labels is put in the order of `names`."""
    if path.suffix.lower() == ".npy":
        try:
            return real_array(str(path), np.load(io.BytesIO(read_bytes(path)), allow_pickle=False))
        except InputError:
            raise
        except (ValueError, EOFError, SyntaxError, MemoryError) as error:
            raise InputError(f"{path} is not an .npy file of numbers: {error}") from None
    sheets = sheets_of(path)
    by_separator = {sheet.separator: sheet for sheet in sheets}
    if len(by_separator) > 1:
        sample = "".join(cells[0] for _, cells in itertools.islice(by_separator["|"].rows(), 100) if cells)
        sheets = [by_separator[next((mark for mark in ";\t," if mark in sample), " ")]]
    rows = [(line, _trimmed(cells)) for line, cells in sheets[0].rows()]
    rows = [(line, cells) for line, cells in rows if cells and not _is_comment(cells)]
    if rows and len(rows[-1][1]) > 1:
        rows = list(
            itertools.dropwhile(lambda row: len(row[1]) == 1 and row[1][0][:1].isalpha(), rows)
        )  # titles
    rows = _in_order(path, rows, names)
    if not rows:
        raise InputError(f"{path} holds no numbers.")
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, but the first row has {len(rows[0][1])}."
            )

    def place(row: int, column: int) -> str:
        return f"{path}, line {rows[row][0]}, column {column + 1}"

    array = np.array(numbers_in([cells for _, cells in rows], place, sheets[0].separator, None))
    if not np.isfinite(array).all():
        raise InputError(f"{place(*np.argwhere(~np.isfinite(array))[0])} must be a finite number.")
    return array.ravel() if 1 in array.shape else array


def _in_order(path: Path, rows: list[Row], names: Sequence[str]) -> list[Row]:
    """A labelled matrix without its labels. Any other rows are returned as they are."""
    count = len(names)
    if not count or len(rows) != count + 1:
        return rows
    labels = [cell.strip() for cell in rows[0][1][-count:]]
    if absent := sorted(set(names) - set(labels)):
        raise InputError(f"{path}, line {rows[0][0]}: the labels lack {absent[0]!r}.")
    column = {label: place for place, label in enumerate(labels)}
    body = dict(zip(labels, rows[1:], strict=True))
    if all(len(cells) == count + 1 for _, cells in rows[1:]):
        body = {cells[0].strip(): (line, cells[1:]) for line, cells in rows[1:]}
    for name in names:
        if name not in body or len(body[name][1]) != count:
            raise InputError(f"{path} needs a row of {count} numbers for {name!r}.")
    return [(body[name][0], [body[name][1][column[other]] for other in names]) for name in names]


def _find_header(path: Path, role: str, sheets: list[Sheet], titles: Mapping[str, str]) -> tuple[Sheet, Row]:
    """The sheet and the row with the most known headings. A title can hold one by chance, a header holds more."""
    found: list[tuple[tuple[int, bool], Sheet, Row]] = []
    faults = []
    for sheet in sheets:
        rows: list[Row] = []
        try:
            rows.extend(itertools.islice(sheet.rows(), HEADER_LINES))
        except InputError as fault:
            faults.append(fault)
        if rows:
            best = max(rows, key=lambda row: _score(row[1], titles))
            found.append((_score(best[1], titles), sheet, best))
    top = max((score for score, *_ in found), default=(0, False))
    if not top[0]:
        if faults:
            raise faults[0]
        first = next((cells for sheet in sheets for _, cells in sheet.rows() if "".join(cells).strip()), None)
        raise InputError(
            f"{path} has no header with the columns {', '.join(titles)}: "
            + (f"it starts with {', '.join(first)[:80]!r}." if first else "it is empty.")
            + ' Add one, or name its own columns in the problem file, as columns = { name = "Well" }.'
        )
    if sheets[0].title:
        fitting = [entry for entry in found if entry[0][0] >= min(top[0], 2) and (entry[0][1] or not top[1])]
        fitting = [entry for entry in fitting if _folded(entry[1].title) == role] or fitting
        if len(fitting) > 1:
            choices = " and ".join(repr(sheet.title) for _, sheet, _ in fitting[:5])
            raise InputError(
                f"{path}: the sheets {choices} could each hold the {role}. Choose one with sheet."
            )
        return fitting[0][1:]
    return next(entry for entry in found if entry[0] == top)[1:]


def _score(cells: list[str], titles: Mapping[str, str]) -> tuple[int, bool]:
    """How many known columns a row names, and whether it names nothing else."""
    columns = [_column_of(cell, titles) for cell in cells]
    only = all(column or _is_remark(cell) for column, cell in zip(columns, cells, strict=True))
    return len(set(columns) - {None}), only


def _folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).casefold().split())


def _column_of(heading: str, titles: Mapping[str, str]) -> str | None:
    """The known column that a heading stands for. It may carry a unit in brackets, or NumPy's "# "."""
    text = _folded(heading[:200]).strip("'\"")
    if text == "# name":
        text = "name"
    return titles.get(text) or (None if "%" in text else titles.get(_UNIT.sub("", text)))


def _is_remark(heading: str) -> bool:
    text = _folded(heading[:200])
    return not text or text.removesuffix("s") in REMARKS or text.startswith(("#", "unnamed: "))


def _is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment. A name such as #3 with values beside it is not, and nor is #N/A."""
    first = cells[0]
    if not first.startswith(("#", "```")) or _CELL_ERROR.fullmatch(first):
        return False
    return first[1:2] in ("", " ", "#") or not "".join(cells[1:]).strip()


def _is_units(cells: list[str], places: Mapping[str, int]) -> bool:
    """Whether a row has neither a name nor a number, as the units below a header."""
    nameless = "name" in places and cells[places["name"]].strip() in ("", "-")
    return nameless and not any(re.match(r"\s*[+-]?[.,]?\d+(?![\d/])", cell) for cell in cells)


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells = cells[:-1]
    return cells
