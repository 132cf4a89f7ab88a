"""Tables with named columns, from files as people save them."""

import logging
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array
from deki_dist.errors import InputError, suggestion
from deki_dist.files.cells import MISSING, numbers_in
from deki_dist.files.dates import is_date
from deki_dist.files.exports import recast
from deki_dist.files.headers import column_of, find_header, folded, is_remark
from deki_dist.files.sheets import sheets_of, shown_as_percent
from deki_dist.headings import (
    END_HEADINGS,
    SIDES,
    SITE_HEADINGS,
    START_HEADINGS,
    TIME_HEADINGS,
    UNIT,
    UNIT_HEADINGS,
    ZONE_HEADINGS,
    unit_in,
)

#: The column whose numbers are shares, and so may be given in percent.
SHARE = "relative_sd"

_TRUE = frozenset({"true", "t", "yes", "y", "1", "1.0", "x", "wahr", "vrai", "verdadero"})
_FALSE = MISSING | {"false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso"}
#: Columns that say more of a row. They count for nothing in the search for the header.
_ASIDES = {"unit": UNIT_HEADINGS, "remark": ("remark", "remarks", "remark_cd"), "zone": ZONE_HEADINGS}
_ASIDES |= {"start": START_HEADINGS, "end": END_HEADINGS}
_SIGN = re.compile(r"\s*([<>]=?|[≤≥])")
_CELL_ERROR = re.compile(r"#(N/[AD]|NV|[A-Z/0]+[!?])")


