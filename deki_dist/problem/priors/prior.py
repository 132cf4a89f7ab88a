"""Priors: maps from whitened coordinates, where the prior is N(0, I), to parameters in the user's units."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.arrays import Array, Indices, digest
from deki_dist.checks import refuse, vector
from deki_dist.errors import InputError
from deki_dist.problem.covariance import cholesky_factor, decorrelate, square_matrix
from deki_dist.problem.labels import aligned, labels_of
from deki_dist.problem.names import Indexed, Numbered, checked_names
from deki_dist.problem.priors.axes import Axes, Turned

#: The largest size of a mean, an sd or a whitened coordinate. Products of two such numbers are finite.
HUGE = 1e150
#: A smaller correlated block is explored whole by the first probes, so its axes need no order.
FEWEST_TO_TURN = 9


class Prior(ABC):
    """A prior over the parameters that the simulator takes.

    `size` counts the whitened coordinates (d_u). It can differ from the number of parameters: a fixed
    parameter has no coordinate, and a random field has one for each of its modes. The origin is where a
    calibration starts.
    """

    size: int

    @property
    @abstractmethod
    def names(self) -> Sequence[str]:
        """One name for each parameter, in the order in which the simulator gets them."""

    @abstractmethod
    def to_user(self, whitened: Array) -> Array:
        """Map any (..., size) coordinates to (..., parameters) in the user's units, finite and in bounds."""

    @abstractmethod
    def to_whitened(self, parameters: Array) -> Array:
        """The inverse of `to_user`."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the prior's definition that is the same on every machine and in every release."""

    def has_fingerprint(self, recorded: str) -> bool:
        """Whether this release or an earlier one gives this prior that fingerprint."""
        return recorded == self.fingerprint()

    def plausible_point(self, parameters: Array) -> Array:
        """As `to_whitened` for one guess, less any detail that the prior all but rules out."""
        return self.to_whitened(parameters)

    def bounds(self) -> tuple[Array, Array]:
        """Lower and upper bound of each parameter, infinite where there is none."""
        upper = np.full(len(self.names), np.inf)
        return -upper, upper

    def box(self) -> tuple[Array, Array] | None:
        """Limits on the whitened coordinates, around 0, if `to_user` meets hard bounds there."""
        return None

    def faces(self) -> tuple[Array, Array, Array] | None:
        """If hard bounds are no box: (matrix, lower, upper) with lower ≤ matrix · whitened ≤ upper."""
        return None

    def scales(self) -> Array | None:
        """For each coordinate, a length of at most 1 over which the simulator plausibly changes, if known."""
        return None

    def axes(self) -> Axes:
        """The axes that the default method explores. They are turned only where `box` and `scales` say nothing."""
        return Axes(np.ones(self.size))

    def grain(self, whitened: Array) -> Array | None:
        """For each coordinate, the step to which the simulator's input is rounded near this point, if it is."""
        return None

    def marginal(self, places: Indices) -> tuple[Array, "Prior"]:
        """For some free parameters, in order: linear forms of the coordinates, (parameters, size), and a prior
        that maps each form by itself to its parameter.
        """
        raise InputError(
            f"The parameter {self.names[int(places[0])]!r} has a prior that takes no constraints."
        )

    def ties(self) -> dict[str, tuple[str, float]]:
        """Each parameter that is a multiple of a free one, with that one's name and the ratio."""
        return {}

    def blocks(self) -> list["Prior"]:
        """Its independent parts, in order. The next six methods are those of such a part."""
        return [self]

    def is_field(self) -> bool:
        """Whether it is one grid whose cells are correlated."""
        return False

    def free(self) -> Indices:
        """The places of the parameters that are neither fixed nor tied."""
        return np.arange(len(self.names))

    def correlate(self, whitened: Array) -> Array:
        """The linear map to the free parameters' normal scores, each of which has the sd 1."""
        return whitened

    def decorrelate(self, scores: Array) -> Array:
        """The inverse of `correlate`. A prior needs it only if it has a `stretch`."""
        return scores

    def per_coordinate(self, slopes: Array) -> Array:
        """The transpose of `correlate`, which turns (rows, scores) derivatives into those by the coordinates."""
        return slopes

    def stretch(self, whitened: Array) -> Array:
        """The change of each score that stands for one prior sd, near this point."""
        return np.ones(self.size)

    def fields(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        """The runs of parameters that form a grid, by name: their place in the array and their shape."""
        names = self.names
        return {names.stem: (slice(0, len(names)), names.shape)} if isinstance(names, Indexed) else {}


class Gaussian(Prior):
    """Normal parameters, with either `sd` (one number, or one per parameter) or a full `covariance`."""

    def __init__(
        self,
        mean: ArrayLike,
        sd: ArrayLike | None = None,
        *,
        covariance: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        names = labels_of(mean) if names is None else names
        values = vector("mean", list(mean.values()) if isinstance(mean, Mapping) else mean)
        self.size = values.size
        self._names = Numbered("p", self.size) if names is None else checked_names("names", names, self.size)
        self.mean = values if labels_of(mean) is None else vector("mean", aligned("mean", mean, self._names))
        sd, covariance = aligned("sd", sd, self._names), aligned("covariance", covariance, self._names)
        self._named = names is not None
        labels = self._names if self._named else None
        self.covariance: Array | None = None
        self._factor: Array | None = None
        if sd is not None and covariance is None:
            self.sd = vector("sd", sd, self.size)
            refuse("sd", self.sd, self.sd <= 0, "above zero", labels)
        elif covariance is not None and sd is None:
            self.covariance = square_matrix(covariance, self.size)
            self._factor = cholesky_factor(self.covariance, self._names)
            self.sd = np.sqrt(np.diagonal(self.covariance))
        else:
            raise InputError("A Gaussian prior needs either sd or covariance, and not both.")
        for name, values in (("mean", self.mean), ("sd", self.sd)):
            refuse(name, values, np.abs(values) > HUGE, f"at most {HUGE:g} in size", labels)

    @property
    def names(self) -> Sequence[str]:
        return self._names

    def to_user(self, whitened: Array) -> Array:
        whitened = tamed(whitened)
        return self.mean + (self.sd * whitened if self._factor is None else whitened @ self._factor.T)

    def to_whitened(self, parameters: Array) -> Array:
        deviations = parameters - self.mean
        return deviations / self.sd if self._factor is None else decorrelate(self._factor, deviations)

    def marginal(self, places: Indices) -> tuple[Array, Prior]:
        sd = self.sd[places]
        forms = unit_rows(places, self.size) if self._factor is None else self._factor[places] / sd[:, None]
        return forms, Gaussian(self.mean[places], sd, names=[self.names[at] for at in places.tolist()])

    def correlate(self, whitened: Array) -> Array:
        return whitened if self._factor is None else whitened @ self._factor.T / self.sd

    def per_coordinate(self, slopes: Array) -> Array:
        return slopes if self._factor is None else slopes / self.sd @ self._factor

    def axes(self) -> Axes:
        if self._factor is None or self.size < FEWEST_TO_TURN:
            return super().axes()
        return Turned(self._factor / self.sd[:, None])

    def fingerprint(self) -> str:
        spread = self.sd if self.covariance is None else self.covariance
        return digest(self.mean, spread, self._names if self._named else ())


def unit_rows(rows: Indices, size: int) -> Array:
    """Those of the identity matrix."""
    return (rows[:, None] == np.arange(size)).astype(float)


def tamed(whitened: Array) -> Array:
    """`whitened` with every entry at most HUGE in size, and 0 for NaN. The usual input is not copied."""
    whitened = np.asarray(whitened, dtype=float)
    if whitened.size == 0 or -HUGE <= whitened.min() <= whitened.max() <= HUGE:
        return whitened
    return np.clip(np.nan_to_num(whitened), -HUGE, HUGE)
