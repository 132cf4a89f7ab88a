"""Which outputs of two jobs are the same ones, so that they can be set side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from deki_dist.arrays import Indices, Mask
from deki_dist.findings import listed
from deki_dist.problem.observations.units import SAME, conversion
from deki_dist.store.observed import Observed


@dataclass(frozen=True)
class SharedOutputs:
    """Row `first[i]` of one job is row `second[i]` of the other. They are in the second's order."""

    first: Indices
    second: Indices
    #: The sites at which both have series of one quantity on one time axis, whether or not at the same times.
    sites: list[str]
    #: True for the pairs that have no names, and so were matched by their position alone.
    by_position: Mask
    doubts: list[str]

    @classmethod
    def of(cls, a: Observed, b: Observed) -> "SharedOutputs":
        """They are matched by name, or else by site and time."""
        names_a, names_b = list(a.observation_names), list(b.observation_names)
        places = {name: row for row, name in enumerate(names_a)}
        partners = np.array([places.get(name, -1) for name in names_b], dtype=int)
        sites: list[str] = []
        doubts: list[str] = []
        if a.times is not None and b.times is not None:
            sites, unlike, doubts = _shared_sites(a, b)
            moments = {moment: row for row, moment in enumerate(zip(a.sites, a.times.tolist(), strict=True))}
            alike = set(sites)
            for row, (site, time) in enumerate(zip(b.sites, b.times.tolist(), strict=True)):
                if site in unlike and not np.isnan(time):
                    partners[row] = -1
                elif site in alike and partners[row] < 0:
                    partners[row] = moments.get((site, time), -1)
        unnamed_a, unnamed_b = _unnamed(names_a), _unnamed(names_b)
        by_position = unnamed_b & unnamed_a[partners] & (partners >= 0)
        if by_position.any() and unnamed_a.sum() != unnamed_b.sum():
            partners[by_position] = -1
            doubts.append(
                f"One has {unnamed_a.sum():,} outputs without names and the other {unnamed_b.sum():,}, so those "
                "cannot be matched. Give the outputs names."
            )
        if unnamed_a.all() != unnamed_b.all() and not (partners >= 0).any():
            doubts.append(
                "Only one has names for its outputs, and its order need not be the other's, so they are not matched "
                "by position. Give the outputs names."
            )
        second = np.flatnonzero(partners >= 0)
        return cls(partners[second], second, sites, by_position[second], doubts)


def _unnamed(names: list[str]) -> Mask:
    return np.array([name == f"y{row}" for row, name in enumerate(names)], dtype=bool)


def _shared_sites(a: Observed, b: Observed) -> tuple[list[str], set[str], list[str]]:
    """The sites that both have alike, those that are alike only in name, and what to say of those."""
    known = set(_timed_sites(a))
    common = [site for site in _timed_sites(b) if site in known]
    axes, units = (_time_axis(a), _time_axis(b)), (time_unit_of(a), time_unit_of(b))
    if common and (a.time_kind != b.time_kind or (all(units) and not _is_same("unit", *units))):
        return (
            [],
            set(common),
            [f"One has {axes[0]} and the other {axes[1]}, so their series are not matched."],
        )
    stated_a, stated_b = quantities_of(a), quantities_of(b)
    unlike: dict[str, str] = {}
    unsure: dict[str, str] = {}
    for site in common:
        for key in ("unit", "aggregate", "period"):
            one, other = (stated.get(site, {}).get(key) for stated in (stated_a, stated_b))
            if one and other and not _is_same(key, one, other):
                unlike.setdefault(site, f"{site!r} ({key})")
            elif bool(one) != bool(other):
                unsure.setdefault(site, f"{site!r} ({key})")
    unsure = {site: text for site, text in unsure.items() if site not in unlike}
    doubts = [
        text.format(listed(found.values(), len(found)))
        for found, text in (
            (unlike, "The two state different things of {}, so those series are not matched."),
            (unsure, "Only one of the two states what is meant at {}. Check that both mean the same."),
        )
        if found
    ]
    return [site for site in common if site not in unlike], set(unlike), doubts


def _timed_sites(observed: Observed) -> list[str]:
    times = np.full(observed.fitted.size, np.nan) if observed.times is None else observed.times
    return [observed.sites.labels[code] for code in np.unique(observed.sites.codes[np.isfinite(times)])]


def _is_same(key: str, one: Any, other: Any) -> bool:
    return conversion(one, other) == SAME if key == "unit" else bool(np.array_equal(one, other))


def _time_axis(observed: Observed) -> str:
    unit = time_unit_of(observed)
    kinds = {"date": "dates with no zone", "zoned": "dates with a zone", "duration": "durations"}
    return kinds.get(observed.time_kind) or (f"times in {unit}" if unit else "times as plain numbers")


def time_unit_of(observed: Observed) -> str | None:
    """That of times which are plain numbers, if it is stated."""
    if observed.time_kind != "number" or not observed.matching:
        return None
    _, own, _, of_clock, _ = observed.matching
    return own or of_clock


def quantities_of(observed: Observed) -> dict[str, Mapping[str, Any]]:
    """What is stated of each site's values, as the fields of a `Quantity`. A unit that was only guessed is left out."""
    return {
        site: {**own, "unit": None} if own.get("unit_is_guess") else own
        for site, own in (observed.stated or {}).get("quantities", ())
    }
