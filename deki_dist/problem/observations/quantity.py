"""What a site's values are: their unit, and whether each is of an instant or a mean or a total over a period."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from deki_dist.errors import InputError, suggestion
from deki_dist.times.periods import STAMPS, Period, counts_months, period_of

AGGREGATES = ("instant", "mean", "total", "cumulative")
HOLD = "hold"


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """Each field is None where nothing states it."""

    unit: str | None = None
    aggregate: str | None = None
    period: Period | None = None
    stamp: str | None = None
    #: For an observed site, what stands for a model's series after its end.
    after_end: float | str | None = None
    #: The zone of the site's days and months, if that is not the zone of all.
    zone: str | None = None
    #: True if `unit` stood where other words may stand, as in a second row of headings.
    unit_is_guess: bool = False

    @classmethod
    def of(
        cls,
        unit: Any = None,
        aggregate: Any = None,
        period: Any = None,
        stamp: Any = None,
        after_end: Any = None,
    ) -> "Quantity":
        """From the user's keys."""
        if not (unit is None or (isinstance(unit, str) and unit.strip())):
            raise InputError(f'unit must be a text, as "m3/s", but is {unit!r:.60}.')
        aggregate, stamp = _word("aggregate", aggregate, AGGREGATES), _word("stamp", stamp, tuple(STAMPS))
        is_number = (
            isinstance(after_end, Real) and not isinstance(after_end, bool) and math.isfinite(after_end)
        )
        if not (is_number or after_end is None or (isinstance(after_end, str) and after_end == HOLD)):
            raise InputError(f'after_end must be "hold" or a number, but is {after_end!r:.60}.')
        stated = cls(
            unit=unit and unit.strip(),
            aggregate=aggregate,
            period=None if period is None else period_of(period),
            stamp=stamp,
            after_end=float(after_end) if is_number else after_end,
        )
        return PLAIN if stated == PLAIN else stated

    def over(self, other: "Quantity") -> "Quantity":
        """What this states, and for the rest what `other` does."""
        if self is PLAIN or self == PLAIN:
            return other
        stated = {key: value for key, value in vars(self).items() if value is not None}
        return replace(other, **stated | {"unit_is_guess": (self if self.unit else other).unit_is_guess})

    @property
    def may_need_dates(self) -> bool:
        """Whether its periods are months, or are left to the spacing of the times, which may be by days or months."""
        return counts_months(self.period) if self.period else self.kind(has_bounds=False) in ("mean", "total")

    def kind(self, *, has_bounds: bool) -> str:
        """One of `AGGREGATES`. A period or intervals of their own make the values means, unless more is said."""
        return self.aggregate or ("mean" if has_bounds or self.period or self.stamp else "instant")


PLAIN = Quantity()


def by_site(sites: Sequence[str], keys: Mapping[str, Any]) -> dict[str, Quantity]:
    """The quantities that keys of `Quantity.of` state. Each key is for all sites, or a mapping from some of them."""
    shared = {key: given for key, given in keys.items() if not isinstance(given, Mapping)}
    own: dict[str, dict[str, Any]] = {}
    known = set(sites)
    for key in keys.keys() - shared.keys():
        for site, given in keys[key].items():
            if str(site) not in known:
                raise InputError(
                    f"{key} names {site!r:.60}, which is no site. {suggestion(str(site), sites)}"
                )
            own.setdefault(str(site), {})[key] = given
    common = Quantity.of(**shared)
    found = dict.fromkeys(sites if common != PLAIN else (), common)
    return found | {site: Quantity.of(**shared, **given) for site, given in own.items()}


def overlaid(top: Mapping[str, Quantity], below: Mapping[str, Quantity]) -> dict[str, Quantity]:
    return {**below, **{site: own.over(below[site]) if site in below else own for site, own in top.items()}}


def _word(key: str, given: Any, words: Sequence[str]) -> str | None:
    if given is None:
        return None
    word = given.strip().lower() if isinstance(given, str) else ""
    word = {"sum": "total", "average": "mean", "centre": "middle", "center": "middle"}.get(word, word)
    if word not in words:
        raise InputError(f"{key} must be one of {', '.join(words)}, but is {given!r:.60}.")
    return word
