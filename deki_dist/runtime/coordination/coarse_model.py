"""What an inversion needs for a coarse model: the method's view of the prior, and the sampler."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.findings import Finding
from deki_dist.methods.coarse.locality import Locality
from deki_dist.methods.coarse.rehearsing import Rehearsing
from deki_dist.methods.coarse.slopes import Corrected
from deki_dist.methods.coarse.two_models import TwoModels
from deki_dist.methods.draws.choosing import MOST_UNKNOWNS, Choosing
from deki_dist.methods.draws.sampler import Sampler
from deki_dist.methods.linearisation import Linearisation
from deki_dist.methods.method import Method
from deki_dist.runtime.coordination.coordinates import Coordinates
from deki_dist.runtime.coordination.stage import Stage

#: The most numbers in a `Locality`, which is enough for a field of 64 × 64 cells.
_MOST_LOADINGS = 2**24 + 2**20
#: The parameters' response to an axis is taken over this much of it, where any transform is still straight.
_NUDGE = 1e-3


def located(method: Method[Any], coordinates: Coordinates) -> Method[Any]:
    """The method, knowing which parameters are neighbours if it has a use for that."""
    axes, prior = coordinates.axes, coordinates.prior
    if not isinstance(method, TwoModels) or (axes.amplitudes == 1).all():
        return method
    if axes.size * len(prior.names) > _MOST_LOADINGS:
        return method
    middle = prior.to_user(np.zeros(prior.size))
    loadings = np.array(
        [
            prior.to_user(axes.embed(_NUDGE * np.eye(1, axes.size, axis)[0])) - middle
            for axis in range(axes.size)
        ]
    )
    sizes = np.linalg.norm(loadings, axis=0)
    return replace(method, locality=Locality(loadings[:, sizes > 0] / sizes[sizes > 0]))


def leads(fit: Stage) -> bool:
    """Whether the fit's Jacobian comes from the coarse model."""
    return isinstance(fit.method, TwoModels) and fit.method.leads(fit.state)


def findings(fit: Stage) -> list[Finding]:
    return fit.method.findings(fit.state) if isinstance(fit.method, TwoModels) else []


def sampler_for(known: Linearisation | None, residuals: Callable[[], Mapping[int, Array]]) -> Sampler[Any]:
    """With few unknowns, a curved posterior takes a chain, whose own surrogate already does the coarse model's work."""
    if not isinstance(known, Corrected) or known.point.size <= MOST_UNKNOWNS:
        return Choosing()
    return Rehearsing(correction=known.correction(residuals()))
