"""The tables that the `* ... external` sections of a version 2 control file name."""

import contextlib
import re
from collections import Counter
from itertools import islice
from pathlib import Path

from deki_dist.errors import InputError
from deki_dist.files.cells import numbers_in
from deki_dist.files.headers import HEADER_LINES
from deki_dist.files.sheets import SEPARATORS, Row, Sheet, sheets_of
from deki_dist.files.text import read_text
from deki_dist.loading.pest.control.rows import Layout, Rows
from deki_dist.loading.pest.control.sections import ControlFile, Line

# The line of each row, and the cells of each column.
Cells = tuple[list[int], list[list[str]]]

_NUMERIC = (
    *("parval1", "parlbnd", "parubnd", "scale", "offset", "dercom", "cycle"),
    *("obsval", "weight", "standard_deviation", "less_than", "greater_than"),
)


def read_external(control: ControlFile, layout: Layout, rows: Rows) -> None:
    """Add the rows of each table that the section's external form names."""
    for line in control.lines(f"{layout.section} external"):
        name, separator, missing = _entry(control, line)
        path = control.folder.existing(name, control.place(line.number))
        sheets = sheets_of(path)
        sheets = [sheet for sheet in sheets if sheet.separator == separator] or sheets
        sheet, header_line, header = _find_header(path, sheets, layout)
        least = max(at for at, title in enumerate(header) if title in layout.classic) + 1
        lines, cells = _plain_cells(path, sheet, header_line, header) or _cells(
            path, sheet, header_line, header, least
        )
        columns = {
            title: ["" if cell.lower() == missing else cell for cell in column] if missing else column
            for title, column in zip(header, cells, strict=False)
        }
        _plain_numbers(path, sheet.separator, lines, columns)
        rows.extend(path, lines, columns)
        control.tables.append(path)


def _entry(control: ControlFile, line: Line) -> tuple[str, str | None, str]:
    """The file's name, its separator if one is given, and its word for a missing value."""
    name, *rest = line.words()
    words = [part for word in rest for part in word.split("=", 1) if part]
    options = dict(zip(map(str.lower, words[::2]), words[1::2], strict=False))
    if len(words) % 2 or options.keys() - {"sep", "missing_value", "missing_values"}:
        raise control.error(
            line.number,
            "expected a file name, in quotes if it has blanks, and then at most 'sep X' and "
            f"'missing_value X', but got {line.text[:80]!r}.",
        )
    separator = options.get("sep")
    separator = separator and {"w": " ", "\\t": "\t"}.get(separator.lower(), separator)
    if separator is not None and separator not in SEPARATORS:
        raise control.error(line.number, f"sep {separator[:20]!r} is not supported. Use one of , ; | \\t w")
    return name, separator, options.get("missing_value", options.get("missing_values", "")).lower()


def _find_header(path: Path, sheets: list[Sheet], layout: Layout) -> tuple[Sheet, int, list[str]]:
    """The first row that names all the required columns, with aliases replaced by the formal names."""
    lacking = list(layout.required)
    for sheet in sheets:
        top: list[Row] = []
        with contextlib.suppress(InputError):  # under another separator, the quotes may make sense
            top.extend(islice(sheet.rows(), HEADER_LINES))
        for line, cells in top:
            titles = [cell.strip().lower() for cell in cells]
            # Beside its formal column, "name" or "group" heads notes. With two for a number, either may be meant.
            aliases = {
                alias: formal
                for alias, formal in layout.aliases.items()
                if formal not in titles or formal in _NUMERIC
            }
            header = [aliases.get(title, title) for title in titles]
            if absent := [column for column in layout.required if column not in header]:
                lacking = min(lacking, absent, key=len)
                continue
            twice, count = Counter(filter(None, header)).most_common(1)[0]
            if count > 1:
                raise InputError(f"{path}, line {line}: two columns stand for {twice[:60]}. Remove one.")
            return sheet, line, header
    raise InputError(
        f"{path} has no column {lacking[0]}. A table of {layout.section} needs a header with "
        f"{', '.join(layout.required)}."
    )


def _plain_cells(path: Path, sheet: Sheet, header_line: int, header: list[str]) -> Cells | None:
    """As `_cells` and several times as fast, but only for CSV as programs write it: no quotes, blanks or gaps."""
    if sheet.separator != "," or header_line != 1:
        return None
    body, width = read_text(path).partition("\n")[2].rstrip("\n"), len(header)
    if any(mark in body for mark in '"# \t\xa0\0') or "\n," in f"\n{body}":
        return None
    if {line.count(",") for line in body.split("\n")} != {width - 1}:
        return None
    cells = body.replace("\n", ",").split(",")
    return list(range(2, 2 + len(cells) // width)), [cells[at::width] for at in range(width)]


def _cells(path: Path, sheet: Sheet, header_line: int, header: list[str], least: int) -> Cells:
    rows = [
        (line, cells)
        for line, cells in sheet.rows()
        if line > header_line and any(map(str.strip, cells)) and not cells[0].startswith("#")
    ]
    if sheet.separator == " ":
        rows = _with_empty_cells(path, rows, header, least)
    # One stray separator shifts a row's values, so surplus cells pass only if they are empty in every row.
    width, is_even = len(header), len({len(cells) for _, cells in rows}) == 1
    needed = max(at for at, title in enumerate(header) if title) + 1
    for line, cells in rows:
        if not sheet.separator:  # a workbook's rows end at their last value
            cells += [""] * (needed - len(cells))
        elif len(cells) != width and not (is_even and len(cells) >= needed and not any(cells[needed:])):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells under {width} headings. Give each row a cell for "
                "each heading, in quotes if it holds the separator."
            )
    columns = zip(*(cells for _, cells in rows), strict=False)
    return [line for line, _ in rows], [list(map(str.strip, column)) for column in columns]


def _with_empty_cells(path: Path, rows: list[Row], header: list[str], least: int) -> list[Row]:
    """Between blanks, an empty cell shows as two separators in a row, as pandas writes it, or as a short row.

    A short row must have the `least` cells that hold the classic columns. It is refused if it has some of the further
    ones, since there is no telling which.
    """
    if all(len(cells) >= len(header) for _, cells in rows):
        return rows
    lines, filled = read_text(path).split("\n"), []
    singly = [re.split(r"[ \t]", lines[line - 1]) for line, _ in rows]
    is_single = all(len(cells) >= len(header) and not any(cells[len(header) :]) for cells in singly)
    for (line, cells), single in zip(rows, singly, strict=True):
        if is_single and all(single[:3]):
            cells = single[: len(header)]
        elif len(cells) == least:
            cells = cells + [""] * (len(header) - len(cells))
        filled.append((line, cells))
    return filled


def _plain_numbers(path: Path, separator: str, lines: list[int], columns: dict[str, list[str]]) -> None:
    """Rewrite the numbers of a table that a spreadsheet has saved with decimal commas."""
    titles = [title for title in _NUMERIC if title in columns]
    if not any("," in "".join(columns[title]) for title in titles):
        return

    def place(column: int, row: int) -> str:
        return f"{path}, line {lines[row]}, {titles[column]}"

    try:
        numbers = numbers_in([columns[title] for title in titles], place, separator, None)
    except InputError as error:
        fault = str(error).partition(". ")[0]
        raise InputError(f"{fault}. Save the table with decimal points and no thousands marks.") from None
    for title, values in zip(titles, numbers, strict=True):
        columns[title] = [
            cell and repr(value) for cell, value in zip(columns[title], values.tolist(), strict=True)
        ]
