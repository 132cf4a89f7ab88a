"""The corrected Jacobian at the estimate.

It is the coarse search's own estimate, from the corrected values of its runs. The coarse model's Jacobian plus that of
the difference would not do: where a slope of the coarse model is false, the search has learnt to ignore that parameter,
and the difference's slope would be left standing alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.algebra import svd
from deki_dist.methods.coarse.correction import Correction, Factored, Regression
from deki_dist.methods.coarse.locality import Locality
from deki_dist.methods.coarse.pairs import outer_ids
from deki_dist.methods.coarse.state import TwoStates
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.memory import laplace
from deki_dist.methods.memory.run_tree import RunTree
from deki_dist.methods.memory.surrogate import Surrogate, fit
from deki_dist.methods.posterior import Posterior


class View:
    """Both models around the best pair. `runs` are the coarse search's, rooted at the nearest to that."""

    def __init__(self, state: TwoStates, locality: Locality | None) -> None:
        self._state, self._locality, runs = state, locality, state.coarse.runs
        self._centre = state.pairs.runs.centre
        nearest = np.argmin((runs.points - self._centre) ** 2 @ (1 + state.coarse.beliefs.relevance))
        self.runs: RunTree = runs.rooted_at(int(nearest))
        self.model: Surrogate = fit(self.runs, state.coarse.beliefs)[0]
        self._differences = state.pairs.differences(state.uncorrected)

    @classmethod
    def of(cls, state: TwoStates, locality: Locality | None) -> "View | None":
        """None until the coarse search has a model."""
        has_model = len(state.pairs) and len(state.coarse.runs) > 1 and state.coarse.survey is None
        return cls(state, locality) if has_model else None

    def _slopes_of(self, values: Array) -> Factored:
        """From a row for each of the `runs`."""
        model, (far, near) = self.model, self.runs.edges()
        weights = model.slopes.T @ (model.whitener @ (values[far] - values[near]))
        return Factored(weights, model.directions * model.relevance).compact()

    @cached_property
    def jacobian(self) -> Factored:
        """With the correction that the coarse search now has."""
        return self._slopes_of(self.runs.residuals)

    @cached_property
    def _regression(self) -> Regression:
        state = self._state
        return Regression(state.pairs.runs, self._differences, self.model, state.noise, self._locality)

    def correction(self) -> Correction:
        """A new one, from all pairs."""
        own = self._slopes_of(self._state.uncorrected.of(self.runs.ids))
        return Correction(
            point=self._centre.copy(),
            shift=self._differences[self._state.pairs.runs.root],
            slopes=self._regression.slopes(self._differences, own),
        )

    def posterior(self, explored: float = 1.0) -> Posterior:
        directions, mix = np.linalg.qr(self.jacobian.basis.T)
        return Posterior.of_slopes(self._centre, directions.T, mix @ self.jacobian.weights, explored=explored)

    def linearisation(self) -> "Corrected":
        own, pairs = laplace.linearisation(self.model, self.runs), self._state.pairs
        own = replace(
            own,
            point=self._centre,
            far=outer_ids(own.far, coarse=True),
            near=outer_ids(own.near, coarse=True),
            explored=_rank(pairs.runs.directions()) / self._centre.size,
            error=self._state.real.beliefs.error(pairs.runs.misfit),
        )
        real, twins = outer_ids(pairs.runs.ids, coarse=False), outer_ids(pairs.twins, coarse=True)
        return Corrected(
            **vars(own),
            moves=self.model.directions,
            pairs=list(zip(real.tolist(), twins.tolist(), strict=True)),
            centre=pairs.runs.root,
            regression=self._regression,
        )


@dataclass(frozen=True, kw_only=True)
class Corrected(Linearisation):
    """The inherited fields are the coarse search's, but `explored` and `error` are the real simulator's."""

    moves: Array  # from each of `near` to its `far`
    pairs: list[tuple[int, int]]  # the ids of each real run and its twin
    centre: int  # the place among them of that at `point`
    regression: Regression

    def correction(self, values: Mapping[int, Array]) -> Correction:
        """For any outputs or residuals, as in `change`."""
        coarse = Factored(self.whitener @ super()._differences(values), self.basis)
        differences = np.array([values[real] - values[twin] for real, twin in self.pairs])
        slopes = self.regression.slopes(differences, coarse)
        return Correction(point=self.point, shift=differences[self.centre], slopes=slopes)

    def confirmed(self, values: Mapping[int, Array]) -> Mask:
        """None are. A slope that the real simulator has not measured is not given as its own."""
        return np.zeros(values[self.pairs[0][0]].size, dtype=bool)

    def _differences(self, values: Mapping[int, Array]) -> Array:
        slopes = self.correction(values).slopes
        return super()._differences(values) + (self.moves @ slopes.basis.T) @ slopes.weights


def _rank(moves: Array) -> int:
    units = moves / (np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300)
    return int(np.sum(svd(units)[1] > 1e-6)) if len(moves) else 0
