"""Smooth, increasing maps from a standard normal z to one parameter x, vectorised over parameters.

With t = shift + slope × z:

    no bound      x = t
    one bound     x = bound ± exp(t)                       log-normal from the bound
    two bounds    x = lower + (upper − lower) Φ(t)         probit-normal, which includes the uniform
    log-uniform   log x = log lower + log(upper / lower) Φ(z)

Shift and slope are chosen so that x has exactly the mean and sd that the user gave.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from deki_dist.arrays import Array, Indices, Mask, digest
from deki_dist.errors import InputError
from deki_dist.problem.priors.prior import HUGE, tamed

# A bound more sds away than this only clips. Measuring from it would cost digits and change nothing else.
FAR = 1e3
_TINY = float(np.finfo(float).tiny)

Index = slice | NDArray[np.intp]


class Marginals:
    """The distributions of `len(names)` parameters. Each argument has one entry or one each; NaN is absent."""

    def __init__(
        self,
        names: Sequence[str],
        mean: ArrayLike = np.nan,
        sd: ArrayLike = np.nan,
        lower: ArrayLike = np.nan,
        upper: ArrayLike = np.nan,
        log: ArrayLike = False,
        fixed: ArrayLike = False,
    ) -> None:
        self.count = len(names)
        numbers = (np.atleast_1d(np.asarray(column, dtype=float)) for column in (mean, sd, lower, upper))
        m, s, low, high, positive, still = np.broadcast_arrays(
            *numbers, np.asarray(log, dtype=bool), np.asarray(fixed, dtype=bool)
        )
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        _validate(names, m, s, low, high, positive, still)
        self.fingerprint = digest(
            *(np.where(np.isnan(a), np.inf, a) for a in (m, s)), low, high, positive + 2.0 * still
        )
        low = np.where(positive, np.maximum(low, 0), low)
        self.lower, self.upper = low, high
        self._limits = np.maximum(low, np.where(positive, _TINY, -1e300)), np.minimum(high, 1e300)
        self._fixed_values = np.where(still, m, 0)
        #: The parameters that have a whitened coordinate.
        self.free: Index = slice(None) if not still.any() else np.flatnonzero(~np.resize(still, self.count))
        self.size = self.count if isinstance(self.free, slice) else self.free.size
        self._maps = _maps(m[~still], s[~still], low[~still], high[~still], positive[~still])

    def to_user(self, whitened: Array) -> Array:
        whitened = tamed(whitened)
        values = np.empty(whitened.shape)
        for where, kind in self._maps:
            values[..., where] = kind.forward(whitened[..., where])
        if self.size < self.count:
            free, values = values, np.empty((*whitened.shape[:-1], self.count))
            values[...] = self._fixed_values
            values[..., self.free] = free
        return np.minimum(np.maximum(values, self._limits[0], out=values), self._limits[1], out=values)

    def to_whitened(self, parameters: Array) -> Array:
        """A value on or past a bound gets a large, finite coordinate."""
        values = np.clip(parameters, *self._limits)[..., self.free]
        whitened = np.empty(values.shape)
        for where, kind in self._maps:
            whitened[..., where] = kind.inverse(values[..., where])
        return whitened

    def stretch(self, whitened: Array) -> Array:
        """The change of z that moves a uniform parameter, or its logarithm, by its sd. It is 1 for the others."""
        stretch = np.ones(self.size)
        for where, kind in self._maps:
            if isinstance(kind, _TwoBounds):
                density = np.exp(-np.minimum(whitened[where] ** 2, 50) / 2) / np.sqrt(2 * np.pi)
                stretch[where] = np.where((kind.shift == 0) & (kind.slope == 1), 12**-0.5 / density, 1)
        return stretch

    def coordinates_of(self, places: Indices) -> Indices:
        return places if isinstance(self.free, slice) else np.searchsorted(self.free, places)

    def only(self, places: Indices) -> "Marginals":
        """Those of some free parameters, in order."""
        part, coordinates = copy.copy(self), self.coordinates_of(places)
        part.count = part.size = places.size
        part.free, part._fixed_values, part._maps = slice(None), np.zeros(1), []
        part.lower, part.upper = _some(self.lower, places), _some(self.upper, places)
        part._limits = _some(self._limits[0], places), _some(self._limits[1], places)
        for where, kind in self._maps:
            own = np.arange(self.size)[where]
            if (here := np.flatnonzero(np.isin(coordinates, own))).size:
                rows, smaller = np.searchsorted(own, coordinates[here]), copy.copy(kind)
                vars(smaller).update({name: _some(column, rows) for name, column in vars(kind).items()})
                part._maps.append((here, smaller))
        return part


def _some(column: Array, rows: Indices) -> Array:
    """A column with one entry stands for all rows."""
    return column if column.size == 1 else column[rows]


class _Normal:
    def __init__(self, mean: Array, sd: Array) -> None:
        self.mean, self.sd = mean, sd

    def forward(self, z: Array) -> Array:
        return self.mean + self.sd * z

    def inverse(self, x: Array) -> Array:
        return (x - self.mean) / self.sd


class _OneBound:
    def __init__(self, mean: Array, sd: Array, bound: Array) -> None:
        self.bound, self.side = bound, np.sign(mean - bound)
        log_distance = np.log(np.abs(mean - bound))
        variance = np.logaddexp(0, 2 * (np.log(sd) - log_distance))
        self.shift, self.slope = log_distance - variance / 2, self.side * np.sqrt(variance)

    def forward(self, z: Array) -> Array:
        return self.bound + self.side * np.exp(np.minimum(self.shift + self.slope * z, 690))

    def inverse(self, x: Array) -> Array:
        nearest = np.maximum(np.spacing(np.abs(self.bound)), _TINY)
        return (np.log(np.maximum(np.abs(x - self.bound), nearest)) - self.shift) / self.slope


class _TwoBounds:
    """Without a mean, the uniform distribution. Each half is measured from its own bound, to keep digits."""

    def __init__(self, mean: Array, sd: Array, lower: Array, upper: Array) -> None:
        self.lower, self.upper, self.width = lower, upper, upper - lower
        self.shift, self.slope = np.zeros(mean.size), np.ones(mean.size)
        if (given := ~np.isnan(mean)).any():
            below, above, width = (mean - lower)[given], (upper - mean)[given], self.width[given]
            near = np.minimum(below, above)
            shift, self.slope[given] = _probit_normal(near / width, sd[given] / near)
            self.shift[given] = np.where(below <= above, shift, -shift)

    def forward(self, z: Array) -> Array:
        from scipy.special import ndtr

        t = self.shift + self.slope * z
        gap = self.width * ndtr(-np.abs(t))
        return np.where(t < 0, self.lower + gap, self.upper - gap)

    def inverse(self, x: Array) -> Array:
        from scipy.special import ndtri

        below, above = x - self.lower, self.upper - x
        nearest = np.spacing(np.abs(np.where(below < above, self.lower, self.upper)))
        t = ndtri(np.clip(np.maximum(np.minimum(below, above), nearest) / self.width, _TINY, 0.5))
        return (np.where(below < above, t, -t) - self.shift) / self.slope


class _LogUniform(_TwoBounds):
    def __init__(self, mean: Array, sd: Array, lower: Array, upper: Array) -> None:
        super().__init__(mean, sd, np.log(lower), np.log(upper))

    def forward(self, z: Array) -> Array:
        return np.exp(super().forward(z))

    def inverse(self, x: Array) -> Array:
        return super().inverse(np.log(x))


def _maps(mean: Array, sd: Array, lower: Array, upper: Array, log: Mask) -> list[tuple[Index, Any]]:
    """Group the parameters by the kind of their map."""
    has_lower, has_upper, flat = lower >= -HUGE, upper <= HUGE, np.isnan(mean)
    near = (lower > mean - FAR * sd) | (upper < mean + FAR * sd) | flat
    both = has_lower & has_upper
    groups: list[tuple[Mask, Callable[..., Any], tuple[Array, ...]]] = [
        (~near | ~(has_lower | has_upper), _Normal, ()),
        (near & (has_lower != has_upper), _OneBound, (np.where(has_lower, lower, upper),)),
        (near & both & ~(flat & log), _TwoBounds, (lower, upper)),
        (flat & log, _LogUniform, (lower, upper)),
    ]
    return [
        (slice(None) if mask.all() else np.flatnonzero(mask), kind(*(a[mask] for a in (mean, sd, *more))))
        for mask, kind, more in groups
        if mask.any()
    ]


def _probit_normal(mean: Array, variation: Array) -> tuple[Array, Array]:
    """The shift and slope that give Φ(shift + slope z) a mean (at most ½) and an sd of variation × mean.

    With h = Φ⁻¹(mean) and sin θ = slope² / (1 + slope²), the mean holds if shift = h / √(1 − sin θ), and the
    variance is that of two correlated indicators: exp(−h²) / 2π × ∫₀^θ exp(h² sin φ / (1 + sin φ)) dφ. The
    integral's logarithm is concave in θ, so Newton's method rises to the root from a lower bound.
    """
    from scipy.special import ndtri

    nodes, weights = np.polynomial.legendre.leggauss(20)
    mean = np.maximum(mean, _TINY)
    h = ndtri(mean)
    h2 = np.maximum(h * h, 1e-30)
    target = np.log(2 * np.pi) + 2 * (np.log(variation) + np.log(mean)) + h2
    theta = np.logaddexp(0, np.log(h2) + target) / h2
    open_ = np.arange(mean.size)
    for _ in range(60):
        t, g = theta[open_], h2[open_]
        top = g - g / (1 + np.sin(t))
        sines = (np.sin(t * (node + 1) / 2) for node in nodes)
        scaled = t / 2 * sum(w * np.exp(g - g / (1 + s) - top) for w, s in zip(weights, sines, strict=True))
        step = (target[open_] - top - np.log(scaled)) * scaled
        theta[open_] = np.minimum(t + step, np.pi / 2 - 1e-7)
        open_ = open_[np.abs(theta[open_] - t) > 1e-8 * t]
        if not open_.size:
            break
    rest = 2 * np.sin(np.pi / 4 - theta / 2) ** 2  # 1 − sin θ, without cancellation
    return h / np.sqrt(rest), np.sqrt(np.sin(theta) / rest)


def _validate(
    names: Sequence[str], mean: Array, sd: Array, lower: Array, upper: Array, log: Mask, fixed: Mask
) -> None:
    def refuse(bad: Mask, message: str, **more: Array) -> None:
        if bad.any():
            i = int(np.argmax(bad))
            columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, **more}
            facts = {key: f"{column[i]:.12g}" for key, column in columns.items()}
            raise InputError(f"The parameter {names[i]!r} {message.format(**facts)}")

    no_mean, no_sd, free = np.isnan(mean), np.isnan(sd), ~fixed
    refuse(np.abs(mean) > HUGE, f"has the mean {{mean}}. It must be finite, and at most {HUGE:g} in size.")
    refuse(fixed & no_mean, "is fixed, so it needs its value as mean.")
    refuse(
        free & (sd == 0), "has the sd 0. It must be above zero; to hold it at its mean, set fixed to true."
    )
    refuse(free & ((sd < 0) | (sd > HUGE)), "has the sd {sd}. It must be finite and above zero.")
    refuse(free & (lower == upper), "has both bounds at {lower}. Give that as mean and set fixed to true.")
    refuse(lower > upper, "has its lower bound {lower} above its upper bound {upper}.")
    refuse(free & (no_mean != no_sd), "needs both mean and sd, or, to be uniform, only lower and upper.")
    refuse(no_mean & ~((lower >= -HUGE) & (upper <= HUGE)), "needs mean and sd, or lower and upper.")
    refuse(log & (mean <= 0), "has log set, so its mean must be above zero, in its own units, not {mean}.")
    refuse(log & (lower < 0) & (lower > -np.inf), "has log set, so its lower bound cannot be {lower}.")
    refuse(log & no_mean & (lower <= 0), "is log-uniform, so its lower bound must be above zero.")
    refuse((mean < lower) | (mean > upper), "has the mean {mean}, outside its bounds [{lower}, {upper}].")
    refuse(
        free & ((mean == lower) | (mean == upper)),
        "has its mean {mean} on a bound. Move it inside, or give only lower and upper for a uniform prior.",
    )
    lower = np.where(log, np.maximum(lower, 0), lower)
    with np.errstate(invalid="ignore", over="ignore"):
        widest = np.sqrt(mean - lower) * np.sqrt(upper - mean)
    refuse(
        free & (sd >= widest * (1 - 1e-6)),
        "has the sd {sd}, but no distribution on [{lower}, {upper}] with the mean {mean} is that wide. Give an "
        "sd below {widest}, widen the bounds, or give only lower and upper for a uniform prior.",
        widest=widest,
    )