class Table:
    """The columns named in `known` of a table, whose header may lie below a title.

    Any other column is refused, as it may be misspelt. `headings` gives the file's own headings for some of
    the known columns, and then the file may have others. Of a workbook's sheets, the one that has the columns
    or is titled `role` is read.

    Where "time" is known, the table may hold series. A wide one has times and no column "value": its other
    columns are sites, which `sites` lists.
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
        sheets = sheets_of(path, sheet, encoding)
        if "time" in known and (export := recast(path, sheets, headings or {})):
            sheets, headings = [export[0]], export[1]
        titles = {folded(key): key for key in known if key not in (headings or {}) and key not in _ASIDES}
        if "time" in titles:
            titles = dict.fromkeys(TIME_HEADINGS, "time") | titles
        titles |= {folded(heading): key for key, heading in (headings or {}).items()}
        titles |= {heading: key for key, heading in (headings or {}).items()}  # t and T can both be there
        asides = {word: key for key in known if key not in (headings or {}) for word in _ASIDES.get(key, ())}
        edges = {word: key for word, key in asides.items() if key in ("start", "end")}
        try:
            self._sheet, (self._header_line, header) = find_header(path, role, sheets, titles)
        except InputError as fault:
            try:
                self._sheet, (self._header_line, header) = find_header(path, role, sheets, edges)
            except InputError:
                raise fault from None
        if not {"start", "end"} <= {column_of(heading, edges | titles) for heading in header}:
            asides = {word: key for word, key in asides.items() if word not in edges}
        titles = asides | titles
        named = {column_of(heading, titles) for heading in header}
        #: The key of each site's column, if the table is wide.
        self.sites: dict[str, str] = {}
        is_wide = bool(named & {"time", "date", "start"}) and not named & {"value", "site", "name"}
        if "site" in titles and named & {"time", "date", "start"} and not is_wide and "site" not in named:
            titles = dict.fromkeys(SITE_HEADINGS, "site") | titles
        places = self._places(header, titles, headings or {}, wide=is_wide)
        self._headings = {key: header[place].strip() for key, place in places.items()}
        whole = self._sheet.has_whole_headings
        self._units = {key: "" if whole else _unit_of(heading) for key, heading in self._headings.items()}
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

    def texts(self, column: str) -> list[str]:
        """A column's cells without the blanks round them. They are empty if there is no such column."""
        cells = self._cells.get(column, [""] * len(self.lines))
        tidy = {cell: unicodedata.normalize("NFC", cell.strip()) for cell in dict.fromkeys(cells)}
        return list(map(tidy.__getitem__, cells))

    def unit(self, column: str) -> str:
        """The unit in a column's heading, or ""."""
        return self._units.get(column, "")

    def heading(self, column: str) -> str:
        """As the file has it, and with the unit from a row of units."""
        heading, unit = self._headings.get(column, ""), self.unit(column)
        return f"{heading} ({unit})" if unit and unit not in (unit_in(heading), "%") else heading

    def stated(self, column: str, site: str) -> Mapping[str, str]:
        """What a logger's export states of a site in a column."""
        return self._sheet.stated.get(site) or self._sheet.stated.get(self._headings.get(column, ""), {})

    def take_signs(self, column: str) -> Array:
        """Take < and > off a column's numbers, and give −1, 0 or +1 for each."""
        cells, sides = self._cells.get(column, []), np.zeros(len(self.lines))
        if any(map("".join(cells).__contains__, SIDES)):
            for row, cell in enumerate(cells):
                if (sign := _SIGN.match(cell)) and re.search(r"\d", cell):
                    sides[row], cells[row] = SIDES[sign[1]], cell[sign.end() :]
        return sides

    def numbers(self, *columns: str, blank: Collection[str] = (), converts: bool = False) -> list[Array]:
        """These columns as numbers, with NaN where a cell is empty or in `blank`, or the column is missing.

        Unless the caller `converts` them, different units in their headings get a warning.
        """
        present = [column for column in columns if column in self]

        def place(column: int, row: int) -> str:
            name = f" of {self._cells['name'][row].strip()!r}" if "name" in self else ""
            return f"{self.place(self.lines[row])}, {present[column]}{name}"

        self._compare_units(
            [
                key
                for key in present
                if key not in (SHARE, "time", "date", "start", "end", *self.sites.values())
            ],
            converts,
        )
        cells = [self._cells[column] for column in present]
        if blank:
            cells = [["" if cell.strip() in blank else cell for cell in column] for column in cells]
        if SHARE in present:
            cells[present.index(SHARE)], divisors = _without_percent(self._cells[SHARE], self._units[SHARE])
        read = dict(zip(present, numbers_in(cells, place, self._sheet.separator, self._decimal), strict=True))
        if SHARE in present:
            read[SHARE] = read[SHARE] / divisors
        return [read[column] if column in read else np.full(len(self.lines), np.nan) for column in columns]

    def _compare_units(self, columns: Sequence[str], converts: bool) -> None:
        units = {key: "%" if shown_as_percent(self._cells[key]) else self._units[key] for key in columns}
        where, first = self.place(self._header_line), next(iter(columns), "")
        if units.get("sd") == "%" != units[first]:
            remedy = "call the column relative_sd" if first == "value" else f"give it in the units of {first}"
            raise InputError(f"{where}: sd is in percent, but {first} is not. If it is a share, {remedy}.")
        if len(named := sorted(set(units.values()) - {""})) > 1 and not (converts and "%" not in named):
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

    def _places(
        self, header: list[str], titles: Mapping[str, str], own: Mapping[str, str], *, wide: bool
    ) -> dict[str, int]:
        places: dict[str, int] = {}
        where = self.place(self._header_line)
        for place, heading in enumerate(header):
            key = column_of(heading, titles)
            if key and key in own and heading.strip() != own[key] and own[key] in map(str.strip, header):
                continue  # another column has the very heading
            if key:
                if places.setdefault(key, place) != place and not is_remark(heading):
                    raise InputError(f"{where}: there are two columns for {key!r}. Remove one.")
            elif wide and not is_remark(heading):
                site = "" if self._sheet.has_whole_headings else UNIT.sub("", heading.strip())
                site = unicodedata.normalize("NFC", site or heading.strip())
                if site in self.sites:
                    raise InputError(f"{where}: there are two columns for the site {site!r}. Rename one.")
                self.sites[site] = f"column {site!r}"
                places[self.sites[site]] = place
            elif not (own or is_remark(heading)):
                raise InputError(
                    f"{where}: the column {heading.strip()!r} is unknown. {suggestion(folded(heading), titles)} "
                    f"The columns that are read are {', '.join(dict.fromkeys(titles.values()))}; start another's "
                    "heading with # to keep it."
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
                for key, place in places.items():
                    self._units[key] = self._units[key] or unit_in(cells[place]) or cells[place].strip()
                continue
            self.lines.append(line)
            for append, place in targets:
                append(cells[place])
        if not self.lines:
            raise InputError(f"{self.place(self._header_line)}: there are no rows below the header.")


def _unit_of(heading: str) -> str:
    return "%" if "%" in heading and "/" not in unit_in(heading) else unit_in(heading)


def _without_percent(cells: list[str], unit: str) -> tuple[list[str], Array]:
    """A column of shares without its percent signs, and what each cell has to be divided by."""
    marked = [cell.rstrip().endswith("%") for cell in cells]
    in_percent = unit == "%" and not shown_as_percent(cells)
    bare = [cell.rstrip()[:-1] if mark else cell for cell, mark in zip(cells, marked, strict=True)]
    return bare, np.where(np.array(marked) | in_percent, 100.0, 1.0)


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment. A name such as #3 with values beside it is not, and nor is #N/A."""
    first = cells[0]
    if not first.startswith(("#", "```")) or _CELL_ERROR.fullmatch(first):
        return False
    return first[1:2] in ("", " ", "#") or not "".join(cells[1:]).strip()


def _is_units(cells: list[str], places: Mapping[str, int]) -> bool:
    """Whether a row has neither a name nor a number, as the units below a header."""
    nameless = "name" in places and cells[places["name"]].strip() in ("", "-")
    nameless |= bool(places.keys() & {"time", "date", "start"}) and not any(map(is_date, cells))
    return nameless and not any(re.match(r"\s*[+-]?[.,]?\d+(?![\d/])", cell) for cell in cells)
