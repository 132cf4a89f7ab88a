"""The observations' names, some of which may be times that a model spells differently."""

import contextlib
import re
from collections.abc import Hashable, Sequence

from deki_dist.files.dates import time_key
from deki_dist.files.text import parse_number

_NUMERIC = re.compile(r"[+-]?\.?\d")


class NameIndex(dict[str, int]):
    """Each name's place. With `by_value`, 0.5 also names "0.50", and 2024-03-01 00:00 names "2024-03-01"."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        super().__init__((name, place) for place, name in enumerate(names))
        self.by_value = False
        self._values: dict[Hashable, str | None] | None = None

    def values_of_names(self) -> dict[Hashable, str | None]:
        """The name that has each value, or None if several have it."""
        if self._values is None:
            self._values = {}
            for name in self:
                if (key := _value(name)) is not None:
                    self._values[key] = None if key in self._values else name
        return self._values

    def equal_to(self, text: str) -> str | None:
        return self.values_of_names().get(_value(text)) if self.by_value else None


def _value(text: str) -> Hashable:
    if not _NUMERIC.match(text):
        return None
    with contextlib.suppress(ValueError):
        return parse_number(text)
    return time_key(text)
