"""What the paper's ensemble methods share: state, step sizes, the floor, failed runs and stopping.

Source: Liu, Reich and Tong, "Dropout ensemble Kalman inversion for high dimensional inverse problems".
Departures from it, common to all four methods:

- Every batch starts with the mean, whose loss is the one reported. The estimate is the best mean so far.
- A drawn ensemble is centred on the prior's mean, so that the first run is the user's starting point.
- Under adaptive steps the deviations are rescaled when ‖C‖ falls below a floor. The steps do not depend on
  the ensemble's scale, so this changes nothing for a linear map. Without it the scheme stalls on round-off.
- A step goes on with the members whose runs succeeded. If the mean's run fails, the mean goes halfway back
  to the last good one. Under automatic steps it does the same when the loss rises.
- A mean that breaks a constraint moves to the nearest point that does not. That need not lead to the least loss
  along the constraint, so a search that ends on one has "stalled".
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from deki_dist.arrays import Array
from deki_dist.checks import finite_array, positive_number, whole_number
from deki_dist.errors import InputError, suggestion
from deki_dist.methods.algebra import centred, covariance_norm, factorise, linearise
from deki_dist.methods.method import Batch, Info, Method, Setup, stream
from deki_dist.problem.priors.constraints.region import Region

SCHEDULES = ("adaptive", "constant", "power")
#: The ensemble's response is kept this many times above the rounding of the simulator's outputs.
ABOVE_ROUNDING = 1000.0
#: A rise in the loss is accepted after this many steps back, since the simulator may be noisy.
MOST_RETREATS = 4
USUAL_MEMBERS = 20


@dataclass(frozen=True, kw_only=True)
class EnsembleState:
    seed: int
    step: int = 0
    mean: Array  # (d_u,)
    coefficients: Array  # (J, rank): the deviations on `basis`
    basis: Array  # (rank, d_u), orthonormal rows
    gain: float | None = None  # ‖H‖ as the first ensemble saw it
    anchor: Array | None = None  # the last mean that was stepped from
    anchor_loss: float = np.inf
    retreats: int = 0  # steps back since then
    caution: float = 1.0  # scales the mean's step: cut by a step back, restored by progress
    best_loss: float = np.inf
    marked_loss: float = np.inf  # the best loss when it last fell by more than the tolerance
    marked_step: int = 0
    was_cut: bool = False  # whether a constraint has ever moved a query
    region: Region | None = field(default=None, metadata={"supplied": True})

    @property
    def size(self) -> int:
        return len(self.coefficients)

    @property
    def deviations(self) -> Array:
        return self.coefficients @ self.basis


@dataclass(frozen=True)
class Responses:
    """The members of one ensemble whose runs succeeded: their indices, and their (n, d_y) residuals."""

    members: NDArray[np.intp]
    residuals: Array

    @classmethod
    def of(cls, batch: Batch, first: int, size: int) -> "Responses":
        members = np.flatnonzero(batch.succeeded[first : first + size])
        return cls(members, batch.residuals[first + members])


@dataclass(frozen=True, kw_only=True)
class EnsembleMethod(Method[EnsembleState]):
    """Settings common to the paper's methods. All are in whitened coordinates; None means automatic."""

    state_type: ClassVar[type] = EnsembleState
    #: How many ensembles of J members follow the mean in a batch.
    ensembles: ClassVar[int] = 1
    #: True if the steps are long enough that a loss which has stopped falling points to a minimum.
    long_steps: ClassVar[bool] = False

    step: float | None = None
    schedule: Literal["adaptive", "constant", "power"] = "adaptive"
    exponent: float = 0.5
    epsilon: float = 0.0
    floor: float | None = None
    initial_spread: float = 0.1
    initial_ensemble: ArrayLike | None = field(default=None, compare=False)
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        whole_number("ensemble_size", self.ensemble_size, 2)
        for name in ("step", "initial_spread"):
            positive_number(name, getattr(self, name))
        for name in ("epsilon", "floor", "tolerance"):
            positive_number(name, getattr(self, name), or_zero=True)
        finite_array("exponent", self.exponent)
        if self.schedule not in SCHEDULES:
            raise InputError(
                f"Unknown schedule {self.schedule!r}. {suggestion(str(self.schedule), SCHEDULES)}"
            )
        if self.schedule != "adaptive" and self.step is None:
            raise InputError(f"The schedule {self.schedule!r} needs a step. Give step, or use 'adaptive'.")

    @abstractmethod
    def _automatic_step(self, gain: float) -> float:
        """The reference step for a map of norm `gain`."""

    @abstractmethod
    def _update(self, state: EnsembleState, batch: Batch, ensembles: list[Responses]) -> EnsembleState:
        """Move the mean and the deviations. The mean and at least two members of each ensemble succeeded."""

    def _reaches_everywhere(self, state: EnsembleState) -> bool:
        return True

    def start(self, setup: Setup) -> EnsembleState:
        if self.initial_ensemble is None:
            size = self.ensemble_size or min(USUAL_MEMBERS, setup.unknowns + 2)
            members = stream(setup.seed, 0, purpose=1).normal(0, self.initial_spread, (size, setup.unknowns))
            mean = np.zeros(setup.unknowns) if setup.start is None else setup.start
        else:
            members = self._given_ensemble(setup.unknowns)
            mean = members.mean(axis=0)
        members -= members.mean(axis=0)
        coefficients, basis = factorise(members)
        mean = setup.region.entered(mean) if setup.region else mean
        return EnsembleState(
            seed=setup.seed, mean=mean, coefficients=coefficients, basis=basis, region=setup.region
        )

    def _given_ensemble(self, unknowns: int) -> Array:
        members = finite_array("initial_ensemble", self.initial_ensemble)  # type: ignore[arg-type]
        if members.ndim != 2 or members.shape != (self.ensemble_size or len(members), unknowns):
            wanted = f"({self.ensemble_size or 'members'}, {unknowns})"
            raise InputError(f"initial_ensemble must have shape {wanted}, but has shape {members.shape}.")
        if (flat := np.flatnonzero(np.ptp(members, axis=0) == 0)).size:
            raise InputError(
                f"initial_ensemble has no spread in column {flat[0]}, so that unknown could never move. "
                "Give members that differ in every column."
            )
        return members

    def ask(self, state: EnsembleState) -> Array:
        queries = np.empty((1 + self.ensembles * state.size, state.mean.size))
        queries[0] = 0
        self._write_deviations(state, queries[1:])
        queries += state.mean
        return queries

    def _write_deviations(self, state: EnsembleState, out: Array) -> None:
        np.matmul(state.coefficients, state.basis, out=out)

    def tell(self, state: EnsembleState, batch: Batch) -> tuple[EnsembleState, Info]:
        loss = batch.loss(0) if batch.succeeded[0] else np.inf
        spread = float(np.linalg.norm(state.coefficients)) / np.sqrt((state.size - 1) * state.mean.size)
        estimate = 0 if loss < state.best_loss else None
        ensembles = [Responses.of(batch, 1 + k * state.size, state.size) for k in range(self.ensembles)]
        rose = self.step is None and loss > 1.01 * state.anchor_loss and state.retreats < MOST_RETREATS
        starts = batch.succeeded & (state.region.allows(batch.queries) if state.region else True)

        if state.anchor is not None and (loss == np.inf or rose):
            state = replace(
                state,
                mean=(state.mean + state.anchor) / 2,
                retreats=state.retreats + 1,
                caution=max(state.caution / 4, 1e-30),
            )
        elif loss == np.inf and starts.any():  # no good mean yet: start again from the best member
            row = min(np.flatnonzero(starts).tolist(), key=batch.loss)
            state, loss = replace(state, mean=batch.queries[row].copy()), batch.loss(row)
            estimate = row if loss < state.best_loss else None
        elif min(len(ensemble.members) for ensemble in ensembles) < 2:
            state = replace(state, coefficients=state.coefficients / 4)
        else:
            state = self._advance(state, batch, ensembles, loss)

        if state.region:
            was_cut = state.was_cut or not state.region.allows(batch.queries).all()
            state = replace(state, mean=state.region.nearest(state.mean), was_cut=was_cut)
        state = replace(state, step=state.step + 1, best_loss=min(loss, state.best_loss))
        if state.best_loss * (1 + self.tolerance) < state.marked_loss:
            state = replace(state, marked_loss=state.best_loss, marked_step=state.step)
        return state, Info(estimate=estimate, loss=loss, spread=spread, verdict=self._verdict(state))

    def _advance(
        self, state: EnsembleState, batch: Batch, ensembles: list[Responses], loss: float
    ) -> EnsembleState:
        members = ensembles[0]
        if state.gain is None:
            _, gain = linearise(state.coefficients[members.members], members.residuals)
            state = replace(state, gain=float(np.hypot(gain, 1)))
        floor = self._floor(state, members, batch.rounding)
        # A rise that no step back cures means that the ensemble is too wide for the map's curvature.
        narrowing = 0.1 if self.step is None and state.retreats >= MOST_RETREATS else 1.0
        state = replace(state, anchor=state.mean, anchor_loss=loss, retreats=0)
        state = self._update(state, batch, ensembles)
        coefficients = centred(state.coefficients) * narrowing
        if 0 < (norm := covariance_norm(coefficients)) < floor:
            coefficients *= np.sqrt(floor / norm)
        return replace(state, coefficients=coefficients, caution=min(3 * state.caution, 1.0))

    def _floor(self, state: EnsembleState, members: Responses, rounding: float) -> float:
        """The least ‖C‖: near enough to the mean to be linear, and far enough to rise above rounding."""
        if self.floor is not None or self.schedule != "adaptive":
            return self.floor or 0.0
        norm = covariance_norm(state.coefficients)
        response = float(np.linalg.norm(centred(members.residuals))) / np.sqrt(len(members.members) - 1)
        rounding = max(rounding, 1e-16 * float(np.abs(members.residuals).max()))
        growth = min(ABOVE_ROUNDING * rounding / response, 10.0) if response else 10.0
        # The map may be much steeper here than where the gain was measured.
        gain = max(state.gain or 1.0, response / np.sqrt(norm * state.size) if norm else 0.0)
        linear = min(1e-3, 0.1 / gain) ** 2
        return max(linear, min(norm * growth**2, state.mean.size / (state.size - 1)))

    def _reference_step(self, state: EnsembleState) -> float:
        return self.step or self._automatic_step(state.gain or 1.0)

    def _scheduled(self, state: EnsembleState, reference: float) -> float:
        """The step h_n for a reference step h."""
        if self.schedule == "adaptive":
            return reference / max(covariance_norm(state.coefficients) + self.epsilon, 1e-200)
        return reference * (state.step + 1.0) ** (-self.exponent if self.schedule == "power" else 0)

    def _mean_step(self, state: EnsembleState) -> float:
        return self._scheduled(state, state.caution * self._reference_step(state))

    def _verdict(self, state: EnsembleState) -> Literal["converged", "stalled"] | None:
        everywhere = self._reaches_everywhere(state)
        patience = max(20, 2 * state.mean.size // state.size if everywhere else 0)
        if not self.tolerance or state.step - state.marked_step < patience:
            return None
        unhindered = state.anchor_loss <= 1.01 * state.best_loss < np.inf and state.caution > 1e-3
        if state.region and not state.region.allows(self.ask(state)).all():
            return "stalled"
        return "converged" if self.long_steps and everywhere and unhindered else "stalled"


def moved(state: EnsembleState, members: NDArray[np.intp], moves: Array) -> EnsembleState:
    """The state after `members` have each made their own move, and the rest have followed their mean."""
    shift = moves.mean(axis=0)
    deviations = state.deviations
    deviations[members] += moves - shift
    coefficients, basis = factorise(centred(deviations))
    return replace(state, mean=state.mean + shift, coefficients=coefficients, basis=basis)
