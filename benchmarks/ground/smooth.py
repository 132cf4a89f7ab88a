"""A smooth model with its prior, its data and its loss, in arithmetic that owes nothing to the product."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

Array = NDArray[np.float64]
Forward = Callable[[Array], Array]


@dataclass(frozen=True, kw_only=True)
class Smooth:
    """Each parameter is uniform on `centre` ± `width` if `bounded`, and otherwise normal with that sd."""

    forward: Forward
    truth: Array
    observed: Array
    sd: float
    centre: Array
    width: Array
    bounded: bool
    near: Array  # a start such as a user would take from the literature

    def to_user(self, point: Array) -> Array:
        return self.centre + self.width * (2 * ndtr(point) - 1 if self.bounded else point)

    def whitened(self, parameters: Array) -> Array:
        offset = (parameters - self.centre) / self.width
        return ndtri(np.clip((offset + 1) / 2, 1e-300, 1 - 1e-16)) if self.bounded else offset

    def residuals(self, point: Array, outputs: Array | None = None) -> Array:
        """The data's and then the prior's. Half of their sum of squares is the loss."""
        with np.errstate(all="ignore"):
            outputs = self.forward(self.to_user(point)) if outputs is None else outputs
            return np.concatenate([(outputs - self.observed) / self.sd, point])

    def loss(self, parameters: Array, outputs: Array | None = None) -> float:
        with np.errstate(all="ignore"):
            loss = float(np.sum(self.residuals(self.whitened(parameters), outputs) ** 2)) / 2
        return np.inf if np.isnan(loss) else loss


def _with_data(
    forward: Forward, truth: Array, rng: np.random.Generator, *, bounded: bool, **prior: Array
) -> Smooth:
    outputs = forward(truth)
    sd = float(outputs.std()) * 10 ** rng.uniform(-2.2, -1)
    observed = outputs + sd * rng.standard_normal(outputs.size)
    return Smooth(forward=forward, truth=truth, observed=observed, sd=sd, bounded=bounded, **prior)


def of_rates(model: Forward, usual: Array, rng: np.random.Generator) -> Smooth:
    """The parameters are the decimal logarithms of the model's rates, each within six to eight decades."""
    size = len(usual)
    truth = np.log10(usual) + 0.3 * rng.standard_normal(size)
    return _with_data(
        lambda logs: model(10.0**logs),
        truth,
        rng,
        bounded=True,
        centre=truth + rng.uniform(-1, 1, size),
        width=np.full(size, rng.uniform(3, 4)),
        near=truth + 0.3 * rng.standard_normal(size),
    )


def of_guesses(forward: Forward, truth: Array, rng: np.random.Generator) -> Smooth:
    """The prior's mean is a guess that is off by some 40%, and its sd is one to three times that guess."""
    guess = truth * np.exp(0.35 * rng.standard_normal(truth.size))
    near = truth * np.exp(0.1 * rng.standard_normal(truth.size))
    width = np.abs(guess) * rng.uniform(1, 3)
    return _with_data(forward, truth, rng, bounded=False, centre=guess, width=width, near=near)


def of_field(model: Forward, cells: int, rng: np.random.Generator) -> Smooth:
    """The parameters are the weights of a rough field's cosine modes. The model gets the field's exponential."""
    orders = np.arange(cells)
    modes = np.cos(np.outer(orders + 0.5, orders) * np.pi / cells) / (1 + orders / rng.uniform(2, 6))
    modes *= rng.uniform(0.7, 1.5) / np.sqrt(np.mean(np.sum(modes**2, axis=1)))
    truth = rng.standard_normal(cells)
    return _with_data(
        lambda weights: model(np.exp(modes @ weights)),
        truth,
        rng,
        bounded=False,
        centre=np.zeros(cells),
        width=np.ones(cells),
        near=0.7 * truth + 0.5 * rng.standard_normal(cells),
    )
