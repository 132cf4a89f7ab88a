"""Tables with named columns, from files as people save them."""

import itertools
import logging
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array
from deki_dist.errors import InputError, suggestion
from deki_dist.files.cells import MISSING, numbers_in
from deki_dist.files.sheets import Row, Sheet, sheets_of, shown_as_percent
from deki_dist.files.text import UNIT

#: The header must come within this many lines of the top.
HEADER_LINES = 100
#: Columns for people, which are not read.
REMARKS = ("unit", "note", "comment", "remark", "description", "source")

#: The column whose numbers are shares, and so may be given in percent.
SHARE = "relative_sd"

_TRUE = frozenset({"true", "t", "yes", "y", "1", "1.0", "x", "wahr", "vrai", "verdadero"})
_FALSE = MISSING | {"false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso"}
_CELL_ERROR = re.compile(r"#(N/[AD]|NV|[A-Z/0]+[!?])")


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
        titles |= {heading: key for key, heading in (headings or {}).items()}  # t and T can both be there
        self._sheet, (self._header_line, header) = _find_header(
            path, role, sheets_of(path, sheet, encoding), titles
        )
        places = self._places(header, titles, headings or {})
        self._units = {key: _unit_of(header[place]) for key, place in places.items()}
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

        self._compare_units([column for column in present if column != SHARE])
        cells = [self._cells[column] for column in present]
        if SHARE in present:
            cells[present.index(SHARE)], divisors = _without_percent(self._cells[SHARE], self._units[SHARE])
        read = dict(zip(present, numbers_in(cells, place, self._sheet.separator, self._decimal), strict=True))
        if SHARE in present:
            read[SHARE] = read[SHARE] / divisors
        return [read.get(column, np.full(len(self.lines), np.nan)) for column in columns]

    def _compare_units(self, columns: Sequence[str]) -> None:
        """Units are not converted, so say if these columns' headings or formats show different ones."""
        units = {key: "%" if shown_as_percent(self._cells[key]) else self._units[key] for key in columns}
        where, first = self.place(self._header_line), next(iter(columns), "")
        if units.get("sd") == "%" != units[first]:
            remedy = "call the column relative_sd" if first == "value" else f"give it in the units of {first}"
            raise InputError(f"{where}: sd is in percent, but {first} is not. If it is a share, {remedy}.")
        if len(named := sorted(set(units.values()) - {""})) > 1:
            logging.getLogger("deki_dist").warning(
                "%s: the columns are in %s, and units are not converted.", where, " and ".join(named)
            )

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
            key = _column_of(heading, titles)
            if key and key in own and heading.strip() != own[key] and own[key] in map(str.strip, header):
                continue  # another column has the very heading
            if key:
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
                or is_comment(cells)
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
            + ' Add one, or name its own columns in the problem file, as columns = { name = "Well" }'
            + f" beside file under [{role}]."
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
    tied = [entry for entry in found if entry[0] == top]
    if len(tied[0][2][1]) == 1:  # under one heading, a comma cannot be a separator
        tied.sort(key=lambda entry: entry[1].separator != "\t")
    return tied[0][1:]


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
    return titles.get(heading.strip()) or titles.get(text) or titles.get(UNIT.sub("", text))


def _unit_of(heading: str) -> str:
    if "%" in heading:
        return "%"
    return unit[0].strip()[1:-1].strip() if (unit := UNIT.search(heading.strip()[:200])) else ""


def _without_percent(cells: list[str], unit: str) -> tuple[list[str], Array]:
    """A column of shares without its percent signs, and what each cell has to be divided by."""
    marked = [cell.rstrip().endswith("%") for cell in cells]
    in_percent = unit == "%" and not shown_as_percent(cells)
    bare = [cell.rstrip()[:-1] if mark else cell for cell, mark in zip(cells, marked, strict=True)]
    return bare, np.where(np.array(marked) | in_percent, 100.0, 1.0)


def _is_remark(heading: str) -> bool:
    text = _folded(heading[:200])
    return not text or text.removesuffix("s") in REMARKS or text.startswith(("#", "unnamed: "))


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment. A name such as #3 with values beside it is not, and nor is #N/A."""
    first = cells[0]
    if not first.startswith(("#", "```")) or _CELL_ERROR.fullmatch(first):
        return False
    return first[1:2] in ("", " ", "#") or not "".join(cells[1:]).strip()


def _is_units(cells: list[str], places: Mapping[str, int]) -> bool:
    """Whether a row has neither a name nor a number, as the units below a header."""
    nameless = "name" in places and cells[places["name"]].strip() in ("", "-")
    return nameless and not any(re.match(r"\s*[+-]?[.,]?\d+(?![\d/])", cell) for cell in cells)
