"""A real model with its coarse ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from benchmarks.ground.smooth import Array, Forward, Smooth, of_field


@dataclass(frozen=True)
class Family:
    model: Smooth
    coarse: Mapping[str, Forward]  # by what makes each cheaper


def refined(values: Array, count: int, *, edges: bool = False) -> Array:
    """A positive profile on 0 to 1, at the centres of `count` cells or at their edges."""
    places = np.linspace(0, 1, count) if edges else (np.arange(count) + 0.5) / count
    return np.exp(np.interp(places, (np.arange(values.size) + 0.5) / values.size, np.log(values)))


def of_profile(
    model: Callable[..., Array],
    cheaper: Mapping[str, Mapping[str, Any]],
    cells: int,
    rng: np.random.Generator,
) -> Family:
    """As `of_field`. `cheaper` has the keywords that make each coarse model."""
    seed = rng.integers(2**62)
    real, *coarse = (
        of_field(partial(model, **how), cells, np.random.default_rng(seed)) for how in ({}, *cheaper.values())
    )
    return Family(real, {kind: each.forward for kind, each in zip(cheaper, coarse, strict=True)})
