"""Which heading belongs to which column, in a table that a program printed.

Between blanks, a heading may have several words and so may a cell, as a date with its time does. Equal counts of
words therefore prove nothing, and a table whose columns cannot be told is refused.
"""

import re
from collections.abc import Sequence

from deki_dist.files.dates import CLOCK, is_date
from deki_dist.headings import UNIT, ZONE_HEADINGS, bare
from deki_dist.models.readers.layouts import Unreadable, split_cells
from deki_dist.times.zones import zone_in

Span = tuple[int, int]

# Between blanks, a unit in brackets belongs to the heading before it.
WORD = re.compile(r'"[^"]*"|\S+(?: [(\[][^()\[\]]*[)\]](?!\S))?')
#: Words with single blanks between them.
PHRASE = re.compile(r"\S+(?: \S+)*")
_CELL = re.compile(r'"[^"]*"|\S+')
_TIME_OF_DAY = re.compile(
    r"(time|hour|hr|hh|hms|clock|tod|utc|gmt|zeit|uhrzeit|heure|hora|ora|tijd|tid)s?(?![a-z]{2})|t$", re.I
)


def place_of(title: str, headings: Sequence[str], line: int) -> int:
    """Where a heading is, or -1. Letter case and units count only where they tell two columns apart."""
    stems = [UNIT.sub("", heading) for heading in headings]
    for fold in (str, str.casefold):
        for forms in ([*map(fold, headings)], [*map(fold, stems)]):
            if forms.count(fold(title)) > 1:
                raise Unreadable(line, f"it has the column {title!r} twice")
            if fold(title) in forms:
                return forms.index(fold(title))
    return -1


def words_of(line: str, separator: str) -> list[str]:
    """The headings in a line, if each is one word."""
    return (
        [word.strip('"') for word in WORD.findall(line)] if separator == " " else split_cells(line, separator)
    )


def stamp_in(cells: Sequence[str]) -> slice | None:
    """The cells that are one date with its time of day, if that takes more than one."""
    for place in range(1, len(cells)):
        if CLOCK.match(cells[place]):
            end = place + 1
            while end < len(cells) and re.fullmatch(r"[ap]m|utc|gmt|z|[+-]\d\d:\d\d", cells[end], re.I):
                end += 1
            for start in (place - 1, place - 3):  # 2024-03-01, or 1 Mar 2024
                if start >= 0 and ":" not in cells[place - 1] and is_date(" ".join(cells[start:place])):
                    return slice(start, end)
    return None


def joined(cells: list[str], stamp: slice | None) -> list[str]:
    return cells if stamp is None else [*cells[: stamp.start], " ".join(cells[stamp]), *cells[stamp.stop :]]


def names_time_of_day(heading: str) -> bool:
    return _TIME_OF_DAY.match(heading) is not None


def headings_over(line: str, row: str, separator: str, *, counted: bool = True) -> list[str] | None:
    """The part of `line` over each column of `row`, with a date and its time as one. None if that is unclear.

    Unless `counted`, a heading between blanks must stand right above its column.
    """
    cells = split_cells(row, separator)
    stamp = stamp_in(cells)
    width = len(joined(cells, stamp))
    readings = [words_of(line, separator)]
    if separator == " ":
        readings = [PHRASE.findall(line), *readings] if counted else []
    for headings in readings:
        if (
            stamp
            and len(headings) == len(cells)
            and (separator != " " or bare(headings[stamp.stop - 1]) in ZONE_HEADINGS)
        ):
            return [*headings[: stamp.start], _as_one(*headings[stamp]), *headings[stamp.stop :]]
        if stamp and len(headings) == width + 1 and stamp.start + 1 < len(headings):
            if separator != " " or names_time_of_day(headings[stamp.start + 1]):
                both = slice(stamp.start, stamp.start + 2)
                return [*headings[: both.start], _as_one(*headings[both]), *headings[both.stop :]]
        elif len(headings) == width and not (stamp and _is_split(headings, stamp.start)):
            return [heading.strip('"') for heading in headings]
    if separator != " ":
        return None
    spans = [cell.span() for cell in _CELL.finditer(row)]
    if stamp:
        spans[stamp] = [(spans[stamp.start][0], spans[stamp.stop - 1][1])]
    return _aligned(line, spans, stamp and stamp.start) if len(spans) == width else None


def _as_one(date: str, *time: str) -> str:
    """The heading of a date, with the zone that the heading of its time of day states."""
    return f"{UNIT.sub('', date)} ({zone})" if (zone := zone_in(" ".join(time))) else date


def _is_split(headings: Sequence[str], place: int) -> bool:
    """Whether the date and the time at `place` have a heading each."""
    return headings[place].casefold() == "date" and any(
        map(names_time_of_day, headings[place + 1 : place + 2])
    )


def _aligned(line: str, columns: Sequence[Span], stamp: int | None) -> list[str] | None:
    """Each heading must overlap one column, and each column at most one heading, or two for a date and time."""

    def under(match: re.Match[str]) -> list[int]:
        return [
            place for place, (start, end) in enumerate(columns) if start < match.end() and match.start() < end
        ]

    headings = [""] * len(columns)
    for phrase in PHRASE.finditer(line):
        for part in [phrase] if len(under(phrase)) == 1 else WORD.finditer(line, *phrase.span()):
            if len(places := under(part)) != 1:
                return None
            if headings[places[0]] and not (places[0] == stamp and names_time_of_day(part[0])):
                return None
            headings[places[0]] = _as_one(headings[places[0]], part[0]) if headings[places[0]] else part[0]
    return headings


def unclear(number: int, heading: str, row: str) -> Unreadable:
    return Unreadable(
        number,
        "it is ambiguous which heading belongs to which column",
        f"Give the columns by number, counting words from 1.\n{heading.strip()[:110]}\n{row.strip()[:110]}",
    )
