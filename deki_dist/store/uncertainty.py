"""A Gaussian in whitened coordinates, summarised for each parameter in the user's units.

A parameter that depends on one coordinate alone is summarised exactly, by quadrature. Those of a correlated
block or a field are summarised from samples, whose first two moments are exact when there are enough of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array
from deki_dist.methods.method import stream
from deki_dist.methods.posterior import Posterior
from deki_dist.problem.prior import Prior

_EDGE = NormalDist().inv_cdf(0.95)
_SAMPLED_NUMBERS = 4_000_000


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """The posterior of the problem linearised at the estimate. Arrays have one entry per parameter."""

    names: Sequence[str]
    sd: Array
    lower: Array  # the 5% quantile
    upper: Array  # the 95% quantile
    informed: Array  # the share of the prior's variance that the data removed
    samples: Array  # (n, parameters): 1,000 of them, or fewer if there are over 4,000 parameters
    explored: float  # the share of the unknowns' dimensions that runs probed; the rest keep their prior

    @property
    def ranking(self) -> list[str]:
        """The parameters' names, those that the data inform most first."""
        return [self.names[i] for i in np.argsort(-self.informed, kind="stable")]

    def __repr__(self) -> str:
        return f"Uncertainty(sd={np.array2string(self.sd, threshold=8)}, explored={self.explored:.3g})"


def prior_range(prior: Prior) -> tuple[Array, Array]:
    """Each parameter's 5% and 95% quantiles under the prior."""
    return _summary(prior, _unit(np.zeros(prior.size)), _separable(prior))[1:]


def summarise(prior: Prior, posterior: Posterior, seed: int) -> Uncertainty:
    separable = _separable(prior)
    sd, lower, upper = _summary(prior, posterior, separable)

    def width(scale: Array | float) -> Array:
        return prior.to_user(posterior.mean + 1e-3 * scale) - prior.to_user(posterior.mean - 1e-3 * scale)

    after, before = width(posterior.sd()), width(1.0)
    if not separable.all():
        # Close to the mean, where the prior's transform is linear, and with the same normals for both.
        narrow = (
            _samples(prior, gaussian, 1e-3).std(axis=0) for gaussian in (posterior, _unit(posterior.mean))
        )
        after, before = (np.where(separable, *pair) for pair in zip((after, before), narrow, strict=True))
    left = np.divide(after, before, out=np.ones_like(after), where=before != 0) ** 2
    count = int(np.clip(_SAMPLED_NUMBERS // prior.size, 16, 1000))
    normals = stream(seed, 0, purpose=0x5A).standard_normal((count, prior.size))
    return Uncertainty(
        names=prior.names,
        sd=sd,
        lower=lower,
        upper=upper,
        informed=np.clip(1 - left, 0, 1),
        samples=prior.to_user(posterior.transform(normals)),
        explored=float(posterior.explored),
    )


def _unit(mean: Array) -> Posterior:
    return Posterior(mean, np.empty((0, mean.size)), np.empty(0), explored=0.0)


def _separable(prior: Prior) -> NDArray[np.bool_]:
    """Which parameters depend on at most one coordinate: those take just two values on a cube's corners."""
    high, low = (prior.to_user(np.full(prior.size, side)) for side in (0.5, -0.5))
    random = np.random.default_rng(0)
    separable = np.ones(high.size, dtype=bool)
    for _ in range(20):
        corner = prior.to_user(np.where(random.random(prior.size) < 0.5, 0.5, -0.5))
        separable &= (corner == high) | (corner == low)
    return separable


def _summary(prior: Prior, gaussian: Posterior, separable: NDArray[np.bool_]) -> tuple[Array, Array, Array]:
    """Each parameter's sd, 5% quantile and 95% quantile."""
    scale, middle = gaussian.sd(), prior.to_user(gaussian.mean)
    first = second = np.zeros(middle.size)
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    with np.errstate(over="ignore", invalid="ignore"):
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            offset = prior.to_user(gaussian.mean + node * scale) - middle
            first, second = first + weight * offset, second + weight * offset**2
        sd = np.where(np.isfinite(second), np.sqrt(np.maximum(second - first**2, 0)), np.inf)
        lower, upper = np.sort(
            [prior.to_user(gaussian.mean + side * scale) for side in (-_EDGE, _EDGE)], axis=0
        )
        if not separable.all():
            samples = _samples(prior, gaussian)[:, ~separable]
            sd[~separable] = samples.std(axis=0)
            lower[~separable], upper[~separable] = np.quantile(samples, [0.05, 0.95], axis=0)
    return sd, lower, upper


def _samples(prior: Prior, gaussian: Posterior, scale: float = 1.0) -> Array:
    count = int(np.clip(_SAMPLED_NUMBERS // prior.size, 32, 4000))
    normals = np.random.default_rng(0).standard_normal((count, prior.size))
    normals -= normals.mean(axis=0)
    if count > prior.size:
        normals = np.linalg.qr(normals)[0] * np.sqrt(count)
    return prior.to_user(gaussian.mean + scale * (gaussian.transform(normals) - gaussian.mean))
