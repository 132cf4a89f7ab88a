"""From the measured slopes to each output's range."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.algebra import svd
from deki_dist.methods.ranging.probes import BASE, FIRST_TEST, Probes
from deki_dist.problem.digits import printed_steps

#: The random directions must keep so many degrees of freedom.
_LEAST_FREE = 44
#: A range is false if runs depart from the line by this many of its sd, as a root mean square.
_BENT = 1.0
#: So is one to which the outputs' few printed digits contribute this share of the variance.
_ROUNDED = 0.25


@dataclass(frozen=True, kw_only=True)
class Measured:
    """Each output's mean and sd before and after the data.

    An sd is NaN if a run lacked the output, if that is `bent`, or if it is printed so that it is too `coarse`.
    """

    prior_mean: Array
    prior_sd: Array
    mean: Array
    sd: Array
    bent: Mask
    coarse: Mask
    tested: bool


class Design:
    """The posterior in the coordinates of the directions, where each random one stands for its share of the rest."""

    def __init__(self, state: Probes) -> None:
        self._informed, self._rest = state.informed, state.base.size - state.informed
        self._random = len(state.directions) - state.informed
        self.weights = np.ones(len(state.directions))
        self.weights[state.informed :] = np.sqrt(self._rest / max(self._random, 1))
        self.base = state.residuals_by_id.get(BASE, state.tangent.residual)
        self.slopes = state.slopes(state.residuals_by_id, state.tangent.residual)
        self.scaled = self.weights[:, None] * self.slopes
        #: The covariance is rootᵀ root.
        self.root = root_of(self.scaled)

    @cached_property
    def free(self) -> float:
        """The degrees of freedom that the data leave to the random directions."""
        return float(np.sum(self.root[:, self._informed :] ** 2))

    @property
    def enough(self) -> bool:
        return self._random == self._rest or self.free >= _LEAST_FREE

    @property
    def inflation(self) -> float:
        return inflation(self._random, self._rest, self.free)


def inflation(random: int, rest: int, free: float) -> float:
    """Undoes the bias of a regression's residuals. There is none if the random directions are all of the rest."""
    return 1.0 if random == rest else (1 - (random - free) / rest) * random / free


def root_of(slopes: Array) -> Array:
    turn, values, _ = svd(np.transpose(np.linalg.qr(slopes.T, mode="r")), full_matrices=True)
    return (turn / np.sqrt(1 + np.pad(values, (0, len(turn) - values.size)) ** 2)).T


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->j", rows, rows)


def measured(
    state: Probes, outputs: Mapping[int, Array], at_estimate: Array, varies: Mask
) -> Measured | None:
    """None until the probes are done. `outputs` has those of the remembered runs, by their ids.

    `varies` marks the outputs that changed during the fit.
    """
    if state.tests is None:
        return None
    design, residuals, base = Design(state), state.residuals_by_id, outputs.get(BASE, at_estimate)
    with np.errstate(invalid="ignore", over="ignore"):
        slopes, position = state.slopes(outputs, at_estimate), state.directions @ state.base
        slopes[:, ~np.isfinite(slopes).all(axis=0)] = np.nan
        scaled = design.weights[:, None] * slopes
        unexplained = design.root.T @ (half := design.root @ scaled)
        sd = np.sqrt(_squares(half) + (design.inflation - 1) * _squares(unexplained[state.informed :]))
        prior_mean, prior_sd = base - position @ slopes, np.maximum(np.sqrt(_squares(scaled)), sd)

        def bend(values: Array, residual: Array, move: Array) -> Array:
            """A run's departure from the line, less what a refit of its residual's own departure would undo."""
            undone = (design.scaled @ (residual - design.base - move @ design.slopes)) @ unexplained
            return values - base - move @ slopes - undone

        tests = [pair for pair in enumerate(state.tests, FIRST_TEST) if pair[0] in residuals]
        bends = [bend(outputs[run_id], residuals[run_id], move) ** 2 for run_id, move in tests]
        bent = ~np.isnan(sd) & ~(
            np.sqrt(np.mean(bends or [0 * sd], axis=0)) <= _BENT * sd + 1e-9 * np.abs(base)
        )

        steps = printed_steps(np.array([outputs[run_id] for run_id in state.probes[:16]])) * (
            varies | (sd > 0)
        )
        gains = (design.weights / state.lengths) ** 2 / 6  # from a step's square to a slope's variance
        coarse = steps**2 * (gains @ _squares(design.root)) > _ROUNDED * sd**2
        prior_sd[bent | coarse | (steps**2 * gains.sum() > _ROUNDED * prior_sd**2)] = np.nan

        mean = np.where(np.isnan(at_estimate), base, at_estimate)
        if state.recentred:
            mean = prior_mean - (design.scaled @ (design.base - position @ design.slopes)) @ unexplained
    return Measured(
        prior_mean=prior_mean,
        prior_sd=prior_sd,
        mean=mean,
        sd=np.where(bent | coarse, np.nan, sd),
        bent=bent & ~coarse,
        coarse=coarse,
        tested=bool(tests),
    )
