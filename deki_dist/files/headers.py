"""Finding a table's header among titles, sheets and separators."""

import itertools
import unicodedata
from collections.abc import Mapping
from pathlib import Path

from deki_dist.errors import InputError
from deki_dist.files.sheets import Row, Sheet
from deki_dist.headings import UNIT

#: The header must come within this many lines of the top.
HEADER_LINES = 100
#: Columns for people, which are not read.
REMARKS = ("unit", "note", "comment", "remark", "description", "source")


def find_header(path: Path, role: str, sheets: list[Sheet], titles: Mapping[str, str]) -> tuple[Sheet, Row]:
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
        fitting = [entry for entry in fitting if folded(entry[1].title) == role] or fitting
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
    columns = [column_of(cell, titles) for cell in cells]
    only = all(column or is_remark(cell) for column, cell in zip(columns, cells, strict=True))
    return len(set(columns) - {None}), only


def folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).casefold().split())


def column_of(heading: str, titles: Mapping[str, str]) -> str | None:
    """The known column that a heading stands for. It may carry a unit in brackets, or NumPy's "# "."""
    text = folded(heading[:200]).strip("'\"")
    if text in ("# name", "# site", "# time", "# date"):
        text = text[2:]
    return titles.get(heading.strip()) or titles.get(text) or titles.get(UNIT.sub("", text))


def is_remark(heading: str) -> bool:
    text = folded(heading[:200])
    return not text or text.removesuffix("s") in REMARKS or text.startswith(("#", "unnamed: "))
