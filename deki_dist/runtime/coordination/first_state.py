"""The default method's first state, from the runs of an origin. The method builds it itself, in `adopted`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array, Indices
from deki_dist.methods.method import Setup, stream
from deki_dist.methods.remembering import Fitting
from deki_dist.methods.several_starts import Search, Searches
from deki_dist.store.origin import EarlierSearch, Origin


@dataclass(frozen=True)
class Adoption:
    """`residuals` has a row of NaN for each run that is of no use. `rounding` gives that of some rows."""

    method: Fitting[Any]
    setup: Setup
    points: Array
    residuals: Array
    rounding: Callable[[Indices], float]

    def state(self, origin: Origin) -> tuple[Any, dict[int, int]]:
        """The state, and the row of each run's id."""
        usable = np.flatnonzero(~np.isnan(self.residuals[:, 0]))
        if usable.size and not origin.searches:
            return self._adopted(self.setup, usable)
        blank = self.method.start(self.setup)
        if not origin.searches:
            return blank, {}
        # With the same random numbers, the method could ask again for the probes that it began with.
        seeds = stream(self.setup.seed, origin.step, purpose=0xAD).integers(2**62, size=len(origin.searches))
        paused = bool(origin.verdict or origin.order or origin.given is not None)
        searches, row_of = [], dict[int, int]()
        for number, (earlier, search) in enumerate(zip(origin.searches, searches_of(blank), strict=True)):
            if not (rows := np.intersect1d(earlier.rows, usable)).size:
                rows = usable[_among(self.points[usable], search.state.queries.points)]
            if rows.size:
                search, own = self._search(
                    replace(self.setup, seed=int(seeds[number])), rows, earlier, paused
                )
                row_of |= {run_id + number: row for run_id, row in own.items()}
            searches.append(replace(search, verdict=earlier.verdict, joined=earlier.joined))
        state = replace(blank, each=tuple(searches)) if isinstance(blank, Searches) else searches[0].state
        return state, row_of

    def _adopted(self, setup: Setup, rows: Indices) -> tuple[Any, dict[int, int]]:
        state, ids = self.method.adopted(setup, self.points[rows], self.residuals[rows], self.rounding(rows))
        return state, dict(zip(ids.tolist(), rows.tolist(), strict=True))

    def _search(
        self, setup: Setup, rows: Indices, earlier: EarlierSearch, paused: bool
    ) -> tuple[Search, dict[int, int]]:
        """A first search with these runs. One that is not to go on now stays at its end, even if noise has given
        another run a lower loss.
        """
        if earlier.end in rows and (paused or earlier.verdict or earlier.joined is not None):
            losses = np.sum(self.residuals[rows] ** 2, axis=1) + np.sum(self.points[rows] ** 2, axis=1)
            rows = rows[(losses > losses[rows == earlier.end]) | (rows == earlier.end)]
        state, row_of = self._adopted(setup, rows)
        return searches_of(state)[0], row_of


def searches_of(state: Any) -> tuple[Search, ...]:
    return state.each if isinstance(state, Searches) else (Search(state=state),)


def _among(points: Array, others: Array) -> Indices:
    """The rows of the points that are among the others, to within round-off."""
    found = [any(np.allclose(point, other, rtol=1e-12, atol=1e-12) for other in others) for point in points]
    return np.flatnonzero(found)
