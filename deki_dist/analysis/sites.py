"""What an explanation is about: the forecasts, the sites that have been measured, and the candidates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.checks import positive_number
from deki_dist.errors import InputError, suggestion
from deki_dist.problem.names import Coded
from deki_dist.store.observed import Observed

GROUPINGS = ("site", "group", "name")
#: By default, no more observations than this are each a site of their own.
_MOST_ALONE = 1000


@dataclass(frozen=True)
class Sites:
    """Each one's outputs, by its name."""

    measured: dict[str, Indices]
    candidates: dict[str, Indices]
    sd: Array  # that of a measurement of each output, or NaN

    @classmethod
    def of(cls, observed: Observed, outputs: Array, by: str | None, stated: Mapping[str, float]) -> "Sites":
        """`stated` gives some outputs, sites or groups an sd."""
        sd, is_series = observed.measurement_sd(outputs), observed.times is not None
        for name, own in stated.items():
            sd[rows_named(observed, name, "candidates") & ~observed.fitted] = own
        unfitted = ~observed.fitted & (observed.needed | (not is_series))
        return cls(_grouped(observed, observed.fitted, by), _grouped(observed, unfitted & (sd > 0), by), sd)

    def within(self, known: Mask) -> "Sites":
        """Without the candidates' outputs that are not `known`."""
        kept = {name: rows[known[rows]] for name, rows in self.candidates.items()}
        return Sites(self.measured, {name: rows for name, rows in kept.items() if rows.size}, self.sd)


def check_choices(observed: Observed, by: str | None, candidates: Mapping[str, float]) -> None:
    if by not in (None, *GROUPINGS):
        raise InputError(f"by must be site, group or name, but got {by!r:.60}.")
    if not isinstance(candidates, Mapping):
        raise InputError(
            f'candidates must map names to sds, as {{"well 7": 0.05}}, but got {candidates!r:.60}.'
        )
    for name, sd in candidates.items():
        positive_number(f"The sd of the candidate {name!r}", 0 if sd is None else sd)
        if not (rows_named(observed, name, "candidates") & ~observed.fitted).any():
            raise InputError(f"The candidate {name!r} is fitted already. Name an output that is not.")


def rows_named(observed: Observed, name: str, argument: str) -> Mask:
    """The output of this name, or else those at this site or in this group. PEST's names are in lower case."""
    kinds = Coded.of(observed.observation_names), observed.sites, observed.groups
    for spelt in filter(None, (str(name), str(name).lower())):
        for coded in kinds:
            if spelt in coded.labels:
                return coded.codes == coded.labels.index(spelt)
    known = dict.fromkeys(label for coded in reversed(kinds) for label in coded.labels if label)
    raise InputError(
        f"{argument} names {name!r}, which is no output, site or group. {suggestion(str(name), known)} "
        "An output that the problem does not list must first be added to its forecasts."
    )


def _grouped(observed: Observed, chosen: Mask, by: str | None) -> dict[str, Indices]:
    """By default series go by their sites, and others by their groups, unless all are in one."""
    rows = np.flatnonzero(chosen)
    coded = observed.groups if by == "group" or (by is None and observed.times is None) else observed.sites
    labels = [coded.labels[code] for code in coded.codes[rows].tolist()]
    if by is None and rows.size > _MOST_ALONE:
        labels = [label or "all without a group" for label in labels]
    elif by == "name" or (by is None and observed.times is None and len(set(labels)) == 1):
        labels = [""] * rows.size
    names = [label or name for label, name in zip(labels, observed.names_of(rows), strict=True)]
    return {name: rows[places] for name, places in Coded.of(names).rows().items()} if names else {}


def residuals_of(
    rows: Indices, observed: Observed, outputs: Array, residuals: Callable[[Array], Array]
) -> Indices | Array:
    """The residuals that these fitted outputs move: their places, or a basis if correlated noise moves others."""
    places, before = np.cumsum(observed.fitted)[rows] - 1, residuals(outputs)

    def change(moved: Indices, shares: Array | float) -> Array:
        shifted = outputs.copy()
        shifted[moved] += shares * observed.noise_sd[moved]
        return residuals(shifted) - before

    beside = np.delete(change(rows, np.random.default_rng(0).uniform(0.5, 1, rows.size)), places)
    if np.abs(beside).max(initial=0) < 1e-9:
        return places
    return np.linalg.qr(np.transpose([change(rows[[at]], 1.0) for at in range(rows.size)]))[0]
