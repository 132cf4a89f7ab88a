"""Linear problems with any mix of features, and their posterior in closed form."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from benchmarks.ground.smooth import Array

PRIORS = ("independent", "correlated", "field", "log-normal", "pest", "pest-regularised")
NOISES = ("sd", "covariance", "correlation time", "estimated")
#: A fit takes about a run for each unknown that matters, so no more than this many do.
_MOST_THAT_MATTER = 150


@dataclass(frozen=True, kw_only=True)
class Linear:
    """The outputs are `gain` · x and then `forecasts` · x. Under a log-normal prior, x is the logarithm."""

    prior: str
    covariance: Array  # of x, whose mean is 0
    length: float  # of its exponential correlation, in parameters
    gain: Array
    forecasts: Array
    observed: Array
    noise: str
    noise_sd: Array
    noise_time: float  # of the errors' exponential correlation, in rows
    bounded: bool  # 6 prior sd from the mean
    reuse: bool  # the runs of a calibration to other data
    draws: int
    workers: int
    max_runs: int | None

    @cached_property
    def prior_sd(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def noise_covariance(self, sd: Array) -> Array:
        return np.outer(sd, sd) * correlation(sd.size, self.noise_time)

    def exact(self, noise_sd: Array) -> dict[str, Array]:
        """The sds of the parameters, and of the forecasts after and before the data."""
        seen = self.gain @ self.covariance
        root = np.linalg.cholesky(seen @ self.gain.T + self.noise_covariance(noise_sd))
        learnt = np.linalg.solve(root, seen)
        before = np.sum((self.forecasts @ self.covariance) * self.forecasts, axis=1)
        return {
            "parameter": np.sqrt(self.prior_sd**2 - np.sum(learnt**2, axis=0)),
            "forecast": np.sqrt(before - np.sum((learnt @ self.forecasts.T) ** 2, axis=0)),
            "prior": np.sqrt(before),
        }


def correlation(size: int, length: float) -> Array:
    distances = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.exp(-distances / length) if length else np.eye(size)


def _rows(kind: str, count: int, size: int, seen: Array, rng: np.random.Generator) -> Array:
    """Outputs that mix all the `seen` parameters, that each read one of them, or that are smooth averages."""
    if kind == "smooth":
        widths = size * rng.uniform(0.05, 0.2, (count, 1))
        return np.exp(-(((np.arange(size) - size * rng.random((count, 1))) / widths) ** 2)) + 1e-3
    rows = np.zeros((count, size))
    if kind == "mixed":
        fading = np.geomspace(1, 10 ** -rng.uniform(0, 2), seen.size)
        rows[:, seen] = rng.standard_normal((count, seen.size)) * fading
    else:
        rows[np.arange(count), rng.choice(seen, count)] = 1
    return rows


def make_linear(name: str) -> Linear:
    """`name` is "linear/" and a seed."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    prior = str(rng.choice(PRIORS))
    # Regularisation makes every parameter matter, and so does a correlation that is no field's.
    most = {"pest-regularised": 60, "correlated": _MOST_THAT_MATTER}.get(prior, 2000)
    size, count = (round(np.exp(rng.uniform(np.log(2), np.log(top)))) for top in (most, 80))
    length = size * rng.uniform(0.05, 0.4) if prior in ("correlated", "field") else 0.0
    scales = np.ones(size) if prior == "field" else 10 ** rng.uniform(-1, 0, size)
    covariance = np.outer(scales, scales) * correlation(size, length)

    noise = "sd" if prior.startswith("pest") else str(rng.choice(NOISES))
    seen = rng.permutation(size)[: rng.integers(1, min(size, _MOST_THAT_MATTER if size < 300 else 25) + 1)]
    kind = "smooth" if prior == "field" and size > 40 else str(rng.choice(["mixed", "single"]))
    count += (20 + min(seen.size, 40)) * (noise == "estimated")
    gain, everything = _rows(kind, count, size, seen, rng), np.arange(size)
    near = rng.standard_normal((2, count)) @ gain
    others = [_rows(each, 2, size, everything, rng) for each in ("mixed", "single", "smooth")]
    forecasts = np.vstack([_rows(kind, 2, size, seen, rng), near, near + 0.05 * others[0], *others])

    signal = np.sqrt(np.sum((gain @ covariance) * gain, axis=1))
    noise_sd = 10 ** rng.uniform(-2, -0.3) * (
        np.full(count, signal.mean()) if noise == "estimated" else signal
    )
    noise_time = rng.uniform(1, 4) if noise in ("covariance", "correlation time") else 0.0
    errors = noise_sd * (np.linalg.cholesky(correlation(count, noise_time)) @ rng.standard_normal(count))
    truth = np.linalg.cholesky(covariance) @ rng.standard_normal(size)
    # Data that the prior's mean already fits end the fit before it has learnt anything.
    fitted_already = rng.random() < 0.05 and noise != "estimated"
    return Linear(
        prior=prior,
        covariance=covariance,
        length=length,
        gain=gain,
        forecasts=forecasts,
        observed=np.zeros(count) if fitted_already else gain @ truth + errors,
        noise=noise,
        noise_sd=noise_sd,
        noise_time=noise_time,
        bounded=prior == "independent" and rng.random() < 0.5,
        reuse=rng.random() < 0.15,
        draws=60 * (rng.random() < 0.25),
        workers=int(rng.choice([1, 8, 32])),
        max_runs=int(rng.integers(80, 400)) if rng.random() < 0.15 else None,
    )
