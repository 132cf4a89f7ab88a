"""The keys of an Eclipse-style summary, as FOPR, WBHP:PROD and BPR:1,1,1, and the vector that each stands for."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from deki_dist.models.readers.layouts import Unreadable
from deki_dist.notes import Notes

_NO_NAME = ("", ":+:+:+:+")
#: The length of a name in most files.
SHORT = 8
CUT_NAMES = (
    f"The file holds only the first {SHORT} characters of a name. Give the wells names that differ in these."
)
#: The number of a flow between two regions is first + 32768 · (second + 10).
_REGIONS = 32768
_OF_A_COMPLETION = re.compile(r"(W[A-Z]{3}L)_*(\d*)")


class Vector(NamedTuple):
    keyword: str
    #: Its well or group.
    name: str
    #: Its cell, region, segment or aquifer.
    number: int
    unit: str

    def keys(self, grid: tuple[int, int]) -> list[str]:
        """The usual spelling, and then any others. An unused slot and a vector of a local grid have none."""
        keyword, name, number, _ = self
        kind, is_named = keyword[:1], name not in _NO_NAME
        if kind in ("", "L") or (kind in "WGC" and not is_named):
            return []
        owner = f"{keyword}:{name}" if kind in "WGCS" and is_named else keyword
        if kind == "W" and (found := _OF_A_COMPLETION.fullmatch(keyword)) and (found[2] or number > 0):
            return [f"{found[1]}:{name}:{found[2] or number}", *([owner] if found[2] else [])]
        if number <= 0 or kind not in "BCRSA":
            return [owner]
        if kind in "BC" and min(grid) > 0:
            rest, i = divmod(number - 1, grid[0])
            k, j = divmod(rest, grid[1])
            return [f"{owner}:{i + 1},{j + 1},{k + 1}", f"{owner}:{number}"]
        if kind == "R" and number > 10 * _REGIONS:
            return [f"{owner}:{number % _REGIONS}-{number // _REGIONS - 10}", f"{owner}:{number}"]
        return [f"{owner}:{number}"]


class Keys:
    """Finds vectors by key. Spaces, and letter case unless it tells two wells apart, do not count."""

    def __init__(self, vectors: Sequence[Vector], grid: tuple[int, int], *, cuts_names: bool) -> None:
        self._cuts_names = cuts_names
        self._columns: dict[str, list[tuple[str, int]]] = {}
        self.usual: list[str] = []
        for column, vector in enumerate(vectors):
            self.usual += (keys := vector.keys(grid))[:1]
            for key in keys:
                self._columns.setdefault(_plain(key), []).append((key, column))

    def find(self, keys: Iterable[str], notes: Notes) -> dict[str, list[int]]:
        """The columns of those keys that the file has. A file may list one key several times."""
        found: dict[str, list[int]] = {}
        #: The full name that each well or group of the file was taken for.
        meant: dict[tuple[bool, str], str] = {}
        for key in keys:
            parts = [part.strip() for part in key.split(":")]
            kind = parts[0][:1].upper()
            name = parts[1] if len(parts) > 1 and kind in "WGCS" else ""
            short = name[:SHORT].strip() if self._cuts_names else name
            if not (
                listed := self._columns.get(_plain(":".join([parts[0], short, *parts[2:]]) if name else key))
            ):
                continue
            exact = [column for own, column in listed if own.split(":")[1:2] == [short]]
            found[key] = exact or [column for _, column in listed]
            earlier = meant.setdefault((kind == "G", short.casefold()), name)
            if earlier.casefold() != name.casefold():
                raise Unreadable(0, f"it cannot tell {earlier} from {name}", CUT_NAMES)
            if short != name:
                notes.tell(
                    f"The summary cuts names to {SHORT} characters, so its {short} was taken for {name}."
                )
        return found


def _plain(key: str) -> str:
    return "".join(key.casefold().split())
