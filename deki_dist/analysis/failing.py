"""Which parameters go with failed runs.

Each parameter's ranks are held against the failures, and so are their distances from the middle. The largest of all
these correlations is judged by shuffling the failures (Westfall and Young 1993), which allows for the number of
parameters and for the likeness of a field's cells.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.method import stream

#: Failures that have nothing to do with the parameters are blamed on one with this chance.
_CHANCE, _SHUFFLES = 0.01, 999
#: To spare memory, this many parameters are taken at once, and the shuffles in so many parts.
_COLUMNS_AT_ONCE, _PARTS = 1000, 10


@dataclass(frozen=True)
class Failing:
    """A range of one parameter, in or outside which most failures lie. One of its ends may be infinite."""

    place: int
    name: str
    lower: float
    upper: float
    inside: bool
    #: The failures and all runs where they gather, and the same elsewhere.
    there: tuple[int, int]
    elsewhere: tuple[int, int]
    #: If it is a cell of a field: how many more of its cells go with the failures.
    more_cells: int = 0

    def __str__(self) -> str:
        if self.upper == np.inf:
            where = f"at {self.lower:.4g} or more"
        elif self.lower == -np.inf:
            where = f"at {self.upper:.4g} or less"
        else:
            where = f"{'between' if self.inside else 'outside'} {self.lower:.4g} and {self.upper:.4g}"
        cells = f" So do {self.more_cells:,} more of its array's entries." * bool(self.more_cells)
        return (
            f"{self.name!r} goes with the failures: {self.there[0]:,} of the {self.there[1]:,} sets with it {where} "
            f"failed, and {self.elsewhere[0]:,} of the other {self.elsewhere[1]:,}.{cells}"
        )


def failing_where(
    names: Sequence[str], fields: Mapping[str, tuple[slice, tuple[int, ...]]], sets: Array, failed: Mask
) -> tuple[Failing, ...]:
    """The parameters for which the evidence is significant, with the strongest first. A field counts once."""
    if failed.all() or not failed.any():
        return ()
    rng = stream(0, 0, purpose=0x5D)
    outcomes = np.array([failed, *(rng.permutation(failed) for _ in range(_SHUFFLES))])
    strengths, by_chance = np.zeros(len(names)), np.zeros(_SHUFFLES)
    for first in range(0, len(names), _COLUMNS_AT_ONCE):
        part = slice(first, first + _COLUMNS_AT_ONCE)
        for scores in _scores(sets[:, part]):
            sizes = np.abs(np.vstack([some @ scores for some in np.split(outcomes, _PARTS)]))
            strengths[part] = np.maximum(strengths[part], sizes[0])
            by_chance = np.maximum(by_chance, sizes[1:].max(axis=1))
    significant = strengths > np.sort(by_chance)[-round(_CHANCE * (_SHUFFLES + 1))] * (1 + 1e-9)
    more = {}
    for cells, _ in fields.values():
        if count := int(significant[cells].sum()):
            strongest = cells.start + int(strengths[cells].argmax())
            significant[cells] = False
            significant[strongest], more[strongest] = True, count - 1
    places = sorted(np.flatnonzero(significant).tolist(), key=lambda place: -strengths[place])
    return tuple(_split(at, names[at], sets[:, at], failed, more.get(at, 0)) for at in places)


def _scores(sets: Array) -> list[Array]:
    """Each column's normal scores, and their sizes, with the mean 0 and the length 1."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    normal = ndtri(rankdata(sets, axis=0) / (len(sets) + 1))
    centred = [each - each.mean(axis=0) for each in (normal, np.abs(normal))]
    return [each / np.maximum(np.linalg.norm(each, axis=0), 1e-6) for each in centred]


def _split(place: int, name: str, values: Array, failed: Mask, more_cells: int) -> Failing:
    """The range that parts the failures best from the rest. It has two ends only if that does clearly better."""
    levels, codes = np.unique(values, return_inverse=True)
    runs, failures = (np.append(0, np.cumsum(np.bincount(codes, weights))) for weights in (None, failed))
    cuts = np.unique(np.linspace(0, levels.size, 200).round().astype(int))
    first, end = (cuts[each] for each in np.triu_indices(cuts.size, 1))
    count, within = runs[end] - runs[first], failures[end] - failures[first]
    excess = (within - count * failed.mean()) / np.sqrt(np.maximum(count * (values.size - count), 1))
    is_open = (first == 0) | (end == levels.size)
    best = int(np.argmax(np.where(is_open, excess, 0.85 * np.abs(excess))))
    inside = bool(excess[best] > 0)
    counts = (int(within[best]), int(count[best]))
    others = (int(failed.sum()) - counts[0], values.size - counts[1])
    lower = float(levels[first[best]]) if first[best] else -np.inf
    upper = float(levels[end[best] - 1]) if end[best] < levels.size else np.inf
    there, elsewhere = (counts, others) if inside else (others, counts)
    return Failing(place, name, lower, upper, inside, there, elsewhere, more_cells)
