"""The rows of a CSV, TSV or xlsx file as text, before any meaning is given to them."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from deki_dist.errors import InputError, suggestion
from deki_dist.files.text import MAX_FILE_BYTES, decode_with_warning, plain_lines, read_bytes

# A line's number and its cells.
Row = tuple[int, list[str]]

#: The separators of text tables, in the order in which they are tried. A blank stands for runs of blanks.
SEPARATORS = (",", ";", "\t", "|", " ")
_MAX_ROWS, _MAX_COLUMNS = 1_048_576, 16_384  # Excel's own limits
#: A sheet may have so many empty cells for each full one, and so many besides. More would only cost time.
_FREE_PADDING, _MAX_PADDING = 100, 5_000_000
_STYLED_ROWS = 200
# A formula that a script wrote has no result yet. It must be read as its text, or it would pass for a missing
# value. A formula whose result is an empty text is marked t="str".
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*</f>(<v ?/>|<v></v>)?</c>')


class Sheet:
    """One way to read a file as rows: one of a workbook's sheets, or a text with one separator."""

    def __init__(self, rows: Callable[[], Iterator[Row]], *, separator: str = "", title: str = "") -> None:
        self.rows, self.separator, self.title = rows, separator, title
        #: What a logger's export states of a column or a site: its unit, aggregate, period and stamp.
        self.stated: dict[str, dict[str, str]] = {}
        #: True if brackets in the headings are part of the names, as in Temp(1).
        self.has_whole_headings = False


class Number(str):
    """A workbook's numeric cell. Unlike typed text, it cannot have a decimal comma or a thousands mark."""

    __slots__ = ()


class Percent(Number):
    """A numeric cell that is shown as a percentage. Only a sheet's first rows are looked at for that."""

    __slots__ = ()


def shown_as_percent(column: list[str]) -> bool:
    return any(isinstance(cell, Percent) for cell in column[:_STYLED_ROWS])


def sheets_of(path: Path, title: str | None = None, encoding: str | None = None) -> list[Sheet]:
    """The ways to read a file. `title` picks one sheet of a workbook."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as .xlsx or as CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data, title)
    if title is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {title!r}.")
    text = plain_lines(_decoded(path, data, encoding))
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a table. Save it as CSV, TSV or .xlsx.")
    text = text.rstrip("\0")
    separators: tuple[str, ...] = SEPARATORS
    if declared := re.match(r'"?sep=(.)"?\n', text, re.I):  # Excel's way to declare it
        separators, text = (declared[1],), text[declared.end() - 1 :]
    return [_delimited(path, text, separator) for separator in separators]


def _decoded(path: Path, data: bytes, encoding: str | None) -> str:
    if encoding is not None:
        try:
            return data.decode(encoding).lstrip("\ufeff")
        except (LookupError, ValueError) as error:
            raise InputError(f"{path} cannot be read with the encoding {encoding!r}: {error}.") from None
    return decode_with_warning(path, data, "set encoding beside file in the problem file")


def _delimited(path: Path, text: str, separator: str) -> Sheet:
    def rows() -> Iterator[Row]:
        lines = (match[0] for match in re.finditer(r".*\n|.+", text))
        if separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        start = 1
        try:
            for cells in reader:
                if reader.line_num > start and (reader.line_num > start + 20 or cells[-1].endswith("\n")):
                    raise csv.Error("a quote is never closed")
                yield start, cells
                start = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{path}, line {start} cannot be read: {error}.") from None

    return Sheet(rows, separator=separator)


def _workbook(path: Path, data: bytes, title: str | None) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > MAX_FILE_BYTES:
                raise ValueError(f"it unpacks to {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}")
            pages = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            calculated = not any(_UNCALCULATED.search(archive.read(page)) for page in pages)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=calculated)
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a workbook: {error}. Save it as .xlsx or as CSV."
        ) from None

    def rows(name: str) -> Iterator[Row]:
        book[name].reset_dimensions()  # some writers declare them wrongly
        _pad_only_to_values(book[name], f"{path}, sheet {name!r}")
        try:
            for number, row in enumerate(book[name].iter_rows(), 1):
                if number > _MAX_ROWS:
                    raise ValueError(f"it has more than {_MAX_ROWS:,} rows")
                yield number, [_text(cell, styled=number <= _STYLED_ROWS) for cell in row[:_MAX_COLUMNS]]
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{path}: the sheet {name!r} is damaged: {error}.") from None

    names = [sheet.title for sheet in book.worksheets if title is not None or sheet.sheet_state == "visible"]
    if title is not None:
        if not (chosen := [name for name in names if name.casefold() == title.casefold()]):
            raise InputError(f"{path} has no sheet {title!r}. {suggestion(title, names)}")
        names = chosen
    return [Sheet(lambda name=name: rows(name), title=name) for name in names]  # type: ignore[misc]


def _pad_only_to_values(sheet: Any, where: str) -> None:
    """openpyxl fills each row up to its last cell, even one that is only formatted, and has no setting for that."""
    padding = 0

    def padded(cells: list[dict[str, Any]], *limits: Any) -> Any:
        nonlocal padding
        cells = [cell for cell in cells if cell["value"] is not None and str(cell["value"]).strip()]
        padding += cells[-1]["column"] - _FREE_PADDING * len(cells) if cells else 0
        if padding > _MAX_PADDING:
            raise InputError(
                f"{where}, row {cells[-1]['row']}: its rows reach to column {cells[-1]['column']:,} but are nearly "
                "empty. Delete the stray cells on the right, or save the table as CSV."
            )
        return type(sheet)._get_row(sheet, cells, *limits)

    sheet._get_row = padded


def _text(cell: Any, *, styled: bool) -> str:
    value = cell.value
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return (Percent if styled and cell.number_format.endswith("%") else Number)(repr(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, datetime.timedelta) and value >= datetime.timedelta(0):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
