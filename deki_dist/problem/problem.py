"""The inverse problem: a simulator, observations with their noise, and a prior."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from deki_dist.errors import InputError
from deki_dist.problem.checks import Array, digest, refuse, vector
from deki_dist.problem.prior import Prior
from deki_dist.problem.simulator import Forward, Simulator

# Writes further result files: (run folder, estimate in the user's units, the simulator's outputs there).
Export = Callable[[Path, Array, Array], None]


class Problem:
    """What is to be fitted."""

    def __init__(
        self,
        simulator: Forward | Simulator,
        observations: ArrayLike,
        noise: ArrayLike,
        prior: Prior,
        *,
        observation_names: Sequence[str] | None = None,
        truth: ArrayLike | None = None,
        fields: Mapping[str, Callable[[Array], ArrayLike]] | None = None,
        exports: Sequence[Export] = (),
    ) -> None:
        if not (callable(simulator) or isinstance(simulator, Simulator)):
            raise InputError(f"simulator must be a function or a Simulator, but got {simulator!r:.60}.")
        if not isinstance(prior, Prior):
            raise InputError(f"prior must be a prior, as Gaussian(mean, sd), but got {prior!r:.60}.")
        self.simulator = simulator
        self.prior = prior
        #: One value for each output of the simulator, fitted or not.
        self.observations = vector("observations", observations)
        self.observation_names = observation_names or [f"y{i}" for i in range(self.observations.size)]
        #: Each observation's own standard deviation.
        self.noise_sd = vector("noise", noise, self.observations.size)
        refuse("noise", self.noise_sd, self.noise_sd <= 0, "above zero", observation_names)
        #: False for outputs that are read but not fitted.
        self.fitted = np.ones(self.observations.size, dtype=bool)
        self.truth = None if truth is None else vector("truth", truth, len(prior.names))
        self.fields = dict(fields or {})
        self.exports = tuple(exports)
        #: The file that the problem was loaded from, and that file's defaults for `solve`.
        self.source: Path | None = None
        self.defaults: dict[str, object] = {}

    def residuals(self, outputs: Array) -> Array:
        """Map (..., outputs) to (..., fitted observations): simulated less observed, whitened."""
        return (outputs - self.observations) / self.noise_sd

    def fingerprint(self) -> dict[str, str]:
        """Digests of everything but the simulator, keyed by words for the user."""
        return {
            "the observations": digest(self.observations, self.observation_names),
            "the noise": digest(self.noise_sd),
            "the prior": self.prior.fingerprint(),
        }
