"""A Gaussian in whitened coordinates, summarised for each parameter in the user's units.

A parameter that depends on one coordinate alone is summarised exactly, by quadrature. Those of a correlated
block or a field are summarised from samples, whose first two moments are exact when there are enough of them.
"""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from deki_dist.arrays import Array, Mask
from deki_dist.methods.method import stream
from deki_dist.methods.posterior import Posterior
from deki_dist.problem.priors.prior import Prior
from deki_dist.store.packed import Packed
from deki_dist.store.uncertainty import Uncertainty

Map = Callable[[Array], Array]

_EDGE = NormalDist().inv_cdf(0.95)
_SAMPLED_NUMBERS = 4_000_000
_NEARBY = 1e-3
#: Data that remove less than this share of the variance in every direction have not responded to the parameters.
_NO_RESPONSE = 1e-14
#: A parameter is pressed if the data put it this many sd past a bound, and have moved it this many prior sd.
_PAST, _IN_THE_TAIL = 3.0, 1.0


def prior_range(prior: Prior) -> tuple[Array, Array]:
    """Each parameter's 5% and 95% quantiles under the prior."""
    return _summary(prior.to_user, _unit(np.zeros(prior.size)), _separable(prior))[1:]


def summarise(prior: Prior, posterior: Posterior, seed: int) -> Uncertainty:
    separable = _separable(prior)
    sd, lower, upper = _summary(prior.to_user, posterior, separable)

    # Near the mean a separable parameter is linear in its coordinate, so its change gives away that coordinate's.
    slope, spread, position = (
        (prior.to_user(posterior.mean + _NEARBY * move) - prior.to_user(posterior.mean - _NEARBY * move))
        / (2 * _NEARBY)
        for move in (1.0, posterior.sd(), posterior.mean)
    )
    smooth = separable & (slope != 0)
    narrowed, position = (
        np.divide(part, slope, out=np.ones(slope.size), where=smooth) for part in (spread, position)
    )
    scale = _logarithms(prior)
    after = _summary(scale, posterior, separable)[0] if scale else sd
    before = _summary(scale or prior.to_user, _unit(np.zeros(prior.size)), separable)[0]
    left = np.divide(after, before, out=narrowed.copy(), where=(before > 0) & np.isfinite(before + after))
    count = int(np.clip(_SAMPLED_NUMBERS // prior.size, 16, 1000))
    normals = stream(seed, 0, purpose=0x5A).standard_normal((count, prior.size))
    return Uncertainty(
        names=prior.names,
        sd=sd,
        lower=lower,
        upper=upper,
        informed=1 - np.minimum(left, 1) ** 2,
        packed_samples=Packed.mapped(prior.to_user, posterior.transform(normals)),
        explored=float(posterior.explored),
        pressed=smooth & _pressed(prior, prior.to_user(posterior.mean), slope, position, narrowed**2),
        responsive=bool(posterior.variances.min(initial=1) < 1 - _NO_RESPONSE),
    )


def _pressed(prior: Prior, values: Array, slope: Array, position: Array, variance: Array) -> Mask:
    """Whether the data alone, without a parameter's own prior, would put it clearly past a bound.

    Its coordinate has the posterior N(position, variance). Without the prior, that is N(position, variance) / told,
    with told = 1 − variance. The simulator is taken to be linear in the parameter, and not in the coordinate.
    """
    told, (lower, upper) = np.maximum(1 - variance, _NO_RESPONSE), prior.bounds()
    with np.errstate(over="ignore", invalid="ignore"):
        shift, sd = slope * position * variance / told, np.abs(slope) * np.sqrt(variance / told)
        room = np.where(shift > 0, upper - values, values - lower)
        return (np.abs(position) > _IN_THE_TAIL) & (np.abs(shift) - room > _PAST * sd)


def _logarithms(prior: Prior) -> Map | None:
    """`to_user`, but with the logarithm of each log-normal or log-uniform parameter. None if there are none.

    Those are known by their symmetry: opposite moves multiply the distance from 0, or from a bound, by inverse factors.
    """
    move = 0.1 * np.random.default_rng(0).choice([-1.0, 1.0], prior.size)
    low, middle, high = prior.to_user(np.array([-move, 0 * move, move]))
    origins = np.full(middle.size, np.nan)
    with np.errstate(all="ignore"):
        for origin in (*prior.bounds(), 0.0):
            down, up = (low - middle) / (middle - origin), (high - middle) / (middle - origin)
            origins = np.where(np.abs(down + up + down * up) < np.abs(down * up) / 1000, origin, origins)

    def mapped(whitened: Array) -> Array:
        values = prior.to_user(whitened)
        with np.errstate(all="ignore"):
            return np.where(np.isnan(origins), values, np.log(np.abs(values - origins)))

    return None if np.isnan(origins).all() else mapped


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


def _summary(to_user: Map, gaussian: Posterior, separable: NDArray[np.bool_]) -> tuple[Array, Array, Array]:
    """Each parameter's sd, 5% quantile and 95% quantile."""
    scale, middle = gaussian.sd(), to_user(gaussian.mean)
    first = second = np.zeros(middle.size)
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    with np.errstate(over="ignore", invalid="ignore"):
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            offset = to_user(gaussian.mean + node * scale) - middle
            first, second = first + weight * offset, second + weight * offset**2
        sd = np.where(np.isfinite(second), np.sqrt(np.maximum(second - first**2, 0)), np.inf)
        lower, upper = np.sort([to_user(gaussian.mean + side * scale) for side in (-_EDGE, _EDGE)], axis=0)
        if not separable.all():
            samples = _samples(lambda points: to_user(points)[:, ~separable], gaussian, middle.size)
            sd[~separable] = samples.std(axis=0)
            lower[~separable], upper[~separable] = np.quantile(samples, [0.05, 0.95], axis=0)
    return sd, lower, upper


def _samples(to_user: Map, gaussian: Posterior, parameters: int) -> Array:
    size = gaussian.mean.size
    count = int(np.clip(_SAMPLED_NUMBERS // size, 32, 4000))
    normals = np.random.default_rng(0).standard_normal((count, size))
    normals -= normals.mean(axis=0)
    if count > size:
        normals = np.linalg.qr(normals)[0] * np.sqrt(count)
    blocks = np.array_split(
        gaussian.transform(normals), min(count, 1 + 4 * count * parameters // _SAMPLED_NUMBERS)
    )
    return np.concatenate([to_user(block) for block in blocks])
