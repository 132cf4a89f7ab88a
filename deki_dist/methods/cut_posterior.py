"""A linearised posterior, cut by the constraints. No run is made for it."""

from dataclasses import dataclass, replace

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.methods.cut_normal import SWEEPS, cut_normals
from deki_dist.methods.method import stream
from deki_dist.methods.posterior import Posterior
from deki_dist.problem.priors.constraints.region import Region

#: There are this many samples, or as many as this many operations give, but no fewer than the last number.
_SAMPLES, _MOST_WORK, _FEWEST = 2000, 2e8, 100
#: Rejection has this many tries for each sample.
_TRIES = 20
#: A constraint that cuts off less than this share changes no sd by more than a few percent.
_SLIGHT = 0.02
#: A constraint is near an estimate if it is within this many posterior sd, and touches it within the second number.
_NEAR, _TOUCHING = 0.25, 0.01
#: Flat faces stand for curved ones if they are off by less than this share of the samples' spread before them.
_FLAT = 0.3


def _rooted(posterior: Posterior, rows: Array) -> Array:
    """Each row times the symmetric root of the covariance."""
    return posterior.transform(rows) - posterior.mean


@dataclass(frozen=True)
class Contact:
    """How an estimate, which is the mean of the `posterior` that is given, lies against the constraints."""

    resting: Mask
    #: For each constraint, about how many sd beyond it the loss would be least without it.
    beyond: Array
    #: The Gaussian of which the constraints leave the posterior. Its mean lies beyond those that hold it back.
    uncut: Posterior

    @classmethod
    def of(cls, region: Region, posterior: Posterior, gradient: Array) -> "Contact":
        """`gradient` is that of the loss at the estimate."""
        from scipy.optimize import nnls

        normals, heights = region.seen_from(posterior.mean)
        across = _rooted(posterior, normals)
        sd = np.maximum(np.linalg.norm(across, axis=1), 1e-150)
        across, gaps, beyond = across / sd[:, None], heights / sd, np.zeros(sd.size)
        # A positive parameter's tangent reaches zero, though the parameter never does.
        past = posterior.mean + np.clip(2 * gaps, _TOUCHING, 1)[:, None] * _rooted(posterior, across)
        if (near := (gaps < _NEAR) & (region.slack(past).diagonal() <= 0)).any():
            downhill = -_rooted(posterior, gradient[None])[0]
            beyond[near] = nnls(across[near].T, downhill, maxiter=30 * int(near.sum()))[0]
        uncut = replace(posterior, mean=posterior.transform((beyond @ across)[None])[0])
        return cls(near & (gaps < np.maximum(beyond, _TOUCHING)), beyond, uncut)


@dataclass(frozen=True)
class CutPosterior:
    """The constraints only concern the normals along some `axes`, of which `samples` has many sets."""

    uncut: Posterior
    axes: Array
    samples: Array
    #: The share of the Gaussian that the constraints cut off.
    share: float
    #: Whether the samples keep to flat faces that are no good likeness of the constraints.
    is_rough: bool = False

    @classmethod
    def of(cls, region: Region, uncut: Posterior, estimate: Array, seed: int) -> "CutPosterior | None":
        """None if the constraints hardly cut it. They are flattened at the estimate if rejection finds too little."""
        rng, across = stream(seed, 0, purpose=0xC7), _rooted(uncut, region.forms)
        axes = np.linalg.qr(across.T)[0].T
        near = replace(region, forms=np.column_stack([across @ axes.T, region.forms @ uncut.mean]))

        def slack(samples: Array) -> Array:
            return near.slack(np.column_stack([samples, np.ones(len(samples))]))

        kept = np.empty((0, len(axes)))
        for tries in range(1, _TRIES + 1):
            samples = rng.standard_normal((_SAMPLES, len(axes)))
            kept = np.vstack([kept, samples[(slack(samples) > 0).all(axis=1)]])
            share = 1 - len(kept) / (tries * _SAMPLES)
            if len(kept) >= _SAMPLES:
                return cls(uncut, axes, kept[:_SAMPLES], share) if share > _SLIGHT else None
            if share > 1 - 0.5 / _TRIES:
                break

        (normals, heights), lengths = region.seen_from(estimate), region.tangents(estimate)[1]
        faces = _rooted(uncut, normals) @ axes.T
        sd = np.maximum(np.linalg.norm(faces, axis=1), 1e-150)
        faces, limits = faces / sd[:, None], (heights - normals @ (uncut.mean - estimate)) / sd
        rows, broken = np.zeros(sd.size, dtype=bool), heights < _NEAR * sd
        while (broken := broken | (not broken.any() and (slack(samples) <= 0).any(axis=0)))[~rows].any():
            rows |= broken
            count = int(np.clip(_MOST_WORK / (2 * SWEEPS * rows.sum() ** 2), _FEWEST, _SAMPLES))
            samples = cut_normals(faces[rows], limits[rows], count, rng)
            broken = rows | ((slack(samples) <= 0).mean(axis=0) > _SLIGHT)
        flat, curved = (limits - samples @ faces.T)[:, rows], (slack(samples) / lengths / sd)[:, rows]
        is_rough = (np.abs(curved - flat).mean(axis=0) > _FLAT * flat.mean(axis=0)).any()
        return cls(uncut, axes, samples, share, bool(is_rough))

    def shifts(self, normals: Array, first: int = 0) -> Array:
        """What turns the uncut draws from these (n, d_u) normals into cut ones, by the samples from `first` on."""
        samples = self.samples.take(first + np.arange(len(normals)), axis=0, mode="wrap")
        return _rooted(self.uncut, (samples - normals @ self.axes.T) @ self.axes)

    def transform(self, normals: Array) -> Array:
        """As `Posterior.transform`. A few draws may be just outside."""
        return self.uncut.transform(normals) + self.shifts(normals)
