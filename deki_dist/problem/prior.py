"""Priors: maps from whitened coordinates, where the prior is N(0, I), to parameters in the user's units."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.problem.checks import Array, digest, refuse, vector


class Prior(ABC):
    """A prior over the parameters that the simulator takes.

    `size` counts the whitened coordinates (d_u). It can differ from the number of parameters: a fixed
    parameter has no coordinate.
    """

    size: int

    @property
    @abstractmethod
    def names(self) -> Sequence[str]:
        """One name for each parameter, in the order in which the simulator gets them."""

    @abstractmethod
    def to_user(self, whitened: Array) -> Array:
        """Map (..., size) whitened coordinates to (..., parameters) in the user's units."""

    @abstractmethod
    def to_whitened(self, parameters: Array) -> Array:
        """The inverse of `to_user`."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the prior's definition that is the same on every machine and in every release."""

    def bounds(self) -> tuple[Array, Array]:
        """Lower and upper bound of each parameter, infinite where there is none."""
        upper = np.full(len(self.names), np.inf)
        return -upper, upper

    def fields(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        """The runs of parameters that form a grid, by name: their place in the array and their shape."""
        return {}


class Gaussian(Prior):
    """Normal parameters. `sd` is one number, or one per parameter."""

    def __init__(self, mean: ArrayLike, sd: ArrayLike, *, names: Sequence[str] | None = None) -> None:
        self.mean = vector("mean", mean)
        self.size = self.mean.size
        self.sd = vector("sd", sd, self.size)
        refuse("sd", self.sd, self.sd <= 0, "above zero", names)
        self._names = names

    @property
    def names(self) -> Sequence[str]:
        return self._names or [f"p{i}" for i in range(self.size)]

    def to_user(self, whitened: Array) -> Array:
        return self.mean + self.sd * whitened

    def to_whitened(self, parameters: Array) -> Array:
        return (parameters - self.mean) / self.sd

    def fingerprint(self) -> str:
        return digest(self.mean, self.sd, self._names or ())
