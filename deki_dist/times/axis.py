"""Times as numbers, with all that their source states about them.

A date is held as seconds since 1970: in UTC if it came with an offset, and otherwise as its clock shows it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from deki_dist.arrays import Array, Indices

#: A number has whatever unit the user has in mind. A duration is in seconds. A zoned time is a date in UTC.
Kind = Literal["number", "duration", "date", "zoned"]
DAY = 86400.0


@dataclass(frozen=True)
class Times:
    values: Array
    kind: Kind = "number"
    #: The unit of plain numbers, where their source states it. One that is not known stands as it was written.
    unit: str | None = None
    #: The zone whose clock the dates were read from, where their source names it.
    zone: str | None = None
    #: For zoned times, the seconds by which each one's clock was ahead of UTC.
    offsets: Array | None = None
    #: The start and the end of each value's own interval, as two columns in the terms of `values`.
    bounds: Array | None = None
    #: A model's calendar, as "noleap". Its dates count from 1970 in that calendar.
    calendar: str | None = None
    #: How far the values may be off for their few digits.
    rounding: float = 0.0
    #: For dates that came as counts, as "hours since 2024-03-01", the date that each counts from.
    origins: Array | None = None

    @property
    def dated(self) -> bool:
        return self.kind in ("date", "zoned")

    @property
    def on_the_clock(self) -> Array:
        """The dates as their own clock showed them."""
        return self.values if self.offsets is None else self.values + self.offsets

    def at(self, rows: Indices | slice) -> "Times":
        offsets, bounds, origins = (
            None if part is None else part[rows] for part in (self.offsets, self.bounds, self.origins)
        )
        return replace(self, values=self.values[rows], offsets=offsets, bounds=bounds, origins=origins)

    def repeated(self, count: int) -> "Times":
        return self if count == 1 else self.at(np.repeat(np.arange(self.values.size), count))

    def joined(self, parts: Sequence["Times | int"]) -> "Times":
        """Parts that are in this one's terms, one after another. A number stands for so many rows with no time."""
        whole = [Times(np.full(part, np.nan)) if isinstance(part, int) else part for part in parts]

        def column(name: str, filler: float, *shape: int) -> Array | None:
            found = [(getattr(part, name), part.values.size) for part in whole]
            if all(own is None for own, _ in found):
                return None
            return np.concatenate([np.full((n, *shape), filler) if own is None else own for own, n in found])

        return replace(
            self,
            values=np.concatenate([part.values for part in whole]),
            offsets=column("offsets", 0.0),
            bounds=column("bounds", np.nan, 2),
            origins=column("origins", np.nan),
            rounding=max(part.rounding for part in whole),
        )


def dated(stamps: Any, *, zoned: bool = False) -> Times:
    """NumPy's dates as times."""
    stamps = np.asarray(stamps, dtype="datetime64[us]")
    return Times(
        np.where(np.isnat(stamps), np.nan, stamps.astype(np.int64) / 1e6), "zoned" if zoned else "date"
    )


def as_dates(seconds: Array) -> Any:
    """The inverse of `dated`."""
    return np.rint(seconds * 1e6).astype("datetime64[us]")


def spelt(values: Array, kind: str) -> list[str]:
    """Times as people write them. How one is written does not depend on the others."""
    distinct, places = np.unique(values, return_inverse=True)
    if kind in ("date", "zoned"):
        stamps = np.datetime_as_string(as_dates(distinct)).tolist()
        texts = [stamp.replace("T", " ").rstrip("0").rstrip(".").removesuffix(":00") for stamp in stamps]
        texts = [f"{text}Z" if kind == "zoned" else text.removesuffix(" 00:00") for text in texts]
    else:
        texts = [repr(value).removesuffix(".0") + " s" * (kind == "duration") for value in distinct.tolist()]
    texts = ["" if absent else text for text, absent in zip(texts, np.isnan(distinct).tolist(), strict=True)]
    return [texts[place] for place in places.tolist()]


def spelt_one(value: float, kind: str) -> str:
    return spelt(np.array([value]), kind)[0]
