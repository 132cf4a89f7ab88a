"""The inverse problem: a simulator, observations with their noise, and a prior."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from deki_dist.arrays import Array, digest
from deki_dist.checks import real_array, refuse, vector
from deki_dist.errors import InputError
from deki_dist.problem.labels import aligned, labels_of
from deki_dist.problem.names import Numbered, checked_names
from deki_dist.problem.noise import Noise
from deki_dist.problem.parameters import Parameter, Parameters
from deki_dist.problem.prior import Prior
from deki_dist.problem.simulator import Forward, Simulator

# Writes further result files: (run folder, estimate in the user's units, the simulator's outputs there).
Export = Callable[[Path, Array, Array], None]


class Problem:
    """What is to be fitted.

    `simulator` is None if you do the runs yourself, with `AskTell`.
    `observations` is an array in the order of the simulator's outputs, or a mapping from name to value.

    The noise is the sum, in variance, of whichever of these are given: `noise`, a standard deviation;
    `relative_noise`, a share of the observed value; and `covariance`, a full matrix. The first two are one
    number, or one per observation.

    `fitted` is False for outputs that keep their place but do not count; their observation may be NaN.
    `inequality` is −1 where the output need only be at most the observation, +1 at least, and otherwise 0.

    The rest serve the report: `truth`, the parameters behind synthetic data; `fields`, functions from
    parameters to a 2-D image; and `exports`, which write further result files.
    """

    def __init__(
        self,
        simulator: Forward | Simulator | None,
        observations: ArrayLike | Mapping[str, float],
        noise: ArrayLike | None = None,
        prior: Prior | Parameter | list[Parameter | Prior] | None = None,
        *,
        relative_noise: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        fitted: ArrayLike | None = None,
        inequality: ArrayLike | None = None,
        observation_names: Sequence[str] | None = None,
        truth: ArrayLike | None = None,
        fields: Mapping[str, Callable[[Array], ArrayLike]] | None = None,
        exports: Sequence[Export] = (),
    ) -> None:
        if not (simulator is None or callable(simulator) or isinstance(simulator, Simulator)):
            raise InputError(f"simulator must be a function or a Simulator, but got {simulator!r:.60}.")
        if not (simulator is None or isinstance(simulator, Simulator)):
            _check_arguments(simulator)
        if isinstance(prior, Parameter | list):
            prior = Parameters(prior if isinstance(prior, list) else [prior])
        if not isinstance(prior, Prior):
            raise InputError(
                "prior must be a prior, as Gaussian(mean, sd) or Parameters([Parameter(...), ...]), "
                f"but got {prior!r:.60}."
            )
        if prior.size == 0:
            raise InputError("Every parameter is fixed, so there is nothing to fit. Free at least one.")
        self.prior = prior

        #: One value for each output of the simulator, fitted or not, and one name.
        self.observations, self.observation_names = _observed(observations, observation_names)
        #: False for outputs that are read but not fitted.
        names = self.observation_names
        self.fitted = _fitted(aligned("fitted", fitted, names), self.observations.size)
        missing = self.fitted & ~np.isfinite(self.observations)
        rule = "finite, or else left out with fitted=[...]"
        refuse("observations", self.observations, missing, rule, self.observation_names)
        parts = {"noise": noise, "relative_noise": relative_noise, "covariance": covariance}
        self._noise = Noise(
            self.observations, self.fitted, names, *(aligned(*part, names) for part in parts.items())
        )
        #: Each observation's own standard deviation, or NaN if it is not fitted.
        self.noise_sd = self._noise.sd
        #: −1, 0 or +1 for each observation.
        sides = 0 if inequality is None else aligned("inequality", inequality, names)
        self.inequality = vector("inequality", sides, self.fitted.size)
        unknown = ~np.isin(self.inequality, (-1, 0, 1))
        refuse("inequality", self.inequality, unknown, "-1, 0 or 1", self.observation_names)
        self._counted = slice(None) if self.fitted.all() else np.flatnonzero(self.fitted)
        self._one_sided = bool(self.inequality[self._counted].any())
        if self._one_sided and covariance is not None:
            raise InputError("One-sided observations need independent noise: give noise, not covariance.")

        self.truth = (
            None if truth is None else vector("truth", aligned("truth", truth, prior.names), len(prior.names))
        )
        self.fields = dict(fields or {})
        for name, image in self.fields.items():
            if not callable(image):
                raise InputError(f"The field {name!r} must be a function, but got {image!r:.60}.")
        self.exports = tuple(exports)
        #: The file that the problem was loaded from, and that file's defaults for `solve`.
        self.source: Path | None = None
        self.defaults: dict[str, object] = {}
        self.simulator = simulator.for_problem(self) if isinstance(simulator, Simulator) else simulator

    def residuals(self, outputs: Array) -> Array:
        """Map (..., outputs) to (..., fitted observations): simulated less observed, whitened.

        A one-sided observation that is met has the residual 0.
        """
        misfits = np.asarray(outputs)[..., self._counted] - self.observations[self._counted]
        if self._one_sided:
            misfits[np.sign(misfits) * self.inequality[self._counted] > 0] = 0
        return self._noise.whiten(misfits)

    def fingerprint(self) -> dict[str, str]:
        """Digests of everything but the simulator, keyed by words for the user."""
        names = () if isinstance(self.observation_names, Numbered) else self.observation_names
        values = np.where(self.fitted, self.observations, 0)
        return {
            "the observations": digest(values, names, self.fitted.astype(float), self.inequality),
            "the noise": self._noise.fingerprint,
            "the prior": self.prior.fingerprint(),
        }


def _check_arguments(simulator: Forward) -> None:
    try:
        inspect.signature(simulator, follow_wrapped=False).bind(None)
    except TypeError as error:
        raise InputError(f"simulator must take one argument, the 1-D array of parameters: {error}.") from None
    except ValueError:
        pass  # compiled functions may have no signature


def _observed(observations: Any, names: Sequence[str] | None) -> tuple[Array, Sequence[str]]:
    if isinstance(observations, Mapping):
        if names is not None:
            raise InputError("observations is a mapping and has its own names: leave out observation_names.")
        names, observations = list(observations), list(observations.values())
    elif names is None:
        names = labels_of(observations)
    elif (labels := labels_of(observations)) and set(labels) == set(names):
        observations = aligned("observations", observations, names)
    values = np.atleast_1d(real_array("observations", observations))
    if values.ndim > 1 or values.size == 0:
        raise InputError(
            f"observations must be a 1-D array with at least one value, but has shape {values.shape}."
        )
    if names is None:
        return values, Numbered("y", values.size)
    return values, checked_names("observation_names", names, values.size)


def _fitted(fitted: ArrayLike | None, size: int) -> NDArray[np.bool_]:
    mask = np.ones(size, dtype=bool) if fitted is None else np.array(fitted)
    if mask.dtype != bool or mask.shape != (size,):
        raise InputError(f"fitted must be {size} values, each True or False, but got {fitted!r:.60}.")
    if not mask.any():
        raise InputError("No observation is left to fit: all are missing or marked as not fitted.")
    return mask
