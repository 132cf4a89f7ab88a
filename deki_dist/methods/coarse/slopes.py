"""The corrected Jacobian at the estimate: the coarse model's, and that of the difference."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Mask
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
    """Both models around the best pair. The coarse search must have a model: see `of`."""

    def __init__(self, state: TwoStates, locality: Locality | None) -> None:
        self._state, self._locality, runs = state, locality, state.coarse.runs
        self.centre = state.pairs.runs.centre
        nearest = np.argmin(np.sum((runs.points - self.centre) ** 2 * state.coarse.beliefs.relevance, axis=1))
        self._runs: RunTree = runs.rooted_at(int(nearest))
        self.model: Surrogate = fit(self._runs, state.coarse.beliefs)[0]
        self._differences = state.pairs.differences(state.uncorrected)

    @classmethod
    def of(cls, state: TwoStates, locality: Locality | None) -> "View | None":
        has_model = len(state.pairs) and len(state.coarse.runs) > 1 and state.coarse.survey is None
        return cls(state, locality) if has_model else None

    @cached_property
    def _coarse(self) -> Factored:
        model, (far, near) = self.model, self._runs.edges()
        own = self._state.uncorrected.of(self._runs.ids)
        weights = model.slopes.T @ (model.whitener @ (own[far] - own[near]))
        return Factored(weights, model.directions * model.relevance).compact()

    @cached_property
    def _regression(self) -> Regression:
        state = self._state
        return Regression(state.pairs.runs, self._differences, self.model, state.noise, self._locality)

    def correction(self) -> Correction:
        return Correction(
            point=self.centre.copy(),
            shift=self._differences[self._state.pairs.runs.root],
            slopes=self._regression.slopes(self._differences, self._coarse),
        )

    def posterior(self, correction: Correction, explored: float = 1.0) -> Posterior:
        whole = _orthonormal((self._coarse + correction.slopes).compact())
        return Posterior.of_slopes(self.centre, *whole, explored=explored)

    def linearisation(self) -> "Corrected":
        own, pairs = laplace.linearisation(self.model, self._runs), self._state.pairs
        coarse = replace(own, far=outer_ids(own.far, coarse=True), near=outer_ids(own.near, coarse=True))
        probed = float(np.linalg.matrix_rank(_unit(pairs.runs.directions()), 1e-6)) if len(pairs) > 1 else 0.0
        error = self._state.real.beliefs.error(pairs.runs.misfit)
        return Corrected(
            **vars(coarse) | {"point": self.centre, "explored": probed / self.centre.size, "error": error},
            centre=(2 * pairs.runs.centre_id, 2 * int(pairs.twins[pairs.runs.root]) + 1),
            real=outer_ids(pairs.runs.ids, coarse=False).tolist(),
            twins=outer_ids(pairs.twins, coarse=True).tolist(),
            regression=self._regression,
        )


@dataclass(frozen=True, kw_only=True)
class Corrected(Linearisation):
    """The inherited fields are the coarse model's, but `explored` and `error` are the real simulator's."""

    centre: tuple[int, int]  # the ids of the pair at `point`
    real: list[int]  # and those of all pairs
    twins: list[int]
    regression: Regression

    def parts(self, values: Mapping[int, Array]) -> tuple[Factored, Factored]:
        """The coarse model's Jacobian, and that of the difference."""
        coarse = Factored(self.whitener @ self._differences(values), self.basis)
        pairs = zip(self.real, self.twins, strict=True)
        return coarse, self.regression.slopes(np.array([values[a] - values[b] for a, b in pairs]), coarse)

    def jacobian(self, values: Mapping[int, Array]) -> tuple[Array, Array]:
        coarse, difference = self.parts(values)
        return _orthonormal(coarse + difference)

    def change(self, values: Mapping[int, Array], move: Array) -> Array:
        directions, slopes = self.jacobian(values)
        return (directions @ move) @ slopes

    def response(self, values: Mapping[int, Array]) -> tuple[Array, Array]:
        directions, slopes = self.jacobian(values)
        return slopes, directions @ self.point

    def confirmed(self, values: Mapping[int, Array]) -> Mask:
        """None are. A slope that the real simulator has not measured is not given as its own."""
        return np.zeros(values[self.real[0]].size, dtype=bool)


def _orthonormal(jacobian: Factored) -> tuple[Array, Array]:
    """As `Linearisation.jacobian`."""
    directions, mix = np.linalg.qr(jacobian.basis.T)
    return directions.T, mix @ jacobian.weights


def _unit(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
