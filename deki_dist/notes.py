"""What was done to the data on their way in: conversions, which `deki check` lists, and doubts, which are warnings."""

import logging
from collections.abc import Iterable
from typing import NamedTuple


class Note(NamedTuple):
    text: str
    is_doubt: bool


class Notes:
    """Each sentence once, with the first of the sites that it holds for."""

    def __init__(self, earlier: Iterable[Note] = ()) -> None:
        #: The site that is being read, if there is one with a name.
        self.site = ""
        self._sites: dict[Note, dict[str, None]] = {note: {} for note in earlier}

    def tell(self, text: str, *, is_doubt: bool = False) -> None:
        sites = self._sites.setdefault(Note(text, is_doubt), {})
        if self.site:
            sites[self.site] = None

    def add(self, other: "Notes") -> None:
        for note, sites in other._sites.items():
            self._sites.setdefault(note, {}).update(sites)

    def doubt(self, text: str) -> None:
        self.tell(text, is_doubt=True)

    def all(self) -> tuple[Note, ...]:
        def where(sites: dict[str, None]) -> str:
            more = f" and {len(sites) - 1:,} more" if len(sites) > 1 else ""
            return f"At {next(iter(sites))!r}{more}: " if sites else ""

        return tuple(note._replace(text=where(sites) + note.text) for note, sites in self._sites.items())

    def log(self, known: Iterable[Note] = ()) -> None:
        """Warn of the doubts, but for those that are `known`."""
        for note in self.all():
            if note.is_doubt and note not in known:
                logging.getLogger("deki_dist").warning("%s", note.text)
